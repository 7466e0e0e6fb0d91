"""Matrices in .npy, .npz, .mat and CSV files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from unrolled._utils.files import replacing, require_file
from unrolled.errors import InputError
from unrolled.io import _csv
from unrolled.io.picture import Pixels

SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt")


def read(
    source: str, default: str = "", decimal: str | None = None, header: int | None = None
) -> Pixels:
    """`source` is FILE or FILE:NAME. Of several arrays, the one called `default` is taken."""
    path, name = Path(source), ""
    if not path.exists() and Path(source.rpartition(":")[0]).is_file():
        path, name = Path(source.rpartition(":")[0]), source.rpartition(":")[2]
    require_file(path)
    require_format(path)
    try:
        array = _load(path, name, default, decimal, header)
        array = np.asarray(array.toarray() if scipy.sparse.issparse(array) else array)
        if array.dtype.kind not in "biufc" or array.size == 0:
            raise InputError(f"it holds {array.size} values of type {array.dtype}, not numbers")
        if not np.isfinite(array).all():
            raise InputError("it contains NaN or infinite values")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except NotImplementedError as error:
        raise InputError(f"{path} is a version 7.3 MAT-file; save it with -v7") from error
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(f"{path}: cannot be read ({error})") from error
    keep = array.dtype.kind == "c" or array.dtype == np.float32
    return array if keep else array.astype(np.float64)


def require_format(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the extension must be one of {', '.join(SUFFIXES)}")


def write(path: Path, x: Pixels) -> None:
    require_format(path)
    suffix = path.suffix.lower()
    with replacing(path) as partial, partial.open("wb") as file:
        if suffix == ".npy":
            np.save(file, x)
        elif suffix == ".npz":
            np.savez(file, x=x)
        elif suffix == ".mat":
            scipy.io.savemat(file, {"x": x}, oned_as="column")
        else:
            digits = 9 if x.dtype == np.float32 else 17
            np.savetxt(file, x + 0.0, f"%.{digits}g", "," if suffix == ".csv" else "\t")


def _load(path: Path, name: str, default: str, decimal: str | None, header: int | None) -> Any:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        with path.open("rb") as file:
            variables = scipy.io.loadmat(file)
        arrays = {key: value for key, value in variables.items() if not key.startswith("__")}
        return _pick(arrays, name, default)
    if suffix not in (".npy", ".npz"):
        return _csv.read(path.read_bytes(), decimal, header)
    with path.open("rb") as file:
        if file.read(2) not in (b"\x93N", b"PK"):
            raise InputError("it is not a NumPy file")
        file.seek(0)
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        if {"format", "shape", "data"} <= set(loaded):
            return scipy.sparse.load_npz(path)
        return _pick(loaded, name, default)


def _pick(arrays: Mapping[str, Any], name: str, default: str) -> Any:
    keys = list(arrays)
    if not name:
        likely = keys if len(keys) == 1 else [key for key in keys if key.lower() == default.lower()]
        name = default if default in keys else likely[0] if len(likely) == 1 else ""
    if name not in keys:
        raise InputError(f"it holds {', '.join(keys) or 'nothing'}; pick one as FILE:NAME")
    return arrays[name]
