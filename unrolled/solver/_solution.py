"""What a solve returns, and what it says when that is not a solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import epsilon, is_transformed, ratio
from unrolled._utils.warning import warn
from unrolled.core import Check
from unrolled.errors import ConvergenceWarning
from unrolled.problems import Estimate

Status = NDArray[np.str_]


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
        status: An array of words. "solved" is the same as `converged`. "infeasible" and "unbounded"
            say that the iterates proved there to be no solution, so `x` means nothing. "stopped"
            is a sample that ran out of iterations, or overflowed; `x` is the best that it reached.
        objective: From `solve` and `qp`, the objective at `x`, less any constraint that `x` meets
            only to the tolerance. It is ∞ if infeasible and −∞ if unbounded.
        dual: From `solve` and `qp`, the constraint's multiplier.
        history: If it was asked for, a `Check` for each time that the solve looked at its measure.
        variables: For a problem from CVXPY, each variable's value in its own shape, by its name.
    """

    x: Tensor
    gap: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor | None = None
    estimate: Estimate | None = None
    intercept: Tensor | None = None
    weights: Tensor | None = None
    status: Status = None  # type: ignore[assignment]
    objective: Tensor | None = None
    dual: Tensor | None = None
    history: tuple[Check, ...] | None = None
    variables: dict[str, Tensor] | None = None

    def __post_init__(self) -> None:
        if self.status is None:
            is_solved = torch.as_tensor(self.converged).cpu().tolist()
            object.__setattr__(self, "status", np.where(is_solved, "solved", "stopped"))


def report(measure: Tensor, tol: float, status: Status | None = None) -> Tensor:
    """Which samples converged; warns of the rest."""
    converged = measure <= tol
    if converged.all():
        return converged
    for word in ("infeasible", "unbounded"):
        if status is not None and (is_so := status == word).any():
            warn(f"{is_so.sum()} of {status.size} sample(s) are {word}", ConvergenceWarning)
    stopped = measure[~converged if status is None else torch.as_tensor(status == "stopped")]
    if len(stopped):
        hint = "raise max_iterations"
        if measure.dtype == torch.float32 and tol < 1000 * epsilon(measure):
            hint += ", or use float64"
        if (stopped == 1).any():
            hint += ", unless the optimum is zero, where no relative gap can close"
        if stopped.isnan().any():
            hint = f"{int(stopped.isnan().sum())} overflowed: the method diverges there"
        warn(
            f"{len(stopped)} of {converged.numel()} sample(s) stopped short of "
            f"tol={tol:g}, the worst at {stopped.max():.2g}; {hint}",
            ConvergenceWarning,
        )
    return converged


def rounded_to_float32(
    x: Tensor, gap: Tensor, objective: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The answer in float32, with a gap that covers the rounding.

    `objective(x, samples)` scores those samples of the batch.
    """
    narrow = x.to(torch.complex64 if x.is_complex() else torch.float32)
    require_finite(narrow, "the answer, in float32,")
    with torch.no_grad():
        (moved,) = (narrow != x).flatten(1).any(1).nonzero(as_tuple=True)
        if len(moved):
            before, after = (objective(each[moved].to(x.dtype), moved) for each in (x, narrow))
            gap = gap.index_add(0, moved, ratio((after - before).clamp(min=0), after))
    return narrow, (gap * (1 + epsilon(narrow))).float()


def shaped_solution(
    x: Tensor, gap: Tensor, iterations: Tensor, samples: tuple[int, ...], tol: float
) -> Solution:
    if gap.is_cpu and not (is_transformed() or gap.requires_grad):
        gaps, counts = gap.numpy().reshape(samples), iterations.numpy().reshape(samples)
        if (converged := np.asarray(gaps <= tol)).all():  # as below, in a tenth of the time
            gap, solved, iterations = map(torch.from_numpy, (gaps, converged, counts))
            return Solution(x, gap, solved, iterations, status=np.full(samples, "solved", "<U7"))
    solved = report(gap, tol)
    return Solution(x, gap.reshape(samples), solved.reshape(samples), iterations.reshape(samples))
