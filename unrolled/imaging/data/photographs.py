"""Clean images from a folder, split by image."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torch import Tensor
from torchvision.transforms.v2.functional import rgb_to_grayscale
from tqdm import tqdm

from unrolled.errors import InputError, UnreadableFileWarning
from unrolled.imaging.io import images, units
from unrolled.imaging.io.fitting import to_rgb
from unrolled.io.limits import MAX_PIXELS
from unrolled.training.batches import SPLITS
from unrolled.training.examples import held_out

_MOST_HELD_OUT = 12
# 2 GB of float32. A larger folder gives a central crop of each image.
_MOST_VALUES = 500_000_000


class Splits(NamedTuple):
    train: list[Tensor]
    val: list[Tensor]
    test: list[Tensor]


def read_folder(
    folder: Path, channels: int | None = None, max_pixels: int = MAX_PIXELS
) -> list[list[Tensor]]:
    """The pages of each image in the folder, as (C, H, W) on the unit scale."""
    paths, strays = images.list_images(folder)
    if strays:
        warnings.warn(
            f"skipped {len(strays)} file(s) that are not images, such as {strays[0]}", stacklevel=2
        )
    files = []
    for path in tqdm(paths, "reading", unit="file", leave=False, disable=None):
        try:
            pages = read_clean(path, channels, max_pixels)
        except InputError as error:
            warnings.warn(f"skipped {error}", UnreadableFileWarning, stacklevel=2)
            continue
        files.append([within_memory(page, len(paths) * len(pages)) for page in pages])
    if not files:
        raise InputError(f"none of the images in {folder} can be read")
    return files


def read_clean(
    path: Path, channels: int | None = None, max_pixels: int = MAX_PIXELS
) -> list[Tensor]:
    pages = []
    for page in images.read_complete(path, max_pixels).pages:
        white = units.white_level(page.pixels)
        pixels = to_rgb(page.pixels, white) if page.colour == "cmyk" else page.pixels
        pages.append(
            with_channels(units.to_tensor(pixels, white), channels, page.colour != "bands")
        )
    return pages


def with_channels(image: Tensor, channels: int | None, is_rgb: bool = True) -> Tensor:
    if channels is None or len(image) == channels:
        return image
    if channels == 1 and len(image) == 3 and is_rgb:
        return rgb_to_grayscale(image)
    return image.mean(0, True).expand(channels, -1, -1)


def split_folder(folder: Path, channels: int, patch: int) -> Splits:
    return split_files(folder, lambda part: read_folder(folder / part, channels), patch)


def split_files(folder: Path, read: Callable[[str], list[list[Tensor]]], patch: int) -> Splits:
    """Use subfolders train, val and test if all exist; else hold out evenly spaced files.

    `read` gives the pages of each file in a subfolder, or with "" in the whole folder.
    """
    if all((folder / name).is_dir() for name in SPLITS):
        groups = [_large_enough(read(name), folder / name, patch) for name in SPLITS]
    else:
        files = _large_enough(read(""), folder, patch)
        if len(files) < 3:
            pages = [page for pages in files for page in pages]
            if len(pages) < 3 or all(max(page.shape[1:]) >= 3 * patch for page in pages):
                return _strips(pages, folder, patch)
            files = [[page] for page in pages]
        groups = [[files[i] for i in numbers] for numbers in held_out(len(files), _MOST_HELD_OUT)]
    return Splits(*([page for pages in group for page in pages] for group in groups))


def _large_enough(files: list[list[Tensor]], folder: Path, patch: int) -> list[list[Tensor]]:
    kept = [[page for page in pages if min(page.shape[1:]) >= patch] for pages in files]
    if not any(kept):
        raise InputError(f"no image in {folder} is as large as a patch; lower data.patch={patch}")
    if small := sum(map(len, files)) - sum(map(len, kept)):
        warnings.warn(f"skipped {small} image(s) smaller than data.patch={patch}", stacklevel=2)
    return [pages for pages in kept if pages]


def _strips(pages: list[Tensor], folder: Path, patch: int) -> Splits:
    """Too few files to hold any out: hold out a strip of each instead."""
    splits = Splits([], [], [])
    for page in pages:
        dim = 1 if page.shape[1] > page.shape[2] else 2
        held = max(patch, page.shape[dim] // 6)
        if page.shape[dim] < 2 * held + patch:
            raise InputError(
                f"{folder} has too little to split into train, validation and test: "
                f"give 3 images, or lower data.patch={patch}"
            )
        strips = page.split([page.shape[dim] - 2 * held, held, held], dim)
        for split, strip in zip(splits, strips, strict=True):
            split.append(strip)
    return splits


def within_memory(image: Tensor, count: int) -> Tensor:
    """The image, or as much of its centre as leaves room for `count` like it."""
    most_values = _MOST_VALUES // count
    if image.numel() <= most_values:
        return image
    side = math.isqrt(most_values // len(image))
    top, left = (max(0, (size - side) // 2) for size in image.shape[1:])
    return image[:, top : top + side, left : left + side].clone()
