"""Images as .npy arrays.

A last axis of up to 4 entries is channels; failing that, so is a third-last axis of 1 or 3.
Any other leading axis counts pages.
"""

from pathlib import Path

import numpy as np

from unrolled.errors import InputError
from unrolled.io.picture import Page, Picture, require_within

_ORDER = "NHWC"


def read(path: Path, max_pixels: int) -> Picture:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    axes = _axes(array.shape)
    missing = [axis for axis in _ORDER if axis not in axes]
    stack = array.reshape(array.shape + (1,) * len(missing))
    stack = stack.transpose([[*axes, *missing].index(axis) for axis in _ORDER])
    require_within(stack.size // max(1, stack.shape[3]), max_pixels)
    if stack.dtype == bool:
        stack = stack * np.uint8(255)
    stack = stack.astype(stack.dtype.newbyteorder("="))
    colour = {1: "grey", 3: "rgb"}.get(stack.shape[3], "bands")
    return Picture([Page(np.asarray(page), colour) for page in stack], {"axes": axes})


def write(path: Path, picture: Picture) -> None:
    pages = [
        page.pixels if page.alpha is None else np.dstack([page.pixels, page.alpha])
        for page in picture.pages
    ]
    stack = np.stack(pages)
    axes = picture.extras.get("axes") or "N" * (len(stack) > 1) + "HW" + "C" * (stack.shape[3] > 1)
    order = [*axes, *(axis for axis in _ORDER if axis not in axes)]
    stack = stack.transpose([_ORDER.index(axis) for axis in order])
    with path.open("wb") as file:  # given a name, NumPy would add ".npy" to ".NPY"
        np.save(file, np.ascontiguousarray(stack.reshape(stack.shape[: len(axes)])))


def _axes(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return "HW"
    if len(shape) == 3:
        return "HWC" if shape[2] <= 4 else "CHW" if shape[0] in (1, 3) else "NHW"
    if len(shape) == 4:
        return "NHWC" if shape[3] <= 4 else "NCHW"
    raise InputError(f"an image array has 2 to 4 dimensions, not shape {shape}")
