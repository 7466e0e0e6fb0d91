"""The constants of `TVSplitting`, for each kind of operator.

Those for a blur that a transform diagonalises come from a search on twelve training photographs,
under six kernels and four weights. Each pair is for the problem itself, and for the search for a
dual point.
"""

from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import ratio
from unrolled.imaging.operators.blur import Blur
from unrolled.operators import Operator

_USUAL_LEVEL, _USUAL_ENERGY, _LEAST_ENERGY = 0.01, 0.04, 1e-3
_SAFE_RELAXATION = 1.5


class Tuning(NamedTuple):
    steps: int
    """That come before the first gap, or that find a dual point."""
    penalty: float
    sweeps: int = 16
    """In one prox."""
    first: float = 1.2
    last: float = 1.2
    """The penalty of those sweeps rises from the first to this."""
    relaxation: float = _SAFE_RELAXATION
    level_exponent: float = 1.0
    kernel_exponent: float = 0.0
    growth: float = 0.0
    """The sweeps' penalty goes as this power of the step's number, for the first `steps`."""
    relative_step: float = 1.0
    extrapolation: float = 1.0
    """θ. The sweeps converge while the relative step is below 4/(1 + 2θ), for θ above ½."""
    usual_gap: float = 0.0
    """That which three photographs in four have reached after the first `steps`."""

    def first_check(self, tol: float) -> int:
        """A gap costs as much as two steps, so none is taken before a fall as k⁻⁴ would pass."""
        return round(self.steps * max(1.0, self.usual_gap / tol) ** 0.25)

    def at(self, k: Tensor) -> tuple[Tensor, float]:
        """The sweeps' penalties in step `k`, and the relaxation."""
        sweeps, factor, relaxation = self.sweeps, 1.0, self.relaxation
        if self.growth and (step := k.max().item()) <= self.steps:
            factor = step**self.growth
        elif self.growth:  # what is fast at first would in the end make flat regions oscillate
            sweeps, factor, relaxation = 2 * sweeps, 2**self.growth, _SAFE_RELAXATION
        return torch.from_numpy(factor * np.geomspace(self.first, self.last, sweeps)), relaxation

    def penalty_at(self, level: Tensor, operator: Operator) -> Tensor:
        """It grows with the weight over the contrast, and with what a blur lets through."""
        penalty = self.penalty * (level / _USUAL_LEVEL) ** self.level_exponent
        if not self.kernel_exponent:
            return penalty
        kernel = cast(Blur, operator).kernel.detach().to(penalty)
        energy = ratio(kernel.square().sum((-2, -1)), kernel.abs().sum((-2, -1)).square())
        energy = (energy.mean(1) if energy.ndim == 2 else energy.mean()).clamp(min=_LEAST_ENERGY)
        return penalty * (energy / _USUAL_ENERGY) ** self.kernel_exponent


_FOR_BLUR = Tuning(
    steps=1,
    penalty=0.002,
    first=0.3,
    last=1.0,
    relaxation=1.0,
    level_exponent=0.75,
    kernel_exponent=0.76,
    relative_step=1.88,
    extrapolation=0.55,
)
DIAGONAL_BLUR = (
    _FOR_BLUR._replace(
        steps=4, penalty=0.0315, first=0.35, last=1.17, relaxation=1.66, growth=1.33, usual_gap=1e-3
    ),
    _FOR_BLUR,
)
GENERAL = Tuning(6, 0.025, sweeps=32, first=3.0, last=3.0), Tuning(2, 0.2)
OTHER_BLUR = Tuning(16, 0.01, sweeps=32, first=3.0, last=3.0), Tuning(6, 0.08)
MASK = Tuning(6, 0.01), Tuning(2, 0.08)
