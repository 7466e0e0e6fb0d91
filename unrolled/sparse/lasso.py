"""`lasso`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unrolled import algorithms
from unrolled._native.availability import cpu_kernel, or_none
from unrolled._utils.ambient import in_full_precision
from unrolled._utils.arguments import ArrayLike, Numbers, as_per_sample
from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import choose, needs_gradient
from unrolled.core import Layer, Outcome, Watch, is_watched, note, on_part, require_finite_measure
from unrolled.errors import InputError
from unrolled.operators import Dense
from unrolled.problems import Estimate
from unrolled.schedules import Rule
from unrolled.solver import (
    Gradient,
    Solution,
    attach_implicit_gradient,
    require_options,
    rounded_to_float32,
    run_to_tolerance,
    shaped_solution,
)
from unrolled.sparse.design import Design
from unrolled.sparse.least_squares import least_squares
from unrolled.sparse.problems import Lasso
from unrolled.sparse.regression import Regression


@in_full_precision
def lasso(
    A: Any,
    b: ArrayLike,
    weight: Numbers,
    *,
    feature_weights: ArrayLike | list[float] | None = None,
    fit_intercept: bool = False,
    positive: bool = False,
    start: ArrayLike | None = None,
    tol: float = 1e-4,
    max_iterations: int = 20_000,
    gradient: Gradient = "unrolled",
    fused: bool = True,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve the lasso to a certified tolerance.

        minimise ½‖Ax + intercept − b‖² + weight·Σⱼ feature_weightsⱼ·|xⱼ|

    Choose it when you need this convex problem's own solution, with exact zeros and a bound on the
    error. The gap is worked out in float64, whatever the input.

    Args:
        A: The matrix, (m, n): real or complex, as an array, a tensor, a data frame, or a sparse
            matrix of SciPy or PyTorch. It may also be an `Operator`, or anything that
            `unrolled.operators.External` takes, which is never made dense. A large sparse matrix is
            made dense only if it is complex or on a GPU, or at a weight of 0.
        b: One right-hand side, (m,) or (m, 1), or several: (..., m), or as columns, (m, k).
        weight: A number, or one for each right-hand side. It is m times scikit-learn's alpha. At 0
            the answer is the least-squares solution of least norm.
        feature_weights: A factor on the weight for each column. At 0 a column is not penalised.
        fit_intercept: Whether to fit a constant too, with no penalty.
        positive: Whether no entry of x may be negative.
        start: An x to begin from, such as the answer at a nearby weight.
        tol: Stop once the duality gap is at most this share of the objective.
        max_iterations: Stop here at the latest, with a `ConvergenceWarning`.
        gradient: How autograd goes through the solve, as in `solve`.
        fused: Whether a CPU kernel may run, which it does on real data unless autograd must follow
            the iterations.
        history: As in `solve`.
        progress: As in `solve`.

    Returns:
        A `Solution`, whose `x` is (..., n), or (n, k) for columns. For an operator, n stands
        for the shape of its input.

    Example:
        >>> lasso(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), 1.0, tol=1e-6).x.round(decimals=2)
        tensor([ 2.,  0., -1.])
    """
    require_options(tol, max_iterations, gradient)
    given = Regression(A, b, feature_weights, fit_intercept)
    design, data = given.design, given.design.projected(given.b)
    weight = as_per_sample(weight, data, "weight")
    free = weight == 0
    has_free = bool(free.any())
    if positive and (data.is_complex() or has_free or len(given.unpenalised)):
        raise InputError(
            "positive=True needs real data, and no weight of zero; for non-negative least squares "
            "use solve, with Box(0.0)"
        )
    if design.is_implicit and has_free:
        raise InputError("a weight of zero needs A as a matrix")
    first = None if start is None else given.reduced_start(start) * ~free[:, None]
    first = first.relu() if positive and first is not None else first
    inner_tol = tol if given.dtype == data.dtype else 0.9 * tol
    # Those samples are solved below; here they get a problem whose solution is zero.
    posed = (data * ~free[:, None], weight + free) if has_free else (data, weight)

    differentiate = given.needs_gradient or needs_gradient(weight)
    # The few iterations from a warm start would not carry the derivative.
    implicit = differentiate and (gradient == "implicit" or start is not None)
    watch = Watch(given.samples, tol, history, progress)
    with watch, torch.set_grad_enabled(differentiate and not implicit):
        outcome = solve_lasso(
            design, posed[0], posed[1], positive, first, inner_tol, max_iterations, gradient, fused
        )
    x, gap = outcome.estimate.y, outcome.measure
    assert x is not None
    if implicit:
        matrix = design.for_layers()
        problem = Lasso(matrix, *posed, positive)
        x = attach_implicit_gradient(problem, _lasso_method(matrix, x), _warm(problem, x), tol)
    if has_free:
        fitted, own_gap = least_squares(design.dense(), data)
        x, gap = choose(free, fitted, x), torch.where(free, own_gap, gap)

    found = as_solution(given, x, gap, outcome.iterations, weight, given.samples, tol)
    return replace(found, history=watch.history) if history else found


