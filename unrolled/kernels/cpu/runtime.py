"""Compiling kernels, and the arrays that they work on."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

Array = NDArray[Any]

_ALIGNMENT = 64


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads without first importing all of Numba's library, which takes half a second.

    That only serves code that allocates or calls into it, and the kernels do neither.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load_overload(sig, target_context)
        except (AttributeError, OSError):  # a Numba that works otherwise, or a busy file
            return super().load_overload(sig, target_context)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, and cache on disk where some folder can be written."""
    compiled = numba.njit(nogil=True, error_model="numpy", _nrt=False)(function)
    with suppress(RuntimeError):
        compiled._cache = _QuickCache(function)
    return compiled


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
