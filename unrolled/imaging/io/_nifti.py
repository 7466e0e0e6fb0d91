"""NIfTI volumes, slice by slice. It needs the `nifti` extra."""

import gzip
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io import _arrays
from unrolled.imaging.io.picture import Extra, Picture


def read(path: Path, max_pixels: int) -> Picture:
    image = _nibabel().load(path, mmap=False)
    _arrays.axes_of(tuple(map(int, image.shape)), "NIFTI", max_pixels)
    slope, intercept = float(image.dataobj.slope), float(image.dataobj.inter)
    values = image.dataobj.get_unscaled()
    if (slope, intercept) != (1, 0):
        values = values.astype(np.float64) * slope + intercept
    picture = _arrays.as_picture(values, "NIFTI", max_pixels)
    header = Extra((type(image), image.header, slope, intercept), ("NIFTI",), ("the NIfTI header",))
    return replace(picture, extras=picture.extras | {"nifti": header})


def write(output: BinaryIO, picture: Picture, is_compressed: bool) -> None:
    values = _arrays.as_array(picture, "NIFTI")
    if "nifti" in picture.extras:
        kind, header, slope, intercept = picture.extra("nifti")
        dtype = header.get_data_dtype()
        if (slope, intercept) != (1, 0):
            values = (values - intercept) / slope
            if dtype.kind != "f":
                values = values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        image = kind(values.astype(dtype), None, header)
        image.header.set_slope_inter(slope, intercept)
    else:
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        image = _nibabel().Nifti1Image(values, np.eye(4), dtype=values.dtype)
    data = image.to_bytes()
    output.write(gzip.compress(data, 3) if is_compressed else data)


def _nibabel() -> Any:
    try:
        import nibabel
    except ImportError as error:
        raise InputError("NIfTI needs the `nifti` extra: pip install nibabel") from error
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # its errors are raised too
    return nibabel
