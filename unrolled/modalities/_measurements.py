"""A measurement as people hold it, and the ways to say what made it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled._utils.arguments import ArrayLike, as_tensor
from unrolled._utils.checks import require_data, require_finite
from unrolled.errors import InputError
from unrolled.io.layouts import ImageLike, Images, as_images
from unrolled.operators import Identity, Operator

Pattern = Tensor | Operator
"""An operator, or the kernel or mask that stands for one."""
Scenes = Callable[..., Tensor]
"""Gives clean images for (side, medical=False)."""


@dataclass(frozen=True)
class Description:
    """The arguments of `restore` that name the operator."""

    kernel: ArrayLike | None = None
    mask: ArrayLike | None = None
    fourier_mask: ArrayLike | None = None
    scale: int = 1
    operator: Operator | None = None
    boundary: str | None = None
    sensitivities: ArrayLike | None = None
    modality: Any = None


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


def under_own_operator(
    measurement: ImageLike, operator: Operator, channel_axis: int | None, white: float | None
) -> Measured:
    if not isinstance(operator, Operator):
        raise InputError(
            f"operator must be an Operator, not {operator!r}; LinearMap wraps a function"
        )
    values, unit = as_tensor(measurement, "measurement"), white or 1.0
    is_batch = channel_axis is None and _gives_images(operator, values)
    if not is_batch and values.ndim > 1 and not values.is_complex():
        images = replace(as_measured_images(measurement, channel_axis, white), operator=operator)
        if _gives_images(operator, images.values):
            return images
    require_data(values, "measurement")
    for added in range(3):
        batch = values[(None,) * added]
        if _gives_images(operator, batch):
            return Measured(batch / unit, operator, not added, partial(_less_axes, added, unit))
    shape = tuple(operator.adjoint(values).shape)  # or its own error, which says more
    raise InputError(f"the operator's adjoint must give images (N, C, H, W), not {shape}")


def _gives_images(operator: Operator, values: Tensor) -> bool:
    with suppress(ValueError, RuntimeError, IndexError), torch.no_grad():
        return (values.is_floating_point() or values.is_complex()) and operator.adjoint(
            values
        ).ndim == 4
    return False


def _less_axes(count: int, white: float, images: Tensor) -> Tensor:
    return white * images.squeeze(tuple(range(count))) if count else white * images