def solve_posed_lasso(problem: Lasso) -> Solution | None:
    """x may be as far off as the square root of the gap, so that is made tiny."""
    A, b = problem.f.operator, problem.f.target
    if type(problem) is not Lasso or type(A) is not Dense or A.matrix.ndim > 2 or not b.is_cpu:
        return None
    if b.ndim != 2 or b.is_complex() or not problem.weight.all():
        return None
    data = A.matrix.double(), b.double()[None], problem.weight.double()
    found = lasso(*data, positive=problem.positive, tol=1e-13, max_iterations=3000)
    return replace(found, x=found.x[0], gap=found.gap[0], status=found.status[0])


def as_solution(
    given: Regression,
    x: Tensor,
    gap: Tensor,
    iterations: Tensor,
    weight: Tensor,
    samples: tuple[int, ...],
    tol: float,
) -> Solution:
    """From the answers to the plain lasso, in the caller's dtype and layout."""
    x = given.coefficients(x)
    if x.dtype != given.dtype:
        x, wider = rounded_to_float32(x, gap, lambda x, at: given.objective(x, at, weight[at]))
        gap = torch.where((weight == 0) & (gap == 0), 0, wider)
    intercept = None
    if given.has_intercept:
        x, intercept = x[:, :-1], x[:, -1].reshape(samples)
    x = x.reshape(*samples, *given.unknown)
    if given.is_column and samples == given.samples:
        x = torch.atleast_2d(x).T
    found = shaped_solution(x, gap, iterations, samples, tol)
    return found if intercept is None else replace(found, intercept=intercept)


def solve_lasso(
    design: Design,
    b: Tensor,
    weight: Tensor,
    positive: bool,
    start: Tensor | None,
    tol: float,
    max_iterations: int,
    gradient: str,
    fused: bool,
) -> Outcome:
    """One b with several weights is a path."""
    outcome = None
    if fused and not torch.is_grad_enabled():
        b, weight = b.detach(), weight.detach().contiguous()
        outcome = _descended(
            partial(_by_kernel, design, b, weight, positive, start, tol), tol, max_iterations
        )
        if outcome is not None and outcome.measure.numpy().max() <= tol:
            return outcome
    if not design.is_implicit:
        entries = torch.from_numpy(design.matrix.data) if design.is_sparse else design.matrix
        require_finite(entries, "A")
    b = b.expand(len(weight), -1)
    if outcome is None:
        A = design.for_layers()
        problem, recompute = Lasso(A, b, weight, positive), gradient == "checkpoint"
        warm = None if start is None else _warm(problem, start)
        return run_to_tolerance(
            problem, _lasso_method(A, b), None, warm, tol, max_iterations, recompute
        )

    (rest,) = (~(outcome.measure <= tol)).nonzero(as_tuple=True)
    if budget := max_iterations - int(outcome.iterations.max()):
        A, x = design.for_layers(), outcome.estimate.x
        problem = Lasso(A, b[rest], weight[rest], positive)
        with on_part(rest.numpy(), max_iterations - budget):
            warm = _warm(problem, x[rest])
            more = run_to_tolerance(problem, _lasso_method(A, b), None, warm, tol, budget)
        x[rest], outcome.measure[rest] = problem.answer(more.estimate), more.measure
        outcome.iterations[rest] += more.iterations
    require_finite_measure(outcome.measure.numpy(), max_iterations)
    return outcome


@or_none
def _by_kernel(
    design: Design,
    b: Tensor,
    weight: Tensor,
    positive: bool,
    start: Tensor | None,
    tol: float,
    most: int,
) -> Outcome | None:
    """Coordinate descent, which may stop short of `tol`."""
    if design.is_implicit or not (gram := cpu_kernel("unrolled.sparse.kernels.whole_gram", b)):
        return None
    is_shared = (
        len(weight) == len(b) >= gram.FEWEST_SAMPLES and design.shape[1] <= gram.MOST_COLUMNS
    )
    if is_shared and not (positive or design.is_sparse or start is not None):
        return gram.descend(design.dense(), b, weight, tol, most)
    working_sets = cpu_kernel("unrolled.sparse.kernels.working_sets")
    return working_sets.descend(design, b, weight, positive, start, tol, most)


def _descended(descend: Callable[[int], Outcome | None], tol: float, most: int) -> Outcome | None:
    """The kernel cannot report as it goes, so a watched one runs again with twice the budget."""
    budget = 1 if is_watched() else most
    while (outcome := descend(budget)) is not None:
        used = int(outcome.iterations.numpy().max())
        note(used, slice(None), outcome.measure.numpy())
        if budget == most or used < budget or outcome.measure.max() <= tol:
            break
        budget = min(2 * budget, most)
    return outcome


def _warm(problem: Lasso, x: Tensor) -> Estimate:
    return Estimate(x, x, -problem.f.gradient(x).detach())


class _LassoPenalty(Rule):
    """The columns' mean square, times a power of the level: smaller weights want less."""

    def __init__(self, A: Tensor) -> None:
        super().__init__()
        self.scale = A.detach().abs().square().sum(0).mean().item() or 1.0

    def forward(self, k: Tensor, level: Tensor | None = None) -> Tensor:
        level = torch.ones_like(k) if level is None else level.detach()
        return self.scale * 2 * level.clamp(1e-6, 0.5) ** 0.6


def _lasso_method(A: Tensor | Design, like: Tensor) -> Layer:
    if isinstance(A, Design):  # ADMM would need an inner loop
        return algorithms.fista().restarted("speed").to(like.device)
    return algorithms.relaxed_admm(_LassoPenalty(A), 1.7).to(like.device)
