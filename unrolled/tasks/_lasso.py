"""`lasso`."""

import numpy as np
import torch
from torch import Tensor

from unrolled import algorithms
from unrolled._utils.tensors import choose, epsilon, inner, needs_gradient, ratio
from unrolled.core import Layer
from unrolled.kernels import can_fuse, descend_lasso
from unrolled.problems import Estimate, Lasso
from unrolled.schedules import Rule
from unrolled.solver import (
    Gradient,
    Outcome,
    Solution,
    attach_implicit_gradient,
    require_options,
    run_to_tolerance,
)
from unrolled.tasks._arguments import Data, Numbers, as_per_sample, as_system
from unrolled.tasks._certificates import rounded_to_float32, shaped_solution


def lasso(
    A: Data,
    b: Data,
    weight: Numbers,
    *,
    tol: float = 1e-4,
    max_iterations: int = 20_000,
    gradient: Gradient = "unrolled",
    fused: bool = True,
) -> Solution:
    """Solve the lasso to a certified tolerance.

        minimise ½‖Ax − b‖² + weight·‖x‖₁

    Choose it when you need this convex problem's own solution, with exact zeros and a bound on the
    error. The gap is worked out in float64, whatever the input.

    Args:
        A: The matrix, (m, n).
        b: One right-hand side, (m,), or several, (..., m).
        weight: A number, or one for each right-hand side. It is m times scikit-learn's alpha. At 0
            the answer is the least-squares solution of least norm.
        tol: Stop once the duality gap is at most this share of the objective.
        max_iterations: Stop here at the latest, with a `ConvergenceWarning`.
        gradient: How autograd goes through the solve, as in `solve`.
        fused: Whether a CPU kernel may run, which it does unless autograd must follow the
            iterations.

    Returns:
        A `Solution`, whose `x` is (..., n).

    Example:
        >>> lasso(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), 1.0, tol=1e-6).x.round(decimals=2)
        tensor([ 2.,  0., -1.])
    """
    require_options(tol, max_iterations, gradient)
    given, vectors = as_system(A, b)
    matrix, data = given.double(), vectors.double()
    weight = as_per_sample(weight, data, "weight")
    inner_tol = tol if given.dtype == torch.float64 else 0.9 * tol
    free = weight == 0
    # Those samples are solved below; here they get a problem whose solution is zero.
    posed = (data * ~free[:, None], weight + free) if free.any() else (data, weight)

    differentiate = needs_gradient(matrix, data, weight)
    implicit = differentiate and gradient == "implicit"
    with torch.set_grad_enabled(differentiate and not implicit):
        outcome = _solve_lasso(matrix, *posed, inner_tol, max_iterations, gradient, fused)
    x, gap = outcome.estimate.y, outcome.measure
    assert x is not None
    if implicit:
        x = attach_implicit_gradient(
            Lasso(matrix, *posed), _lasso_method(matrix), outcome.estimate, tol
        )
    if free.any():
        inverse = torch.linalg.pinv(matrix)
        x = choose(free, data @ inverse.T, x)
        gap = torch.where(free, _least_squares_gap(matrix, inverse, data, x), gap)

    def objective(x: Tensor, rows: Tensor) -> Tensor:
        misfit = torch.addmm(data[rows], x, matrix.T, alpha=-1)
        return inner(misfit, misfit) / 2 + weight[rows] * torch.linalg.vector_norm(x, 1, 1)

    if x.dtype != given.dtype:
        x, widened = rounded_to_float32(x, gap, objective)
        gap = torch.where(free & (gap == 0), 0, widened)
    samples = np.shape(b)[:-1]
    return shaped_solution(x.reshape(*samples, -1), gap, outcome.iterations, samples, tol)


def _solve_lasso(
    A: Tensor,
    b: Tensor,
    weight: Tensor,
    tol: float,
    max_iterations: int,
    gradient: str,
    fused: bool,
) -> Outcome:
    if fused and can_fuse(A) and not torch.is_grad_enabled():
        A, b, weight = A.detach(), b.detach(), weight.detach().contiguous()
        if (outcome := descend_lasso(A, b, weight, tol, max_iterations)) is not None:
            (rest,) = (~(outcome.measure <= tol)).nonzero(as_tuple=True)
            budget = max_iterations - int(outcome.iterations.max())
            if len(rest) and budget:
                x, _, z = outcome.estimate
                assert z is not None
                problem, start = (
                    Lasso(A, b[rest], weight[rest]),
                    Estimate(x[rest], x[rest], z[rest]),
                )
                more = run_to_tolerance(problem, _lasso_method(A), None, start, tol, budget)
                _, x[rest], z[rest] = problem.complete(more.estimate)
                outcome.measure[rest] = more.measure
                outcome.iterations[rest] += more.iterations
            return outcome
    recompute = gradient == "checkpoint"
    return run_to_tolerance(
        Lasso(A, b, weight), _lasso_method(A), None, None, tol, max_iterations, recompute
    )


class _LassoPenalty(Rule):
    """The columns' mean square, times a power of the level: smaller weights want less."""

    def __init__(self, A: Tensor) -> None:
        super().__init__()
        self.scale = A.detach().square().sum(0).mean().item() or 1.0

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        level = torch.ones_like(k) if level is None else level.detach()
        return self.scale * 2 * level.clamp(1e-6, 0.5) ** 0.6


def _lasso_method(A: Tensor) -> Layer:
    return algorithms.relaxed_admm(_LassoPenalty(A), 1.7).to(A.device)


@torch.no_grad()
def _least_squares_gap(A: Tensor, inverse: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The share of the misfit that A could still remove; zero for a fit exact to rounding."""
    misfit = b - x @ A.T
    removable = misfit @ inverse.T @ A.T
    energy = inner(misfit, misfit)
    exact = energy <= (1e4 * epsilon(b)) ** 2 * inner(b, b)
    return (ratio(inner(removable, removable), energy) + 4 * epsilon(b)) * ~exact
