"""A few numbers that tell one operator from an unlike one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled._utils.warning import warn
from unrolled.errors import RangeWarning
from unrolled.operators import Dense, Operator

_RINGS = (0.07, 0.13, 0.2, 0.32)  # cycles per pixel
_DIRECTIONS = 4
_TOLERANCE = 0.2


@torch.no_grad()
def image_profile(operator: Operator, like: Tensor) -> list[float]:
    """The operator's gain on images shaped as `like`, in rings and directions of frequency."""
    probe = torch.randn(
        like.shape[1:], device="cpu", generator=torch.Generator().manual_seed(0)
    ).to(like)
    echo = operator.adjoint(operator(probe.expand_as(like)))[0]
    sent, received = (torch.fft.fft2(x.cpu()) for x in (probe, echo))
    rows, columns = torch.fft.fftfreq(like.shape[2])[:, None], torch.fft.fftfreq(like.shape[3])
    ring = torch.bucketize(torch.hypot(rows, columns), torch.tensor(_RINGS))
    direction = (torch.atan2(rows, columns) / math.pi * _DIRECTIONS).round().long() % _DIRECTIONS
    # The innermost ring has too few frequencies to be split.
    sector = (_DIRECTIONS * (ring - 1) + direction + 1).where(ring > 0, 0).flatten()
    count = 1 + _DIRECTIONS * len(_RINGS)
    passed, total = (
        torch.bincount(sector, (sent.conj() * x).real.sum(0).flatten().double(), count)
        for x in (received, sent)
    )
    return (passed / total).clamp(min=0).sqrt().tolist()  # NaN where the image has no such sector


def matrix_profile(unit_columns: Dense) -> list[float]:
    """The matrix's shape and its condition, on scales where the tolerance suits them."""
    values = unit_columns.svd().values
    rows, columns = unit_columns.matrix.shape
    typical = values[values > 0].quantile(0.1).item() if values[0] > 0 else 1.0
    return [math.log2(rows / columns) / 4, math.log2(max(values[0].item() / typical, 1)) / 4]


def profile_range(profiles: Sequence[list[float]]) -> list[list[float]]:
    """The least and the most of each number. One that was never measured allows any value."""
    table = torch.tensor(profiles)
    ends = table.amin(0).nan_to_num(-1e9), table.amax(0).nan_to_num(1e9)
    return [[round(value, 3) for value in end.tolist()] for end in ends]


def warn_if_unlike(profile: list[float], trained: list[list[float]], what: str) -> None:
    bounds = zip(profile, *trained, strict=False)
    if any(x < low - _TOLERANCE or x > high + _TOLERANCE for x, low, high in bounds):
        warn(
            f"this {what} is unlike those that the model was trained for, so the result may be "
            f"poor; train a model for it with data.{what}",
            RangeWarning,
        )
