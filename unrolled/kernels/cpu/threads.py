"""Running kernels, which release the GIL, on as many threads as PyTorch is allowed.

They run on PyTorch's own OpenMP threads where those can be reached: these spin for
milliseconds after each operation, and would starve any other pool. Numba's pools are no
use either, as they abort after a fork or under calls from several Python threads.
"""

import ctypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import torch

from unrolled._utils.ambient import is_forked

Job = TypeVar("Job")
Result = TypeVar("Result")

_Body = ctypes.CFUNCTYPE(None, ctypes.py_object)


@_Body
def _call(function: Callable[[], None]) -> None:
    function()


def _find_openmp() -> Any:
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes, entry.restype = [_Body, ctypes.py_object, ctypes.c_uint, ctypes.c_uint], None
    return entry


_openmp = _find_openmp()


def in_parallel(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """The results of `work` on each job, of which there is about one for each thread."""
    if len(jobs) == 1:
        return [work(jobs[0])]
    if _openmp is None or is_forked():
        with ThreadPoolExecutor(len(jobs) - 1) as pool:
            others = pool.map(work, jobs[1:])
            return [work(jobs[0]), *others]

    waiting = iter(list(enumerate(jobs)))
    results: dict[int, Result] = {}
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            for number, job in waiting:
                results[number] = work(job)
        except BaseException as error:  # ctypes would print it and carry on
            errors.append(error)

    _openmp(_call, drain, len(jobs), 0)
    if errors:
        raise errors[0]
    return [results[number] for number in range(len(jobs))]


def shares(count: int, most: int | None = None) -> list[tuple[int, int]]:
    """Cut range(count) into one run for each thread, or into `most` runs if that is fewer."""
    parts = max(1, min(count, torch.get_num_threads(), count if most is None else most))
    return list(pairwise(count * part // parts for part in range(parts + 1)))
