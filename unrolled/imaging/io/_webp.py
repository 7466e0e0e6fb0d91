"""Animated WebP, put together from still frames, since the encoder merges equal ones."""

import struct
from collections.abc import Iterator

_ICC, _ALPHA, _EXIF, _ANIMATION = 0x20, 0x10, 0x08, 0x02
_NO_BLENDING = b"\x02"


def animation(
    stills: list[bytes],
    size: tuple[int, int],
    durations: list[float],
    loops: int,
    icc: bytes | None,
    exif: bytes | None,
    has_alpha: bool,
) -> bytes:
    canvas = b"".join(_three_bytes(side - 1) for side in size)
    flags = _ANIMATION | _ALPHA * has_alpha | _ICC * bool(icc) | _EXIF * bool(exif)
    body = _chunk(b"VP8X", struct.pack("<I", flags) + canvas)
    body += _chunk(b"ICCP", icc) if icc else b""
    body += _chunk(b"ANIM", struct.pack("<IH", 0, min(loops, 65535)))
    for still, duration in zip(stills, durations, strict=True):
        place = bytes(6) + canvas + _three_bytes(min(round(duration), 2**24 - 1)) + _NO_BLENDING
        body += _chunk(b"ANMF", place + b"".join(_picture_chunks(still)))
    body += _chunk(b"EXIF", exif.removeprefix(b"Exif\0\0")) if exif else b""
    return _chunk(b"RIFF", b"WEBP" + body)


def _picture_chunks(still: bytes) -> Iterator[bytes]:
    at = 12
    while at < len(still):
        kind, length = struct.unpack_from("<4sI", still, at)
        if kind in (b"ALPH", b"VP8 ", b"VP8L"):
            yield _chunk(kind, still[at + 8 : at + 8 + length])
        at += 8 + length + length % 2


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", kind, len(body)) + body + bytes(len(body) % 2)


def _three_bytes(number: int) -> bytes:
    return number.to_bytes(3, "little")
