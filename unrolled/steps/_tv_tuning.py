"""The constants of `TVSplitting`, for each kind of operator.

Those for a blur that a transform diagonalises come from a search on twelve training photographs,
under six kernels and four weights. Each pair is for the problem itself, and for the search for a
dual point.
"""

from typing import NamedTuple, cast

from torch import Tensor

from unrolled._utils.tensors import ratio
from unrolled.operators import Blur, Operator

_USUAL_LEVEL, _USUAL_ENERGY, _LEAST_ENERGY = 0.01, 0.04, 1e-3


class Tuning(NamedTuple):
    steps: int
    """That come before the first gap at a loose tolerance, or that find a dual point."""
    penalty: float
    sweeps: int
    """In one prox."""
    first: float
    last: float
    """The penalty of those sweeps rises from the first to this."""
    relaxation: float
    level_exponent: float = 1.0
    kernel_exponent: float = 0.0

    def penalty_at(self, level: Tensor, operator: Operator) -> Tensor:
        """It grows with the weight over the contrast, and with what a blur lets through."""
        penalty = self.penalty * (level / _USUAL_LEVEL) ** self.level_exponent
        if not self.kernel_exponent:
            return penalty
        kernel = cast(Blur, operator).kernel.detach().to(penalty)
        energy = ratio(kernel.square().sum((-2, -1)), kernel.abs().sum((-2, -1)).square())
        energy = (energy.mean(1) if energy.ndim == 2 else energy.mean()).clamp(min=_LEAST_ENERGY)
        return penalty * (energy / _USUAL_ENERGY) ** self.kernel_exponent


GENERAL = Tuning(6, 0.025, 32, 3.0, 3.0, 1.5), Tuning(2, 0.2, 16, 1.2, 1.2, 1.5)
MASK = Tuning(6, 0.01, 0, 1.0, 1.0, 1.0), Tuning(2, 0.08, 0, 1.0, 1.0, 1.0)
DIAGONAL_BLUR = (
    Tuning(4, 0.036, 16, 0.28, 2.7, 1.65, 0.84, 0.72),
    Tuning(1, 0.012, 16, 0.3, 1.0, 1.0, 0.84, 0.72),
)
OTHER_BLUR = Tuning(16, 0.01, 32, 3.0, 3.0, 1.5), Tuning(6, 0.08, 16, 1.2, 1.2, 1.5)
