"""Coefficients that follow the units of each problem."""

import torch
from torch import Tensor, nn

from unrolled._utils.caches import once
from unrolled._utils.checks import require_positive
from unrolled._utils.tensors import Scalar, as_real, is_number
from unrolled.problems import Constrained, FiniteSum, Problem, unit_penalty
from unrolled.schedules import Coefficients
from unrolled.steps import Step


class Units(nn.Module):
    """Makes a layer's coefficients mean the same in any units of the data. `fit` sets it.

    The layer runs as it would on the objective divided by

        gain·(the problem's own curvature)

    So its penalty and its proximal weight are both multiplied by that number. The curvature is a
    smooth term's Lipschitz constant over its operator's squared norm. With no smooth term it is the
    first penalty of `default_method`.

    Args:
        gain: The factor that suits a family of problems.
    """

    gain: Tensor

    def __init__(self, gain: float = 1.0) -> None:
        super().__init__()
        require_positive(gain, "gain")
        self.register_buffer("gain", torch.tensor(gain, dtype=torch.float64))

    def forward(self, problem: Problem, step: Step, c: Coefficients) -> Coefficients:
        """The coefficients `c` of `step`, in the units of `problem`."""
        exponent = step.penalty_exponent(problem)
        unit, stiffness = once(problem, ("units", exponent), lambda: _of(problem, exponent))
        factor = self.gain.to(c.k.dtype) * unit
        c = c._replace(step_size=c.step_size * factor)
        if is_number(c.proximal_weight, 0):
            return c
        return c._replace(proximal_weight=c.proximal_weight * (factor * stiffness))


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
