"""The process that `containers` starts. It writes a line of JSON, and then .npy or .npz."""

import io
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from unrolled.errors import InputError
from unrolled.io.limits import require_few_values
from unrolled.io.naming import pick
from unrolled.io.sparse import checked

Loaders = Iterator[tuple[str, Callable[[], tuple[NDArray[Any], dict[str, Any]]]]]
_DEEPEST = 8
_BYTES_FOR_A_VALUE = 64  # a complex double, and a few copies of it
_SPARE_BYTES = 2**32


def main() -> None:
    """For each file it writes the array that `name` picks, or else those of `names` that it has."""
    paths, name, default, most_values, keep_sparse, names = json.load(sys.stdin)
    _limit_memory(_SPARE_BYTES + _BYTES_FOR_A_VALUE * most_values)
    for path in paths:
        try:
            source = _in_hdf5 if h5py.is_hdf5(path) else _in_old_matlab
            loaders = dict(source(Path(path), names or [name.lstrip("/")], most_values))
            first = next(iter(loaders), "") if default is None else default
            chosen = [x for x in names if x in loaders]
            for each in chosen if names else [pick(list(loaders), name.lstrip("/"), first)]:
                array, attributes = loaders[each]()
                data = _encoded(checked(array, most_values, keep_sparse))
                others = [other for other in loaders if other != each]
                about = {"name": each, "others": others, "attributes": attributes}
                print(json.dumps({"path": path, "bytes": len(data), **about}), flush=True)
                sys.stdout.buffer.write(data)
        except Exception as error:  # each parser has its own errors for a damaged file
            reason = str(error) if isinstance(error, InputError) else f"cannot be read ({error})"
            print(json.dumps({"error": f"{path}: {reason}" if names else reason}))
            return


def _encoded(array: Any) -> memoryview:
    data = io.BytesIO()
    if isinstance(array, np.ndarray):
        np.save(data, array, allow_pickle=False)
    else:
        import_module("scipy.sparse").save_npz(data, array, compressed=False)
    return data.getbuffer()


