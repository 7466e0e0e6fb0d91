"""Time and memory as the work grows.

python benchmarks/scaling.py    (Linux only: it reads the peak memory from /proc)
"""

import multiprocessing
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from common import SIGMA, machine, noisy, photograph, seconds, show

import unrolled
from unrolled.problems import TVDenoising

Work = Callable[[], object]


def tv(size: int, batch: int) -> Work:
    images = noisy(photograph(size=size).expand(batch, -1, -1, -1))
    return partial(unrolled.denoise_tv, images, 0.07)


def denoise(size: int, batch: int) -> Work:
    return partial(unrolled.denoise, noisy(photograph(size=size).expand(batch, -1, -1, -1)), SIGMA)


def lasso(count: int) -> Work:
    A = torch.nn.functional.normalize(torch.randn(250, 500), dim=0)
    x = torch.randn(count, 500) * (torch.rand(count, 500) < 0.1)
    return partial(unrolled.lasso, A, x @ A.T, 0.1)


def training(depth: int, checkpoint: bool) -> Work:
    network = unrolled.unroll(unrolled.algorithms.freed_ip_admm(), depth, checkpoint=checkpoint)
    problem = TVDenoising(noisy(photograph(size=64).expand(16, -1, -1, -1)), 0.07)
    return lambda: network(problem).square().sum().backward()


def implicit(tol: float) -> Work:
    image, weight = noisy(photograph(size=256)), torch.tensor(0.07, requires_grad=True)
    problem = TVDenoising(image[None].double(), weight)

    def work() -> str:
        solution = unrolled.solve(
            problem, unrolled.algorithms.relaxed_admm(4.0), tol=tol, gradient="implicit"
        )
        solution.x.square().sum().backward()
        return f"{solution.iterations.item()} iterations"

    return work


def resident(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def peak_megabytes(make: Callable[[], Work]) -> tuple[float, object]:
    work = make()
    work()
    Path("/proc/self/clear_refs").write_text("5")
    before, result = resident("VmRSS"), work()
    return resident("VmHWM") - before, result if isinstance(result, str) else ""


def growth() -> None:
    cases = {
        "denoise_tv, 512²": partial(tv, 512, 1),
        "denoise_tv, 10× the pixels": partial(tv, 1620, 1),
        "denoise_tv, 10× the batch": partial(tv, 512, 10),
        "denoise, 400²": partial(denoise, 400, 1),
        "denoise, 10× the pixels": partial(denoise, 1265, 1),
        "denoise, 10× the batch": partial(denoise, 400, 10),
        "lasso, 1,000 right-hand sides": partial(lasso, 1000),
        "lasso, 10× the batch": partial(lasso, 10_000),
        "training, 10 layers": partial(training, 10, False),
        "training, 10 layers, checkpointed": partial(training, 10, True),
        "training, 100 layers, checkpointed": partial(training, 100, True),
        "implicit gradient, tol 1e-2": partial(implicit, 1e-2),
        "implicit gradient, tol 1e-4": partial(implicit, 1e-4),
    }
    # Memory is measured in a process whose allocator hands every freed array straight back.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peaks = pool.map(peak_megabytes, cases.values())
    rows = [
        [f"{name} {remark and f'({remark})'}", f"{1000 * seconds(make(), 0.5):.0f}", f"{peak:.0f}"]
        for (name, make), (peak, remark) in zip(cases.items(), peaks, strict=True)
    ]
    show(["job", "time, ms", "peak extra memory, MB"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    growth()
