"""Large buffers that are handed on from one call to the next.

The allocator gives such a buffer back to the system, and to fault its pages in again can take as
long as a short kernel does.
"""

import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LEAST, _MOST_KEPT = 2**17, 2**27  # bytes
_idle: dict[int, NDArray[Any]] = {}  # each change is one step, so threads need no lock


def buffer(size: int) -> NDArray[Any]:
    """Bytes, which return to the store once no array or tensor views them."""
    if not _LEAST <= size <= _MOST_KEPT // 2:
        return np.empty(size, np.uint8)
    fitting = (_idle.pop(key, None) for key, x in reversed(_idle.copy().items()) if len(x) == size)
    memory = next((x for x in fitting if x is not None), None)
    memory = np.empty(size, np.uint8) if memory is None else memory
    lease = np.frombuffer(memory.data, np.uint8)  # NumPy keeps this alive as the base of every view
    weakref.finalize(lease, _keep, memory).atexit = False
    return lease


def _keep(memory: NDArray[Any]) -> None:
    _idle[id(memory)], kept = memory, 0
    for key, each in reversed(_idle.copy().items()):
        if (kept := kept + len(each)) > _MOST_KEPT:
            _idle.pop(key, None)
