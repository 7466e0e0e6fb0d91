"""Reading TIFF: any depth, any number of pages, and the series of ImageJ and OME."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from unrolled.errors import InputError
from unrolled.imaging.io._orientation import as_shown
from unrolled.imaging.io._tiff_writing import Block
from unrolled.imaging.io.picture import Extra, Page, Picture, Pixels, is_display_table, resolution
from unrolled.io.limits import MAX_PAGES, require_within

GEO_TAGS = {33550, 33922, 34264, 34735, 34736, 34737, 50844}
_NODATA_TAG = 42113
# Names, dates, credits, the orientation, the tone curve, the colour space, and GDAL's two.
_CARRIED_TAGS = {269, 271, 272, 274, 285, 286, 287, 297, 301, 306, 315, 316, 318, 319, 700, 33432}
_CARRIED_TAGS |= {42112, _NODATA_TAG} | GEO_TAGS
# These say how the values are stored, or are written from the block's own fields.
_STRUCTURAL_TAGS = {254, 255, 256, 257, 258, 259, 262, 266, 270, 273, 277, 278, 279, 280, 281, 282}
_STRUCTURAL_TAGS |= {283, 284, 292, 293, 296, 305, 317, 320, 322, 323, 324, 325, 330, 332, 338, 339}
_STRUCTURAL_TAGS |= {340, 341, 347, 529, 530, 531, 532, 32997, 32998, 34675, 50838, 50839}
_IMAGEJ_COUNTS = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_PLAIN_SERIES = ("generic", "uniform", "geotiff")
_INCHES = {2: 1.0, 3: 2.54}


def read(path: Path, max_pixels: int) -> Picture:
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        sources, notes = _pictures(file)
        _require_within(sources, max_pixels)
        pages: list[Page] = []
        blocks: list[Block] = []
        for source in sources:
            first = source.keyframe
            stored = source.asarray().reshape(-1, *first.shaped)
            if first.is_mask and blocks:
                blocks[-1].masks.append(stored.reshape(source.shape))
                masked = as_shown(
                    stored.reshape(-1, *first.shaped[2:4])[0] == 0, blocks[-1].orientation
                )
                pages[-blocks[-1].pages :] = [
                    replace(page, masked=masked) if masked.shape == page.pixels.shape[:2] else page
                    for page in pages[-blocks[-1].pages :]
                ]
                continue
            own = list(_planes(stored, first, file.is_imagej or file.is_ome, notes))
            blocks.append(replace(_block(source, file, own, notes), axes=source.axes))
            pages += own
        ome = file.ome_metadata if _is_whole_ome(file, blocks) else None
        extras = {"tiff": Extra((blocks, ome), ("TIFF",), tuple(_features(file, blocks)))}
        if (dpi := _dpi(sources[0].keyframe)) is not None:
            extras["dpi"] = resolution(dpi)
        if any(getattr(source, "is_multifile", False) for source in sources):
            notes.append("it holds every plane of an OME set of several files")
    return Picture(pages, extras, tuple(dict.fromkeys(notes)))


def files_of(path: Path) -> set[Path]:
    """The files whose planes are read with this one's, as its OME metadata say."""
    # Whatever is wrong with a file is said when it is read.
    with suppress(Exception), _refusing_damage(), tifffile.TiffFile(path) as file:
        if file.is_ome and "FileName=" in (file.ome_metadata or ""):
            pages = [page for series in file.series for page in series.pages if page is not None]
            return {Path(page.parent.filehandle.path).resolve() for page in pages}
    return set()


