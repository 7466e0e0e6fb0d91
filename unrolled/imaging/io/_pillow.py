"""PNG, JPEG, BMP, WebP and whatever else Pillow reads."""

import io
import struct
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from unrolled.errors import InputError
from unrolled.imaging.io import _png, _webp
from unrolled.imaging.io._orientation import as_shown
from unrolled.imaging.io.picture import Extra, Page, Picture, Pixels, is_display_table, resolution
from unrolled.io.limits import require_within

# These start another program, hold no picture that Pillow can give, or have readers of their own.
_NOT_READ = {"EPS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG", "IPTC", "PDF", "PALM", "TIFF", "MIC"}
_JPEG_SEGMENT = 65533
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}


def suffixes() -> set[str]:
    return {key for key, name in Image.registered_extensions().items() if name not in _NOT_READ}


def read(path: Path, max_pixels: int) -> Picture:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about damaged metadata, which are left out
        image, notes = _opened(file, path), list[str]()
        count = getattr(image, "n_frames", 1)
        require_within(image.width * image.height * count, max_pixels, pages=count)
        data = path.read_bytes() if image.format in ("PNG", "JPEG2000") else b""
        exif, info = image.getexif(), dict(image.info)
        plays = info.get("loop", 0)
        if image.format == "GIF":  # which counts the repeats, and plays once if it has no count
            plays = plays and plays + 1 if "loop" in info else 1
        orientation = exif.pop(ExifTags.Base.Orientation, 1)
        pages, durations = _frames(image, data, max_pixels, notes)
        extras = {"png": _png.carried_chunks(data)} if image.format == "PNG" else {}
        if exif:
            try:
                extras["exif"] = _exif(exif.tobytes())
            except (struct.error, TypeError, ValueError, KeyError, OSError):
                notes.append("its EXIF data are damaged, and were left out")
    if len(pages) > 1 and any(durations):
        extras["timing"] = Extra((durations, plays), ("PNG", "WEBP"), ("the durations",))
    if (dpi := info.get("dpi")) and all(0 < float(value) < 65536 for value in dpi):
        extras["dpi"] = resolution((float(dpi[0]), float(dpi[1])))
    for key, what in {"xmp": "the XMP data", "comment": "the comment"}.items():
        if image.format != "PNG" and isinstance(info.get(key), bytes) and info[key]:
            extras[key] = Extra(
                info[key], ("JPEG",) * (len(info[key]) < _JPEG_SEGMENT - 40), (what,)
            )
    pages = [_turned(page, orientation, info.get("icc_profile")) for page in pages]
    return Picture(pages, extras, tuple(dict.fromkeys(notes)))


def write(output: BinaryIO, picture: Picture, name: str) -> None:
    first, images = picture.pages[0], [_as_image(page) for page in picture.pages]
    options = dict(_SAVE_OPTIONS.get(name, {}))
    if len(images) > 1:
        stills = [io.BytesIO() for _ in images]
        for image, still in zip(images, stills, strict=True):
            image.save(still, name, **options)
        timing = picture.extra("timing", ([100] * len(images), 0))
        more = first.icc, picture.extra("exif"), first.alpha is not None
        frames = [still.getvalue() for still in stills]
        output.write(_webp.animation(frames, images[0].size, timing[0], timing[1], *more))
        return
    keys = ("exif", "dpi", "xmp", "comment")
    options |= {key: picture.extra(key) for key in keys if key in picture.extras}
    images[0].save(output, name, **options, **({"icc_profile": first.icc} if first.icc else {}))


def _opened(file: Any, path: Path) -> Image.Image:
    """As `Image.open`, but without its own pixel limit, or the formats that must not be read."""
    start = file.read(16)
    for register in (Image.preinit, Image.init):
        register()
        for name, (factory, accepts) in list(Image.OPEN.items()):
            # A format with no signature takes almost any bytes, so its extension must agree.
            meant = accepts(start) if accepts else Image.EXTENSION.get(path.suffix.lower()) == name
            if meant and name not in _NOT_READ and not isinstance(meant, str):
                with suppress(SyntaxError, IndexError, TypeError, struct.error):
                    file.seek(0)
                    return factory(file, "")
    raise InputError("it is damaged, or is not an image of a known format")


