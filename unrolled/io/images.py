"""The one reader and writer of images."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from unrolled._utils.files import replacing, require_file
from unrolled.errors import InputError
from unrolled.io import _arrays, _pillow, _tiff
from unrolled.io.fitting import FORMATS, fit
from unrolled.io.limits import MAX_PIXELS
from unrolled.io.picture import Picture

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_image(path: Path) -> bool:
    return path.suffix.lower() in FORMATS and not path.name.startswith(".")


def list_images(folder: Path) -> tuple[list[Path], list[Path]]:
    """The images in a folder and its subfolders, in name order, and the stray files."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    images = [path for path in files if is_image(path)]
    if not images:
        raise InputError(f"{folder} holds no images ({', '.join(FORMATS)})")
    return images, [path for path in files if not is_image(path)]


def read(path: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read by content, whatever the extension. Too large a file is refused from its header."""
    require_file(path)
    try:
        with path.open("rb") as file:
            signature = file.read(6)
        if signature == b"\x93NUMPY":
            picture = _arrays.read(path, max_pixels)
        elif signature[:4] in _TIFF_SIGNATURES:
            picture = _tiff.read(path, max_pixels)
        else:
            picture = _pillow.read(path, max_pixels)
        _require_numbers(page.pixels for page in picture.pages)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # each codec has its own errors for a damaged file
        raise InputError(f"{path}: cannot be read as an image ({error})") from error
    return picture


def require_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: the extension must be one of {', '.join(FORMATS)}")


def write(path: Path, picture: Picture) -> list[str]:
    """Write whole or not at all. Returns a note on each thing that the format cannot hold."""
    require_format(path)
    form = FORMATS[path.suffix.lower()]
    picture, notes = fit(picture, form)
    with replacing(path) as partial:
        if form.name == "NPY":
            _arrays.write(partial, picture)
        elif form.name == "TIFF":
            _tiff.write(partial, picture)
        else:
            _pillow.write(partial, picture, form.name)
    return notes


def _require_numbers(pages: Iterable[np.ndarray]) -> None:
    count = 0
    for count, pixels in enumerate(pages, 1):
        if pixels.size == 0 or pixels.dtype.kind not in "uif":
            raise InputError(f"page {count} holds {pixels.size} values of type {pixels.dtype}")
        if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
            raise InputError("it contains NaN or infinite values")
    if count == 0:
        raise InputError("it holds no image; the file may be truncated")
