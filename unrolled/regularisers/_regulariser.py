"""Puts a shrinkage and an analysis operator in place of a problem's own."""

from torch import Tensor, nn

from unrolled._utils.tensors import Scalar, as_real, norm, per_sample, ratio
from unrolled.errors import NotApplicableError
from unrolled.functions import Function, LeastSquares
from unrolled.operators import Identity, Operator
from unrolled.problems import Constrained, Estimate
from unrolled.regularisers._shrinkages import PlugAndPlay


class Regulariser(nn.Module):
    """Replaces a problem's g by a `shrinkage`, and its A by `analysis` if that is given.

    `analysis` is an operator, or a module such as `Filters` that returns one. A plug-and-play
    denoiser acts on x itself unless told otherwise. With `adaptive`, the threshold is also
    proportional to the last estimate's misfit to the data, and so falls as the error does.
    """

    def __init__(
        self,
        shrinkage: nn.Module,
        analysis: nn.Module | Operator | None = None,
        adaptive: bool = False,
    ) -> None:
        super().__init__()
        if analysis is None and isinstance(shrinkage, PlugAndPlay):
            analysis = Identity()
        self.shrinkage, self.analysis, self.adaptive = shrinkage, analysis, adaptive

    def forward(self, problem: Constrained, estimate: Estimate) -> Constrained:
        weight = problem.weight
        if self.adaptive:
            weight = weight * _relative_misfit(problem, estimate)
        analysis = self.analysis() if isinstance(self.analysis, nn.Module) else self.analysis
        return problem.with_regulariser(_Shrunk(self.shrinkage, weight, problem.level), analysis)


class ProxOnly(Function):
    """A function known only by its prox."""

    def __call__(self, x: Tensor) -> Tensor:
        raise NotApplicableError("a learned shrinkage has no objective value")


class _Shrunk(ProxOnly):
    def __init__(self, shrinkage: nn.Module, weight: Scalar, level: Tensor | None) -> None:
        self.shrinkage, self.weight, self.level = shrinkage, weight, level

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        threshold = as_real(per_sample(step * self.weight, x), x)
        shrunk: Tensor = self.shrinkage(x, threshold, self.level)
        return shrunk


def _relative_misfit(problem: Constrained, estimate: Estimate) -> Tensor:
    if not isinstance(problem.f, LeastSquares):
        raise NotApplicableError("an adaptive threshold needs f to be a least-squares term")
    return ratio(norm(problem.f.misfit(problem.answer(estimate))), norm(problem.f.target))
