"""The side-by-side picture of `unrolled denoise --compare`."""

import numpy as np

from unrolled.imaging.io import units
from unrolled.imaging.io.fitting import to_rgb
from unrolled.imaging.io.picture import Page, Picture, Pixels

_GAP = 8
_REMOVED_DEVIATION = 24  # of 255: plain to see, and seldom clipped
_MOST_GAIN = 16


def side_by_side(before: Page, after: Page) -> tuple[Picture, int]:
    """The input, the result and what was removed, at full size and 8 bits; and the last's gain."""
    first, second = _shown(before), _shown(after)
    low, high = (0.0, 255.0) if before.pixels.dtype == np.uint8 else units.extent(first)
    scale = 255 / ((high - low) or 1)
    removed = (first - second) * scale
    gain = int(np.clip(round(_REMOVED_DEVIATION / max(removed.std(), 1e-3)), 1, _MOST_GAIN))
    panels = [_as_bytes((x - low) * scale) for x in (first, second)]
    panels.append(_as_bytes(128 + gain * removed))
    gap = np.full((len(first), _GAP, first.shape[2]), 255, np.uint8)
    pixels = np.hstack([panels[0], gap, panels[1], gap, panels[2]])
    icc = before.icc if before.colour in ("grey", "rgb") else None
    return Picture([Page(pixels, "rgb" if pixels.shape[2] == 3 else "grey", icc=icc)]), gain


def _shown(page: Page) -> Pixels:
    if page.colour == "cmyk":
        return to_rgb(page.pixels, units.white_level(page.pixels))
    pixels = page.pixels[..., :1] if page.colour == "bands" else page.pixels
    return pixels.astype(np.result_type(pixels.dtype, np.float32))


def _as_bytes(values: Pixels) -> Pixels:
    return values.round().clip(0, 255).astype(np.uint8)
