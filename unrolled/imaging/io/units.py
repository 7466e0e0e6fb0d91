"""Between a file's own units and the scale on which 0 is black and 1 is white."""

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.warning import warn
from unrolled.imaging.io.picture import Pixels

_BLOCK = 4
_MOST_ROUNDING = 0.1
# Floats whose smoothed values span no more than this are taken to be on the unit scale already.
_WIDEST_UNIT_SPAN = 2.0


def white_level(pixels: Pixels) -> float:
    """The span from black to white: 255, or what the data use of a deeper type.

    That is 2^bits − 1 for the fewest bits, at least 8, that hold an integer image. For floats
    it is 1, unless they span much more.
    """
    if pixels.dtype.kind == "f":
        low, high = extent(pixels)
        return high - low if high - low > _WIDEST_UNIT_SPAN else 1.0
    span = int(pixels.max()) - min(0, int(pixels.min()))
    return float(2 ** max(8, span.bit_length()) - 1)


def extent(pixels: Pixels) -> tuple[float, float]:
    """The darkest and brightest values, after smoothing away noise and lone hot pixels."""
    rows, columns = (min(_BLOCK, size) for size in pixels.shape[:2])
    height, width = pixels.shape[0] // rows, pixels.shape[1] // columns
    blocks = pixels[: height * rows, : width * columns].reshape(height, rows, width, columns, -1)
    low, high = np.quantile(blocks.mean((1, 3), dtype=np.float64), [0.001, 0.999])
    return float(low), float(high)


def to_tensor(pixels: Pixels, span: float, black: float = 0.0) -> Tensor:
    """(H, W, C) in a file's units as float32 (C, H, W)."""
    image = np.empty((pixels.shape[2], *pixels.shape[:2]), np.float32)
    for channel, plane in enumerate(image):  # in float64, but only a plane at a time
        plane[:] = (pixels[..., channel].astype(np.float64) - black) / span
    return torch.from_numpy(image)


def from_tensor(image: Tensor, dtype: np.dtype, span: float, black: float = 0.0) -> Pixels:
    """The inverse of `to_tensor`. Integers are rounded and clipped; floats are not."""
    pixels = np.empty((*image.shape[1:], len(image)), dtype)
    for channel, plane in enumerate(image.cpu().numpy()):
        pixels[..., channel] = _fitted(plane.astype(np.float64) * span + black, pixels.dtype)
    return pixels


def moved(pixels: Pixels, change: Tensor, span: float) -> Pixels:
    """`pixels` plus `change`·`span`, so that they keep the digits that float32 could not hold."""
    result = np.empty_like(pixels)
    for channel, plane in enumerate(change.cpu().numpy()):
        values = plane.astype(np.float64)
        values *= span
        values += pixels[..., channel]
        result[..., channel] = _fitted(values, pixels.dtype)
        np.copyto(result[..., channel], pixels[..., channel], where=plane == 0)
    return result


def _fitted(values: Pixels, dtype: np.dtype) -> Pixels:
    if dtype.kind == "f":
        return values.clip(float(np.finfo(dtype).min), float(np.finfo(dtype).max), out=values)
    limits = np.iinfo(dtype)
    top = np.nextafter(float(limits.max), 0) if limits.bits > 53 else limits.max
    exact, rounded = values.sum(), values.round(out=values).sum()
    if abs(rounded - exact) > max(_MOST_ROUNDING * abs(exact), values.size**0.5):
        warn(
            f"rounding to {dtype} changed the sum of the values by {abs(rounded / exact - 1):.0%}; "
            "for such faint counts, convert the input to floats"
        )
    return values.clip(limits.min, top, out=values)
