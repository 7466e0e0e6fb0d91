"""A measurement as people hold it, and the ways to say what made it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

import torch
from torch import Tensor

from unrolled._utils.checks import require_choice, require_data, require_finite, require_positive
from unrolled.errors import InputError
from unrolled.operators import (
    BOUNDARIES,
    Blur,
    Convolution,
    Identity,
    Mask,
    Operator,
    bicubic_kernel,
    normalised_kernel,
)
from unrolled.tasks._arguments import Data, Numbers, as_mask, as_per_sample, as_tensor
from unrolled.tasks._k_space import as_scans
from unrolled.tasks._layouts import ImageLike, as_images

_LARGEST_SCALE = 4


@dataclass(frozen=True)
class Description:
    """The arguments of `restore` that name the operator."""

    kernel: Data | None = None
    mask: Data | None = None
    fourier_mask: Data | None = None
    scale: int = 1
    operator: Operator | None = None
    boundary: str | None = None
    sensitivities: Data | None = None

    def task(self, is_complex: bool) -> str:
        scale = self.scale
        if (
            isinstance(scale, bool)
            or not isinstance(scale, Integral)
            or not 1 <= scale <= _LARGEST_SCALE
        ):
            raise InputError(
                f"scale must be a whole number from 1 to {_LARGEST_SCALE}, not {scale!r}"
            )
        given = {
            "deblur": self.kernel is not None or scale > 1,
            "inpaint": self.mask is not None,
            "mri": self.fourier_mask is not None or self.sensitivities is not None,
            "operator": self.operator is not None,
        }
        tasks = [task for task, is_given in given.items() if is_given] or ["mri"] * is_complex
        if len(tasks) != 1:
            raise InputError(
                "give one of kernel (or scale, or both), mask, fourier_mask and operator; "
                "for a chain of them, compose an operator"
            )
        if self.boundary is not None:
            require_choice(self.boundary, BOUNDARIES, "boundary")
            if tasks != ["deblur"]:
                raise InputError("boundary goes with kernel or scale")
        return tasks[0]


@dataclass(frozen=True)
class Measured:
    task: str
    values: Tensor
    """A batch, on the scale where white is 1."""
    operator: Operator
    is_batch: bool
    as_given: Callable[[Tensor], Tensor]
    """Takes images (N, C, H, W) to the caller's layout and units."""


def as_measured(
    measurement: ImageLike,
    given: Description,
    channel_axis: int | None,
    white: float | None,
    usual_boundary: str,
) -> list[Measured]:
    """The parts of the batch that are restored apart: each scan, or all the images together."""
    is_array = hasattr(measurement, "dtype")
    task = given.task(is_array and as_tensor(measurement, "measurement").is_complex())
    if white is not None:
        require_positive(white, "white")
    if task == "mri":
        scans = as_scans(measurement, given.fourier_mask, given.sensitivities, channel_axis, white)
        return [Measured(task, *scan) for scan in scans]
    if given.operator is not None:
        return [_under_own_operator(measurement, given.operator, channel_axis, white)]
    if given.mask is not None:
        return [_masked(measurement, given.mask, channel_axis, white)]
    images = _as_images(task, measurement, channel_axis, white)
    kernel = (
        bicubic_kernel(given.scale) if given.kernel is None else as_tensor(given.kernel, "kernel")
    )
    kernel = normalised_kernel(kernel[None] if kernel.ndim == 1 else kernel, "kernel")
    size = images.values.shape[2], images.values.shape[3]
    boundary = given.boundary or usual_boundary
    blur = Blur(kernel.to(images.values.device), size, int(given.scale), boundary)
    return [replace(images, operator=blur)]


def shared_out(value: Numbers, parts: list[Measured], name: str) -> tuple[Tensor, ...]:
    """A number, or one for each image, as a tensor for each part."""
    counts = [len(part.values) for part in parts]
    return as_per_sample(value, parts[0].values.new_empty(sum(counts)), name).split(counts)


def joined(results: list[Tensor], channel_axis: int | None) -> Tensor:
    """The parts' results, in the caller's layout, as one batch."""
    return results[0] if len(results) == 1 else torch.cat(results, int(channel_axis in (0, -4)))


def as_convolution(blur: Blur) -> Operator:
    """The public operator that does the same, where there is one."""
    if blur.scale > 1 or blur.boundary == "unknown":
        return blur
    return Convolution(blur.kernel, "periodic" if blur.periodic else "reflect")


def _as_images(
    task: str, measurement: ImageLike, channel_axis: int | None, white: float | None
) -> Measured:
    images = as_images(measurement, channel_axis, white)
    if task != "inpaint":
        require_finite(images.values, "measurement")

    def as_given(x: Tensor) -> Tensor:
        return images.in_own_layout(images.in_own_units(x))

    return Measured(task, images.on_unit_scale(), Identity(), images.is_batch, as_given)


def _masked(
    measurement: ImageLike, mask: Data, channel_axis: int | None, white: float | None
) -> Measured:
    images, known = _as_images("inpaint", measurement, channel_axis, white), as_mask(mask, "mask")
    shape, wanted = tuple(known.shape), images.values.shape
    if known.ndim > 2:
        axis = channel_axis if known.ndim == 3 + images.is_batch else None
        known = as_images(known, axis, None).values != 0
        if images.is_batch and len(shape) == 3 and shape[0] == wanted[0] and axis is None:
            known = known.transpose(0, 1)  # one for each image
    known = known.to(images.values.device).expand(*[1] * (4 - known.ndim), *known.shape)
    if known.shape[2:] != wanted[2:] or any(known.shape[i] not in (1, wanted[i]) for i in (0, 1)):
        raise InputError(
            f"the mask is {shape}, but the input {tuple(wanted[2:])}, with {wanted[1]} channel(s)"
        )
    if not known.flatten(2).any(2).all():
        raise InputError("the mask is zero everywhere, so nothing is known")
    values = images.values.where(known, 0)
    require_finite(values, "measurement, where the mask says that it is known,")
    return replace(images, values=values, operator=Mask(known))


def _under_own_operator(
    measurement: ImageLike, operator: Operator, channel_axis: int | None, white: float | None
) -> Measured:
    if not isinstance(operator, Operator):
        raise InputError(
            f"operator must be an Operator, not {operator!r}; LinearMap wraps a function"
        )
    values, unit = as_tensor(measurement, "measurement"), white or 1.0
    is_batch = channel_axis is None and _gives_images(operator, values)
    if not is_batch and values.ndim > 1 and not values.is_complex():
        images = replace(
            _as_images("operator", measurement, channel_axis, white), operator=operator
        )
        if _gives_images(operator, images.values):
            return images
    require_data(values, "measurement")
    for added in range(3):
        batch = values[(None,) * added]
        if _gives_images(operator, batch):
            return Measured(
                "operator", batch / unit, operator, not added, partial(_less_axes, added, unit)
            )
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
