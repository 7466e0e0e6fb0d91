"""Plain TV behind `unrolled restore`: the splitting and penalty that close the gap soonest."""

from torch import Tensor

from unrolled import algorithms
from unrolled.functions import LeastSquares, SeparableSum, Zero
from unrolled.operators import Convolution, Operator, Stack, split
from unrolled.problems import Constrained, Estimate, TVRestoration
from unrolled.solver import Solution, solve

# In units of the weight. A growing penalty lowers the objective sooner, but not the gap.
_PENALTY = 6
_DEBLURRING_PENALTY = 15
_BLUR_GAIN = 2.0  # the blur's penalty is the square of this times that of the differences


class _Deblurring(Constrained):
    """The same problem with the blur split off too, which spares conjugate gradients."""

    has_gap = True

    def __init__(self, whole: TVRestoration, blur: Convolution) -> None:
        self.whole, x = whole, whole.start.x
        both = Stack([Convolution(_BLUR_GAIN * blur.kernel), whole.A], x)
        fit = _BLUR_GAIN**-2 * LeastSquares(_BLUR_GAIN * whole.f.target)
        self.shapes = both.shapes
        super().__init__(Zero(), SeparableSum([fit, whole.g], both.shapes), both, x=x)

    def gap(self, estimate: Estimate) -> Tensor:
        x, _, z = self.complete(estimate)
        return self.whole.gap(Estimate(x, multiplier=split(z, self.shapes)[1]))


def restore_tv(measurement: Tensor, operator: Operator, weight: float, tol: float) -> Solution:
    whole = TVRestoration(measurement, operator, weight)
    problem: Constrained = whole
    penalty = _PENALTY
    if isinstance(operator, Convolution) and operator.gram_spectrum(whole.start.x) is None:
        problem, penalty = _Deblurring(whole, operator), _DEBLURRING_PENALTY
    return solve(problem, algorithms.linearised_admm(penalty * weight, relaxation=1.9), tol=tol)
