"""Sparse recovery with no model: least squares on the best of the supports along lasso paths."""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from unrolled.errors import ConvergenceWarning
from unrolled.operators import Dense
from unrolled.sparse.lasso import lasso

_SHARES = [0.7 * 0.5**power for power in range(15)]  # of the largest useful weight
_TOL, _MOST_SWEEPS = 1e-4, 2000
_EXACT = 1e-6  # a relative misfit that float32 data cannot beat
_SIGNIFICANT = 2.5  # standard errors


def sparsest_fit(A: Dense, b: Tensor) -> Tensor:
    """A has unit columns, and each b a unit mean square.

    One path is for A itself, which suits noise. The other is for A with orthonormal rows, whose
    end is the solution of basis pursuit and is quick to reach.
    """
    exact = Dense(A.matrix.double())
    left, values, right = (A if A.matrix.dtype == torch.float64 else exact).svd()
    kept, answers = values > _EXACT * values[0], []
    for target in b.double():
        systems = (right.rows[kept], (target @ left)[kept] / values[kept]), (exact.matrix, target)
        best, shortest = target.new_zeros(A.matrix.shape[1]), math.inf
        for support in (each for system in systems for each in _supports(*system)):
            x = _refitted(exact.matrix, target, support)
            if (length := description_length(exact, target[None], x[None]).item()) < shortest:
                best, shortest = x, length
            if (exact(best) - target).norm() <= _EXACT * target.norm():
                break
        answers.append(best)
    return torch.stack(answers).to(b.dtype)


@torch.no_grad()
def description_length(A: Dense, b: Tensor, x: Tensor) -> Tensor:
    """The extended Bayesian information criterion (Chen and Chen 2008), for each sample.

    The noise is estimated without the bias of the fit, and entries within it do not count.
    """
    (rows, columns), energy = A.matrix.shape, (A(x) - b).square().sum(1) + _EXACT**2 * b.shape[1]
    count = (x.square() > energy[:, None] / rows).sum(1).to(x.dtype)
    choices = math.lgamma(columns + 1) - (count + 1).lgamma() - (columns - count + 1).lgamma()
    length = (
        rows * (energy / (rows - count).clamp(min=1)).log() + count * math.log(rows) + 2 * choices
    )
    return length.where((count < 0.75 * rows) | (columns <= rows), torch.inf)


def _supports(A: Tensor, b: Tensor) -> Iterator[Tensor]:
    A, b, x = A.detach(), b.detach(), None
    largest = (b @ A).abs().max().item() if len(A) else 0
    for share in _SHARES if largest else ():
        with warnings.catch_warnings():  # the support is all that is needed
            warnings.simplefilter("ignore", ConvergenceWarning)
            x = lasso(A, b, share * largest, start=x, tol=_TOL, max_iterations=_MOST_SWEEPS).x
        yield x.abs().topk(min(int(x.count_nonzero()), max(1, int(0.9 * len(A))))).indices


def _refitted(A: Tensor, b: Tensor, support: Tensor) -> Tensor:
    """Least squares on the support, and again on those entries that stand out of the noise."""
    with torch.no_grad():
        inverse = torch.linalg.pinv(A[:, support])
        own = inverse @ b
        noise = (A[:, support] @ own - b).norm() / math.sqrt(max(1, len(b) - len(support)))
        support = support[own.abs() > _SIGNIFICANT * (noise + _EXACT) * inverse.norm(dim=1)]
    return b.new_zeros(A.shape[1]).index_copy(0, support, torch.linalg.pinv(A[:, support]) @ b)
