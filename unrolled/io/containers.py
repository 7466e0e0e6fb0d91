"""One named array of a MATLAB or HDF5 file.

Their parsers are compiled code that a damaged file can crash or hang, so they run in another
process, `_container_reader`.
"""

import io
import json
import subprocess
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from unrolled.errors import InputError

SUFFIXES = {".mat": "MAT", ".h5": "HDF5", ".hdf5": "HDF5"}
_SECONDS = 30
_BYTES_A_SECOND = 1e6  # far slower than any disk


class Entry(NamedTuple):
    array: NDArray[Any]
    name: str
    others: list[str]
    """The names of the file's other arrays."""
    attributes: dict[str, Any]
    """From HDF5: its "own", those of its "groups" by path, and its "fill" value."""


def read(
    path: Path, name: str, default: str | None, most_values: int, keep_sparse: bool = False
) -> Entry:
    """With no `name` and no `default`, it takes the first array."""
    return next(_entries([path], name, default, most_values, keep_sparse, []))[1]


def read_each(
    paths: list[Path], names: list[str], most_values: int
) -> dict[Path, dict[str, Entry]]:
    """Those of `names` that each file has."""
    found: dict[Path, dict[str, Entry]] = {path: {} for path in paths}
    for path, entry in _entries(paths, "", "", most_values, True, names) if paths else ():
        found[path][entry.name] = entry
    return found


def _entries(paths: list[Path], *request: Any) -> Iterator[tuple[Path, Entry]]:
    package = str(Path(__file__).parents[2])
    program = f"import sys; sys.path[0] = {package!r}; import {__package__}._container_reader as r"
    seconds = _SECONDS + sum(0.1 + path.stat().st_size / _BYTES_A_SECOND for path in paths)
    try:
        done = subprocess.run(
            [sys.executable, "-c", f"{program}; r.main()"],
            input=json.dumps([list(map(str, paths)), *request]).encode(),
            capture_output=True,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired as error:
        raise InputError("it is damaged: reading it did not end") from error
    if done.returncode != 0:
        raise InputError("it is damaged: reading it crashed the parser")
    reply = io.BytesIO(done.stdout)
    while line := reply.readline():
        about = json.loads(line, object_hook=_with_dtype)
        if "error" in about:
            raise InputError(about["error"])
        data = reply.read(about.pop("bytes"))
        load = import_module("scipy.sparse").load_npz if data.startswith(b"PK") else np.load
        yield Path(about.pop("path")), Entry(load(io.BytesIO(data)), **about)


def _with_dtype(node: dict[str, Any]) -> Any:
    return (
        np.array(node["numbers"], node["as_dtype"])
        if node.keys() == {"numbers", "as_dtype"}
        else node
    )


def write(
    output: BinaryIO, form: str, array: NDArray[Any], name: str, attributes: dict[str, Any]
) -> None:
    if form == "MAT":
        import scipy.io

        plain = "".join(c if c.isascii() and c.isalnum() else "_" for c in name).strip("_")
        scipy.io.savemat(output, {plain if plain[:1].isalpha() else "x": array}, oned_as="column")
        return
    import h5py

    with h5py.File(output, "w") as file:
        dataset = file.create_dataset(name, data=array, fillvalue=attributes.get("fill"))
        dataset.attrs.update(attributes.get("own", {}))
        for group, own in attributes.get("groups", {}).items():
            if own and group != dataset.name:
                file.require_group(group).attrs.update(own)
