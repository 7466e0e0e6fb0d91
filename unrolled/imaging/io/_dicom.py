"""DICOM images, in the units that their rescaling gives. It needs the `dicom` extra."""

import copy
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io import _dicom_codecs
from unrolled.imaging.io._dicom_header import holder_of, mark_as_derived
from unrolled.imaging.io.picture import Extra, Page, Picture, Pixels, is_display_table
from unrolled.io.limits import require_within

_WIDEST_PIXEL = 16  # bytes
_META_START = 144  # after the preamble, the signature and the element that gives the length
_ELEMENTS = {"f4": ("FloatPixelData", "OF"), "f8": ("DoubleFloatPixelData", "OD")}
_PADDINGS = "PixelPadding", "FloatPixelPadding", "DoubleFloatPixelPadding"
_WORD_BYTES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}


class _Scale(NamedTuple):
    """From a frame's stored numbers to its values: a line, or a table from the number `first`."""

    slope: float = 1.0
    intercept: float = 0.0
    table: Pixels | None = None
    first: int = 0

    def values(self, stored: Pixels) -> Pixels:
        if self.table is None:
            return stored.astype(np.float64) * self.slope + self.intercept
        return self.table.take(stored.astype(np.int64) - self.first, 0, mode="clip")

    def stored(self, values: Pixels) -> Pixels:
        if self.table is None:
            return (values.astype(np.float64) - self.intercept) / self.slope
        levels, places = np.unique(self.table.astype(np.float64), return_index=True)
        return self.first + places[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]


def is_dicom(start: bytes) -> bool:
    return start[128:132] == b"DICM"


def read(path: Path, max_pixels: int) -> Picture:
    pydicom = _pydicom()
    _require_modest_if_deflated(path, max_pixels)
    file = pydicom.dcmread(path, defer_size=4096, force=True)
    if not ("Rows" in file and "Columns" in file and file.dir("PixelData")):
        raise InputError("it is not a DICOM image")
    frames, bands = int(file.get("NumberOfFrames") or 1), int(file.get("SamplesPerPixel") or 1)
    require_within(frames * file.Rows * file.Columns, max_pixels, bands, frames)
    if "TransferSyntaxUID" not in file.file_meta:
        file.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    stored = _decoded(file).reshape(frames, file.Rows, file.Columns, bands)
    stored, lookup, unread = stored.astype(stored.dtype.newbyteorder("=")), None, []
    if file.PhotometricInterpretation == "PALETTE COLOR":
        lookup = _palette(file, stored.dtype)
        if stored.dtype.kind == "i" or not is_display_table(lookup[: 2**file.BitsStored]):
            stored, lookup = _as_colours(file, lookup[stored[..., 0]]), None
            unread.append("its palette's colours became RGB")
    units = [_units(file, frame) for frame in range(frames)]
    values = np.stack([own.values(x) for x, own in zip(stored, units, strict=True)])
    values, padding = values.astype(_dtype_for(values, stored, units)), _padding(file, stored)
    pages = [
        Page(
            pixels,
            "grey" if stored.shape[3] == 1 else "rgb",
            lookup=lookup,
            inverted=file.PhotometricInterpretation == "MONOCHROME1",
            nodata=float(pixels[blank][0, 0]) if blank.any() else None,
            masked=blank if blank.any() and np.ptp(pixels[blank]) else None,
        )
        for pixels, blank in zip(values, padding, strict=True)
    ]
    header = Extra((file, stored.dtype, units), ("DICOM",), ("the DICOM header",))
    return Picture(pages, {"dicom": header}, tuple(unread))


def write(output: BinaryIO, picture: Picture) -> None:
    if "dicom" not in picture.extras:
        raise InputError("DICOM is written only with the header of a DICOM input; use .tif")
    (old, dtype, units), pydicom = picture.extra("dicom"), _pydicom()
    file = copy.deepcopy(old)
    stored = np.stack([own.stored(x.pixels) for x, own in zip(picture.pages, units, strict=True)])
    if dtype.kind != "f":
        low = -(2 ** (file.BitsStored - 1)) if dtype.kind == "i" else 0
        stored = stored.round().clip(low, low + 2**file.BitsStored - 1)
    mark_as_derived(file, pydicom)
    for tag in [x.tag for x in file.elements() if x.VR is None]:  # some files misstate this
        file[tag] = file[tag]  # which looks the VR up
    if file.file_meta.TransferSyntaxUID == pydicom.uid.ExplicitVRBigEndian:
        file.walk(_swap_bytes)
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    _store(file, stored.astype(dtype.newbyteorder("<")))
    pydicom.dcmwrite(output, file, implicit_vr=False, little_endian=True, enforce_file_format=True)


