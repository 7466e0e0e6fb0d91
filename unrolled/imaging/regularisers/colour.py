"""A shrinkage that couples the colour channels."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from unrolled.regularisers import KNOTS, Spline, at_level, offsets_at, ramps_from

FLOOR = 1e-20
"""Added to sums of squares that divide, so that flat images have finite values and gradients."""

_FIRST_COUPLING = 0.3
_FIRST_VOTES = 6.0


class ColourSpline(Spline):
    """A `Spline` that shrinks each filter's three colour responses together.

    It takes (N, filters, 3, H, W) in the opponent space of `Filters`. At each pixel it regresses
    the colour differences on brightness, over the filters, which gives the local colour axis. With
    R the reflection that takes that axis to the first, and u = Rv:

        v − R(uᶜ·splineᶜ(learned norm of u))

    Choose it for colour photographs, whose edges share colours. Any other input meets the plain
    spline. It is not convex.

    Args:
        filters: The number of filters.
        knots: As in `Spline`.
        levels: As in `Spline`.
    """

    def __init__(
        self, filters: int, knots: Sequence[float] = KNOTS, levels: Sequence[float] | None = None
    ) -> None:
        super().__init__(filters, knots, levels)
        self.colour_offsets = nn.Parameter(torch.zeros(3, *self.offsets.shape))
        if levels is not None:
            self.colour_by_level = nn.Parameter(torch.zeros(int(levels[2]), 3, *self.offsets.shape))
        roots = _FIRST_COUPLING + (1 - _FIRST_COUPLING) * torch.eye(3)
        self.coupling_roots = nn.Parameter(roots[:, :, None].repeat(1, 1, filters))
        self.log_votes = nn.Parameter(torch.zeros(filters))

    def forward(self, v: Tensor, threshold: Tensor, level: Tensor | None = None) -> Tensor:
        if v.ndim != 5 or v.shape[2] != 3:
            return super().forward(v, threshold, level)
        coupling, votes = self.coupling(v.dtype)
        axis = _mirror_axis(v, votes, threshold)
        turned = _reflect(v, axis)
        squares = turned.square().split(1, 2)
        first, second, third = (squares[c] * coupling[:, c].T[..., None, None] for c in range(3))
        reach = threshold * torch.rsqrt(first + second + third + FLOOR)
        ramps = self.colour_ramps(level, v.dtype).permute(2, 0, 3, 1)[..., None, None]
        removed = torch.zeros_like(v)
        for knot, ramp in zip(self.knots.to(v.dtype).unbind(), ramps.unbind(), strict=True):
            removed = removed + ramp * (knot * reach).clamp(max=1)
        return v - _reflect(removed * turned, axis)

    def colour_ramps(self, level: Tensor | None, dtype: torch.dtype) -> Tensor:
        """As `ramps` at `level` and in `dtype`, but (N or 1, 3, knots, filters)."""
        offsets = offsets_at(self, level, dtype)[:, None] + self.colour_offsets.to(dtype)
        if self.levels is not None:
            offsets = offsets + at_level(self.colour_by_level.to(dtype), level, self.levels)
        return ramps_from(self, offsets)

    def coupling(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The weights of each square in each norm, and of each filter in the axis, in `dtype`."""
        votes = self.log_votes.to(dtype).exp() * (_FIRST_VOTES / len(self.log_votes))
        return self.coupling_roots.to(dtype).square(), votes


def _mirror_axis(v: Tensor, votes: Tensor, threshold: Tensor) -> Tensor:
    """Halfway between brightness and the colour axis, with length √2."""
    moments = (v * (v[:, :, :1] * votes[:, None, None, None])).sum(1, keepdim=True)
    # The threshold holds the axis near grey where there is only noise.
    slopes = moments[:, :, 1:] / (moments[:, :, :1] + threshold.square() + FLOOR)
    length = (1 + slopes.square().sum(2, keepdim=True)).sqrt()
    return torch.cat([1 + length, slopes], 2) * torch.rsqrt(length * (1 + length))


def _reflect(v: Tensor, axis: Tensor) -> Tensor:
    return axis * (axis * v).sum(2, keepdim=True) - v
