"""Matrices in NumPy, MATLAB, HDF5, BART, CSV and LIBSVM files."""

import math
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from unrolled._utils.files import replacing, require_file
from unrolled.errors import InputError
from unrolled.io import _bart, _csv, _libsvm, containers
from unrolled.io.limits import MAX_VALUES, require_few_values, with_remedy
from unrolled.io.naming import pick, split_name
from unrolled.io.sparse import checked

SUFFIXES = (".npy", ".npz", *containers.SUFFIXES, ".cfl", ".csv", ".tsv", ".txt")
_WIDEST_VALUE = 16  # bytes
_SAVED_NONE = 300  # bytes; it is how NumPy stores a part that is absent


decoded = _csv.decoded


class Options(NamedTuple):
    """What the commands' flags of these names say about how to read a matrix."""

    decimal: str | None = None
    header: int | None = None
    max_values: int = MAX_VALUES
    may_have_gaps: bool = False
    """Whether NaN and infinities are allowed, which is no flag."""


USUAL = Options()


def is_matrix(source: str | Path) -> bool:
    return split_name(source)[0].suffix.lower() in SUFFIXES


def read(source: str | Path, default: str = "", options: Options = USUAL) -> NDArray[Any]:
    """`source` is FILE or FILE:NAME. Of several arrays, the one called `default` is taken."""
    array: NDArray[Any] = read_as_stored(source, default, options, keep_sparse=False)
    return array


def read_as_stored(
    source: str | Path, default: str, options: Options, keep_sparse: bool = True
) -> Any:
    """An array, or SciPy's sparse matrix."""
    path, name = split_name(source)
    require_file(path)
    if path.suffix.lower() not in _libsvm.SUFFIXES:
        require_format(path)
    if options.header is not None and options.header < 0:
        raise InputError("--header must not be negative")
    try:
        array = _load(path, name, default, options, keep_sparse)
        array = checked(array, options.max_values, keep_sparse)
        if array.dtype.kind not in "biufc" or 0 in array.shape:
            count = math.prod(array.shape)
            raise InputError(f"it holds {count} values of type {array.dtype}, not numbers")
        values = array if isinstance(array, np.ndarray) else array.data
        if not (options.may_have_gaps or np.isfinite(values).all()):
            raise InputError("it contains NaN or infinite values")
    except InputError as error:
        raise InputError(f"{path}: {with_remedy(error, '--max-values')}") from error
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(f"{path}: cannot be read ({error})") from error
    native = array.dtype.newbyteorder("=")
    keep = native.kind == "c" or native == np.float32
    return array.astype(native if keep else np.float64, copy=False)


def read_named(paths: list[Path], names: list[str], most_values: int) -> list[dict[str, Any]]:
    """Those of `names` that each .npz, MATLAB or HDF5 file has. Values may be infinite."""
    others = [path for path in paths if path.suffix.lower() != ".npz"]
    entries = containers.read_each(others, names, most_values)
    found = {path: {key: x.array for key, x in own.items()} for path, own in entries.items()}
    return [found[x] if x in found else _named_in_npz(x, names, most_values) for x in paths]


def _named_in_npz(path: Path, names: list[str], most: int) -> dict[str, Any]:
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for name in [x for x in names if f"{x}.npy" in archive.namelist()]:
                with archive.open(f"{name}.npy") as file:
                    if not _require_small(file, most).hasobject:
                        arrays[name] = _npy(file, most)
                    elif archive.getinfo(file.name).file_size > _SAVED_NONE:
                        raise InputError(f"{name} is a pickled object; save it as a dense array")
    except InputError as error:
        raise InputError(f"{path}: {with_remedy(error, '--max-values')}") from error
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(f"{path}: cannot be read ({error})") from error
    return arrays


def cells(source: Path, options: Options) -> list[Path]:
    """FILE:NAME for each cell, if the file is nothing but one MATLAB cell array; else itself."""
    if source.suffix.lower() == ".mat" and source.is_file():
        with suppress(InputError):  # reading it will say what is wrong
            first = containers.read(source, "", None, options.max_values)
            names = [first.name, *first.others]
            if len({name.partition("{")[0] for name in names}) == 1 < len(names):
                return [Path(f"{source}:{name}") for name in names]
    return [source]


def require_format(path: Path) -> None:
    if not is_matrix(path):
        raise InputError(f"{path}: the extension must be one of {', '.join(SUFFIXES)}")


def write(target: Path, x: NDArray[Any]) -> None:
    require_format(target)
    path, name = split_name(target)
    suffix = path.suffix.lower()
    if suffix == ".cfl":
        return _bart.write(path, x)
    with replacing(path) as file:
        if suffix in containers.SUFFIXES:
            containers.write(file, containers.SUFFIXES[suffix], x, name or "x", {})
        elif suffix == ".npy":
            np.save(file, x)
        elif suffix == ".npz":
            np.savez(file, **{name or "x": x})  # type: ignore[arg-type]
        else:
            digits = 9 if x.dtype == np.float32 else 17
            np.savetxt(file, x + 0.0, f"%.{digits}g", "," if suffix == ".csv" else "\t")


def _load(path: Path, name: str, default: str, options: Options, keep_sparse: bool) -> Any:
    suffix, most = path.suffix.lower(), options.max_values
    if suffix in _libsvm.SUFFIXES:
        return _libsvm.read(path, pick(["A", "b"], name, default), most)
    if suffix in containers.SUFFIXES:
        return containers.read(path, name, default, most, keep_sparse).array
    if suffix == ".cfl":
        return _bart.read(path, most)
    if suffix not in (".npy", ".npz"):
        return _csv.read(path, options.decimal, options.header, most)
    with path.open("rb") as file:
        signature = file.read(2)
        if signature == b"\x93N":
            return _npy(file, most)
        if signature != b"PK":
            raise InputError("it is not a NumPy file")
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        if not {"format", "shape", "data"} <= members.keys():
            with archive.open(members[pick(list(members), name, default)]) as file:
                return _npy(file, most)
        for member in members.values():
            with archive.open(member) as file:
                _require_small(file, most)
    import scipy.sparse

    return scipy.sparse.load_npz(path)


def _npy(file: IO[bytes], most: int) -> NDArray[Any]:
    _require_small(file, most)
    file.seek(0)
    array: NDArray[Any] = np.lib.format.read_array(file, allow_pickle=False)
    return array


def _require_small(file: IO[bytes], most: int) -> np.dtype[Any]:
    file.seek(0)
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    require_few_values(math.prod(shape) * -(-dtype.itemsize // _WIDEST_VALUE), most)
    return dtype
