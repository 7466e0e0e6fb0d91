"""What a picture's metadata say about its shape, for work that depends on that or changes it."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image

from unrolled.errors import InputError
from unrolled.imaging.io import _dicom_header
from unrolled.imaging.io._tiff_reading import GEO_TAGS
from unrolled.imaging.io.picture import Page, Picture, Pixels, resolution


def require_one_stack(picture: Picture) -> None:
    """That the pages are the slices of one volume, and not several channels or times as well."""
    if len({(page.pixels.shape, page.pixels.dtype) for page in picture.pages}) > 1:
        raise InputError("its pages differ in size or type, so they are not one volume")
    shapes = [axes.shape for axes in [picture.extra("axes")] if axes]
    shapes += [block.shape for block in picture.extra("tiff", ([], None))[0] if block.shape]
    if len(picture.pages) == 1 or (len(shapes) == 1 and len(picture.pages) not in shapes[0]):
        raise InputError("a volume needs several pages, along one axis; split channels and times")


def volumes_of(picture: Picture) -> list[list[int]]:
    """The numbers of the pages of each volume: along Z, or else T, or else the fastest axis."""
    groups, first = [], 0
    blocks = [x for x in picture.extra("tiff", ([], None))[0] if x.shape is not None]
    if not blocks or sum(block.pages for block in blocks) != len(picture.pages):
        blocks = [None]
    for block in blocks:
        count, sizes = len(picture.pages), {"": len(picture.pages)}
        if block is not None:
            named = [
                pair for pair in zip(block.axes, block.shape, strict=False) if pair[0] not in "YXS"
            ]
            count, sizes = block.pages, {f"{name}{i}": size for i, (name, size) in enumerate(named)}
        elif (axes := picture.extra("axes")) is not None:
            paged = axes.order[: -2 - (axes.channels is not None)]
            sizes = {f"{'Z' * (axes.rows == 0)}{i}": axes.shape[i] for i in paged}
        if math.prod(sizes.values()) != count:
            sizes = {"": count}
        long = [name for name, size in sizes.items() if size > 1 and name[:1] != "C"]
        if not long:
            raise InputError("a volume needs several planes, as pages")
        depth = next((x for letter in "ZT" for x in long if x[:1] == letter), long[-1])
        numbers = np.arange(first, first := first + count).reshape(list(sizes.values()))
        groups += (
            np.moveaxis(numbers, list(sizes).index(depth), -1).reshape(-1, sizes[depth]).tolist()
        )
    for group in groups:
        if len({(picture.pages[i].pixels.shape, picture.pages[i].pixels.dtype) for i in group}) > 1:
            raise InputError("its pages differ in size or type, so they are not one volume")
    return groups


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
    ways = {"tiff": _larger_tiff, "nifti": _larger_nifti, "dicom": _larger_dicom}
    for key, enlarge in ways.items():
        if key in extras:
            extras[key] = replace(
                extras[key], value=enlarge(extras[key].value, picture, scale, notes)
            )
    if "fits" in extras:
        notes.append("its header was kept as it was; correct any coordinates in it")
    if (attributes := picture.extra("attributes")) and attributes["own"]:
        notes.append("its attributes were kept as they were; correct any that give the pixel size")
    if (dpi := picture.extra("dpi")) is not None:
        extras["dpi"] = resolution((scale * dpi[0], scale * dpi[1]))
    if (axes := picture.extra("axes")) is not None:
        shape = [size * scale ** (0 <= i - axes.rows < 2) for i, size in enumerate(axes.shape)]
        extras["axes"] = replace(extras["axes"], value=axes._replace(shape=tuple(shape)))
    return Picture(pages, extras, tuple(notes))


def _larger_dicom(value: Any, picture: Picture, scale: int, notes: list[str]) -> Any:
    return _dicom_header.larger(value[0], scale), *value[1:]


def _larger_nifti(value: Any, picture: Picture, scale: int, notes: list[str]) -> Any:
    kind, old, *scaling = value
    header, finer = old.copy(), np.diag([1 / scale, 1 / scale, 1, 1])
    finer[:2, 3] = (1 / scale - 1) / 2  # the outer edges of the voxels stay where they were
    zooms, shape = old.get_zooms(), old.get_data_shape()
    header.set_data_shape((shape[0] * scale, shape[1] * scale, *shape[2:]))
    header.set_zooms((zooms[0] / scale, zooms[1] / scale, *zooms[2:]))
    for form in ("qform", "sform"):
        affine, code = getattr(old, f"get_{form}")(coded=True)
        if code:
            getattr(header, f"set_{form}")(affine @ finer, int(code))
    return kind, header, *scaling


def _larger_tiff(value: Any, picture: Picture, scale: int, notes: list[str]) -> Any:
    blocks, ome = value
    larger, first = [], 0
    for block in blocks:
        options, shape = dict(block.options), block.shape
        if "resolution" in options:
            options["resolution"] = tuple(
                scale * top / bottom for top, bottom in options["resolution"]
            )
        tags = [x for x in options["extratags"] if x[0] not in GEO_TAGS]
        if len(tags) < len(options["extratags"]):
            notes.append("enlarging it left out the georeferencing")
        if shape is not None:
            bands = picture.pages[first].with_alpha.shape[2] > 1 and not block.planar
            image = [i for i in range(len(shape) - bands) if shape[i] > 1][-2:]
            shape = tuple(size * scale ** (i in image) for i, size in enumerate(shape))
        masks = [mask.repeat(scale, -2).repeat(scale, -1) for mask in block.masks]
        larger.append(
            replace(block, shape=shape, masks=masks, options=options | {"extratags": tags})
        )
        first += block.pages

    def resized(found: re.Match[str]) -> str:
        size = repr(float(found[3]) / scale) if found[2] else int(found[3]) * scale
        return f'{found[1]}="{size}"'

    return larger, ome and re.sub(r'\b((Physical)?Size[XY])="([^"]+)"', resized, ome)
