"""Compiling kernels, and the arrays that they work on."""

import ctypes
import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from unrolled._native.memory import buffer
from unrolled._utils.tensors import as_array
from unrolled._utils.warning import announce

Array = NDArray[Any]

_ALIGNMENT = 64
# Python never calls a helper, and its wrappers would take most of the time to compile.
_FOR_KERNELS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_FOR_KERNELS |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, and cache on disk where some folder can be written."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    options["no_cfunc_wrapper"] = True
    try:
        compiled: Callable[..., Any] = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # no folder can be written
        compiled = numba.njit(**options)(function)
    _make_dependable(getattr(compiled, "_cache", None), Path(inspect.getfile(function)).parent)
    return compiled


@functools.cache
def _stamp(folder: Path) -> list[tuple[float, int]]:
    files = sorted([*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")])
    return [(status.st_mtime, status.st_size) for status in map(Path.stat, files)]


def _make_dependable(cache: Any, folder: Path) -> None:
    """Have a damaged cache compile again, and a full disk go without one.

    It goes stale when any file of the kernel's `folder` or of this one changes, as it holds
    code from several.
    It also loads without importing all of Numba's library, which takes half a second and only
    serves code that allocates or calls into it. Numba has no public way to ask for any of this.
    """
    if not hasattr(cache, "load_overload"):
        return
    with suppress(AttributeError, OSError):
        cache._cache_file._source_stamp = _stamp(folder)
    usual_load, usual_save = cache.load_overload, cache.save_overload

    def load(*arguments: Any) -> Any:
        for way in (getattr(cache, "_load_overload", usual_load), usual_load):
            with suppress(Exception):  # unpickling a damaged file can raise anything
                return way(*arguments) or _will_compile()
        with suppress(OSError):
            cache.flush()
        return _will_compile()

    def save(*arguments: Any) -> None:
        with suppress(Exception):
            usual_save(*arguments)

    cache.load_overload, cache.save_overload = load, save


@functools.cache
def _will_compile() -> Any:
    announce(
        "note: compiling kernels for this processor, which takes some seconds and is done once"
    )


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper of kernels."""
    compiled: Callable[..., Any] = numba.njit(forceinline=True, **_FOR_KERNELS)(function)
    return compiled


def slicing(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that returns a slice of an array, which no real call may do in a kernel."""
    compiled: Callable[..., Any] = numba.njit(inline="always")(function)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that is too large to be copied into each of its callers."""
    compiled: Callable[..., Any] = numba.njit(**_FOR_KERNELS)(function)
    return compiled


def empty(size: int, dtype: DTypeLike) -> Array:
    """A flat array on a cache-line boundary. NumPy asks for huge pages, which PyTorch does not."""
    item = np.dtype(dtype).itemsize
    padded = buffer(size * item + _ALIGNMENT).view(dtype)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(padded.data)) % _ALIGNMENT // item
    return padded[skip : skip + size]


def zeros(size: int, dtype: DTypeLike) -> Array:
    array = empty(size, dtype)
    array.fill(0)
    return array


def flat(x: Tensor) -> Array:
    return as_array(x).ravel()
