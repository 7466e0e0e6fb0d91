"""Running layers to a tolerance."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unrolled._utils.ambient import shielded
from unrolled._utils.checks import require_count, require_positive
from unrolled._utils.tensors import choose, epsilon, map_tensors
from unrolled._utils.warning import warn
from unrolled.accelerations import State
from unrolled.core import Layer, Network, advance
from unrolled.errors import ConvergenceWarning, DivergenceError, InputError
from unrolled.problems import Estimate, Problem, late_gap
from unrolled.solver._default_method import default_method, with_exact_answer
from unrolled.solver._implicit import attach_implicit_gradient

Gradient = Literal["unrolled", "checkpoint", "implicit"]


class Checks(NamedTuple):
    """When a solve looks at its measure, which costs time and synchronises a GPU."""

    first: int = 8
    grid: int = 4

    def next(self, done: int, measure: NDArray[Any], tol: float, most: int) -> NDArray[Any]:
        """When each sample would pass if its measure fell as k⁻⁴, within 6% to 100% further on.

        Most measures fall more slowly than this.
        """
        factor = np.minimum(np.maximum((measure / np.float64(tol)) ** 0.25, 1.06), 2)
        return np.minimum(np.ceil(done / self.grid * factor) * self.grid, most)


_USUAL_CHECKS = Checks()


@dataclass(frozen=True)
class Solution:
    """An answer with its certificate. Every field but `x` has one value for each sample.

    With P the objective and D the dual objective:

        (P(x) − P*)/P(x) ≤ gap = (P(x) − D(z))/P(x)

    Args:
        x: The answer.
        gap: The relative duality gap, plus a few units of rounding. It is infinite where no
            dual point could be had.
        converged: Whether the sample reached the tolerance.
        iterations: How many iterations it took.
        residual: For a problem that has no gap on the way, how far the optimality conditions are
            from holding. The tolerance then applies to this.
        estimate: From `solve`, the blocks x and y and the multiplier. Pass it as `start=` to a
            similar problem.
        intercept: From `lasso`, the intercept if one was fitted.
        weights: From `lasso_path`, the weight of each row of `x`.
    """

    x: Tensor
    gap: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor | None = None
    estimate: Estimate | None = None
    intercept: Tensor | None = None
    weights: Tensor | None = None


@shielded
def solve(
    problem: Problem,
    method: Layer | None = None,
    *,
    prefix: Network | None = None,
    start: Estimate | None = None,
    tol: float = 1e-4,
    max_iterations: int = 10_000,
    gradient: Gradient = "unrolled",
) -> Solution:
    """Repeat a layer until each sample of a problem is solved to a tolerance.

    It stops a sample at the first check where

        problem.gap(estimate) ≤ tol

    or, for a problem with no gap, where the residual is that small. So a sample's result does not
    depend on the rest of its batch. Choose it for your own problems; `denoise_tv` and `lasso` are
    faster for theirs.

    Args:
        problem: A batch of problems, from `unrolled.problems`.
        method: The layer to repeat, which runs as it is given. The default is over-relaxed ADMM
            with a penalty that adapts to each sample, whatever its units. For an inclusion it is a
            proximal point or Douglas–Rachford method with a step of 1.
        prefix: A trained network to run first. A convergent method converges from wherever that
            leaves it, whatever was learned.
        start: Where to begin, in place of the problem's own start.
        tol: The gap or residual to reach.
        max_iterations: Stop here at the latest, with a `ConvergenceWarning`.
        gradient: How autograd goes through the solve. "unrolled" follows every iteration.
            "checkpoint" does too, but computes states again to save memory. "implicit"
            differentiates the fixed-point equation alone, in memory that does not grow with the
            iterations.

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
    problem = with_exact_answer(problem)
    method = (default_method(problem) if method is None else method).to(problem.start.x.device)
    with torch.set_grad_enabled(torch.is_grad_enabled() and gradient != "implicit"):
        outcome = run_to_tolerance(
            problem, method, prefix, start, tol, max_iterations, gradient == "checkpoint"
        )
    x, measure = problem.answer(outcome.estimate), outcome.measure
    if gradient == "implicit" and torch.is_grad_enabled():
        x = attach_implicit_gradient(problem, method, outcome.estimate, tol)
    gap = measure if problem.has_gap else late_gap(problem, outcome.estimate)
    residual = None if problem.has_gap else measure
    return Solution(x, gap, report(measure, tol), outcome.iterations, residual, outcome.estimate)


