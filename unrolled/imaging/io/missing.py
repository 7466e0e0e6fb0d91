"""Keeping missing values out of a restoration, and putting them back."""

from dataclasses import replace

import numpy as np

from unrolled.imaging.io.picture import Page, Pixels

_MIRRORED_DEPTH = 24


def missing_values(page: Page) -> Pixels | None:
    """Where the page has NaN, an infinity, its no-data value or a masked pixel; None if nowhere."""
    pixels = page.pixels
    if pixels.dtype.kind != "f" and page.nodata is None and page.masked is None:
        return None
    missing = ~np.isfinite(pixels)
    if page.nodata is not None:
        with np.errstate(over="ignore"):  # a float's no-data value is written in decimal
            nodata = pixels.dtype.type(page.nodata) if pixels.dtype.kind == "f" else page.nodata
        missing |= pixels == nodata
    if page.masked is not None:
        missing |= page.masked[..., None]
    return missing if missing.any() else None


def filled(page: Page) -> Page:
    """With each gap filled by the mirror image of what is around it, as at a border.

    That has the same range and the same noise. The inside of a large gap is left blank, which
    the noise estimates pass over.
    """
    missing = missing_values(page)
    if missing is None:
        return page
    from scipy.ndimage import distance_transform_edt

    pixels = page.pixels.copy()
    for plane, gaps in zip(np.moveaxis(pixels, 2, 0), np.moveaxis(missing, 2, 0), strict=True):
        if gaps.all() or not gaps.any():
            plane[gaps] = 0
            continue
        nearest = distance_transform_edt(gaps, return_distances=False, return_indices=True)[:, gaps]
        outwards = nearest - np.array(gaps.nonzero())
        mirrored = nearest + outwards - np.sign(outwards)
        mirrored = mirrored.clip(0, np.array(gaps.shape)[:, None] - 1)
        source = np.where(gaps[tuple(mirrored)], nearest, mirrored)
        deep = np.abs(outwards).max(0) > _MIRRORED_DEPTH
        plane[gaps] = np.where(deep, plane[tuple(nearest[:, 0])], plane[tuple(source)])
    return replace(page, pixels=pixels)


def with_gaps_of(original: Page, restored: Page) -> Page:
    """With the missing values as they were, and no other value turned into one."""
    pixels, nodata = restored.pixels, original.nodata
    if nodata is not None and pixels.dtype.kind != "f":
        struck = pixels == nodata
        pixels = pixels.copy()
        pixels[struck] = np.where(original.pixels[struck] < nodata, nodata - 1, nodata + 1)
    missing = missing_values(original)
    if missing is not None:
        pixels = np.where(missing, original.pixels, pixels)
    return replace(restored, pixels=pixels)
