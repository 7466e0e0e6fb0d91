"""`recover`, which judges its answers without the truth: a right one is sparse and fits b."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from unrolled import algorithms
from unrolled._utils.ambient import shielded
from unrolled._utils.tensors import choose, norm, ratio
from unrolled._utils.warning import warn
from unrolled.errors import RangeWarning
from unrolled.models import (
    SparseRecovery,
    TaskSpec,
    UnitColumns,
)
from unrolled.operators import Dense
from unrolled.problems import BasisPursuit, Lasso
from unrolled.solver import run_to_tolerance
from unrolled.tasks._arguments import Data, as_system
from unrolled.tasks._models import ModelLike, finite, resolve

_RETRY_MISFIT = 2e-4
_NOISELESS_MISFIT = 2e-3
_MISFIT_MARGIN = 1.5
_NONZEROS_PER_ROW = 0.4
_WORST_CONDITION = 25.0
_FALLBACK_TOL = 1e-6
_FALLBACK_ITERATIONS = 2000


@shielded
def recover(A: Data, b: Data, *, model: ModelLike = "sparse") -> Tensor:
    """Recover a sparse vector from few measurements, with a trained network.

        b = Ax + noise,   with most of x zero

    Unlike `lasso` it needs no weight, and does not shrink the entries that it finds, but it has no
    certificate. Choose it for matrices with nearly uncorrelated columns. A noiseless model's poor
    answers are solved again by basis pursuit, and a `RangeWarning` reports any that are still not
    both sparse and true to the data.

    Args:
        A: The matrix, (m, n).
        b: One vector of measurements, (m,), or several, (..., m).
        model: A shipped name, a run's folder, a model file, a `Network` for the lasso, or any
            module that is called as `model(A, b)`.

    Returns:
        x, as a tensor (..., n).

    Example:
        >>> A, x = torch.randn(100, 200), torch.zeros(200)
        >>> x[[3, 50, 120]] = torch.tensor([1.0, -2.0, 0.5])
        >>> bool((recover(A, A @ x) - x).norm() < 1e-2)
        True
    """
    matrix, vectors = as_system(A, b)
    module = resolve(model, SparseRecovery, TaskSpec("sparse", weight=0.03), matrix.device)
    if isinstance(module, SparseRecovery):
        problem, units = module.pose(UnitColumns.of(matrix), vectors)
        answer = finite(module.answer(problem))
        if not module.task.minimises_objective:
            answer = _with_failures_solved_again(answer, cast(Lasso, problem), module.task.snr)
        x = answer * units
    else:
        x = module(matrix, vectors)
    return finite(x).reshape(*np.shape(b)[:-1], -1)


def _with_failures_solved_again(x: Tensor, problem: Lasso, snr: float | None) -> Tensor:
    """`x`, mended where basis pursuit can do that. Warns of what stays in doubt.

    The problem has unit columns and data of unit mean square.
    """
    A, b = cast(Dense, problem.f.operator), problem.f.target
    allowed = _NOISELESS_MISFIT if snr is None else _MISFIT_MARGIN * 10 ** (-snr / 20)
    if snr is None:
        (poor,) = _doubtful(x, A, b, _RETRY_MISFIT).nonzero(as_tuple=True)
        if len(poor):
            again = _basis_pursuit(A, b[poor])
            x = x.index_copy(0, poor, choose(_doubtful(again, A, b[poor], allowed), x[poor], again))

    doubts = int(_doubtful(x, A, b, allowed).sum())
    values = A.svd().values
    condition = (values[0] / values[values > 0][-1]).item() if values[0] > 0 else 1.0
    if doubts:
        reason = (
            f"{doubts} of {len(x)} answer(s) are too dense or fit b too poorly: the signal may "
            "be denser, the noise stronger or A worse conditioned than in training"
        )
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


def _basis_pursuit(A: Dense, b: Tensor) -> Tensor:
    # In float64, as projecting squares the condition number.
    problem = BasisPursuit(A.matrix.double(), b.double())
    method = algorithms.relaxed_admm(8.0, 1.6).to(b.device)
    outcome = run_to_tolerance(problem, method, None, None, _FALLBACK_TOL, _FALLBACK_ITERATIONS)
    return outcome.estimate.x.to(b.dtype)