def _limit_memory(size: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # not every system has such a limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (size, size))


def _in_old_matlab(path: Path, wanted: list[str], most: int) -> Loaders:
    import scipy.io
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    def variable(name: str, as_its_class: bool = False) -> Any:
        options = {"variable_names": [name], "appendmat": False, "mat_dtype": as_its_class}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a complex array loses its imaginary part
            return scipy.io.loadmat(path, **options)[name]

    def in_its_class(stored: Any, typed: Any) -> tuple[NDArray[Any], dict[str, Any]]:
        """MATLAB stores small whole numbers in fewer bytes than their class has."""
        return (typed if stored.dtype.kind in "iu" and typed.dtype != bool else stored), {}

    def parts(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
        if isinstance(value, MatlabOpaque | MatlabFunction) or value is None:
            return
        if isinstance(value, np.ndarray) and depth < _DEEPEST and value.dtype.hasobject:
            for number, item in enumerate(value.ravel("F"), 1):
                if value.dtype.names is None:
                    yield from parts(f"{name}{{{number}}}", item, depth + 1)
                for field in value.dtype.names or ():
                    index = f"({number})" if value.size > 1 else ""
                    yield from parts(f"{name}{index}.{field}", item[field], depth + 1)
        elif value.dtype.kind in "biufc":
            yield name, value

    def whole(name: str, shape: tuple[int, ...]) -> tuple[NDArray[Any], dict[str, Any]]:
        require_few_values(math.prod(shape), most)
        stored = variable(name)
        return in_its_class(stored, variable(name, True) if stored.dtype.kind in "iu" else stored)

    for name, shape, kind in _variables(path):
        if kind in ("cell", "struct"):
            stored, typed = (dict(parts(name, variable(name, x), 0)) for x in (False, True))
            yield from ((key, partial(in_its_class, stored[key], typed[key])) for key in stored)
        elif kind not in ("char", "function", "object") and not name.startswith("__"):
            yield name, partial(whole, name, (max(shape),) if kind == "sparse" else shape)


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    import scipy.io

    try:
        return list(scipy.io.whosmat(path, appendmat=False))
    except TypeError:  # at a string, a table or a date, which have no shape; so one at a time
        found = []
        with path.open("rb") as file:
            for _, alone in scipy.io.matlab.varmats_from_mat(file):
                with suppress(TypeError):
                    found += scipy.io.whosmat(alone)
        return found


def _in_hdf5(path: Path, wanted: list[str], most: int) -> Loaders:
    file, links = h5py.File(path, "r"), {}

    def members(name: str, group: Any, is_matlab: bool) -> Iterator[tuple[str, Any]]:
        for key in (key for key in group if key[0] != "#"):
            inner = f"{name}{'.' if is_matlab else '/'}{key}" if name else key
            if isinstance(link := group.get(key, getlink=True), h5py.ExternalLink):
                links[inner] = link  # followed, it would read any file without a word
            elif (node := group.get(key)) is None or node.file != file:
                continue
            elif is_matlab and _is_field_of_several(node):
                for number, reference in enumerate(references := _values(node, most).ravel(), 1):
                    index = f"({number})" if len(references) > 1 else ""
                    yield f"{name}{index}.{key}", file[reference]
            else:
                yield inner, node

    def parts(name: str, node: Any, depth: int) -> Loaders:
        matlab_class = node.attrs.get("MATLAB_class", b"")
        is_numbers = matlab_class != b"char" and "MATLAB_object_decode" not in node.attrs
        if depth > _DEEPEST or not is_numbers or node.attrs.get("MATLAB_empty"):
            return
        if "MATLAB_sparse" in node.attrs:
            yield name, lambda: (_matlab_sparse(node, most), {})
        elif isinstance(node, h5py.Group):
            for inner, member in members(name, node, bool(matlab_class)):
                yield from parts(inner, member, depth + 1)
        elif matlab_class == b"cell":
            for number, reference in enumerate(_values(node, most).ravel(), 1):
                yield from parts(f"{name}{{{number}}}", file[reference], depth + 1)
        elif isinstance(node, h5py.Dataset) and (node.dtype.kind in "biufc" or matlab_class):
            # MATLAB stores its arrays with the axes reversed.
            yield (
                name,
                lambda: (
                    (_values(node, most).T, {})
                    if matlab_class
                    else (_values(node, most), _surroundings(node))
                ),
            )

    found = list(parts("", file, 0))
    for name, link in links.items():
        if not found or any(f"{each}/".startswith(f"{name}/") for each in wanted):
            raise InputError(
                f"{name} is a link to another file, which is not followed; "
                f"give {link.filename}:{link.path.lstrip('/')} itself"
            )
    return iter(found)


def _is_field_of_several(node: Any) -> bool:
    """In a struct array, each field is a list of references with no class."""
    is_references = isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype)
    return bool(is_references) and "MATLAB_class" not in node.attrs


def _values(node: Any, most: int) -> NDArray[Any]:
    if node.external or node.is_virtual:
        raise InputError(f"{node.name} keeps its values in other files")
    require_few_values(max(node.size, math.prod(node.chunks or ())), most)
    array: NDArray[Any] = np.asarray(node[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _matlab_sparse(node: Any, most: int) -> Any:
    import scipy.sparse

    starts = _values(node["jc"], most)
    data, rows = (
        _values(node[key], most) if key in node else np.empty(0) for key in ("data", "ir")
    )
    shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
    return scipy.sparse.csc_matrix((data, rows.astype(np.int64), starts.astype(np.int64)), shape)


def _surroundings(dataset: Any) -> dict[str, Any]:
    """Its attributes, those of the groups that hold it, and its fill value."""
    groups = {
        str(x): _attributes(dataset.file[str(x)]) for x in PurePosixPath(dataset.name).parents
    }
    fill = dataset.fillvalue.item() if dataset.dtype.kind in "iuf" else None
    return {"own": _attributes(dataset), "groups": groups, "fill": fill}


def _attributes(node: Any) -> dict[str, Any]:
    """Those that are numbers or text. None stands for any other."""

    def plain(value: Any) -> Any:
        array = np.asarray(value)
        if array.dtype.kind == "S":
            array = np.char.decode(array, "utf-8", "replace")
        is_text = array.dtype.kind == "U" or all(isinstance(item, str) for item in array.flat)
        if array.dtype.kind in "biuf":
            return {"numbers": array.tolist(), "as_dtype": array.dtype.str}
        return array.tolist() if is_text else None

    return {key: plain(value) for key, value in node.attrs.items()}
