"""How many threads may run at once."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import torch

_for_kernels: ContextVar[int | None] = ContextVar("threads", default=None)


def thread_count() -> int:
    """As many as PyTorch is allowed, within a container's limit, of which PyTorch is unaware."""
    return int(min(_for_kernels.get() or torch.get_num_threads(), cpu_limit()))


@cache
def pytorch_function(name: str) -> Any:
    """A function of the OpenMP or MKL that PyTorch uses, or None if it has no such thing."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None


@contextmanager
def threads_for_kernels_alone() -> Iterator[None]:
    """For many short operations, which on a busy machine would each wait for a second thread.

    It acts on the calling thread only. `torch.set_num_threads` would also hold new ones.
    """
    before, token = torch.get_num_threads(), _for_kernels.set(thread_count())
    set_openmp = pytorch_function("omp_set_num_threads") or int
    set_mkl = pytorch_function("MKL_Set_Num_Threads_Local") or int
    set_openmp(1)
    for_mkl = set_mkl(1)
    try:
        yield
    finally:
        set_openmp(before)
        set_mkl(for_mkl)
        _for_kernels.reset(token)


@cache
def cpu_limit(root: str = "/") -> float:
    """The whole cores' worth of time that Linux's control groups allow this process."""
    limit = math.inf
    with suppress(OSError, ValueError):
        for line in Path(root, "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                mount = Path(root, "sys/fs/cgroup", controllers and "cpu")
                own = Path(group.lstrip("/"))
                limit = min(limit, *(_quota(mount / each) for each in (own, *own.parents)))
    return limit


def _quota(folder: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # "max" stands for no limit, as does −1
            quota, period = map(int, " ".join((folder / x).read_text() for x in names).split())
            if min(quota, period) > 0:
                return math.ceil(quota / period)
    return math.inf
