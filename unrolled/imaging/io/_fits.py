"""FITS images, with their header. It needs the `fits` extra.

astropy sees only the unit that is worked on. It would write the others differently, and it trusts
the sizes in a header so far that wrong ones hang it.
"""

import io
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io import _arrays
from unrolled.imaging.io.picture import Extra, Picture, Pixels
from unrolled.io.limits import require_within

SIGNATURE = b"SIMPLE"
_BLOCK, _MOST_AXES = 2880, 999
_OTHER_BYTES_FOR_A_PIXEL = 8
_REMADE = "BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"


class _Unit(NamedTuple):
    start: int
    end: int
    shape: list[int]
    """Empty unless it is an image, which may be compressed."""


def read(path: Path, max_pixels: int) -> Picture:
    """The first image, in its physical units."""
    fits, size = _astropy(), path.stat().st_size
    with path.open("rb") as source:
        images = [x for x in _units(source, size) if len(x.shape) > 1 and 0 not in x.shape]
        if not images:
            raise InputError("it holds no image")
        start, end, shape = images[0]
        others = max(0, size - (end - start)) // _OTHER_BYTES_FOR_A_PIXEL
        require_within(math.prod(shape) + others, max_pixels)
        source.seek(0)
        before, own, after = source.read(start), source.read(end - start), source.read()
    alone = _empty_primary() * bool(start) + own.ljust(end - start, b"\0")
    with fits.open(io.BytesIO(alone), do_not_scale_image_data=True) as file:
        header = file[bool(start)].header.copy()
        values, blank = _physical(file[bool(start)].data, header)
    picture = _arrays.as_picture(values, "FITS", max_pixels)
    pages = [replace(page, nodata=blank) for page in picture.pages]
    unread = (f"only the first of its {len(images)} images was worked on",) * (len(images) > 1)
    kept = Extra((before, header, after), ("FITS",), ("the FITS header",))
    return Picture(pages, picture.extras | {"fits": kept}, unread)


def write(output: BinaryIO, picture: Picture) -> None:
    fits, values = _astropy(), _arrays.as_array(picture, "FITS")
    if picture.extra("axes") is None and picture.pages[0].with_alpha.shape[2] > 1:
        values = np.moveaxis(values, -1, -3)  # its colours are planes
    before, old, after = picture.extra("fits", (b"", fits.Header(), b""))
    header, nodata = old.copy(), picture.pages[0].nodata
    for key in _REMADE:
        header.remove(key, ignore_missing=True, remove_all=True)
    if values.dtype.kind == "f":
        values = values.astype(np.promote_types(values.dtype, np.float32))
        values = values if nodata is None else np.where(values == nodata, np.nan, values)
    unit = (fits.ImageHDU if before else fits.PrimaryHDU)(values, header)
    if nodata is not None and values.dtype.kind != "f":
        unit.header["BLANK"] = int(nodata) - _zero_of(values.dtype)
    if after and not before:
        unit.header.set("EXTEND", True, after=f"NAXIS{values.ndim}")
    own, units = io.BytesIO(), fits.HDUList([fits.PrimaryHDU()] * bool(before) + [unit])
    units.writeto(own, output_verify="silentfix+ignore", checksum="CHECKSUM" in old)
    output.writelines([before, own.getbuffer()[_BLOCK * bool(before) :], after])


def _units(source: BinaryIO, size: int) -> Iterator[_Unit]:
    start = 0
    while source.seek(start) == 0 or source.read(8) == b"XTENSION":
        source.seek(start)
        try:
            header = _astropy().Header.fromfile(source)
        except (OSError, EOFError, ValueError) as error:
            raise InputError(f"a header is damaged or truncated ({error})") from error
        sides, is_packed = _sides(header, "NAXIS"), header.get("ZIMAGE") is True
        is_groups = header.get("GROUPS") is True and sides[:1] == [0]
        count = math.prod(sides[is_groups:]) * bool(sides) + _count(header, "PCOUNT", 0)
        if header.get("BITPIX") not in (8, 16, 32, 64, -32, -64):
            raise InputError(f"its header has BITPIX = {header.get('BITPIX')}")
        end = source.tell() + abs(header["BITPIX"]) // 8 * _count(header, "GCOUNT", 1) * count
        if end > size:
            raise InputError("it is truncated: it has fewer values than its header lists")
        _count(header, "TFIELDS", 0, _MOST_AXES)
        is_image = not start or header["XTENSION"] in ("IMAGE", "IUEIMAGE")
        shape = _sides(header, "ZNAXIS") if is_packed else sides * is_image
        yield _Unit(start, start := -(-end // _BLOCK) * _BLOCK, shape)


def _sides(header: Any, key: str) -> list[int]:
    axes = range(1, _count(header, key, None, _MOST_AXES) + 1)
    return [_count(header, f"{key}{axis}", None) for axis in axes]


def _count(header: Any, key: str, usual: int | None, most: float = math.inf) -> int:
    value = header.get(key, usual)
    if type(value) is not int or not 0 <= value <= most:
        raise InputError(f"its header has {key} = {value}, which is impossible")
    return value


def _physical(stored: Pixels, header: Any) -> tuple[Pixels, float | None]:
    """The values, and the one among them that stands for a missing one."""
    stored = stored.astype(stored.dtype.newbyteorder("="))
    slope, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if stored.dtype.kind != "f" else None
    blank = blank if isinstance(blank, int) else None
    other = np.dtype(f"{'i' if stored.dtype.kind == 'u' else 'u'}{stored.itemsize}")
    if slope == 1 and (zero == 0 or (stored.dtype.kind != "f" and zero == _zero_of(other))):
        values = stored.view(other) + other.type(zero) if zero else stored  # it wraps round
        return values, None if blank is None else float(blank + zero)
    values = (stored * np.float64(slope) + zero).astype(np.promote_types(stored.dtype, np.float32))
    return values if blank is None else np.where(stored == blank, np.nan, values), None


def _zero_of(dtype: np.dtype[Any]) -> int:
    """The BZERO by which FITS stores the integers of the sign that it lacks."""
    if dtype.itemsize == 1:
        return -128 * (dtype.kind == "i")
    return 2 ** (8 * dtype.itemsize - 1) * (dtype.kind == "u")


def _empty_primary() -> bytes:
    text: str = _astropy().PrimaryHDU().header.tostring()
    return text.encode()


def _astropy() -> Any:
    try:
        from astropy.io import fits
    except ImportError as error:
        raise InputError("FITS needs the `fits` extra: pip install astropy") from error
    return fits
