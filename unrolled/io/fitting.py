"""What each format can hold, and the reductions that make a picture fit it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unrolled.errors import InputError
from unrolled.io.picture import Page, Picture, Pixels
from unrolled.io.units import white_level


class Format(NamedTuple):
    name: str
    deepest: type[np.unsignedinteger] | None = np.uint8  # None: any dtype
    alpha: bool = False
    pages: bool = False
    icc: bool = False
    cmyk: bool = False
    grey: bool = True
    longest_side: int = 2**31 - 1


_JPEG = Format("JPEG", icc=True, cmyk=True, longest_side=65500)
_TIFF = Format("TIFF", None, alpha=True, pages=True, icc=True, cmyk=True)
FORMATS = {
    ".png": Format("PNG", np.uint16, alpha=True, pages=True, icc=True),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".bmp": Format("BMP"),
    ".webp": Format("WEBP", alpha=True, pages=True, icc=True, grey=False, longest_side=16383),
    ".npy": Format("NPY", None, alpha=True, pages=True, cmyk=True),
}


def fit(picture: Picture, form: Format) -> tuple[Picture, list[str]]:
    losses: list[str] = []
    pages = [_fit_page(page, form, losses) for page in picture.pages]
    alike = len({(page.pixels.shape, page.pixels.dtype, page.alpha is None) for page in pages}) == 1
    deep_png = form.name == "PNG" and pages[0].pixels.dtype == np.uint16
    if len(pages) > 1 and form.name != "TIFF" and (deep_png or not (form.pages and alike)):
        losses.append(f"these {len(pages)} pages: only the first was written (use .tif)")
        pages = pages[:1]
    notes = [f"{form.name} cannot hold {loss}" for loss in dict.fromkeys(losses)]
    return replace(picture, pages=pages), notes


def to_rgb(cmyk: Pixels, white: float) -> Pixels:
    """The plain conversion, with no colour management."""
    light = 1 - cmyk.astype(np.float32) / white
    rgb: Pixels = light[..., :3] * light[..., 3:] * white
    return rgb


def _fit_page(page: Page, form: Format, losses: list[str]) -> Page:
    if max(page.pixels.shape[:2]) > form.longest_side:
        raise InputError(f"{form.name} cannot hold a side above {form.longest_side} pixels")
    if form.deepest is not None:
        if page.colour == "bands":
            raise InputError(f"{form.name} cannot hold {page.pixels.shape[2]} bands; use .tif")
        page = _fit_depth(page, form.deepest, losses)
    if page.colour == "cmyk" and not form.cmyk:
        losses.append("CMYK: it was converted to RGB without a colour profile")
        rgb = to_rgb(page.pixels, np.iinfo(page.pixels.dtype).max).round()
        page = replace(page, pixels=rgb.astype(page.pixels.dtype), colour="rgb", icc=None)
    if page.colour == "grey" and not form.grey:
        losses.append("grey: it was written as RGB" + " without its ICC profile" * bool(page.icc))
        page = replace(page, pixels=page.pixels.repeat(3, 2), colour="rgb", icc=None)
    if page.alpha is not None and page.premultiplied and form.deepest is not None:
        white = np.iinfo(page.pixels.dtype).max
        straight = page.pixels * (white / np.maximum(page.alpha, 1))[..., None]
        pixels = straight.round().clip(0, white).astype(page.pixels.dtype)
        page = replace(page, pixels=pixels, premultiplied=False)
    if page.alpha is not None and not form.alpha:
        losses.append("alpha: it was dropped")
        page = replace(page, alpha=None)
    if page.icc and not form.icc:
        losses.append("the ICC profile: it was dropped")
        page = replace(page, icc=None)
    return page


def _fit_depth(page: Page, deepest: type[np.unsignedinteger], losses: list[str]) -> Page:
    dtype = page.pixels.dtype
    if dtype in (np.uint8, deepest):
        return page
    top, white = np.iinfo(deepest).max, white_level(page.pixels)
    losses.append(f"{dtype} values: 0 to {white:g} was mapped to {np.iinfo(deepest).bits} bits")

    def narrow(values: Pixels, full: float) -> Pixels:
        return (values.astype(np.float64) * (top / full)).round().clip(0, top).astype(deepest)

    alpha = None if page.alpha is None else narrow(page.alpha, white_level(page.alpha))
    return replace(page, pixels=narrow(page.pixels, white), alpha=alpha)
