"""FITS images, with their header and their other extensions. It needs the `fits` extra."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io import _arrays
from unrolled.imaging.io.picture import Extra, Picture
from unrolled.io.limits import require_within

SIGNATURE = b"SIMPLE"
_TABLE_BYTES_FOR_A_PIXEL = 8


def read(path: Path, max_pixels: int) -> Picture:
    """The first image, in its physical units."""
    fits = _astropy()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        with path.open("rb") as source, fits.open(source, memmap=False) as file:
            shapes = [unit.shape if unit.is_image else () for unit in file]
            tables = sum(unit.size for unit in file if not unit.is_image)
            count = sum(math.prod(shape) for shape in shapes if shape)
            require_within(count + tables // _TABLE_BYTES_FOR_A_PIXEL, max_pixels)
            images = [number for number, shape in enumerate(shapes) if len(shape) > 1]
            if not images:
                raise InputError("it holds no image")
            values, units = file[images[0]].data, [unit.copy() for unit in file]
    picture = _arrays.as_picture(values, "FITS", max_pixels)
    blank, pages = units[images[0]].header.get("BLANK"), picture.pages
    if blank is not None and values.dtype.kind != "f":
        zero = 2 ** (8 * values.itemsize - 1) * (values.dtype.kind == "u" and values.itemsize > 1)
        pages = [replace(page, nodata=float(blank + zero)) for page in pages]
    unread = (f"only the first of its {len(images)} images was worked on",) * (len(images) > 1)
    header = Extra((units, images[0]), ("FITS",), ("the FITS header",))
    return Picture(pages, picture.extras | {"fits": header}, unread)


def write(output: BinaryIO, picture: Picture) -> None:
    fits, values = _astropy(), _arrays.as_array(picture, "FITS")
    if picture.extra("axes") is None and picture.pages[0].with_alpha.shape[2] > 1:
        values = np.moveaxis(values, -1, -3)  # its colours are planes
    units, number = picture.extra("fits", ([fits.PrimaryHDU()], 0))
    units, header = list(units), units[number].header.copy()
    for key in ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"):
        header.remove(key, ignore_missing=True)
    if values.dtype.kind == "f":
        header.remove("BLANK", ignore_missing=True)
        values = values.astype(np.promote_types(values.dtype, np.float32))
    units[number] = (fits.ImageHDU if number else fits.PrimaryHDU)(values, header)
    fits.HDUList(units).writeto(output, output_verify="silentfix+ignore")


def _astropy() -> Any:
    try:
        from astropy.io import fits
    except ImportError as error:
        raise InputError("FITS needs the `fits` extra: pip install astropy") from error
    return fits
