"""Puts a shrinkage and an analysis operator in place of a problem's own."""

from torch import Tensor, nn

from unrolled._utils.tensors import Scalar, as_real, norm, per_sample, ratio
from unrolled.errors import NotApplicableError
from unrolled.functions import Function, LeastSquares
from unrolled.operators import Identity, Operator, as_operator
from unrolled.problems import Constrained, Estimate
from unrolled.regularisers._shrinkages import PlugAndPlay


class Regulariser(nn.Module):
    """Replaces a problem's regulariser g(Ax) within one layer.

        prox of g ↦ shrinkage,   A ↦ analysis

    Set it as a layer's `regulariser` before you unroll the layer, to learn the prior as well as the
    coefficients. The network then no longer solves a known problem, and has no certificate.

    Args:
        shrinkage: Any module that is called as `shrinkage(v, threshold, level)`.
        analysis: An operator, or a module such as `Filters` that returns one. By default A stays,
            but a `PlugAndPlay` denoiser acts on x itself.
        adaptive: Whether the threshold is also proportional to the last estimate's misfit to the
            data, so that it falls as the error does.

    Example:
        >>> from unrolled.regularisers import Filters, Spline
        >>> layer = unrolled.algorithms.linearised_admm()
        >>> layer.regulariser = Regulariser(Spline(channels=8), Filters(count=8, size=3))
        >>> network = unrolled.unroll(layer, depth=4)
        >>> network(unrolled.problems.TVDenoising(torch.rand(1, 1, 8, 8), 0.1)).shape
        torch.Size([1, 1, 8, 8])
    """

    reads_noise = False
    """Whether it needs a problem that describes its noise, as a `Noise` does."""

    def __init__(
        self,
        shrinkage: nn.Module,
        analysis: nn.Module | Operator | None = None,
        adaptive: bool = False,
    ) -> None:
        super().__init__()
        if analysis is None and isinstance(shrinkage, PlugAndPlay):
            analysis = Identity()
        elif not (analysis is None or isinstance(analysis, nn.Module)):
            analysis = as_operator(analysis)
        self.shrinkage, self.analysis, self.adaptive = shrinkage, analysis, adaptive

    def forward(self, problem: Constrained, estimate: Estimate) -> Constrained:
        """The `problem` as this layer sees it, after the layers that found `estimate`."""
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