def _pictures(file: tifffile.TiffFile) -> tuple[list[Any], list[str]]:
    """The series or the pages to read, in the file's order, and notes on the rest."""
    count = len(file.pages)
    require_within(0, 0, pages=count)
    if count == 0:
        raise InputError("it holds no image; the file may be truncated")
    # Where no metadata make a series, tifffile groups pages by shape and loses their order.
    found: list[Any] = [each for each in file.series if each.kind not in _PLAIN_SERIES]
    found = [level for series in found for level in series.levels]
    if any(page is None for series in found if series.kind == "ome" for page in series.pages):
        raise InputError("some planes that its OME metadata list are missing")
    if file.is_imagej and not found and (file.imagej_metadata or {}).get("images", 1) > count:
        raise InputError("it is truncated: it has fewer images than its ImageJ metadata list")
    seen = {series.keyframe.offset for series in found}
    covered = sum(
        1 if series.is_truncated else series.size // max(1, series.keyframe.size)
        for series in found
        if not series.keyframe.is_subifd
    )
    for page in file.pages[min(covered, count) : MAX_PAGES]:
        for each in (page, *(page.aspage().pages or ())):
            if each.offset not in seen:
                found.append(each.aspage())
    full = [each for each in found if not each.keyframe.is_reduced]
    if not full or len(full) == len(found):
        return found, []
    return full, [f"{len(found) - len(full)} preview(s) or pyramid level(s) were left out"]


