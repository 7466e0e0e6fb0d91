"""Compiling kernels, and the arrays that they work on."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

Array = NDArray[Any]

_ALIGNMENT = 64


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, and cache on disk where some folder can be written."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        compiled: Callable[..., Any] = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written
        compiled = numba.njit(**options)(function)
    _load_quickly(getattr(compiled, "_cache", None))
    return compiled


def _load_quickly(cache: Any) -> None:
    """Have a cache load without importing all of Numba's library, which takes half a second.

    That only serves code that allocates or calls into it, and the kernels do neither. Numba has
    no public way to ask for this, so wherever it fails, the usual way is taken.
    """
    if not hasattr(cache, "_load_overload"):
        return
    usual = cache.load_overload

    def load(*arguments: Any) -> Any:
        try:
            return cache._load_overload(*arguments)
        except (AttributeError, TypeError, OSError):
            return usual(*arguments)

    cache.load_overload = load


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper of kernels."""
    compiled: Callable[..., Any] = numba.njit(forceinline=True, error_model="numpy", _nrt=False)(
        function
    )
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that is too large to be copied into each of its callers."""
    compiled: Callable[..., Any] = numba.njit(error_model="numpy", _nrt=False)(function)
    return compiled


def empty(size: int, dtype: DTypeLike) -> Array:
    """A flat array on a cache-line boundary. NumPy asks for huge pages, which PyTorch does not."""
    item = np.dtype(dtype).itemsize
    padded = np.empty(size + _ALIGNMENT // item, dtype)
    skip = -padded.__array_interface__["data"][0] % _ALIGNMENT // item
    return padded[skip : skip + size]


def zeros(size: int, dtype: DTypeLike) -> Array:
    array = empty(size, dtype)
    array.fill(0)
    return array


def flat(x: Tensor) -> Array:
    return np.ascontiguousarray(x.detach().resolve_neg().numpy()).reshape(-1)
