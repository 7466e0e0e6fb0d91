"""How many threads may run at once."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch


def thread_count() -> int:
    """As many as PyTorch is allowed, within a container's limit, of which PyTorch is unaware."""
    return int(min(torch.get_num_threads(), cpu_limit()))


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