def _decoded(file: Any) -> Pixels:
    syntax, pixels = file.file_meta.TransferSyntaxUID, _pydicom().pixels
    if _dicom_codecs.is_available(syntax):
        decoder = pixels.decoders.base.Decoder(syntax)  # our own, so pydicom's are left as they are
        decoder.add_plugin("imagecodecs", (_dicom_codecs.__name__, "decode"))
        return decoder.as_array(file)[0]
    try:
        decoder = pixels.get_decoder(syntax)
    except NotImplementedError as error:
        raise InputError(f"its compression, {syntax.name}, is not supported") from error
    return decoder.as_array(file)[0]


def _store(file: Any, stored: Pixels) -> None:
    """pydicom's own way takes neither 32 bits nor floats, and drops attributes that must stay."""
    _, file.Rows, file.Columns, file.SamplesPerPixel = stored.shape
    if file.SamplesPerPixel == 3:
        file.PhotometricInterpretation, file.PlanarConfiguration = "RGB", 0
    if stored.dtype.kind != "f":
        file.HighBit = file.BitsStored - 1
    data = stored.tobytes()
    if file.BitsAllocated == 1:
        data = np.packbits(stored, bitorder="little").tobytes()
    usual = "PixelData", "OW" if stored.itemsize > 1 else "OB"
    file.add_new(*_ELEMENTS.get(stored.dtype.str[1:], usual), data + bytes(len(data) % 2))


def _swap_bytes(_: Any, element: Any) -> None:
    if (size := _WORD_BYTES.get(element.VR)) and element.value:
        element.value = np.frombuffer(element.value, f"u{size}").byteswap().tobytes()


def _palette(file: Any, dtype: np.dtype[Any]) -> Pixels:
    """The colour of each number that can be stored, in 16 bits."""
    numbers = np.arange(256**dtype.itemsize).astype(dtype)
    table = _pydicom().pixels.apply_color_lut(numbers, file)[:, :3].astype(np.uint16)
    return table if table.max() > 255 else table * np.uint16(257)


def _as_colours(file: Any, colours: Pixels) -> Pixels:
    """In 8 bits, which is all that most kinds of image allow. The header is made to match."""
    for keyword in (*file.dir("PaletteColor"), *file.dir("PixelPadding")):
        del file[keyword]
    file.BitsAllocated, file.BitsStored, file.PixelRepresentation = 8, 8, 0
    return (colours >> 8).astype(np.uint8)


def _units(file: Any, frame: int) -> _Scale:
    if file.get("ModalityLUTSequence"):
        count, first, _ = file.ModalityLUTSequence[0].LUTDescriptor
        numbers = first + np.arange(count or 2**16)
        return _Scale(table=_pydicom().pixels.apply_modality_lut(numbers, file), first=first)
    holder = holder_of(file, frame, "PixelValueTransformationSequence")
    return _Scale(
        float(holder.get("RescaleSlope") or 1), float(holder.get("RescaleIntercept") or 0)
    )


def _dtype_for(values: Pixels, stored: Pixels, units: list[_Scale]) -> Any:
    if units[0].table is not None:
        return values.dtype
    is_whole = all(own.slope == 1 and own.intercept % 1 == 0 for own in units)
    whole = (stored.dtype, np.int16, np.int32) if is_whole and stored.dtype.kind != "f" else ()
    floats = np.promote_types(stored.dtype, np.float32)
    return next((dtype for dtype in whole if _holds(dtype, values)), floats)


def _padding(file: Any, stored: Pixels) -> Pixels:
    """(frames, H, W): the pixels that only fill out the rectangle."""
    for kind in _PADDINGS:
        if (value := file.get(f"{kind}Value")) is not None:
            limit = file.get(f"{kind}RangeLimit")
            # Some writers give a signed value as unsigned, which the cast puts right.
            ends = np.array([value, value if limit is None else limit]).astype(stored.dtype)
            blank: Pixels = ((stored >= ends.min()) & (stored <= ends.max())).all(3)
            return blank
    return np.zeros(stored.shape[:3], bool)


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