def _require_within(sources: list[Any], max_pixels: int) -> None:
    firsts = [source.keyframe for source in sources]
    if any(first.size == 0 or first.dtype is None for first in firsts):
        raise InputError("one of its pages is empty, or of an unknown type")
    values = [math.prod(source.shape) for source in sources]
    pixels = sum(size // first.samplesperpixel for size, first in zip(values, firsts, strict=True))
    pages = sum(
        size // first.size * first.imagedepth for size, first in zip(values, firsts, strict=True)
    )
    require_within(pixels, max_pixels, -(-sum(values) // pixels), pages)
    for first in firsts:
        if first.is_tiled:  # each is decoded whole, however small the image
            require_within(math.prod(first.tile), max(max_pixels, 2**22), first.samplesperpixel)


def _planes(stored: Pixels, first: Any, is_scientific: bool, notes: list[str]) -> Iterator[Page]:
    # (pages, separate samples, depth, H, W, contiguous samples) to (planes, H, W, samples)
    stack = np.moveaxis(stored, 1, -1).reshape(-1, *first.shaped[2:4], first.samplesperpixel)
    alphas = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
    has_alpha = bool(first.extrasamples) and first.extrasamples[-1] in alphas
    bits, nodata = first.bitspersample, first.tags.valueof(_NODATA_TAG)
    if first.photometric != PHOTOMETRIC.PALETTE and isinstance(bits, int) and bits < 8:
        notes.append(f"its {bits}-bit values were stretched to 8 bits")
        stack = stack.astype(np.uint8) * np.uint8(255 // (2**bits - 1))
    for array in stack:
        array = as_shown(array, _orientation(first))
        page = _coloured(array[..., :-1] if has_alpha else array, first, is_scientific, notes)
        yield replace(
            page,
            alpha=array[..., -1] if has_alpha else None,
            premultiplied=has_alpha and first.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA,
            icc=first.iccprofile,
            nodata=None if nodata is None else float(str(nodata).replace(",", ".")),
        )


def _coloured(array: Pixels, first: Any, is_scientific: bool, notes: list[str]) -> Page:
    kind, channels = first.photometric, array.shape[2]
    if kind == PHOTOMETRIC.PALETTE:
        table = first.colormap.T
        table = table if table.max() > 255 else table * np.uint16(257)
        whole = first.bitspersample in (8, 16) and len(table) == 2**first.bitspersample
        if whole and (is_scientific or first.bitspersample == 16 or is_display_table(table)):
            return Page(array, "grey", lookup=table)
        notes.append("its palette's colours became RGB")
        return Page((table >> 8).astype(np.uint8)[array[..., 0].astype(np.intp)], "rgb")
    if kind in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MASK):
        colour = "grey" if channels == 1 else "bands"
        return Page(array, colour, inverted=kind == PHOTOMETRIC.MINISWHITE)
    decoded_to_rgb = kind == PHOTOMETRIC.YCBCR and first.compression == COMPRESSION.JPEG
    if kind == PHOTOMETRIC.RGB or decoded_to_rgb:
        return Page(array, "rgb" if channels == 3 else "bands")
    if kind == PHOTOMETRIC.SEPARATED and channels == 4:
        return Page(array, "cmyk")
    raise InputError(f"TIFF colour space {PHOTOMETRIC(kind).name} is not supported")


def _block(source: Any, file: tifffile.TiffFile, pages: list[Page], notes: list[str]) -> Block:
    first, kind = source.keyframe, getattr(source, "kind", "page")
    tags = list(first.tags.values())
    if others := [tag.name for tag in tags if tag.code not in _CARRIED_TAGS | _STRUCTURAL_TAGS]:
        notes.append(f"its tags {', '.join(others)} were left out")
    options: dict[str, Any] = {
        "extratags": [tag.astuple() for tag in tags if tag.code in _CARRIED_TAGS],
        "byteorder": file.byteorder,
    }
    if 282 in first.tags and 283 in first.tags:
        ratios = first.tags.valueof(282), first.tags.valueof(283)
        if all(isinstance(ratio, tuple) and len(ratio) == 2 and ratio[1] for ratio in ratios):
            options |= {"resolution": ratios, "resolutionunit": first.resolutionunit}
    if first.photometric == PHOTOMETRIC.RGB:
        options["photometric"] = "rgb"
    widened = pages[0].with_alpha.shape[2] != first.samplesperpixel
    axes, shape = source.axes + "S" * widened, (*source.shape, *(3,) * widened)
    if kind == "imagej":
        own = file.imagej_metadata or {}
        metadata = {key: _escaped(key, x) for key, x in own.items() if key not in _IMAGEJ_COUNTS}
        options["metadata"] = metadata | {"axes": axes.replace("I", "Z").replace("Q", "Z")}
    elif kind == "shaped":
        own = tifffile.tifffile.shaped_description_metadata(first.shaped_description)
        metadata = {key: value for key, value in own.items() if key not in ("shape", "truncated")}
        options["metadata"] = metadata | ({"axes": axes} if "axes" in own else {})
    elif kind == "page":
        options["description"] = first.description.encode() or None
    elif kind != "ome":
        notes.append(f"of its {kind} metadata, only the axes were read")
        options["metadata"] = {"axes": axes}
    planar = first.shaped[0] > 1
    return Block(kind, len(pages), shape, planar, first.imagedepth, _orientation(first), options)


def _is_whole_ome(file: tifffile.TiffFile, blocks: list[Block]) -> bool:
    return bool(file.is_ome and all(block.kind == "ome" for block in blocks))


def _features(file: tifffile.TiffFile, blocks: list[Block]) -> Iterator[str]:
    """What only TIFF can hold of this file."""
    codes = {tag[0] for block in blocks for tag in block.options["extratags"]} - {274}
    if file.is_imagej or file.is_ome:
        yield "the axes, pixel size and channel names"
    elif any(block.options.get("metadata") or block.options.get("description") for block in blocks):
        yield "the description"
    if codes & GEO_TAGS:
        yield "the georeferencing"
    if codes - GEO_TAGS - {_NODATA_TAG}:
        yield "the TIFF tags"
    if any(block.masks for block in blocks):
        yield "the mask"


def _orientation(first: Any) -> int:
    return int(first.tags.valueof("Orientation", 1))


def _dpi(first: Any) -> tuple[float, float] | None:
    if 282 not in first.tags or first.resolutionunit not in _INCHES:
        return None
    across, down = (_INCHES[first.resolutionunit] * value for value in first.resolution)
    return (across, down) if 0 < min(across, down) <= max(across, down) < 65536 else None


def _escaped(key: str, value: Any) -> Any:
    """ImageJ's description is ASCII, with escapes. Its "Info" is kept elsewhere, as Unicode."""
    if not isinstance(value, str) or key == "Info":
        return value
    return "".join(x if x.isascii() else f"\\u{ord(x):04X}" for x in value)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and returns those before the break."""
    damage = []

    def refuse(record: logging.LogRecord) -> bool:
        text = re.sub(r"'[^']*'", "", record.getMessage().lower())  # less the file's name
        is_error = record.levelno >= logging.ERROR and "page" in text and "bytecounts" not in text
        if is_error or re.search(r"are zeroed|series (is )?missing|missing data offset", text):
            damage.append(text)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
        if damage:
            raise InputError("it is damaged or truncated: not all of its pages can be read")
