"""TIFF, of any depth and any number of pages."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from unrolled.errors import InputError
from unrolled.io._orientation import as_shown
from unrolled.io.picture import Page, Picture, Pixels, require_within

_PHOTOMETRIC = {"grey": "minisblack", "bands": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_CLASSIC_TIFF_BYTES = 2**32 - 2**25


def read(path: Path, max_pixels: int) -> Picture:
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        require_within(sum(math.prod(page.shaped[1:4]) for page in pages), max_pixels)
        if file.is_imagej and (file.imagej_metadata or {}).get("images", 1) > len(pages):
            raise InputError("this ImageJ stack lists only its first page; save it as BigTIFF")
        return Picture([plane for page in pages for plane in _planes(page)])


def write(path: Path, picture: Picture) -> None:
    large = sum(2 * page.pixels.nbytes for page in picture.pages) > _CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(path, bigtiff=large) as file:
        for page in picture.pages:
            array = page.pixels if page.alpha is None else np.dstack([page.pixels, page.alpha])
            extra = ["unspecified"] * (page.pixels.shape[2] - 1) if page.colour == "bands" else []
            if page.alpha is not None:
                extra.append("assocalpha" if page.premultiplied else "unassalpha")
            several = array.shape[2] > 1
            file.write(
                array if several else array[..., 0],
                photometric=_PHOTOMETRIC[page.colour],
                planarconfig="contig" if several else None,
                extrasamples=extra or None,
                iccprofile=page.icc,
                metadata=None,
            )


def _planes(page: Any) -> Iterator[Page]:
    # (separate samples, depth, H, W, contiguous samples) to (depth, H, W, samples)
    stack = np.moveaxis(page.asarray(squeeze=False), 0, -1)
    orientation = int(page.tags.valueof("Orientation", 1))
    alphas = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in alphas
    for array in stack.reshape(*stack.shape[:3], -1):
        array = _whole_bytes(as_shown(array, orientation), page)
        pixels, colour = _colours(array[..., :-1] if has_alpha else array, page)
        alpha = array[..., -1] if has_alpha else None
        premultiplied = has_alpha and page.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA
        yield Page(pixels, colour, alpha, premultiplied, page.iccprofile)


def _whole_bytes(array: Pixels, page: Any) -> Pixels:
    bits = page.bitspersample
    if page.photometric == PHOTOMETRIC.PALETTE or not isinstance(bits, int) or bits >= 8:
        return array
    return array.astype(np.uint8) * np.uint8(255 // (2**bits - 1))


def _colours(array: Pixels, page: Any) -> tuple[Pixels, str]:
    kind, channels = page.photometric, array.shape[2]
    if kind == PHOTOMETRIC.PALETTE:
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        return table[array[..., 0].astype(np.intp)], "rgb"
    if kind == PHOTOMETRIC.MINISWHITE:
        white = 2 ** max(page.bitspersample, 8) - 1 if array.dtype.kind == "u" else 1
        array = (white - array).astype(array.dtype)
    if kind in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE):
        return array, "grey" if channels == 1 else "bands"
    decoded_to_rgb = kind == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if kind == PHOTOMETRIC.RGB or decoded_to_rgb:
        return array, "rgb" if channels == 3 else "bands"
    if kind == PHOTOMETRIC.SEPARATED and channels == 4:
        return array, "cmyk"
    raise InputError(f"TIFF colour space {PHOTOMETRIC(kind).name} is not supported")


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and returns those before the break."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "page" in record.getMessage().lower():
            raise InputError("it is damaged or truncated: not all of its pages can be read")
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
