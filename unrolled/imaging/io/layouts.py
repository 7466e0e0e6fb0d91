"""Images as people hold them, brought to (N, C, H, W) and back."""

import sys
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from unrolled._utils.arguments import as_tensor, require_real_floats
from unrolled._utils.checks import require_positive
from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.imaging.io.units import white_level

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from PIL.Image import Image

ImageLike: TypeAlias = "Tensor | NDArray[Any] | Image"

_MOST_CHANNELS_LAST = 4
_EXACT_IN_FLOAT32 = 2**24


@dataclass(frozen=True)
class Images:
    values: Tensor
    """Floats (N, C, H, W), or with fewer or more spatial axes, in the caller's own units."""
    white: float
    shape: tuple[int, ...]
    """The caller's, with the channels moved in front of the rows."""
    channel_axis: int | None
    integer_type: np.dtype | None
    alpha: Tensor | None

    @property
    def is_batch(self) -> bool:
        return len(self.shape) == self.values.ndim

    @property
    def is_deep(self) -> bool:
        """Whether its type leaves white to be guessed from its values."""
        return self.integer_type is not None and self.integer_type.itemsize > 1

    def each(self) -> list["Images"]:
        """The images of a batch, each as a batch of one."""
        alphas = [None] * len(self.values) if self.alpha is None else self.alpha.split(1)
        pairs, shape = zip(self.values.split(1), alphas, strict=True), (1, *self.shape[1:])
        return [replace(self, values=x, alpha=alpha, shape=shape) for x, alpha in pairs]

    def on_unit_scale(self) -> Tensor:
        return self.values if self.white == 1 else self.values / self.white

    def in_own_layout(self, result: Tensor) -> Tensor:
        """The result may be larger than the input."""
        size = result.shape[2:]
        if (alpha := self.alpha) is not None:
            alpha = alpha if alpha.shape[2:] == size else interpolate(alpha, size, mode="bilinear")
            result = torch.cat([result, alpha.to(result.dtype)], 1)
        result = result.reshape(self.shape[: -len(size)] + size)
        if self.channel_axis is None:
            return result
        return result.movedim(-1 - len(size), self.channel_axis).contiguous()

    def in_own_units(self, result: Tensor) -> Tensor:
        """Results for integers are clipped to their type, so that casting them back is safe."""
        result = result if self.white == 1 else result * self.white
        if self.integer_type is None:
            return result
        limits = np.iinfo(self.integer_type)
        return result.clamp(float(limits.min), float(limits.max))


def as_images(
    image: ImageLike, channel_axis: int | None, white: float | None, ndim: int = 2
) -> Images:
    has_alpha = False
    if _is_pillow(image):
        image, has_alpha = _from_pillow(image)
        channel_axis = None if np.ndim(image) == 2 else -1
    x = as_tensor(image, "image")
    if not ndim <= x.ndim <= ndim + 2:
        axes = ("L", "H, W", "D, H, W")[ndim - 1]
        raise InputError(
            f"image must be ({axes}), (C, {axes}), ({axes}, C) or a batch of one of the last two, "
            f"not {tuple(x.shape)}"
        )
    white = 1.0 if ndim == 1 and white is None else white
    if white is not None:
        require_positive(white, "white")
    integer_type = None
    if x.dtype == torch.bool:
        x = x.float()
    elif not (x.is_floating_point() or x.is_complex()) and x.numel():
        pixels = x.cpu().numpy()
        integer_type, own_white = pixels.dtype, white_level(pixels)
        x = x.to(torch.float32 if own_white < _EXACT_IN_FLOAT32 else torch.float64)
        if white is None and pixels.ndim == ndim + 2:
            _warn_if_unlike(pixels, own_white)
        white = white or own_white
    require_real_floats(x, "image")
    channel_axis = _channel_axis(x.shape, channel_axis, ndim)
    x = x if channel_axis is None else x.movedim(channel_axis, -1 - ndim)
    values = x.reshape((1,) * (ndim + 2 - x.ndim) + tuple(x.shape))
    values, alpha = (values[:, :-1], values[:, -1:]) if has_alpha else (values, None)
    return Images(values, white or 1.0, tuple(x.shape), channel_axis, integer_type, alpha)


def _warn_if_unlike(batch: "NDArray[Any]", white: float) -> None:
    """Frames of a series share their units, but unrelated images would not."""
    if (least := min(map(white_level, batch))) < white / 2:
        warn(
            f"all these images were taken to have white at {white:g}, though alone one would have "
            f"it at {least:g}; give white to say so, or pass unrelated images one at a time"
        )


def informative_channels(image: Tensor) -> list[int]:
    """The channels of (C, H, W) that are neither constant nor copies of earlier ones."""
    kept: list[int] = []
    glimpse = image[:, :: 1 + image.shape[1] // 16]  # settles nearly every case at no cost

    def same(channel: int, other: int | None) -> bool:
        def holds(x: Tensor) -> bool:
            return bool((x[channel] == (x[channel, 0, 0] if other is None else x[other])).all())

        return holds(glimpse) and holds(image)

    for channel in range(len(image)):
        if not any(same(channel, other) for other in (None, *kept)):
            kept.append(channel)
    return kept


def is_colour(image: Tensor) -> bool:
    """Whether (C, H, W) is RGB, with at most one more channel, and none of the three is idle."""
    return len(image) in (3, 4) and len(informative_channels(image[:3])) == 3


def _channel_axis(shape: torch.Size, given: int | None, ndim: int) -> int | None:
    """None where the channels are in front of the rows already."""
    if given is None:
        last = len(shape) > ndim and shape[-1] <= _MOST_CHANNELS_LAST < shape[-1 - ndim]
        return -1 if last else None
    if len(shape) <= ndim:
        raise InputError(f"an image of shape {tuple(shape)} has no channel_axis")
    if not isinstance(given, int | np.integer) or not -len(shape) <= given < len(shape):
        raise InputError(f"channel_axis={given!r} is not an axis of shape {tuple(shape)}")
    return int(given)


def _is_pillow(image: object) -> bool:
    module = sys.modules.get("PIL.Image")  # whoever has such an image has imported it
    return module is not None and isinstance(image, module.Image)


def _from_pillow(image: Any) -> tuple["NDArray[Any]", bool]:
    if getattr(image, "n_frames", 1) > 1:
        raise InputError(
            f"this image has {image.n_frames} frames; pass image.copy() for the current one, "
            "or an array of them all"
        )
    if image.mode in ("P", "PA", "YCbCr", "HSV", "RGBX", "RGBa"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode == "1":
        image = image.convert("L")
    return np.asarray(image), image.mode in ("LA", "RGBA")
