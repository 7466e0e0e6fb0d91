"""The one reader and writer of images."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from unrolled._utils.files import replacing, require_file
from unrolled.errors import InputError
from unrolled.imaging.io import (
    _arrays,
    _dicom,
    _fits,
    _netpbm,
    _nifti,
    _pillow,
    _png,
    _tiff_reading,
    _tiff_writing,
)
from unrolled.imaging.io.fitting import FORMATS, Format, fit
from unrolled.imaging.io.missing import missing_values
from unrolled.imaging.io.picture import Extra, Picture
from unrolled.io import containers
from unrolled.io.limits import BANDS_IN_A_PIXEL, MAX_PIXELS, with_remedy
from unrolled.io.naming import listed, split_name, suffix_of

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_NAMED = 5


def is_image(path: Path) -> bool:
    """MATLAB and HDF5 files hold all sorts, so they count only where they are named."""
    suffix = suffix_of(path)
    known = suffix in FORMATS or suffix in _other_suffixes() or _is_bare_dicom(path)
    return known and suffix not in containers.SUFFIXES and not path.name.startswith(".")


def is_writable(path: Path, source: Path | None = None) -> bool:
    """A DICOM `source` whose name does not say so may be written under another such name."""
    if (suffix := suffix_of(file_of(path))) in FORMATS:
        return True
    return source is not None and suffix not in _other_suffixes() and _is_bare_dicom(source)


def _is_bare_dicom(path: Path) -> bool:
    """Scanners give names such as IM000001, or a UID. A DICOMDIR only lists those."""
    if suffix_of(path) in FORMATS or path.name.upper() == "DICOMDIR":
        return False
    with suppress(OSError):
        return path.is_file() and _dicom.is_dicom(_start_of(path))
    return False


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(132)


def without_companions(paths: list[Path]) -> list[Path]:
    """Of an OME set of several files only the first, through which the whole set is read."""
    firsts, covered = [], set[Path]()
    for path in paths:
        if path.resolve() not in covered:
            firsts.append(path)
            if suffix_of(path) in (".tif", ".tiff"):
                covered |= _tiff_reading.files_of(path)
    return firsts


def is_shallow(path: Path) -> bool:
    """Whether its format holds only whole numbers."""
    return _format_of(file_of(path)).deepest is not None


def _format_of(path: Path) -> Format:
    return FORMATS.get(suffix_of(path), FORMATS[".dcm"])


def file_of(path: Path) -> Path:
    """FILE, for FILE:NAME."""
    return split_name(path)[0]


def list_images(folder: Path) -> tuple[list[Path], list[Path]]:
    """The images in a folder and its subfolders, in name order, and the stray files."""
    if file_of(folder).is_file():  # one stack
        return [folder], []
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    images = [path for path in files if is_image(path)]
    if not images:
        raise InputError(f"{folder} holds no images")
    return without_companions(images), sorted({*files} - {*images})


def read(source: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """Read by content, whatever the extension. Too large a file is refused from its header."""
    path, name = split_name(source)
    require_file(path)
    try:
        picture = _read(path, name, max_pixels)
        for number, page in enumerate(picture.pages, 1):
            if page.pixels.size == 0 or page.pixels.dtype.kind not in "uif":
                raise InputError(
                    f"page {number} holds {page.pixels.size} values of type {page.pixels.dtype}"
                )
        if not picture.pages:
            raise InputError("it holds no image; the file may be truncated")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # each codec has its own errors for a damaged file
        raise InputError(f"{path}: cannot be read as an image ({error!r})") from error
    return picture


def read_complete(source: Path, max_pixels: int = MAX_PIXELS) -> Picture:
    """For uses that cannot leave missing values out."""
    picture = read(source, max_pixels)
    if any(missing_values(page) is not None for page in picture.pages):
        raise InputError(f"{source}: it contains NaN, infinite or other missing values")
    return picture


def require_format(path: Path, source: Path | None = None) -> None:
    if not is_writable(path, source):
        raise InputError(f"{path}: the extension must be one of {', '.join(FORMATS)}")


def write(target: Path, picture: Picture) -> list[str]:
    """Write whole or not at all. Returns a note on each thing that was not carried over."""
    if "dicom" not in picture.extras:
        require_format(target)
    path, name = split_name(target)
    form = _format_of(path)
    picture, notes = fit(picture, form)
    with replacing(path) as file:
        if form.name == "NPY":
            np.save(file, _arrays.as_array(picture, form.name))
        elif form.name in ("MAT", "HDF5"):
            name = name or picture.extra("name", "image")
            array = _arrays.as_array(picture, form.name)
            containers.write(file, form.name, array, name, picture.extra("attributes", {}))
        elif form.name == "NIFTI":
            _nifti.write(file, picture, is_compressed=suffix_of(path).endswith(".gz"))
        elif form.name in _WRITERS:
            _WRITERS[form.name](file, picture)
        else:
            _pillow.write(file, picture, form.name)
    return [*picture.unread, *notes]


_WRITERS = {
    "TIFF": _tiff_writing.write,
    "PNG": _png.write,
    "PNM": _netpbm.write,
    "DICOM": _dicom.write,
    "FITS": _fits.write,
}


def _read(path: Path, name: str, max_pixels: int) -> Picture:
    if _dicom.is_dicom(start := _start_of(path)):  # its preamble may be a TIFF's header
        return _dicom.read(path, max_pixels)
    if (signature := start[:6]) == _fits.SIGNATURE:
        return _fits.read(path, max_pixels)
    if signature == b"\x93NUMPY":
        return _arrays.as_picture(np.load(path, mmap_mode="r"), "NPY", max_pixels)
    if signature[:4] in _TIFF_SIGNATURES:
        return _tiff_reading.read(path, max_pixels)
    if signature[:2] in _netpbm.SIGNATURES:
        return _netpbm.read(path, max_pixels)
    if signature == b"MATLAB" or signature[:4] == b"\x89HDF":
        return _from_container(path, name, "MAT" if signature == b"MATLAB" else "HDF5", max_pixels)
    if suffix_of(path) in containers.SUFFIXES:
        return _from_container(path, name, containers.SUFFIXES[suffix_of(path)], max_pixels)
    if suffix_of(path) == ".dcm":
        return _dicom.read(path, max_pixels)
    if suffix_of(path).startswith(".nii"):
        return _nifti.read(path, max_pixels)
    return _pillow.read(path, max_pixels)


def _from_container(path: Path, name: str, form: str, max_pixels: int) -> Picture:
    try:
        entry = containers.read(path, name, "image", BANDS_IN_A_PIXEL * max_pixels)
    except InputError as error:
        raise InputError(with_remedy(error, "--max-pixels")) from error
    picture = _arrays.as_picture(entry.array, form, max_pixels)
    found = {"": entry.attributes.get("own", {}), **entry.attributes.get("groups", {})}
    groups = {
        at: {key: x for key, x in each.items() if x is not None} for at, each in found.items()
    }
    lost = [key for at, each in found.items() for key in each.keys() - groups[at].keys()]
    losses, attributes = ("the attributes",) * any(groups.values()), groups.pop("")
    kept = {"own": attributes, "groups": groups, "fill": entry.attributes.get("fill")}
    extras = {
        "name": Extra(entry.name, ("MAT", "HDF5"), ()),
        "attributes": Extra(kept, ("HDF5",), losses),
    }
    nodata = np.ravel(attributes.get("_FillValue", []))
    pages = [
        replace(page, nodata=float(nodata[0])) if len(nodata) else page for page in picture.pages
    ]
    unread = list(picture.unread)
    if left := [*entry.others, *lost]:
        unread.append(f"only {entry.name} was read, and not {listed(left, _MOST_NAMED)}")
    return Picture(pages, picture.extras | extras, tuple(unread))


@cache
def _other_suffixes() -> set[str]:
    return _pillow.suffixes()
