"""Coefficients that follow the units of each problem."""

import torch
from torch import Tensor, nn

from unrolled._utils.caches import once
from unrolled._utils.checks import require_positive
from unrolled._utils.tensors import Scalar, as_real, is_number
from unrolled.errors import InputError
from unrolled.problems import Constrained, FiniteSum, Problem, unit_penalty
from unrolled.schedules import Coefficients, positive
from unrolled.steps import ADMM, ProximalADMM, Step


class Units(nn.Module):
    """Makes a layer's coefficients mean the same in any units of the data. `fit` sets it.

    The layer runs as it would on the objective divided by

        gain·(the problem's own curvature)

    So its penalty and its proximal weight are both multiplied by that number. The curvature is a
    smooth term's Lipschitz constant over its operator's squared norm. With no smooth term it is the
    first penalty of `default_method`. On a quadratic or cone program, an ADMM step also gets a
    penalty for each row: the program's `row_penalties`, times any that are learned.

    Args:
        gain: The factor that suits a family of problems.
        rows: (layers, rows), to learn a factor for each row in each layer.
    """

    gain: Tensor

    def __init__(self, gain: float = 1.0, rows: tuple[int, int] | None = None) -> None:
        super().__init__()
        require_positive(gain, "gain")
        self.register_buffer("gain", torch.tensor(gain, dtype=torch.float64))
        self.rows = None if rows is None else tuple(rows)
        if rows is not None:
            self.by_row = nn.Parameter(torch.zeros(rows[1]))
            self.by_layer_and_row = nn.Parameter(torch.zeros(rows))

    def forward(self, problem: Problem, step: Step, c: Coefficients) -> Coefficients:
        """The coefficients `c` of `step`, in the units of `problem`."""
        exponent = step.penalty_exponent(problem)
        unit, stiffness = unit_of(problem, exponent)
        factor = self.gain.to(c.k.dtype) * unit
        c = c._replace(step_size=c.step_size * factor)
        if not is_number(c.proximal_weight, 0):
            c = c._replace(proximal_weight=c.proximal_weight * (factor * stiffness))
        weights = row_penalties(problem, step)
        if self.rows is not None:
            if weights is None or weights.shape[1] != self.rows[1]:
                kind = f"programs with {self.rows[1]} rows"
                found = type(problem).__name__ if weights is None else weights.shape[1]
                raise InputError(f"these layers were trained on {kind}, not {found}")
            offsets = (
                self.by_row + self.by_layer_and_row[c.k.clamp(1, self.rows[0]).long()[None] - 1][0]
            )
            if hasattr(problem, "evened"):  # the rows of a cone must share a penalty
                offsets = problem.evened(offsets)
            weights = positive(weights, offsets.to(weights.dtype))
        if weights is None:
            return c
        return c._replace(step_size=as_real(c.step_size, weights)[..., None] * weights)


def row_penalties(problem: Problem, step: Step) -> Tensor | None:
    if hasattr(problem, "row_penalties") and type(step) in (ADMM, ProximalADMM):
        return once(problem, "row penalties", problem.row_penalties)
    return None


def unit_of(problem: Problem, exponent: int) -> tuple[Scalar, Scalar]:
    return once(problem, ("units", exponent), lambda: _of(problem, exponent))


def _of(problem: Problem, exponent: int) -> tuple[Scalar, Scalar]:
    """The unit of the step size, and that of the proximal weight over it."""
    if not (exponent and isinstance(problem, Constrained | FiniteSum)):
        return 1.0, 1.0
    unit = unit_penalty(problem) ** exponent
    if isinstance(problem, FiniteSum) or problem.is_plain_sum:
        return unit, 1.0
    # One weight serves both blocks, and must swamp neither.
    x, y, _ = problem.complete(problem.start)
    return unit, torch.minimum(as_real(problem.A.norm(x), x), as_real(problem.B.norm(y), x)) ** 2
