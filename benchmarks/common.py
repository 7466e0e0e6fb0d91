"""Data, timing and tables for the benchmarks."""

import argparse
import platform
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled._native.registers import BYTES
from unrolled._utils.resources import PHOTOGRAPHS
from unrolled.imaging.data.photographs import read_clean
from unrolled.training.tables import markdown

SIGMA = 25 / 255


def photograph(name: str = "camera", size: int = 512) -> Tensor:
    """A bundled test image, (C, size, size), repeated if it must be larger."""
    image = read_clean(PHOTOGRAPHS / "test" / f"{name}.png")[0]
    return image.repeat(1, -(-size // 512), -(-size // 512))[:, :size, :size].contiguous()


def noisy(clean: Tensor, sigma: float = SIGMA, seed: int = 0) -> Tensor:
    return clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))


def seconds(run: Callable[[], object], budget: float = 1.0) -> float:
    """The median of as many calls as fit in the budget, after a warm-up.

    A call that takes seconds is its own warm-up: the better of two is taken.
    """
    time.sleep(0.15)  # let the last library's threads stop spinning
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < budget:
        started = time.perf_counter()
        run()
        times.append(time.perf_counter() - started)
    return min(times) if len(times) == 2 else statistics.median(times[1:])


def in_turns(*runs: Callable[[], object], rounds: int = 5, budget: float = 0.05) -> list[float]:
    """The median time of each. They take turns, so that any drift in speed hits all."""
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(rounds):
        for run, own in zip(runs, times, strict=True):
            time.sleep(0.03)  # let the last library's threads stop spinning
            calls: list[float] = []
            while sum(calls) < budget:
                started = time.perf_counter()
                run()
                calls.append(time.perf_counter() - started)
            own.append(statistics.median(calls))
    return list(map(statistics.median, times))


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    name = facts.get("model name", platform.processor())
    if "cpu family" in facts:
        name += f" (family {facts['cpu family']}, model {facts['model']})"
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    return (
        f"{name}, {torch.backends.cpu.get_cpu_capability()}, vectors of {BYTES} bytes, "
        f"{torch.get_num_threads()} threads, {gpu}, PyTorch {torch.__version__}"
    )


def show(header: list[str], rows: list[list[str]]) -> None:
    print(markdown(header, rows), end="\n\n", flush=True)


def psnr(image, clean) -> float:
    """Of the clipped image, with 1 for white."""
    error = np.asarray(image, np.float64).clip(0, 1) - np.asarray(clean)
    return float(-10 * np.log10(np.mean(error**2)))


def run_jobs(description: str, jobs: list[Callable[[Path], None]]) -> None:
    """Run those that the command line names, or all, on its data folder."""
    named = {job.__name__: job for job in jobs}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(named), default=list(named))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine(), end="\n\n")
    with torch.no_grad():
        for name in options.only:
            named[name](options.data)
