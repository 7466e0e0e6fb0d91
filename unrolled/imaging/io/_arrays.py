"""Images as plain arrays, which do not say what their axes are.

In NumPy's order the image is in the last axes: a last axis of up to 4 entries is channels, and
failing that, so is a third-last axis of 1 or 3. MATLAB and NIfTI have the image in the first two,
and in MATLAB a third axis of 3 is colour. FITS has no channels. Every other axis counts pages.
"""

import math
from typing import NamedTuple

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io.picture import Extra, Page, Picture, Pixels
from unrolled.io.limits import require_within

ARRAY_FORMATS = ("NPY", "HDF5", "MAT", "NIFTI", "FITS")


class Axes(NamedTuple):
    shape: tuple[int, ...]
    rows: int
    """The axis of the rows, which that of the columns follows."""
    channels: int | None

    @property
    def order(self) -> list[int]:
        """The axes of the pages, the rows, the columns and the channels."""
        image = [self.rows, self.rows + 1, *([] if self.channels is None else [self.channels])]
        return [*(axis for axis in range(len(self.shape)) if axis not in image), *image]

    @property
    def bands(self) -> int:
        return 1 if self.channels is None else self.shape[self.channels]


def axes_of(shape: tuple[int, ...], form: str, max_pixels: int) -> Axes:
    last = len(shape) - 1
    if last < 1:
        raise InputError(f"an image has at least 2 dimensions, not shape {shape}")
    if form in ("MAT", "NIFTI"):
        axes = Axes(shape, 0, 2 if form == "MAT" and shape[2:3] == (3,) else None)
    elif form == "FITS":
        axes = Axes(shape, last - 1, None)
    elif last > 1 and shape[last] <= 4:
        axes = Axes(shape, last - 2, last)
    else:
        has_channels = last > 1 and (shape[last - 2] in (1, 3) or last == 3)
        axes = Axes(shape, last - 1, last - 2 if has_channels else None)
    pixels = math.prod(shape) // max(1, axes.bands)
    require_within(
        pixels, max_pixels, axes.bands, pixels // max(1, math.prod(shape[axes.rows :][:2]))
    )
    return axes


def as_picture(array: Pixels, form: str, max_pixels: int) -> Picture:
    axes = axes_of(array.shape, form, max_pixels)
    stack = array.transpose(axes.order).reshape(-1, *axes.shape[axes.rows :][:2], axes.bands)
    unread = ("its true and false became 255 and 0",) * (stack.dtype == bool)
    stack = stack * np.uint8(255) if unread else stack.astype(stack.dtype.newbyteorder("="))
    colour = {1: "grey", 3: "rgb"}.get(axes.bands, "bands")
    losses = ("the array's axes",) * (len(axes.shape) - (axes.channels is not None) > 3)
    pages = [Page(np.asarray(page), colour) for page in stack]
    return Picture(pages, {"axes": Extra(axes, ARRAY_FORMATS, losses)}, unread)


def as_array(picture: Picture, form: str) -> Pixels:
    stack = np.stack([page.with_alpha for page in picture.pages])
    if (axes := picture.extra("axes")) is not None:
        stack = stack.reshape([axes.shape[axis] for axis in axes.order])
        return np.ascontiguousarray(stack.transpose(np.argsort(axes.order)))
    stack = stack if stack.shape[3] > 1 else stack[..., 0]
    if len(stack) == 1:
        return stack[0]
    return np.moveaxis(stack, 0, -1) if form in ("MAT", "NIFTI") else stack
