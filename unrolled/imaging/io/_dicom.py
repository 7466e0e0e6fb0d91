"""DICOM images, in the units that their rescaling gives. It needs the `dicom` extra."""

import copy
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io.picture import Extra, Page, Picture, Pixels
from unrolled.io.limits import require_within

_WIDEST_PIXEL = 16  # bytes
_META_START = 144  # after the preamble, the signature and the element that gives the length


def is_dicom(start: bytes) -> bool:
    return start[128:132] == b"DICM"


def read(path: Path, max_pixels: int) -> Picture:
    pydicom = _pydicom()
    _require_modest_if_deflated(path, max_pixels)
    file = pydicom.dcmread(path, defer_size=4096, force=True)
    if "Rows" not in file or "Columns" not in file:
        raise InputError("it is not a DICOM image")
    frames, bands = int(file.get("NumberOfFrames") or 1), int(file.get("SamplesPerPixel") or 1)
    require_within(frames * file.Rows * file.Columns, max_pixels, bands, frames)
    if "TransferSyntaxUID" not in file.file_meta:
        file.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    stored = file.pixel_array.reshape(frames, file.Rows, file.Columns, bands)
    stored = stored.astype(stored.dtype.newbyteorder("="))
    if file.PhotometricInterpretation == "PALETTE COLOR":
        return Picture(
            [Page(pydicom.pixels.apply_color_lut(x[..., 0], file), "rgb") for x in stored]
        )
    if "ModalityLUTSequence" in file:
        return Picture([Page(pydicom.pixels.apply_modality_lut(x, file), "grey") for x in stored])
    lines = [_rescaling(file, frame) for frame in range(frames)]
    is_whole = all(slope == 1 and intercept % 1 == 0 for slope, intercept in lines)
    values = np.stack([x * a + b for x, (a, b) in zip(stored, lines, strict=True)])
    fitting = (x for x in (stored.dtype, np.int16, np.int32) if is_whole and _holds(x, values))
    values, padding = values.astype(next(fitting, np.float32)), _padding(file, stored)
    pages = [
        Page(
            pixels,
            "grey" if bands == 1 else "rgb",
            inverted=file.PhotometricInterpretation == "MONOCHROME1",
            nodata=float(pixels[blank][0, 0]) if blank.any() else None,
            masked=blank if blank.any() and np.ptp(pixels[blank]) else None,
        )
        for pixels, blank in zip(values, padding, strict=True)
    ]
    header = Extra((file, stored.dtype, lines), ("DICOM",), ("the DICOM header",))
    return Picture(pages, {"dicom": header})


def write(output: BinaryIO, picture: Picture) -> None:
    if "dicom" not in picture.extras:
        raise InputError("DICOM is written only with the header of a DICOM input; use .tif")
    (old, dtype, lines), pydicom = picture.extra("dicom"), _pydicom()
    file, bits = copy.deepcopy(old), int(old.BitsStored)
    frames = [(page.pixels - b) / a for page, (a, b) in zip(picture.pages, lines, strict=True)]
    low = -(2 ** (bits - 1)) if dtype.kind == "i" else 0
    stored = np.stack(frames).round().clip(low, low + 2**bits - 1).astype(dtype)
    stored = stored[..., 0] if stored.shape[3] == 1 else stored
    if "PixelSpacing" in file and (scale := stored.shape[1] / old.Rows) != 1:
        file.PixelSpacing = [f"{float(step) / scale:.8g}" for step in old.PixelSpacing]
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    colour = "RGB" if stored.ndim == 4 else old.PhotometricInterpretation
    file.set_pixel_data(stored if len(stored) > 1 else stored[0], colour, bits)  # and a new UID
    if "SeriesInstanceUID" in file:  # the same for every slice of a series
        file.SeriesInstanceUID = pydicom.uid.generate_uid(entropy_srcs=[old.SeriesInstanceUID])
    kinds = old.get("ImageType", [])
    file.ImageType = ["DERIVED", "SECONDARY", *([] if isinstance(kinds, str) else kinds[2:])]
    pydicom.dcmwrite(output, file, implicit_vr=False, little_endian=True, enforce_file_format=True)


def _rescaling(file: Any, frame: int) -> tuple[float, float]:
    """The slope and the intercept, which a file of several frames may hold for each."""
    groups = [*file.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]]
    groups += file.get("SharedFunctionalGroupsSequence", [])
    holders = [x for group in groups for x in group.get("PixelValueTransformationSequence", [])]
    holder = holders[0] if holders else file
    return float(holder.get("RescaleSlope") or 1), float(holder.get("RescaleIntercept") or 0)


def _padding(file: Any, stored: Pixels) -> Pixels:
    """(frames, H, W): the pixels that only fill out the rectangle."""
    if (value := file.get("PixelPaddingValue")) is None:
        return np.zeros(stored.shape[:3], bool)
    limit = file.get("PixelPaddingRangeLimit")
    # Some writers give a signed value as unsigned, which the cast puts right.
    low, high = np.sort(np.array([value, value if limit is None else limit]).astype(stored.dtype))
    blank: Pixels = ((stored >= low) & (stored <= high)).all(3)
    return blank


def _holds(dtype: Any, values: Pixels) -> bool:
    limits = np.iinfo(dtype) if np.dtype(dtype).kind in "iu" else None
    return limits is not None and limits.min <= values.min() and values.max() <= limits.max


def _require_modest_if_deflated(path: Path, max_pixels: int) -> None:
    """Such a file is inflated whole before any of its header can be read."""
    with path.open("rb") as file:
        if not is_dicom(file.read(_META_START)):
            return
        meta = _pydicom().filereader.read_file_meta_info(path)
        if meta.get("TransferSyntaxUID") != _pydicom().uid.DeflatedExplicitVRLittleEndian:
            return
        file.seek(_META_START + meta.FileMetaInformationGroupLength)
        stream, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while block := file.read(4096):
            size += len(stream.decompress(block))
            require_within(max(0, size - 2**20) // _WIDEST_PIXEL, max_pixels)


def _pydicom() -> Any:
    try:
        import pydicom
        import pydicom.pixels
    except ImportError as error:
        raise InputError("DICOM needs the `dicom` extra: pip install 'pydicom>=3'") from error
    return pydicom
