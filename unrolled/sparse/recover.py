"""`recover`, which judges its answers without the truth: a right one is sparse and fits b."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.arguments import ArrayLike, as_system, as_tensor, is_in_columns
from unrolled._utils.tensors import choose, norm, ratio
from unrolled._utils.warning import warn
from unrolled.errors import RangeWarning
from unrolled.models import ModelLike, TaskSpec, finite, resolve
from unrolled.operators import Dense
from unrolled.sparse.models import SparseRecovery, UnitColumns
from unrolled.sparse.problems import Lasso
from unrolled.sparse.sparsest_fit import description_length, sparsest_fit

DEFAULT_RECOVERER = "sparse-blind"

_RETRY_MISFIT = 2e-4
_NOISELESS_MISFIT = 2e-3
_MISFIT_MARGIN = 1.5
_NONZEROS_PER_ROW = 0.4
_WORST_CONDITION = 25.0
# For a model that estimates the noise itself:
_EXACT_MISFIT, _WORST_MISFIT = 1e-5, 0.4
_MOST_NONZEROS_PER_ROW = 0.62
_SURVEYED_COLUMNS = 128
_MOST_COHERENCE = 1.5  # times that of random singular vectors


@in_full_precision
def recover(A: ArrayLike, b: ArrayLike, *, model: ModelLike = DEFAULT_RECOVERER) -> Tensor:
    """Recover a sparse vector from few measurements, with a trained network.

        b = Ax + noise,   with most of x zero

    Unlike `lasso` it needs no weight, and does not shrink the entries that it finds, but it has no
    certificate. The default model estimates the noise and the sparsity, and does best on matrices
    that are as good as random. Doubtful answers, and those for coherent matrices, are held against
    least squares on the best support of a lasso path. A `RangeWarning` reports any that are still
    not both sparse and true to the data.

    Args:
        A: The matrix, (m, n), dense or sparse.
        b: One vector of measurements, (m,), or several: (..., m), or as columns, (m, k).
        model: A shipped name, a run's folder, a model file, a `Network` for the lasso, or any
            module that is called as `model(A, b)`.

    Returns:
        x, as a tensor (..., n), or (n, k) for columns.

    Example:
        >>> A, x = torch.randn(100, 200), torch.zeros(200)
        >>> x[[3, 50, 120]] = torch.tensor([1.0, -2.0, 0.5])
        >>> bool((recover(A, A @ x) - x).norm() < 1e-2)
        True
    """
    given = as_tensor(b, "b")
    if np.ndim(A) == 2 and is_in_columns(given, np.shape(A)[0]):
        return recover(A, given.T[None], model=model)[0].T
    matrix, vectors = as_system(A, b)
    module = resolve(model, SparseRecovery, TaskSpec("sparse", weight=0.03), matrix.device)
    if not isinstance(module, SparseRecovery):
        return finite(module(matrix, vectors)).reshape(*np.shape(b)[:-1], -1)
    is_blind = module.finds_its_prior
    # It can resolve more than float32 holds.
    system = (matrix.double(), vectors.double()) if is_blind else (matrix, vectors)
    problem, units = module.pose(UnitColumns.of(system[0]), system[1])
    answer, fit = module.answer(problem), cast(Lasso, problem).f
    if is_blind:
        answer = _with_the_better_fit(answer, cast(Dense, fit.operator), fit.target)
    elif not module.task.minimises_objective:
        answer = _with_failures_solved_again(finite(answer), cast(Lasso, problem), module.task.snr)
    return finite((answer * units).to(matrix.dtype)).reshape(*np.shape(b)[:-1], -1)


def _with_the_better_fit(x: Tensor, A: Dense, b: Tensor) -> Tensor:
    """For a model that is told no noise level. A has unit columns, and b a unit mean square."""

    @torch.no_grad()
    def doubtful(x: Tensor, b: Tensor) -> Tensor:
        misfit = ratio(norm(A(x) - b), norm(b))
        count = (x.abs() > (2 * misfit[:, None]).clamp(min=1e-6)).sum(1)
        too_dense = (count > _MOST_NONZEROS_PER_ROW * b.shape[1]) & (x.shape[1] > b.shape[1])
        return too_dense | ~(misfit <= _WORST_MISFIT)

    def inexact(x: Tensor) -> Tensor:
        return norm(A(x) - b) > _EXACT_MISFIT * norm(b)

    x = x.nan_to_num(0, 0, 0)
    is_coherent = _is_coherent(A)
    unsure = doubtful(x, b) | (is_coherent & inexact(x))
    if len(again := unsure.nonzero()[:, 0]):
        own, other = x[again], sparsest_fit(A, b[again])
        own_length, other_length = (description_length(A, b[again], each) for each in (own, other))
        x = x.index_copy(
            0, again, choose((other_length < own_length) & ~doubtful(other, b[again]), other, own)
        )
    if doubts := int(doubtful(x, b).sum()):
        warn(f"{_doubts(doubts, len(x))}. lasso gives a certified answer", RangeWarning)
    elif is_coherent and A.matrix.shape[1] > A.matrix.shape[0] and inexact(x).any():
        reason = "A's columns are so alike that a fit which is not exact may have the wrong entries"
        warn(f"{reason}. lasso gives a certified answer", RangeWarning)
    return x


@torch.no_grad()
def _is_coherent(A: Dense) -> bool:
    """Whether some columns are alike, or stand apart, even once the rows are made orthonormal."""
    _, values, right = A.svd()
    rows = right.rows[values > 0]
    if not len(rows):
        return False
    surveyed = torch.arange(
        0, rows.shape[1], 1 + rows.shape[1] // _SURVEYED_COLUMNS, device=rows.device
    )
    products = rows[:, surveyed].T @ rows * (rows.shape[1] / len(rows))
    products[torch.arange(len(surveyed)), surveyed] -= 1
    chance = math.sqrt(2 * math.log(1 + products.numel()) / len(rows))
    return bool(products.abs().max() > _MOST_COHERENCE * chance)


def _doubts(count: int, total: int) -> str:
    return (
        f"{count} of {total} answer(s) are too dense or fit b too poorly: the signal may be "
        "denser, the noise stronger or A worse conditioned than in training"
    )


def _with_failures_solved_again(x: Tensor, problem: Lasso, snr: float | None) -> Tensor:
    """`x`, mended where a lasso path can do that. Warns of what stays in doubt.

    The problem has unit columns and data of unit mean square.
    """
    A, b = cast(Dense, problem.f.operator), problem.f.target
    allowed = _NOISELESS_MISFIT if snr is None else _MISFIT_MARGIN * 10 ** (-snr / 20)
    if snr is None:
        (poor,) = _doubtful(x, A, b, _RETRY_MISFIT).nonzero(as_tuple=True)
        if len(poor):
            again = sparsest_fit(A, b[poor])
            x = x.index_copy(0, poor, choose(_doubtful(again, A, b[poor], allowed), x[poor], again))

    doubts = int(_doubtful(x, A, b, allowed).sum())
    values = A.svd().values
    condition = (values[0] / values[values > 0][-1]).item() if values[0] > 0 else 1.0
    if doubts:
        reason = _doubts(doubts, len(x))
    elif snr is not None and condition > _WORST_CONDITION:
        reason = f"A has condition number {condition:.3g}, which amplifies the noise"
    else:
        return x
    warn(f"{reason}. lasso gives a certified answer", RangeWarning)
    return x


@torch.no_grad()
def _doubtful(x: Tensor, A: Dense, b: Tensor, allowed: float) -> Tensor:
    poor_fit = ratio(norm(A(x) - b), norm(b)) > allowed
    if x.shape[1] <= b.shape[1]:  # the fit alone fixes x
        return poor_fit
    # Entries within the allowed misfit are no evidence of density.
    return poor_fit | ((x.abs() > 2 * allowed).sum(1) > _NONZEROS_PER_ROW * b.shape[1])