def _frames(
    image: Image.Image, data: bytes, max_pixels: int, notes: list[str]
) -> tuple[list[Page], list[float]]:
    pages, durations, pixels = list[Page](), [], 0
    deep = _deep_frames(image, data)
    size, count = image.size, getattr(image, "n_frames", 1)
    if image.format == "PSD":
        notes += ["its layers were read as one picture"] * (count > 1)
        count = 1
    if len(image.info.get("sizes", ())) > 1:
        notes.append("only the largest of its sizes was read")
    for number in range(count):
        if number:
            image.seek(number)
        if image.format == "MPO" and image.size != size:
            notes.append("its previews and other pictures of another size were left out")
            continue
        require_within(pixels := pixels + image.width * image.height, max_pixels)
        if (
            deep is None
            and image.mode in ("RGB", "RGBA")
            and ";16" in str(getattr(image, "tile", ""))
        ):
            notes.append("its 16-bit colours were read at 8 bits")
        pages.append(_page(deep[number]) if deep is not None else _as_page(image, count > 1, notes))
        durations.append(float(image.info.get("duration") or 0))
    if image.info.get("default_image") and count > 1:
        notes.append("the still that stands in for its animation was left out")
        pages, durations = pages[1:], durations[1:]
    if any(page.alpha is not None for page in pages):  # a GIF's frames differ in this
        opaque = np.full(pages[0].pixels.shape[:2], 255, np.uint8)
        pages = [replace(page, alpha=opaque) if page.alpha is None else page for page in pages]
    return pages, durations


def _deep_frames(image: Image.Image, data: bytes) -> list[Pixels] | None:
    if image.format == "JPEG2000":
        return [imagecodecs.jpeg2k_decode(data)] if image.mode in ("RGB", "RGBA") else None
    if image.format != "PNG" or not _png.is_deep(data):
        return None
    if (frames := _png.deep_frames(data)) is None:
        raise InputError("a 16-bit PNG whose frames overlay one another cannot be read; use TIFF")
    return frames


def _as_page(image: Image.Image, is_frame: bool, notes: list[str]) -> Page:
    if image.mode == "CMYK":
        return Page(np.asarray(image), "cmyk")
    if image.mode in ("I", "F") or image.mode.startswith("I;16"):
        array = np.asarray(image)
        return _page(array.astype(array.dtype.newbyteorder("=")))
    if image.mode == "1":
        notes.append("its 1-bit values were stretched to 8 bits")
    if image.mode == "P" and not (image.has_transparency_data or is_frame):
        table = np.array(image.getpalette() or [], np.uint16).reshape(-1, 3) * np.uint16(257)
        is_grey = (table == 257 * np.arange(len(table))[:, None]).all()
        if is_display_table(table):
            return replace(_page(np.asarray(image)), lookup=None if is_grey else table)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    array = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
    if image.mode == "P" and not is_frame:
        greys = (array[..., :3] == array[..., :1]).all()
        notes += ["its palette's colours became RGB"] * (not greys)
        array = array[..., 2:] if greys else array
    return _page(array)


def _page(array: Pixels) -> Page:
    array = np.atleast_3d(array)
    colours = 1 if array.shape[2] < 3 else 3
    alpha = array[..., colours] if array.shape[2] > colours else None
    return Page(array[..., :colours], "grey" if colours == 1 else "rgb", alpha)


def _turned(page: Page, orientation: int, icc: bytes | None) -> Page:
    alpha = None if page.alpha is None else as_shown(page.alpha, orientation)
    return replace(page, pixels=as_shown(page.pixels, orientation), alpha=alpha, icc=icc)


def _exif(data: bytes) -> Extra:
    formats = ("PNG", "WEBP", *("JPEG",) * (len(data) <= _JPEG_SEGMENT))
    return Extra(data, formats, ("the EXIF data",))


def _as_image(page: Page) -> Image.Image:
    if page.colour == "cmyk":
        return Image.frombytes("CMYK", page.pixels.shape[1::-1], page.pixels.tobytes())
    array = page.with_alpha
    image = Image.fromarray(array[..., 0] if array.shape[2] == 1 else array)
    if page.lookup is not None:
        image.putpalette((page.lookup >> 8).astype(np.uint8).tobytes())
    return image
