"""A measurement as people hold it, and the ways to say what made it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from unrolled._utils.arguments import ArrayLike
from unrolled._utils.checks import require_finite
from unrolled.imaging.io.layouts import ImageLike, Images, as_images
from unrolled.operators import Identity, Operator

Pattern = Tensor | Operator
"""An operator, or the kernel or mask that stands for one."""
Scenes = Callable[..., Tensor]
"""Gives clean images for (side, medical=False)."""


@dataclass(frozen=True)
class Description:
    """The arguments of `restore` that name the operator."""

    kernel: ArrayLike | str | None = None
    mask: ArrayLike | None = None
    fourier_mask: ArrayLike | None = None
    scale: int = 1
    operator: Any = None
    boundary: str | None = None
    sensitivities: ArrayLike | None = None
    modality: Any = None
    angles: ArrayLike | Sequence[float] | None = None
    centre: float | str | None = None
    shape: Sequence[int] | None = None
    has_psf: bool = False
    """Whether the kernel is one 3-D PSF, rather than a plane for each image or channel."""
    impulses: bool | None = False
    """Whether to leave out hot pixels and bad readings. None does so where they are plain."""


@dataclass(frozen=True)
class Measured:
    values: Tensor
    """A batch, on the scale where white is 1."""
    operator: Operator
    is_batch: bool
    as_given: Callable[[Tensor], Tensor]
    """Takes images (N, C, H, W) to the caller's layout and units."""


class Variety(NamedTuple):
    """A batch of scenes, with another random operator for each."""

    operator: Operator
    scenes: Tensor
    noiseless: float
    """The chance that such measurements have next to no noise."""


class Tiling(NamedTuple):
    """How a large measurement may be restored a piece at a time."""

    scale: int
    """How many times larger the image is."""
    context: int
    """How many measured pixels a tile needs around it."""
    most: int | None = None
    """How many values a tile may hold, if not the usual number for images."""


def as_measured_images(
    measurement: ImageLike, channel_axis: int | None, white: float | None
) -> Measured:
    images = as_images(measurement, channel_axis, white)
    require_finite(images.values, "measurement")
    return measured_from(images, Identity())


def measured_from(images: Images, operator: Operator) -> Measured:
    def as_given(x: Tensor) -> Tensor:
        return images.in_own_layout(images.in_own_units(x))

    return Measured(images.on_unit_scale(), operator, images.is_batch, as_given)
