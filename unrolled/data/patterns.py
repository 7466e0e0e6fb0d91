"""Blur kernels and masks from files."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.io import images, matrices
from unrolled.io.limits import MAX_PIXELS
from unrolled.io.picture import Pixels
from unrolled.operators import normalised_kernel


def read_pattern(
    path: Path, task: str, max_pixels: int = MAX_PIXELS, options: matrices.Options = matrices.USUAL
) -> Tensor:
    """A kernel that sums to 1, or a boolean mask."""
    if matrices.is_matrix(path):
        values = np.atleast_2d(
            matrices.read(path, "kernel" if task == "deblur" else "mask", options)
        )
    else:
        values = _one_plane(path, task, max_pixels)
    if values.ndim != 2 or np.iscomplexobj(values):
        raise InputError(f"{path}: expected a real 2-D array, not {values.dtype} {values.shape}")
    if task == "deblur":
        return normalised_kernel(torch.tensor(values.astype(np.float64)), str(path)).float()
    if not values.any():
        raise InputError(f"{path}: the mask is zero everywhere, so nothing is known")
    if len(np.unique(values)) > 2:
        raise InputError(f"{path}: a mask has two values, zero and one other; avoid JPEG for it")
    return torch.tensor(values != 0)


def _one_plane(path: Path, task: str, max_pixels: int) -> Pixels:
    page, *others = images.read_complete(path, max_pixels).pages
    if others:
        raise InputError(f"{path} has {1 + len(others)} pages, but a kernel or a mask is one")
    pixels = page.pixels
    if (pixels != pixels[..., :1]).any():
        warn(f"{path}: its channels differ, and their mean was taken")
    if page.alpha is not None and page.alpha.min() != page.alpha.max():
        warn(f"{path}: its alpha was not used")
    if page.inverted and task != "deblur":  # a mask is known where it looks white
        pixels = pixels.max() - pixels
    mean: Pixels = pixels.mean(2)
    return mean


def read_patterns(
    path: Path, task: str, options: matrices.Options = matrices.USUAL
) -> list[Tensor]:
    """Those of a file, which may be a MATLAB cell array, or of every file in a folder."""
    paths = [path]
    if path.is_dir():
        found = sorted(each for each in path.rglob("*") if each.is_file())
        paths = [p for p in found if images.is_image(p) or matrices.is_matrix(p)]
        if not paths:
            raise InputError(f"{path} holds no images or matrix files")
    paths = [cell for each in paths for cell in matrices.cells(each, options)]
    patterns = [read_pattern(each, task, options=options) for each in paths]
    for each, pattern in zip(paths, patterns, strict=True):
        if task == "mri" and not pattern[0, 0]:
            raise InputError(f"{each}: the zero frequency must come first; apply ifftshift")
        if task == "mri" and pattern.shape != patterns[0].shape:
            raise InputError(f"{each} and {paths[0]} differ in size")
    return patterns
