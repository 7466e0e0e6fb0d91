"""PNG's chunks. Pillow narrows 16-bit colour, drops most chunks, and merges equal frames."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import BinaryIO

import imagecodecs
import numpy as np

from unrolled.imaging.io.picture import Extra, Page, Picture, Pixels

SIGNATURE = b"\x89PNG\r\n\x1a\n"
Chunk = tuple[bytes, bytes]
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_USUAL_GAMMA = range(45000, 46000)  # what every other format is taken to have
_INCHES_IN_A_METRE = 39.3701


def chunks(data: bytes) -> Iterator[Chunk]:
    at = len(SIGNATURE)
    while at + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        yield kind, data[at + 8 : at + 8 + length]
        if kind == b"IEND":
            return
        at += 12 + length


def joined(parts: Iterable[Chunk]) -> bytes:
    return SIGNATURE + b"".join(
        struct.pack(">I4s", len(body), kind) + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in parts
    )


def is_deep(data: bytes) -> bool:
    return data[24] == 16


def deep_frames(data: bytes) -> list[Pixels] | None:
    """The stored values, with no gamma applied. None if frames must be laid over one another."""
    parts = list(chunks(data))
    header = parts[0]
    frames: list[list[bytes]] = [[]]
    for kind, body in parts:
        if kind == b"fcTL":
            if body[4:12] != header[1][:8] or body[25]:
                return None
            frames += [[]] * bool(frames[-1])
        elif kind in (b"IDAT", b"fdAT"):
            frames[-1].append(body if kind == b"IDAT" else body[4:])
    first = [header, *(part for part in parts if part[0] == b"tRNS")]
    return [
        imagecodecs.png_decode(joined([*first, (b"IDAT", b"".join(frame)), (b"IEND", b"")]))
        for frame in frames
    ]


def carried_chunks(data: bytes) -> Extra:
    kept = [part for part in chunks(data) if part[0] in _COLOUR_CHUNKS + _TEXT_CHUNKS]
    unusual = any(
        kind == b"cICP" or (kind == b"gAMA" and int.from_bytes(body, "big") not in _USUAL_GAMMA)
        for kind, body in kept
    )
    losses = ["the gamma"] * unusual + ["the text"] * any(kind in _TEXT_CHUNKS for kind, _ in kept)
    return Extra(kept, ("PNG",), tuple(losses))


def write(output: BinaryIO, picture: Picture) -> None:
    first, count = picture.pages[0], len(picture.pages)
    encoded = [list(chunks(_encoded(page))) for page in picture.pages]
    header, palette = encoded[0][0][1], _palette(first)
    parts = [(b"IHDR", header if palette is None else header[:9] + b"\3" + header[10:])]
    parts += picture.extra("png", [])
    if first.icc:
        parts.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(first.icc)))
    if palette is not None:
        parts.append((b"PLTE", palette))
    if dpi := picture.extra("dpi"):
        parts.append(
            (b"pHYs", struct.pack(">IIB", *(round(x * _INCHES_IN_A_METRE) for x in dpi), 1))
        )
    if exif := picture.extra("exif"):
        parts.append((b"eXIf", exif.removeprefix(b"Exif\0\0")))
    durations, loops = picture.extra("timing", ([100] * count, 0))
    if count > 1:
        parts.append((b"acTL", struct.pack(">II", count, loops)))
    for number, frame in enumerate(encoded):
        data = b"".join(body for kind, body in frame if kind == b"IDAT")
        if count > 1:
            control = struct.pack(">IIHHBB", 0, 0, *_as_fraction(durations[number]), 0, 0)
            parts.append(
                (b"fcTL", struct.pack(">I", max(0, 2 * number - 1)) + header[:8] + control)
            )
        parts.append((b"fdAT", struct.pack(">I", 2 * number) + data) if number else (b"IDAT", data))
    output.write(joined([*parts, (b"IEND", b"")]))


def _encoded(page: Page) -> bytes:
    array = page.with_alpha
    array = np.ascontiguousarray(array[..., 0] if array.shape[2] == 1 else array)
    return bytes(imagecodecs.png_encode(array, level=3))


def _palette(page: Page) -> bytes | None:
    if page.lookup is None:
        return None
    return (page.lookup >> 8).astype(np.uint8).tobytes().ljust(768, b"\0")


def _as_fraction(milliseconds: float) -> tuple[int, int]:
    seconds = Fraction(milliseconds / 1000)
    fraction = seconds.limit_denominator(max(1, int(65535 / max(milliseconds / 1000, 1))))
    return min(fraction.numerator, 65535), fraction.denominator
