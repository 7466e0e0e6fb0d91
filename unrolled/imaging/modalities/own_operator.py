"""A measurement under the caller's own operator, in whatever shapes that takes."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.arguments import as_tensor
from unrolled._utils.checks import require_data
from unrolled._utils.warning import warn
from unrolled.errors import AdjointError, InputError
from unrolled.imaging.io.layouts import ImageLike, as_images
from unrolled.imaging.modalities.measurements import Measured, as_measured_images
from unrolled.operators import Adjoint, OnSamples, Operator, Reshape, on_samples, require_adjoint


def under_own_operator(
    measurement: ImageLike,
    source: Any,
    shape: Sequence[int] | None,
    channel_axis: int | None,
    white: float | None,
) -> Measured:
    if isinstance(source, Operator) and shape is None:
        found = _of_images(measurement, source, channel_axis, white)
        try:
            with torch.no_grad():
                require_adjoint(source, source.adjoint, source.adjoint(found.values), found.values)
        except AdjointError as error:
            warn(str(error))
        return found
    values = as_tensor(measurement, "measurement")
    if not (values.is_floating_point() or values.is_complex()):
        values = values.float()
    require_data(values, "measurement")
    if shape is not None:
        shape = _checked(shape)
    elif getattr(source, "shape", None) is not None:
        shape = _shape_for_matrix(source, values)
    posed = on_samples(source, values / (white or 1.0), is_whole=True)
    return _as_images(posed, shape or posed.unknown, channel_axis, white or 1.0)


def _checked(shape: Any) -> tuple[int, ...]:
    sides = tuple(shape) if isinstance(shape, Sequence) else ()
    if not 2 <= len(sides) <= 4 or not all(isinstance(x, Integral) and int(x) > 0 for x in sides):
        raise InputError(f"shape must be that of an image, such as (H, W), not {shape!r}")
    return tuple(map(int, sides))


def _shape_for_matrix(matrix: Any, values: Tensor) -> tuple[int, ...]:
    if len(dims := getattr(matrix, "dims", ())) > 1:  # PyLops
        return _checked(dims)
    if values.ndim > 1 and values.numel() == matrix.shape[-1] == matrix.shape[-2]:
        return tuple(values.shape)
    raise InputError("a matrix does not show the shape of its images; give shape=(H, W)")


def _as_images(
    posed: OnSamples, shape: tuple[int, ...], channel_axis: int | None, white: float
) -> Measured:
    """With the operator on (N, C, H, W), and on measurements as images if they look like them."""
    operator, values, unknown, samples = posed
    if math.prod(shape) != math.prod(unknown) or not 2 <= len(shape) <= 4:
        raise InputError(
            f"the operator's adjoint gives {unknown}, which is no image of the shape {shape}; "
            "give shape=(H, W), (C, H, W) or (H, W, C)"
        )
    from_image = Adjoint(_AsImage(shape, channel_axis))
    operator = operator @ Reshape(shape, unknown) @ from_image
    if 2 <= values.ndim - 1 <= 4:
        to_picture = _AsImage(tuple(values.shape[1:]), None)
        operator, values = to_picture @ operator, to_picture(values)

    def as_given(images: Tensor) -> Tensor:
        return white * from_image(images).reshape(*samples, *shape)

    return Measured(values, operator, bool(samples), as_given)


class _AsImage(Operator):
    """Lays samples of `shape` out as (N, C, H, W)."""

    def __init__(self, shape: tuple[int, ...], channel_axis: int | None) -> None:
        channel_axis = as_images(torch.empty(()).expand(shape), channel_axis, None).channel_axis
        self.axis = None if channel_axis is None else channel_axis % len(shape) + 1
        self.moved = tuple(self._moved(torch.empty(()).expand(1, *shape)).shape[1:])

    def __call__(self, x: Tensor) -> Tensor:
        return self._moved(x).reshape(len(x), -1, *self.moved[-2:])

    def adjoint(self, y: Tensor) -> Tensor:
        y = y.reshape(len(y), *self.moved)
        return y if self.axis is None else y.movedim(-3, self.axis)

    def _moved(self, x: Tensor) -> Tensor:
        return x if self.axis is None else x.movedim(self.axis, -3)


def _of_images(
    measurement: ImageLike, operator: Operator, channel_axis: int | None, white: float | None
) -> Measured:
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
    raise InputError(
        f"the operator's adjoint must give images (N, C, H, W), not {shape}; or give shape"
    )


def _gives_images(operator: Operator, values: Tensor) -> bool:
    with suppress(ValueError, RuntimeError, IndexError), torch.no_grad():
        return (values.is_floating_point() or values.is_complex()) and operator.adjoint(
            values
        ).ndim == 4
    return False


def _less_axes(count: int, white: float, images: Tensor) -> Tensor:
    return white * images.squeeze(tuple(range(count))) if count else white * images
