"""`solve`."""

import copy
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.ambient import in_full_precision
from unrolled._utils.caches import one_run
from unrolled._utils.checks import require_count, require_positive
from unrolled._utils.tensors import is_forward_mode, is_recorded, largest, map_tensors, norm, times
from unrolled._utils.warning import warn
from unrolled.core import (
    Checks,
    Layer,
    Network,
    Outcome,
    Watch,
    fused_outcome,
    own_solution,
    require_problem,
)
from unrolled.errors import ConvergenceWarning, InputError, NotApplicableError
from unrolled.operators import Identity
from unrolled.problems import Constrained, Estimate, FiniteSum, Problem, late_gap
from unrolled.solver._default_method import default_method, with_exact_answer
from unrolled.solver._implicit import with_implicit_gradient
from unrolled.solver._loop import run_to_tolerance
from unrolled.solver._solution import Solution, Status, report

Gradient = Literal["unrolled", "checkpoint", "implicit"]

_NEAR = 0.01  # of the solution's size


@in_full_precision
def solve(
    problem: Problem,
    method: Layer | None = None,
    *,
    prefix: Network | None = None,
    start: Estimate | None = None,
    tol: float = 1e-4,
    max_iterations: int = 10_000,
    gradient: Gradient = "unrolled",
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Repeat a layer until each sample of a problem is solved to a tolerance.

    It stops a sample at the first check where

        problem.gap(estimate) ≤ tol

    or, for a problem with no gap, where the residual is that small. It also stops one whose
    iterates prove it infeasible or unbounded. So a sample's result does not depend on the rest of
    its batch. Choose it for your own problems; `denoise_tv`, `lasso` and `qp` are faster for
    theirs.

    Args:
        problem: A batch of problems, from `unrolled.problems`.
        method: The layer to repeat, which runs as it is given. The default is `default_method`,
            or for a quadratic or cone program its own solver.
        prefix: A trained network to run first. A convergent method converges from wherever that
            leaves it, whatever was learned.
        start: Where to begin, in place of the problem's own start.
        tol: The gap or residual to reach.
        max_iterations: Stop here at the latest, with a `ConvergenceWarning`. The answer is
            then the best that any check found.
        gradient: How autograd goes through the solve. "unrolled" follows every iteration.
            "checkpoint" does too, but computes states again to save memory. "implicit"
            differentiates the fixed-point equation alone, in memory that does not grow with the
            iterations. A solve that begins near its solution always takes that way, since its few
            iterations would not carry the derivative.
        history: Whether to keep every check, in `Solution.history`.
        progress: Whether to show the iterations and the worst gap as they go.

    Returns:
        A `Solution`.

    Example:
        >>> from unrolled.functions import L1, LeastSquares
        >>> b = torch.tensor([[3.0, 1.5]])
        >>> solution = solve(unrolled.problems.Constrained(LeastSquares(b), L1(1.0), x=b), tol=1e-6)
        >>> solution.x.round(decimals=2), bool(solution.gap <= 1e-6)
        (tensor([[2.0000, 0.5000]]), True)
    """
    require_options(tol, max_iterations, gradient)
    require_problem(problem)
    if not (prefix is None or isinstance(prefix, Network)):
        raise InputError(
            f"prefix must be a Network, not a {type(prefix).__name__}; unrolled.load reads a file, "
            "and a model keeps its own as .network"
        )
    problem, x = with_exact_answer(problem), problem.start.x
    with one_run(), Watch((len(x),), tol, history, progress, problem.has_gap) as watch:
        if method is None and (found := own_solution(problem, prefix, start, tol, max_iterations)):
            return replace(found, history=watch.history)
        method = (default_method(problem) if method is None else method).to(x.device)
        with torch.set_grad_enabled(torch.is_grad_enabled() and gradient != "implicit"):
            # Learned layers aim at their last one, and may stray before it.
            checks = Checks(max(Checks().first, 0 if prefix is None else len(prefix)))
            recompute = gradient == "checkpoint"
            prefix = None if prefix is None else _constant(prefix.to(x.device))
            start = start and _unless_at_rest(problem, start, tol)
            _require_range(x)
            fused = fused_outcome(problem, method, prefix, start, tol, max_iterations, checks)
            outcome = fused or run_to_tolerance(
                problem, method, prefix, start, tol, max_iterations, recompute, checks
            )
        estimate, (measure, status) = outcome.estimate, _unless_underflowed(x, outcome)
        converged = report(measure, tol, status)
        if gradient == "implicit" or _began_warm(problem, start, estimate, converged):
            estimate = with_implicit_gradient(problem, method, estimate, tol)
        gap = measure if problem.has_gap else late_gap(problem, estimate)
        found = Solution(
            *(problem.answer(estimate), gap, converged, outcome.iterations),
            residual=None if problem.has_gap else measure,
            estimate=estimate,
            status=status,  # type: ignore[arg-type]
            objective=_objective(problem, estimate, status),
            dual=estimate.multiplier,
            history=watch.history,
        )
        return problem.in_its_terms(found) if hasattr(problem, "in_its_terms") else found


def _constant(prefix: Network) -> Network:
    """A loaded one is in evaluation mode. The minimiser does not depend on its weights."""
    if prefix.training or not any(x.requires_grad for x in prefix.parameters()):
        return prefix
    return copy.deepcopy(prefix).requires_grad_(False)


def _unless_at_rest(problem: Problem, start: Estimate, tol: float) -> Estimate:
    """Data that are all zero have the answer zero, and no point near it has a small error."""
    if problem.has_gap or not isinstance(problem, Constrained):
        return start
    with torch.no_grad():
        is_at_rest = norm(problem.start.x) == 0
        if is_at_rest.any():
            is_at_rest &= problem.residual(problem.start) <= tol
    return map_tensors(lambda x: times(~is_at_rest, x), start) if is_at_rest.any() else start


def _require_range(x: Tensor) -> None:
    if (size := largest(x.detach().abs()).max()) > (torch.finfo(x.dtype).max / x[0].numel()) ** 0.5:
        raise InputError(
            f"x has values of {size:.1g}, whose squares overflow {x.dtype}; use other units"
        )


def _unless_underflowed(start: Tensor, outcome: Outcome) -> tuple[Tensor, Status | None]:
    """The measure and the status. A measure is made of squares, and is zero once those are."""
    parts = [largest(x.detach().abs()) for x in (start, *outcome.estimate) if x is not None]
    sizes, limits = torch.stack(parts).amax(0), torch.finfo(start.dtype)
    if not (is_lost := (sizes > 0) & (sizes < (limits.tiny / limits.eps) ** 0.5)).any():
        return outcome.measure, outcome.status
    message = f"the squares of {int(is_lost.sum())} sample(s) underflow {start.dtype}"
    warn(f"{message}, so their error is unknown; use other units", ConvergenceWarning)
    status = outcome.status
    status = None if status is None else np.where(is_lost.tolist(), "stopped", status)
    return outcome.measure.masked_fill(is_lost, torch.inf), status


def _began_warm(problem: Problem, start: Estimate | None, end: Estimate, solved: Tensor) -> bool:
    if not (is_recorded(end.x) and solved.all()):
        return False
    if start is not None:
        return True
    with torch.no_grad():
        moved = norm(problem.answer(end) - problem.answer(problem.start))
        return bool((moved < _NEAR * norm(problem.answer(end))).any())


def _objective(problem: Problem, estimate: Estimate, status: Status | None) -> Tensor | None:
    x = problem.answer(estimate)
    try:
        if isinstance(problem, FiniteSum):
            values = [f(x) for f in problem.functions]
        elif isinstance(problem, Constrained) and not problem.has_gap:
            y = problem.complete(estimate)[1]
            is_known = isinstance(problem.B, Identity) and problem.g.finite
            values = [problem.f(x), problem.g(problem.left(x) if is_known else y)]
        else:
            values = [problem.objective(x)]
    except (NotApplicableError, NotImplementedError):
        return None
    value = torch.stack([each.where(each != torch.inf, 0) for each in values]).sum(0)
    for word, limit in (("infeasible", torch.inf), ("unbounded", -torch.inf)):
        value = value.masked_fill(torch.as_tensor(status == word, device=value.device), limit)
    return value


def require_options(tol: float, max_iterations: int, gradient: str) -> None:
    require_positive(tol, "tol")
    require_count(max_iterations, "max_iterations")
    if gradient not in ("unrolled", "checkpoint", "implicit"):
        raise InputError(f"gradient must be unrolled, checkpoint or implicit, not {gradient!r}")
    if gradient == "implicit" and is_forward_mode():
        raise NotApplicableError('gradient="implicit" has no forward derivative; use "unrolled"')
