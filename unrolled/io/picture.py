"""An image file's contents, in its own units."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from unrolled.errors import InputError

Pixels = NDArray[Any]


@dataclass(frozen=True)
class Page:
    pixels: Pixels
    """(H, W, C), turned the way that it is shown."""
    colour: str
    """"grey", "rgb", "cmyk", or "bands" for channels with no known meaning."""
    alpha: Pixels | None = None
    """(H, W), in the dtype of the pixels."""
    premultiplied: bool = False
    icc: bytes | None = None


@dataclass(frozen=True)
class Picture:
    pages: list[Page]
    extras: dict[str, Any] = field(default_factory=dict)
    """What only some formats hold: "exif", "dpi", "duration", and an array's "axes"."""


def require_within(pixels: int, limit: int) -> None:
    if pixels > limit:
        raise InputError(
            f"it has {pixels:,} pixels, above the limit of {limit:,}; raise it with --max-pixels"
        )
