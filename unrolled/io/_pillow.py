"""PNG, JPEG, BMP and WebP. Pillow narrows 16-bit colour, so libpng takes the 16-bit PNGs."""

import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import (
    BmpImagePlugin,
    ExifTags,
    Image,
    ImageSequence,
    JpegImagePlugin,
    PngImagePlugin,
    WebPImagePlugin,
)

from unrolled.errors import InputError
from unrolled.io._orientation import as_shown
from unrolled.io.picture import Page, Picture, Pixels, require_within

# Opened directly: Image.open has a pixel limit of its own, and would try dozens of other formats.
_OPENERS: dict[bytes, Callable[[Path], Image.Image]] = {
    b"\x89PNG": PngImagePlugin.PngImageFile,
    b"\xff\xd8\xff": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"RIFF": WebPImagePlugin.WebPImageFile,
}
_PNG_DEPTH_AT = 24
_PNG_HEADER_END = 33
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "PNG": {"compress_level": 3},
}


def read(path: Path, max_pixels: int) -> Picture:
    with path.open("rb") as file:
        header = file.read(_PNG_HEADER_END)
    opener = next((kind for start, kind in _OPENERS.items() if header.startswith(start)), None)
    if opener is None:
        raise InputError("it is not a PNG, JPEG, TIFF, BMP, WebP or .npy file")
    with opener(path) as image:
        frames = getattr(image, "n_frames", 1)
        require_within(image.width * image.height * frames, max_pixels)
        exif = image.getexif()
        orientation = exif.pop(ExifTags.Base.Orientation, 1)
        icc = image.info.get("icc_profile")
        if image.format == "PNG" and header[_PNG_DEPTH_AT] == 16:
            if frames > 1:
                raise InputError("an animated 16-bit PNG cannot be read; convert it to TIFF")
            arrays = [(imagecodecs.png_decode(path.read_bytes()), False)]
        else:
            arrays = [_as_array(frame) for frame in ImageSequence.Iterator(image)]
        extras = {key: image.info[key] for key in ("dpi", "duration") if image.info.get(key)}
        if exif:
            extras["exif"] = exif.tobytes()
    pages = [_page(as_shown(array, orientation), cmyk, icc) for array, cmyk in arrays]
    return Picture(pages, extras)


def write(path: Path, picture: Picture, name: str) -> None:
    first = picture.pages[0]
    if first.pixels.dtype == np.uint16:
        encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(_joined(first)), level=3))
        chunks = b""
        if first.icc:
            chunks += _png_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(first.icc))
        if "exif" in picture.extras:
            chunks += _png_chunk(b"eXIf", picture.extras["exif"].removeprefix(b"Exif\0\0"))
        path.write_bytes(encoded[:_PNG_HEADER_END] + chunks + encoded[_PNG_HEADER_END:])
        return
    images = [_as_image(page) for page in picture.pages]
    options = dict(_SAVE_OPTIONS.get(name, {}))
    options |= {key: picture.extras[key] for key in ("exif", "dpi") if key in picture.extras}
    if first.icc:
        options["icc_profile"] = first.icc
    if len(images) > 1:
        duration = picture.extras.get("duration", 100)
        options |= {"save_all": True, "append_images": images[1:], "duration": duration}
    images[0].save(path, name, **options)


def _as_array(image: Image.Image) -> tuple[Pixels, bool]:
    if image.mode == "CMYK":
        return np.asarray(image), True
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    array = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
    if image.mode == "P" and (array[..., :3] == array[..., :1]).all():  # a palette of greys
        array = array[..., 2:]
    return array, False


def _page(array: Pixels, cmyk: bool, icc: bytes | None) -> Page:
    array = np.atleast_3d(array)
    if cmyk:
        return Page(array, "cmyk", icc=icc)
    colours = 1 if array.shape[2] < 3 else 3
    alpha = array[..., colours] if array.shape[2] > colours else None
    return Page(array[..., :colours], "grey" if colours == 1 else "rgb", alpha, icc=icc)


def _joined(page: Page) -> Pixels:
    array = page.pixels if page.alpha is None else np.dstack([page.pixels, page.alpha])
    return array[..., 0] if array.shape[2] == 1 else array


def _as_image(page: Page) -> Image.Image:
    if page.colour == "cmyk":
        return Image.frombytes("CMYK", page.pixels.shape[1::-1], page.pixels.tobytes())
    return Image.fromarray(_joined(page))


def _png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
