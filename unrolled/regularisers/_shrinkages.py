"""Stand-ins for the prox of g."""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn

from unrolled._utils.tensors import is_traced
from unrolled.errors import InputError
from unrolled.operators import mirror
from unrolled.schedules import level_weights, non_negative, up_to_one

KNOTS = (0.5, 1.0, 2.0, 3.0, 5.0, 9.0)

_STRIDE = 64  # of the deepest U-Net that is usual


class Soft(nn.Module):
    """Soft thresholding, which is the prox of the ℓ1 norm.

        sign(v)·max(|v| − threshold, 0)

    Choose it to keep each layer's problem convex. It has nothing to learn.
    """

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        """Shrink `v` by `threshold`. The problem's `level` is not used."""
        return v.sign() * torch.relu(v.abs() - threshold)


class Firm(nn.Module):
    """Firm thresholding: zero up to the threshold t, and the identity from reach·t on.

        sign(v)·min(|v|, reach/(reach − 1)·max(|v| − t, 0))

    Choose it for sparse recovery, as it leaves large entries unbiased. It is not convex.

    Args:
        reach: Where it starts, above 1. It is learned.
    """

    def __init__(self, reach: float = 4.0) -> None:
        super().__init__()
        if not reach > 1:
            raise InputError(f"reach must be above 1, not {reach!r}")
        self.log_ramp = nn.Parameter(torch.tensor(math.log(reach - 1)))

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        """Shrink `v` by `threshold`. The problem's `level` is not used."""
        slope = 1 + self.log_ramp.clamp(-8, 8).neg().exp().to(v.dtype)
        return v.sign() * torch.minimum(v.abs(), slope * torch.relu(v.abs() - threshold))


class Spline(nn.Module):
    """A learned odd, monotone, piecewise-linear shrinkage, which starts as soft thresholding.

        v − Σⱼ rampⱼ·clip(v, ±knotⱼ·threshold)

    Choose it with learned filters, or whenever the best shape is not known.

    Args:
        channels: How many splines there are, one for each index of dimension 1.
        knots: Where the slope may change, as increasing multiples of the threshold. Past the last
            the slope is 1.
        levels: (lowest, highest, count), to make the shape depend on the problem's level.
        convex: Whether to hold every slope at or below 1, so that it is the prox of a convex
            function.
    """

    knots: Tensor
    soft_slopes: Tensor

    def __init__(
        self,
        channels: int = 1,
        knots: Sequence[float] = KNOTS,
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
        """The weights rampⱼ at `level`, in `dtype`, as (N or 1, knots, channels)."""
        return ramps_from(self, offsets_at(self, level, dtype))

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        """Shrink `v`, with knots at multiples of `threshold`, for a problem at `level`."""
        ramps = self.ramps(level, v.dtype)
        size, removed = v.abs(), torch.zeros_like(v)
        for knot, weight in zip(self.knots.to(v.dtype).unbind(), ramps.unbind(1), strict=True):
            bound = knot * threshold
            clipped = torch.where(size > bound, v.sign() * bound, v)
            removed = removed + clipped * weight.reshape(*weight.shape, *[1] * (v.ndim - 2))
        return v - removed


def offsets_at(spline: Spline, level: Tensor | None, dtype: torch.dtype) -> Tensor:
    offsets = spline.offsets.to(dtype)[None]
    if spline.levels is None:
        return offsets
    return offsets + at_level(spline.by_level.to(dtype), level, spline.levels)


def at_level(table: Tensor, level: Tensor | None, levels: Sequence[float]) -> Tensor:
    blend = level_weights(level, levels)
    return (blend.reshape(*blend.shape, *[1] * (table.ndim - 1)) * table).sum(1)


def ramps_from(spline: Spline, offsets: Tensor) -> Tensor:
    within = up_to_one if spline.convex else non_negative
    slopes = within(spline.soft_slopes[:, None].to(offsets.dtype), offsets)
    return torch.cat([slopes, torch.ones_like(slopes[..., :1, :])], -2).diff(dim=-2)


class PlugAndPlay(nn.Module):
    """Any denoising module in place of the prox.

        prox(v) = denoiser(v)   or   denoiser(v, √threshold)

    Choose it to use a network that you have trained elsewhere as the prior.

    Args:
        denoiser: The module.
        takes_sigma: Whether it also takes a noise level, one for each sample.
    """

    def __init__(self, denoiser: nn.Module, takes_sigma: bool = False) -> None:
        super().__init__()
        self.denoiser, self.takes_sigma = denoiser, takes_sigma

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        """Denoise `v`, at the noise level that `threshold` implies. `level` is not used."""
        sigma = (threshold.flatten().sqrt().expand(len(v)),) if self.takes_sigma else ()
        may_pad = v.ndim == 4 and not is_traced(v) and any(size % _STRIDE for size in v.shape[2:])
        with suppress(*[RuntimeError] * may_pad):  # a module with strides takes only some sizes
            denoised: Tensor = self.denoiser(v, *sigma)
            if not may_pad or denoised.shape == v.shape:
                return denoised.to(v.dtype)
        padded = mirror(v, [(0, -size % _STRIDE) for size in v.shape[2:]])
        if (denoised := self.denoiser(padded, *sigma)).shape != padded.shape:
            shapes = tuple(padded.shape), tuple(denoised.shape)
            raise InputError(
                "the denoiser must keep its input's shape, but took {} to {}".format(*shapes)
            )
        return denoised[..., : v.shape[2], : v.shape[3]].to(v.dtype)
