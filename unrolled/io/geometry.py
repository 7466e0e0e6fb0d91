"""What a picture's metadata say about its shape, for work that depends on that or changes it."""

from dataclasses import replace

import numpy as np
from PIL import Image

from unrolled.errors import InputError
from unrolled.io.picture import Page, Picture, Pixels, resolution

_TIED_TO_THE_SIZE = ("tiff", "nifti", "attributes")


def require_one_stack(picture: Picture) -> None:
    """That the pages are the slices of one volume, and not several channels or times as well."""
    if len({(page.pixels.shape, page.pixels.dtype) for page in picture.pages}) > 1:
        raise InputError("its pages differ in size or type, so they are not one volume")
    shapes = [axes.shape for axes in [picture.extra("axes")] if axes]
    shapes += [block.shape for block in picture.extra("tiff", ([], None))[0] if block.shape]
    if len(picture.pages) == 1 or (len(shapes) == 1 and len(picture.pages) not in shapes[0]):
        raise InputError("a volume needs several pages, along one axis; split channels and times")


def with_larger_pixels(page: Page, pixels: Pixels) -> Page:
    """With `pixels` in place of its own, and its other planes stretched to match."""

    def stretched(plane: Pixels | None, method: Image.Resampling) -> Pixels | None:
        if plane is None:
            return None
        larger = np.asarray(
            Image.fromarray(plane.astype(np.float32)).resize(pixels.shape[1::-1], method)
        )
        return (larger if plane.dtype.kind == "f" else larger.round()).astype(plane.dtype)

    alpha = stretched(page.alpha, Image.Resampling.BILINEAR)
    return replace(
        page, pixels=pixels, alpha=alpha, masked=stretched(page.masked, Image.Resampling.NEAREST)
    )


def enlarged(picture: Picture, pages: list[Page], scale: int) -> Picture:
    """With `pages` that are `scale` times as large, and a note on metadata that cannot hold."""
    extras, notes = dict(picture.extras), list(picture.unread)
    for key in extras.keys() & set(_TIED_TO_THE_SIZE):
        notes += [f"enlarging it left out {loss}" for loss in extras.pop(key).losses]
    if (dpi := picture.extra("dpi")) is not None:
        extras["dpi"] = resolution((scale * dpi[0], scale * dpi[1]))
    if (axes := picture.extra("axes")) is not None:
        shape = [size * scale ** (0 <= i - axes.rows < 2) for i, size in enumerate(axes.shape)]
        extras["axes"] = replace(extras["axes"], value=axes._replace(shape=tuple(shape)))
    return Picture(pages, extras, tuple(notes))
