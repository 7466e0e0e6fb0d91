"""Writing TIFF, in the arrangement and with the metadata of the file that was read."""

import math
from dataclasses import dataclass, field
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
import tifffile

from unrolled.imaging.io._orientation import as_stored
from unrolled.imaging.io.picture import Page, Picture, Pixels

_PHOTOMETRIC = {"grey": "minisblack", "bands": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_CLASSIC_TIFF_BYTES = 2**32 - 2**25


@dataclass(frozen=True)
class Block:
    """Pages that are written together: a series, or one directory."""

    kind: str
    """"page", or tifffile's name for the kind of series."""
    pages: int = 1
    shape: tuple[int, ...] | None = None
    planar: bool = False
    depth: int = 1
    orientation: int = 1
    options: dict[str, Any] = field(default_factory=dict)
    """For tifffile."""
    masks: list[Pixels] = field(default_factory=list)
    axes: str = ""
    """tifffile's letter for each axis of `shape`."""


def write(output: BinaryIO, picture: Picture) -> None:
    dpi = {"resolution": picture.extra("dpi"), "resolutionunit": 2} if picture.extra("dpi") else {}
    blocks, ome = picture.extra("tiff", ([Block("page", options=dpi)] * len(picture.pages), None))
    imagej = all(block.kind == "imagej" for block in blocks)
    large = sum(2 * page.pixels.nbytes for page in picture.pages) > _CLASSIC_TIFF_BYTES
    style: dict[str, Any] = {"bigtiff": large and not imagej, "imagej": imagej, "ome": False}
    remaining = iter(picture.pages)
    # Tags are copied as bytes, so the byte order must stay.
    with tifffile.TiffWriter(output, byteorder=blocks[0].options.get("byteorder"), **style) as file:
        for number, block in enumerate(blocks):
            pages = [next(remaining) for _ in range(block.pages)]
            options = {"metadata": None} | _how_to_show(pages[0], block) | block.options
            options.pop("byteorder", None)
            if ome is not None and number == 0:
                options["description"] = _with_planes_in_order(ome, blocks)
            file.write(_stored(pages, block), **options)
            for mask in block.masks:
                shaped: dict[str, Any] | None = None if options["metadata"] is None else {}
                file.write(mask != 0, photometric="mask", subfiletype=4, metadata=shaped)


def _stored(pages: list[Page], block: Block) -> Pixels:
    stack = np.stack([as_stored(page.with_alpha, block.orientation) for page in pages])
    stack = stack.reshape(-1, block.depth, *stack.shape[1:])
    if block.shape is None:
        return stack[0, 0] if stack.shape[-1] > 1 else stack[0, 0, ..., 0]
    return (np.moveaxis(stack, -1, 1) if block.planar else stack).reshape(block.shape)


def _how_to_show(page: Page, block: Block) -> dict[str, Any]:
    photometric = "miniswhite" if page.inverted else _PHOTOMETRIC[page.colour]
    shown = 3 if block.options.get("photometric") == "rgb" else 1
    extra = ["unspecified"] * (page.pixels.shape[2] - shown) if page.colour == "bands" else []
    if page.alpha is not None:
        extra.append("assocalpha" if page.premultiplied else "unassalpha")
    options: dict[str, Any] = {"photometric": photometric, "iccprofile": page.icc}
    if page.with_alpha.shape[2] > 1:
        options["planarconfig"] = "separate" if block.planar else "contig"
    if page.lookup is not None and page.alpha is None:
        table = np.zeros((3, 256**page.pixels.itemsize), np.uint16)
        table[:, : len(page.lookup)] = page.lookup.T
        options |= {"photometric": "palette", "colormap": table}
    return options | {"extrasamples": extra or None, "volumetric": block.depth > 1}


def _with_planes_in_order(ome: str, blocks: list[Block]) -> bytes:
    """The same OME-XML, but pointing to this file's directories, one after another."""
    root = ElementTree.fromstring(ome)
    prefix = root.tag.removesuffix("OME")
    ElementTree.register_namespace("", prefix.strip("{}"))
    root.attrib.pop("UUID", None)
    stored = [
        each for each in root.iter(f"{prefix}Pixels") if each.find(f"{prefix}TiffData") is not None
    ]
    first = 0
    for pixels, block in zip(stored, blocks, strict=False):
        old = pixels.findall(f"{prefix}TiffData")
        place, count = list(pixels).index(old[0]), math.ceil(block.pages / block.depth)
        for each in old:
            pixels.remove(each)
        planes = {"IFD": str(first), "PlaneCount": str(count)}
        pixels.insert(place, ElementTree.Element(f"{prefix}TiffData", planes))
        first += count + len(block.masks)
    text: bytes = ElementTree.tostring(root, "UTF-8", xml_declaration=True)
    return text
