"""Blur kernels and masks from files."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.warning import warn
from unrolled.errors import InputError
from unrolled.imaging.io import images
from unrolled.imaging.io.picture import Pixels
from unrolled.imaging.modalities.base import Modality
from unrolled.io import matrices
from unrolled.io.limits import MAX_PIXELS


def read_pattern(
    path: Path,
    modality: Modality,
    max_pixels: int = MAX_PIXELS,
    options: matrices.Options = matrices.USUAL,
) -> Tensor:
    """A kernel that sums to 1, or a boolean mask."""
    if matrices.is_matrix(path):
        values = matrices.read(path, modality.pattern_name, options)
        values = values.squeeze() if values.ndim > modality.pattern_ndim else values
        values = np.atleast_2d(values if values.imag.any() else values.real)
    elif modality.pattern_ndim == 2:
        values = _one_plane(path, modality, max_pixels)
    else:
        values = np.stack([x.pixels.mean(2) for x in images.read_complete(path, max_pixels).pages])
    if values.ndim != modality.pattern_ndim or np.iscomplexobj(values):
        raise InputError(
            f"{path}: expected a real {modality.pattern_ndim}-D array, "
            f"not {values.dtype} {values.shape}"
        )
    return modality.pattern_from(torch.tensor(values.astype(np.float64)), str(path))


def is_volume(path: Path, max_pixels: int, options: matrices.Options) -> bool:
    """Whether the file of a kernel holds a 3-D PSF."""
    if matrices.is_matrix(path):
        return matrices.read(path, "kernel", options).squeeze().ndim == 3
    return len(images.read(path, max_pixels).pages) > 1


def _one_plane(path: Path, modality: Modality, max_pixels: int) -> Pixels:
    page, *others = images.read_complete(path, max_pixels).pages
    if others:
        raise InputError(f"{path} has {1 + len(others)} pages, but a kernel or a mask is one")
    pixels = page.pixels
    if page.alpha is not None and page.alpha.min() != page.alpha.max():
        if not np.ptp(pixels[page.alpha > 0], axis=0).any():  # all that shows is of one colour
            warn(f"{path}: only its alpha varies, so it was taken as zero where it is transparent")
            return page.alpha
        warn(f"{path}: its alpha was not used")
    if (pixels != pixels[..., :1]).any():
        warn(f"{path}: its channels differ, and their mean was taken")
    if page.inverted and modality.is_masked:  # a mask is known where it looks white
        pixels = pixels.max() - pixels
    mean: Pixels = pixels.mean(2)
    return mean


def read_patterns(
    path: Path, modality: Modality, options: matrices.Options = matrices.USUAL
) -> list[Tensor]:
    """Those of a file, which may be a MATLAB cell array, or of every file in a folder."""
    paths = [path]
    if path.is_dir():
        found = sorted(each for each in path.rglob("*") if each.is_file())
        paths = [p for p in found if images.is_image(p) or matrices.is_matrix(p)]
        if not paths:
            raise InputError(f"{path} holds no images or matrix files")
    paths = [cell for each in paths for cell in matrices.cells(each, options)]
    patterns = [read_pattern(each, modality, options=options) for each in paths]
    modality.require_trainable(patterns, paths)
    return patterns
