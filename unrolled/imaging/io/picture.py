"""An image file's contents, in its own units."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    lookup: Pixels | None = None
    """(values, 3) in 16 bits: the colour in which each value of a grey page is shown."""
    inverted: bool = False
    """Whether zero is shown as white."""
    nodata: float | None = None
    """The value that stands for a missing one."""
    masked: Pixels | None = None
    """(H, W): the pixels that a mask in the file marks as missing."""

    @property
    def with_alpha(self) -> Pixels:
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])


@dataclass(frozen=True)
class Extra:
    """Something beside the pixels, which only some formats can hold."""

    value: Any
    formats: tuple[str, ...]
    losses: tuple[str, ...]
    """What any other format loses with it, in words."""


@dataclass(frozen=True)
class Picture:
    pages: list[Page]
    extras: dict[str, Extra] = field(default_factory=dict)
    unread: tuple[str, ...] = ()
    """A note on each thing in the file that is not here."""

    def extra(self, key: str, default: Any = None) -> Any:
        return self.extras[key].value if key in self.extras else default


def resolution(dpi: tuple[float, float]) -> Extra:
    return Extra(dpi, ("PNG", "JPEG", "TIFF", "BMP"), ())


def is_display_table(table: Pixels) -> bool:
    """Whether a palette, (values, 3) in 16 bits, is a smooth ramp that colours measured values.

    The other kind lists a picture's colours, in no order that means anything.
    """
    steps = np.abs(np.diff(table.astype(np.int64), axis=0)).max(1, initial=0)
    return len(table) >= 64 and np.quantile(steps, 0.98) <= 16 * 257 and (steps > 0).mean() > 0.3
