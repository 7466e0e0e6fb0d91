"""PGM and PPM. Pillow rescales their values, narrows deep colour, and reads only the first."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io.picture import Extra, Page, Picture
from unrolled.io.limits import require_within

SIGNATURES = (b"P2", b"P3", b"P5", b"P6")
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"\s*P([2356])" + (_GAP + rb"(\d{1,10})") * 3 + rb"\s")
_COMMENT = re.compile(rb"#[^\r\n]*")


def read(path: Path, max_pixels: int) -> Picture:
    data, at, pixels, tops = path.read_bytes(), 0, 0, []
    pages: list[Page] = []
    while header := _HEADER.match(data, at):
        kind, width, height, top = map(int, header.groups())
        channels, dtype = 3 if kind in (3, 6) else 1, np.dtype(">u2" if top > 255 else "u1")
        require_within(pixels := pixels + width * height, max_pixels, pages=len(pages) + 1)
        if not 0 < top < 65536:
            raise InputError(f"its largest value is given as {top}")
        count, at = width * height * channels, header.end()
        if kind < 5:
            values, at = np.array(_COMMENT.sub(b"", data[at:]).split(), np.int64), len(data)
            if values.min(initial=0) < 0 or values.max(initial=0) > top:
                raise InputError(f"it has values outside 0 to {top}")
        else:
            values, at = np.frombuffer(data, dtype, count, at), at + count * dtype.itemsize
        array = values.astype(dtype.newbyteorder("=")).reshape(height, width, channels)
        pages.append(Page(array, "grey" if channels == 1 else "rgb"))
        tops.append(top)
    unread = ("the bytes after its last image were left out",) * bool(pages and data[at:].strip())
    return Picture(pages, {"largest": Extra(tops, ("PNM",), ())}, unread)


def write(output: BinaryIO, picture: Picture) -> None:
    tops = picture.extra("largest", [np.iinfo(page.pixels.dtype).max for page in picture.pages])
    for page, top in zip(picture.pages, tops, strict=True):
        height, width, channels = page.pixels.shape
        output.write(f"P{5 if channels == 1 else 6}\n{width} {height}\n{top}\n".encode())
        output.write(page.pixels.clip(0, top).astype(">u2" if top > 255 else "u1").tobytes())
