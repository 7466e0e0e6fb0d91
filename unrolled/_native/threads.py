"""Running kernels, which release the GIL, on as many threads as PyTorch is allowed.

They run on PyTorch's own OpenMP threads where those can be reached: these spin for
milliseconds after each operation, and would starve any other pool. Numba's pools are no
use either, as they abort after a fork or under calls from several Python threads.
"""

import ctypes
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import TypeVar

from unrolled._utils.ambient import is_forked
from unrolled._utils.cores import pytorch_function, thread_count

Job = TypeVar("Job")
Result = TypeVar("Result")

LONGEST_CALL = 2e9  # cycles
_RUNS_FOR_A_THREAD = 4
# A thread that keeps waiting for more than this share of its time, by these seconds, has a rival.
_USUAL_LOSS, _LEAST_LOSS = 0.2, 4e-3
_COURTESY = 1.0  # seconds

_Body = ctypes.CFUNCTYPE(None, ctypes.py_object)


@_Body
def _call(function: Callable[[], None]) -> None:
    function()


if (_openmp := pytorch_function("GOMP_parallel")) is not None:
    _openmp.argtypes = [_Body, ctypes.py_object, ctypes.c_uint, ctypes.c_uint]
    _openmp.restype = None


def in_parallel(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """The results of `work` on each job. A thread takes the next one as it comes free."""
    if len(jobs) == 1 or (threads := thread_count()) == 1:
        return list(map(work, jobs))
    if _openmp is None or is_forked():
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, jobs))

    waiting = iter(list(enumerate(jobs)))
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    started, losses = time.perf_counter(), []

    def drain() -> None:
        ran = time.thread_time()
        try:
            for number, job in waiting:
                if errors:  # such as Ctrl-C, which only the main thread sees
                    break
                results[number] = work(job)
        except BaseException as error:  # ctypes would print it and carry on
            errors.append(error)
        span = time.perf_counter() - started
        losses.append(span * (1 - _USUAL_LOSS) - (time.thread_time() - ran))

    _openmp(_call, drain, threads, 0)  # a smaller team would end the other threads
    if errors:
        raise errors[0]
    _courtesy.note(max(losses))
    return [results[number] for number in range(len(jobs))]


class _Courtesy:
    """Has OpenMP's idle threads sleep, and not spin, while another program wants their cores.

    A thread that spins keeps from its core the very thread that it waits for. GNU OpenMP has no
    call to stop that, but its manual says that it hardly spins once it has more threads than there
    are cores. So this holds a second, idle team, until no thread has lost time for a second.
    """

    def __init__(self) -> None:
        self.lost, self.until, self.held = 0.0, 0.0, threading.Lock()

    def note(self, loss: float) -> None:
        """The seconds that a thread lost beyond the usual, which is negative if it lost less."""
        self.lost = max(0.0, self.lost + min(loss, _LEAST_LOSS / 2))
        if self.lost < _LEAST_LOSS:
            return
        self.lost = _LEAST_LOSS
        self.until = time.monotonic() + _COURTESY
        if self.held.acquire(blocking=False):
            with suppress(RuntimeError):  # no thread can be started
                threading.Thread(target=self._hold, name="unrolled-idle", daemon=True).start()

    def _hold(self) -> None:
        _openmp(_call, int, 2, 0)  # the team lasts as long as this thread
        while (left := self.until - time.monotonic()) > 0:
            time.sleep(left)
        self.held.release()


_courtesy = _Courtesy()


def shares(count: int, most: int | None = None, cycles: float = 0.0) -> list[tuple[int, int]]:
    """Cut range(count) into a few runs for each thread, or into `most` runs if that is fewer.

    Items that may each take these `cycles` are cut finer, as Ctrl-C is seen only between runs.
    """
    least = min(count, int(count * cycles / LONGEST_CALL) + 1)
    if count <= 1 or (most is not None and max(most, least) <= 1):
        return [(0, count)]
    threads = thread_count()
    parts = min(count, _RUNS_FOR_A_THREAD * threads, count if most is None else most)
    parts = max(least, (parts // threads * threads or parts) if threads > 1 else 1)
    return list(pairwise(count * part // parts for part in range(parts + 1)))
