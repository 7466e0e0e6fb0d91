"""Missing pixels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from unrolled._utils.arguments import as_mask
from unrolled._utils.checks import require_finite
from unrolled._utils.tensors import Scalar
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.imaging.io.layouts import ImageLike, Images, as_images
from unrolled.imaging.io.units import white_level
from unrolled.imaging.modalities import varied
from unrolled.imaging.modalities.base import CONTEXT, Modality, stretches
from unrolled.imaging.modalities.measurements import (
    Description,
    Measured,
    Pattern,
    Scenes,
    Tiling,
    Variety,
    measured_from,
)
from unrolled.imaging.noise.level import masked_noise, photograph_noise
from unrolled.imaging.operators.inversion import smooth_guess
from unrolled.operators import Mask, Operator

_MOSTLY_KNOWN, _FEW_KNOWN = 0.8, 0.3


class Inpainting(Modality):
    """Images of which a mask says which pixels are known. Its name is "inpaint"."""

    name, pattern_name = "inpaint", "mask"
    is_on_pixels = is_masked = pattern_is_on_pixels = True
    arguments = ()
    command = "unrolled restore IN --mask MASK -o OUT"

    def draw(self, task: Any, clean: Tensor) -> Pattern:
        return torch.rand(len(clean), 1, *clean.shape[2:]) < task.kept

    def draw_varied(self, turn: int, count: int, side: int, scenes: Scenes) -> Variety:
        masks = torch.stack([varied.pixel_mask(side) for _ in range(count)])[:, None]
        return Variety(Mask(masks), scenes(side), 0.6)

    def operator(self, pattern: Pattern) -> Operator:
        return Mask(pattern) if isinstance(pattern, Tensor) else pattern

    def pattern_from(self, values: Tensor, source: str) -> Tensor:
        return mask_from(values, source)

    def require_pairs(self, measurements: Sequence[Tensor], pattern: Pattern | None) -> None:
        if isinstance(pattern, Tensor) and {x.shape[1:] for x in measurements} != {pattern.shape}:
            raise InputError(f"the mask is {tuple(pattern.shape)}, and every input must be too")

    def is_named_by(self, given: Description) -> bool:
        is_alone = given.scale == 1 and given.angles is None
        return given.mask is not None and is_alone and (given.kernel is None or given.has_psf)

    def read(
        self,
        measurement: ImageLike,
        given: Description,
        channel_axis: int | None,
        white: float | None,
    ) -> list[Measured]:
        images = as_images(measurement, channel_axis, white)
        images, known = with_known_pixels(images, given.mask, channel_axis, white)
        return [measured_from(images, Mask(known))]

    def measured_part(self, operator: Operator, values: Tensor) -> Tensor:
        return values * (operator.mask != 0) if isinstance(operator, Mask) else values

    def with_exact_values(self, operator: Operator, values: Tensor, images: Tensor) -> Tensor:
        return torch.where(cast(Mask, operator).mask, values, images)

    def noise_level(self, operator: Operator, values: Tensor) -> Tensor:
        if values.is_complex():
            return values.real.new_full((len(values),), math.nan)
        known = operator(torch.ones_like(values)) != 0
        sigma = values.new_tensor(list(map(masked_noise, values, known)))
        if known.sum() <= _MOSTLY_KNOWN * known.numel():
            return sigma
        filled = smooth_guess(operator, values)
        return sigma.fmin(values.new_tensor([photograph_noise(image, False) for image in filled]))

    def with_unit_norm(self, operator: Operator, values: Tensor) -> tuple[Operator, Scalar]:
        return operator, 1.0

    def units(self, operator: Operator, values: Tensor) -> tuple[Tensor, Tensor]:
        known = cast(Mask, operator).mask.expand_as(values)
        pairs = zip(values, known, strict=True)
        return stretches([own[there][None] for own, there in pairs], values)

    def takes_any_dtype(self, operator: Operator) -> bool:
        return isinstance(operator, Mask)

    def tiling(self, operator: Operator) -> Tiling | None:
        return Tiling(1, CONTEXT)

    def on_tile(self, operator: Operator, values: Tensor, tile: tuple[Any, ...]) -> Operator:
        return Mask(cast(Mask, operator).mask.expand_as(values)[tile])


def with_known_pixels(
    images: Images, mask: object, channel_axis: int | None, white: float | None
) -> tuple[Images, Tensor]:
    """The images with zeros where they are unknown, and the mask as (N or 1, C or 1, H, W)."""
    known = as_mask(mask, "mask")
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
    if white is None and images.is_deep:  # the unknown pixels must not set the units
        images = replace(images, white=white_level(values.long().cpu().numpy()))
    _warn_if_inverted(known)
    return replace(images, values=values), known


def mask_from(values: Tensor, source: str) -> Tensor:
    if not values.any():
        raise InputError(f"{source}: the mask is zero everywhere, so nothing is known")
    return as_mask(values, f"{source}: the mask")


def _warn_if_inverted(known: Tensor) -> None:
    share = known.float().mean().item()
    solid = known[..., 1:, 1:] & known[..., :-1, 1:] & known[..., 1:, :-1]
    if share < _FEW_KNOWN and solid.sum() > known.sum() / 2:
        warn(
            f"the mask says that only {share:.1%} of the pixels are known; if it marks the "
            "holes, invert it"
        )
