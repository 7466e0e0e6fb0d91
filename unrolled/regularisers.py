"""Learned stand-ins for the regulariser g(Ax): the analysis operator and the shrinkage.

A shrinkage is any module called as `shrinkage(v, threshold, level)`, where `threshold`
broadcasts against `v` and `level` is the problem's.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unrolled._checks import require_count
from unrolled._tensors import Scalar, as_real, full_precision, norm, per_sample, ratio
from unrolled.errors import InputError, NotApplicableError
from unrolled.functions import Function, LeastSquares
from unrolled.operators import FilterBank, Identity, Operator
from unrolled.operators._bases import cosine_matrix
from unrolled.problems import Constrained, Estimate
from unrolled.schedules._coefficients import non_negative, up_to_one
from unrolled.schedules._rules import level_weights

__all__ = ["Filters", "Firm", "PlugAndPlay", "Regulariser", "Soft", "Spline"]


class Filters(nn.Module):
    """`count` learned zero-mean filters of odd `size`, started from the DCT basis.

    They start as part of a tight frame, so step sizes take their operator's norm to be 1.
    """

    basis: Tensor

    def __init__(self, count: int = 48, size: int = 7) -> None:
        super().__init__()
        require_count(count, "the number of filters")
        if size < 3 or size % 2 == 0:
            raise InputError(f"the filters' size must be odd and at least 3, not {size}")
        cosines = cosine_matrix(size)
        squares = torch.arange(size).square()
        by_frequency = (squares[:, None] + squares).flatten().argsort(stable=True)
        # Leaving out the constant makes every combination zero-mean.
        basis = torch.kron(cosines, cosines)[by_frequency[1:]]
        self.register_buffer("basis", basis.unflatten(1, (size, size)), persistent=False)
        atoms = len(basis)
        directions = torch.eye(atoms)[torch.linspace(0, atoms - 1, count).round().long()]
        if count > atoms:  # repeated filters would receive equal gradients for ever
            directions += 0.05 * torch.arange(count * atoms).square().sin().view(count, atoms)
        self.directions = nn.Parameter(directions)
        self.log_gains = nn.Parameter(torch.zeros(count))

    def forward(self) -> FilterBank:
        gains = self.log_gains.exp() / math.sqrt(len(self.log_gains))
        weights = nn.functional.normalize(self.directions, dim=1) * gains[:, None]
        with full_precision(weights):
            filters = torch.tensordot(weights, self.basis.to(weights.dtype), 1)
        return FilterBank(filters, norm=1.0)


class Soft(nn.Module):
    """Soft thresholding, the prox of ℓ1. It is convex."""

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        return v.sign() * torch.relu(v.abs() - threshold)


class Firm(nn.Module):
    """Zero up to the threshold and the identity from `reach` times it, with `reach` learned.

    It leaves large entries unbiased, and is not convex.
    """

    def __init__(self, reach: float = 4.0) -> None:
        super().__init__()
        if not reach > 1:
            raise InputError(f"reach must be above 1, not {reach!r}")
        self.log_ramp = nn.Parameter(torch.tensor(math.log(reach - 1)))

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        slope = 1 + self.log_ramp.clamp(-8, 8).neg().exp().to(v.dtype)
        return v.sign() * torch.minimum(v.abs(), slope * torch.relu(v.abs() - threshold))


class Spline(nn.Module):
    """A learned odd, monotone, piecewise-linear shrinkage, which starts as soft thresholding.

    Its `knots` are multiples of the threshold; past the last its slope is 1. With `channels`,
    each index of dimension 1 has its own, and with `levels` it depends on the problem's level.
    It is the prox of a convex function only while every slope is at most 1: `convex` holds
    them there.
    """

    knots: Tensor
    soft_slopes: Tensor

    def __init__(
        self,
        channels: int = 1,
        knots: Sequence[float] = (0.5, 1.0, 2.0, 3.0, 5.0, 9.0),
        levels: Sequence[float] | None = None,
        convex: bool = False,
    ) -> None:
        super().__init__()
        positions = torch.tensor(list(knots), dtype=torch.float64)
        if not (len(positions) and positions[0] > 0 and (positions.diff() > 0).all()):
            raise InputError(f"knots must be positive and increasing, not {list(knots)}")
        self.register_buffer("knots", positions, persistent=False)
        self.register_buffer("soft_slopes", (positions > 1).double(), persistent=False)
        self.levels, self.convex = None if levels is None else tuple(levels), convex
        self.offsets = nn.Parameter(torch.zeros(len(positions), channels))
        if self.levels is not None:
            self.by_level = nn.Parameter(torch.zeros(int(self.levels[2]), *self.offsets.shape))

    def ramps(self, level: Tensor | None, dtype: torch.dtype) -> Tensor:
        """Weights (N or 1, knots, channels) with shrinkage(v) = v − Σ weight·clip(v, knot)."""
        offsets = self.offsets.to(dtype)[None]
        if self.levels is not None:
            blend = level_weights(level, self.levels)[:, :, None, None]
            offsets = offsets + (blend * self.by_level.to(dtype)).sum(1)
        within = up_to_one if self.convex else non_negative
        slopes = within(self.soft_slopes[:, None].to(dtype), offsets)
        return torch.cat([slopes, torch.ones_like(slopes[:, :1])], 1).diff(dim=1)

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        ramps = self.ramps(level, v.dtype)
        size, removed = v.abs(), torch.zeros_like(v)
        for knot, weight in zip(self.knots.to(v.dtype).unbind(), ramps.unbind(1), strict=True):
            bound = knot * threshold
            clipped = torch.where(size > bound, v.sign() * bound, v)
            removed = removed + clipped * weight.reshape(*weight.shape, *[1] * (v.ndim - 2))
        return v - removed


class PlugAndPlay(nn.Module):
    """Any module in place of the prox: `denoiser(v)`, or `denoiser(v, sigma)` if it takes one.

    Its sigma, one per sample, is the square root of the threshold.
    """

    def __init__(self, denoiser: nn.Module, takes_sigma: bool = False) -> None:
        super().__init__()
        self.denoiser, self.takes_sigma = denoiser, takes_sigma

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        sigma = (threshold.flatten().sqrt().expand(len(v)),) if self.takes_sigma else ()
        denoised: Tensor = self.denoiser(v, *sigma)
        return denoised.to(v.dtype)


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
        return problem._regularised(_Shrunk(self.shrinkage, weight, problem.level), analysis)


class _Shrunk(Function):
    """A function known only by its prox."""

    def __init__(self, shrinkage: nn.Module, weight: Scalar, level: Tensor | None) -> None:
        self.shrinkage, self.weight, self.level = shrinkage, weight, level

    def __call__(self, x: Tensor) -> Tensor:
        raise NotApplicableError("a learned shrinkage has no objective value")

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        threshold = as_real(per_sample(step * self.weight, x), x)
        shrunk: Tensor = self.shrinkage(x, threshold, self.level)
        return shrunk


def _relative_misfit(problem: Constrained, estimate: Estimate) -> Tensor:
    if not isinstance(problem.f, LeastSquares):
        raise NotApplicableError("an adaptive threshold needs f to be a least-squares term")
    return ratio(norm(problem.f.misfit(problem.answer(estimate))), norm(problem.f.target))
