"""A few numbers that tell one operator from an unlike one."""

from collections.abc import Sequence

import torch

from unrolled._utils.warning import warn
from unrolled.errors import RangeWarning

_TOLERANCE = 0.2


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
