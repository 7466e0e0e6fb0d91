"""Blur, and reduction in size."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from unrolled._utils.arguments import as_tensor
from unrolled._utils.checks import require_finite
from unrolled._utils.draws import below, uniform
from unrolled._utils.tensors import Scalar
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike, Images, as_images
from unrolled.imaging.modalities import varied
from unrolled.imaging.modalities.base import CONTEXT, Modality, stretches
from unrolled.imaging.modalities.inpainting import Inpainting, with_known_pixels
from unrolled.imaging.modalities.measurements import (
    Description,
    Measured,
    Pattern,
    Scenes,
    Tiling,
    Variety,
    measured_from,
)
from unrolled.imaging.noise.level import photograph_noise, thumbnail_noise
from unrolled.imaging.noise.outliers import without_hot_pixels
from unrolled.imaging.operators.blur import Blur, reach
from unrolled.imaging.operators.blur_kernels import (
    bicubic_kernel,
    gaussian_kernel,
    normalised_kernel,
    stacked_kernels,
)
from unrolled.operators import Convolution, Mask, Operator

_ANY_SCALE = 24  # a side that this divides suits the filters at every scale


class Deblurring(Modality):
    """Images that were blurred, and perhaps reduced in size or masked. Its name is "deblur"."""

    name, pattern_name, is_on_pixels = "deblur", "kernel", True
    arguments, convex_boundary = ("boundary",), "mirror"
    command = "unrolled restore IN --kernel KERNEL -o OUT"

    def draw(self, task: Any, clean: Tensor) -> Pattern:
        return gaussian_kernel(task.blur)

    def draw_varied(self, turn: int, count: int, side: int, scenes: Scenes) -> Variety:
        widest = 2 * int(uniform(0.1, 0.17) * side) + 1
        return _variety([varied.blur_kernel(widest) for _ in range(count)], 1, side, scenes)

    def operator(self, pattern: Pattern) -> Operator:
        return Convolution(pattern) if isinstance(pattern, Tensor) else pattern

    def pattern_from(self, values: Tensor, source: str) -> Tensor:
        return normalised_kernel(values, source).float()

    def is_named_by(self, given: Description) -> bool:
        return (given.kernel is not None and not given.has_psf) or given.scale > 1

    def read(
        self,
        measurement: ImageLike,
        given: Description,
        channel_axis: int | None,
        white: float | None,
    ) -> list[Measured]:
        images, scale = as_images(measurement, channel_axis, white), int(given.scale)
        known = None
        if given.mask is None:
            require_finite(images.values, "measurement")
            images = replace(images, values=without_hot_pixels(images.values, given.impulses))
        else:
            images, known = with_known_pixels(images, given.mask, channel_axis, white)
            known = known.expand(len(images.values), -1, -1, -1)
        kernel = (
            bicubic_kernel(scale) if given.kernel is None else as_tensor(given.kernel, "kernel")
        )
        kernels = _by_image_and_channel(kernel, images).to(images.values.device)
        if scale > 1 and any((taps - scale) % 2 for taps in kernels.shape[2:]):
            warn(
                "this kernel has no centre on a block, so the result is shifted by half a pixel; "
                f"give one whose sides are {'odd' if scale % 2 else 'even'}"
            )
        size = images.values.shape[2], images.values.shape[3]
        boundary = given.boundary or "unknown"
        if len(kernels) == 1:
            parts = [(images, kernels[0], known)]
        else:
            masks = [None] * len(kernels) if known is None else known.split(1)
            parts = list(zip(images.each(), kernels, masks, strict=True))
        return [
            measured_from(x, Blur(k[0] if len(k) == 1 else k[None], size, scale, boundary, known=m))
            for x, k, m in parts
        ]

    def measured_part(self, operator: Operator, values: Tensor) -> Tensor:
        return operator.masked(values) if isinstance(operator, Blur) else values

    def seen_part(self, operator: Operator, images: Tensor) -> Tensor:
        return images[(..., *operator.frame)] if isinstance(operator, Blur) else images

    def noise_level(self, operator: Operator, values: Tensor) -> Tensor:
        blur = cast(Blur, operator)
        if blur.known is not None:
            return Inpainting().noise_level(Mask(blur.known), values)
        estimate = thumbnail_noise if blur.scale > 1 else partial(photograph_noise, is_blurred=True)
        return values.new_tensor(list(map(estimate, values)))

    def with_unit_norm(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        return operator, 1.0

    def units(self, operator: Operator, values: Tensor) -> tuple[Tensor, Tensor]:
        known = cast(Blur, operator).known
        return (
            stretches(list(values), values)
            if known is None
            else Inpainting().units(Mask(known), values)
        )

    def takes_any_dtype(self, operator: Operator) -> bool:
        return isinstance(operator, Blur)

    def tiling(self, operator: Operator) -> Tiling | None:
        blur = cast(Blur, operator)
        context = (CONTEXT + 2 * max(blur.kernel.shape[-2:])) // blur.scale
        return None if blur.periodic else Tiling(blur.scale, context)

    def on_tile(self, operator: Operator, values: Tensor, tile: tuple[Any, ...]) -> Operator:
        blur, (height, width) = cast(Blur, operator), values[tile].shape[2:]
        boundary = blur.boundary if (height, width) == values.shape[2:] else "unknown"
        known = None if blur.known is None else blur.known[tile]
        return blur.for_samples(tile[0]).but(size=(height, width), boundary=boundary, known=known)

    def for_plain_model(
        self, operator: Operator, boundary: str | None, is_learned: bool
    ) -> tuple[Operator, Callable[[Tensor], Tensor]]:
        blur = cast(Blur, operator).but(boundary=boundary or "mirror", roomy=False)
        return as_convolution(blur), lambda images: self.seen_part(blur, images)


def _by_image_and_channel(kernel: Tensor, images: Images) -> Tensor:
    """(N or 1, C or 1, h, w), each summing to 1."""
    (count, channels), shape = images.values.shape[:2], tuple(kernel.shape)
    if kernel.ndim == 3 and shape[2] == channels != shape[0] and images.channel_axis is not None:
        kernel = kernel.movedim(2, 0)  # laid out as the image
    elif kernel.ndim == 3 and shape[0] == count > 1:
        if count == channels:
            raise InputError(
                f"give the kernels as ({count}, 1, h, w) by image, or (1, {count}, h, w) by channel"
            )
        kernel = kernel[:, None]
    kernel = kernel[(None,) * (4 - kernel.ndim)]
    if kernel.ndim > 4 or kernel.shape[0] not in (1, count) or kernel.shape[1] not in (1, channels):
        raise InputError(
            f"kernel: expected a real 2-D array, or one for each of {count} image(s) or "
            f"{channels} channel(s), not {shape}"
        )
    return torch.stack([normalised_kernel(x, "kernel") for x in kernel.flatten(0, 1)]).view(
        kernel.shape
    )


def varied_reductions(turn: int, count: int, side: int, scenes: Scenes) -> Variety:
    scale = (2, 2, 2, 3, 4)[below(5)]
    uniform(0, 1)  # a blur's width; runs that resume count on this draw
    return _variety([varied.reduction_kernel(scale) for _ in range(count)], scale, side, scenes)


def _variety(each: list[Tensor], scale: int, side: int, scenes: Scenes) -> Variety:
    kernels = stacked_kernels(each)
    side = max(_ANY_SCALE, side - side % _ANY_SCALE) if scale == 3 else side
    size = max(1, (side - sum(reach(kernels.shape[-1], scale))) // scale)
    blur = Blur(kernels, (size, size), scale)
    return Variety(blur, scenes(blur.scene[0]), 0.0 if scale == 1 else 0.6)


def as_convolution(blur: Blur) -> Operator:
    """The public operator that does the same, where there is one."""
    if blur.scale > 1 or blur.boundary == "unknown" or blur.kernel.ndim > 2:
        return blur
    if blur.known is not None:
        return blur
    return Convolution(blur.kernel, "periodic" if blur.periodic else "reflect")


def fastest_form(operator: Operator, values: Tensor) -> Operator:
    """A blur by the DCT if that diagonalises it, and otherwise on the grid of an FFT."""
    if isinstance(operator, Convolution) and operator.kernel.ndim == 2 and not values.is_complex():
        size = values.shape[2], values.shape[3]
        boundary = "periodic" if operator.periodic else "mirror"
        is_unit = abs(operator.kernel.abs().sum().item() - 1) < 0.5
        operator = Blur(operator.kernel, size, 1, boundary) if is_unit else operator
    if not isinstance(operator, Blur):
        return operator
    plain = as_convolution(operator)
    if operator.boundary == "mirror" and plain.gram_spectrum(values) is not None:
        return plain
    return operator.but(roomy=False)
