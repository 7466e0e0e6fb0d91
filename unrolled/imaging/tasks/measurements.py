"""The parts of a measurement that are restored apart, such as the scans of a batch."""

import torch
from torch import Tensor

from unrolled._utils.arguments import Numbers, as_per_sample
from unrolled._utils.checks import require_positive
from unrolled.imaging.io.layouts import ImageLike
from unrolled.imaging.modalities.base import Modality
from unrolled.imaging.modalities.measurements import Description, Measured


def as_measured(
    modality: Modality,
    measurement: ImageLike,
    given: Description,
    channel_axis: int | None,
    white: float | None,
) -> list[Measured]:
    if white is not None:
        require_positive(white, "white")
    return modality.read(measurement, given, channel_axis, white)


def shared_out(value: Numbers, parts: list[Measured], name: str) -> tuple[Tensor, ...]:
    """A number, or one for each image, as a tensor for each part."""
    counts = [len(part.values) for part in parts]
    return as_per_sample(value, parts[0].values.new_empty(sum(counts)), name).split(counts)


def joined(results: list[Tensor], channel_axis: int | None) -> Tensor:
    """The parts' results, in the caller's layout, as one batch."""
    return results[0] if len(results) == 1 else torch.cat(results, int(channel_axis in (0, -4)))