@dataclass
class Outcome:
    estimate: Estimate
    measure: Tensor
    iterations: Tensor


def run_to_tolerance(
    problem: Problem,
    method: Layer,
    prefix: Network | None,
    start: Estimate | None,
    tol: float,
    max_iterations: int,
    recompute: bool = False,
    checks: Checks = _USUAL_CHECKS,
) -> Outcome:
    pending = [] if prefix is None else list(prefix)[:max_iterations]
    state = (pending[0] if pending else method).start(problem, start)
    batch, device = len(state.estimate.x), state.k.device
    samples = torch.arange(batch, device=device)  # those still in `problem`
    active = np.ones(batch, bool)
    due = np.full(batch, min(checks.first, max_iterations))
    outcome, done = None, 0
    while True:
        until = int(due[active].min())
        if pending:
            state = advance(pending[: until - done], problem, state, recompute)
            done, pending = min(until, done + len(pending)), pending[until - done :]
            if not pending:
                state = method.start(problem, state.estimate)
        if until > done:
            state = advance([method] * (until - done), problem, state, recompute)
        done = until

        with torch.no_grad():
            measure = (problem.gap if problem.has_gap else problem.residual)(state.estimate)
        latest = Outcome(state.estimate, measure, torch.full_like(samples, done))
        checked = active & (due == done)
        if outcome is not None:
            latest = _record(outcome, latest, samples, torch.from_numpy(checked).to(device))
        outcome, measured = latest, measure.cpu().numpy()
        require_finite_measure(measured[checked], done)
        due[checked] = checks.next(done, measured[checked], tol, max_iterations)
        active &= ~(checked & (measured <= tol))
        if done == max_iterations or not active.any():
            return outcome
        if 4 * active.sum() <= 3 * len(active):
            remaining = torch.from_numpy(active.nonzero()[0]).to(device)
            if (smaller := problem.select_samples(remaining)) is not None:
                problem, state, samples = smaller, _take(state, remaining), samples[remaining]
                due, active = due[active], active[active]


def require_options(tol: float, max_iterations: int, gradient: str) -> None:
    require_positive(tol, "tol")
    require_count(max_iterations, "max_iterations")
    if gradient not in ("unrolled", "checkpoint", "implicit"):
        raise InputError(f"gradient must be unrolled, checkpoint or implicit, not {gradient!r}")


def require_finite_measure(measure: NDArray[Any], iterations: int) -> None:
    if np.isnan(measure).any():
        raise DivergenceError(
            f"the iterates overflowed within {iterations} iterations: the method diverges here, "
            f"or the data are too large for {measure.dtype}"
        )


def report(measure: Tensor, tol: float) -> Tensor:
    """Which samples converged; warns of the rest."""
    converged = measure <= tol
    if not converged.all():
        hint = "raise max_iterations"
        if measure.dtype == torch.float32 and tol < 1000 * epsilon(measure):
            hint += ", or use float64"
        if (measure == 1).any():
            hint += ", unless the optimum is zero, where no relative gap can close"
        warn(
            f"{int((~converged).sum())} of {converged.numel()} sample(s) stopped short of "
            f"tol={tol:g}, the worst at {measure.max():.2g}; {hint}",
            ConvergenceWarning,
        )
    return converged


def _record(outcome: Outcome, latest: Outcome, samples: Tensor, checked: Tensor) -> Outcome:
    def merge(old: Any, new: Any) -> Any:
        if old is None or new is None:
            return new
        return old.index_copy(0, samples, choose(checked, new, old[samples]))

    return Outcome(
        Estimate._make(map(merge, outcome.estimate, latest.estimate)),
        merge(outcome.measure, latest.measure),
        merge(outcome.iterations, latest.iterations),
    )


def _take(state: State, samples: Tensor) -> State:
    return map_tensors(lambda part: part[samples] if part.ndim else part, state)
