"""What each format can hold, and the reductions that make a picture fit it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unrolled.errors import InputError
from unrolled.imaging.io.missing import filled, missing_values
from unrolled.imaging.io.picture import Page, Picture, Pixels
from unrolled.imaging.io.units import extent, white_level


class Format(NamedTuple):
    name: str
    deepest: type[np.unsignedinteger] | None = np.uint8  # None: any dtype
    alpha: bool = False
    pages: bool = False
    icc: bool = False
    cmyk: bool = False
    grey: bool = True
    lookup: bool = False
    """Whether 8-bit grey values can have a table of colours."""
    longest_side: int = 2**31 - 1


_JPEG = Format("JPEG", icc=True, cmyk=True, longest_side=65500)
_TIFF = Format("TIFF", None, alpha=True, pages=True, icc=True, cmyk=True)
_PNM = Format("PNM", np.uint16, pages=True)
_HDF5 = Format("HDF5", None, alpha=True, pages=True, cmyk=True)
_NIFTI = _HDF5._replace(name="NIFTI")
FORMATS = {
    ".png": Format("PNG", np.uint16, alpha=True, pages=True, icc=True, lookup=True),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".bmp": Format("BMP", lookup=True),
    ".webp": Format("WEBP", alpha=True, pages=True, icc=True, grey=False, longest_side=16383),
    ".npy": Format("NPY", None, alpha=True, pages=True, cmyk=True),
    ".pgm": _PNM,
    ".ppm": _PNM,
    ".pnm": _PNM,
    ".h5": _HDF5,
    ".hdf5": _HDF5,
    ".mat": _HDF5._replace(name="MAT"),
    ".nii": _NIFTI,
    ".nii.gz": _NIFTI,
    ".dcm": Format("DICOM", None, pages=True, longest_side=65535),
    **dict.fromkeys((".fits", ".fit", ".fts"), _HDF5._replace(name="FITS")),
}


def fit(picture: Picture, form: Format) -> tuple[Picture, list[str]]:
    losses: list[str] = []
    pages = [_fit_page(page, form, losses) for page in picture.pages]
    alike = len({(page.pixels.shape, page.pixels.dtype, page.alpha is None) for page in pages}) == 1
    if len(pages) > 1 and form.name != "TIFF" and not (form.pages and alike):
        losses.append(f"these {len(pages)} pages: only the first was written (use .tif)")
        pages = pages[:1]
    extras = {key: extra for key, extra in picture.extras.items() if form.name in extra.formats}
    for key in picture.extras.keys() - extras.keys():
        losses += [f"{loss}, which had to be left out" for loss in picture.extras[key].losses]
    notes = [f"{form.name} cannot hold {loss}" for loss in dict.fromkeys(losses)]
    return replace(picture, pages=pages, extras=extras), notes


def to_rgb(cmyk: Pixels, white: float) -> Pixels:
    """The plain conversion, with no colour management."""
    light = 1 - cmyk.astype(np.float32) / white
    rgb: Pixels = light[..., :3] * light[..., 3:] * white
    return rgb


def _fit_page(page: Page, form: Format, losses: list[str]) -> Page:
    if max(page.pixels.shape[:2]) > form.longest_side:
        raise InputError(f"{form.name} cannot hold a side above {form.longest_side} pixels")
    if form.name not in ("TIFF", "DICOM"):
        page = _fit_display(page, form, losses)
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


def _fit_display(page: Page, form: Format, losses: list[str]) -> Page:
    if page.nodata is not None and form.name not in ("HDF5", "FITS"):
        losses.append(f"the fact that {page.nodata:g} means no data")
    if page.lookup is None and not page.inverted:
        return page
    if form.lookup and page.with_alpha.shape[2] == 1 and page.pixels.dtype == np.uint8:
        falling = np.linspace(65535, 0, 256).round().astype(np.uint16)[:, None].repeat(3, 1)
        return replace(page, lookup=falling, inverted=False) if page.inverted else page
    how = "inverted display" if page.inverted else "lookup table"
    losses.append(f"the {how}: the values are kept, and will look different")
    return replace(page, lookup=None, inverted=False)


def _fit_depth(page: Page, deepest: type[np.unsignedinteger], losses: list[str]) -> Page:
    dtype = page.pixels.dtype
    if dtype in (np.uint8, deepest):
        return page
    missing, pixels = missing_values(page), filled(page).pixels
    top, white, (low, high) = np.iinfo(deepest).max, white_level(pixels), extent(pixels)
    # Data that lie mostly below zero, or above their own span, would be clipped flat.
    black = low if low < -0.1 * white or high > 1.1 * white else 0
    span = f"{black:g} to {black + white:g}"
    losses.append(f"{dtype} values: {span} was mapped to {np.iinfo(deepest).bits} bits")

    def narrow(values: Pixels, zero: float, full: float) -> Pixels:
        scaled = (values.astype(np.float64) - zero) * (top / full)
        return scaled.round().clip(0, top).astype(deepest)

    pixels = narrow(pixels, black, white)
    if missing is not None:
        losses.append("missing values: they were written as black")
        pixels[missing] = 0
    alpha = None if page.alpha is None else narrow(page.alpha, 0, white_level(page.alpha))
    return replace(page, pixels=pixels, alpha=alpha)
