"""Each CPU kernel against the limits of one core: python benchmarks/limits.py

The arithmetic limit is a loop of nothing but independent multiply-adds, and the memory limit one
that only reads. They take turns with the kernel. A kernel's time is that within its compiled loops.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType
from typing import NamedTuple
from unittest.mock import patch

import numba
import numpy as np
import torch
from common import SIGMA, machine, noisy, photograph, show

import unrolled
from unrolled._native.simd import LANES, load_four, store
from unrolled.imaging.kernels.cpu import colour_loops, filter_loops, gate_loops, tv_solver_loops
from unrolled.sparse.kernels import gram_loops, working_set_loops

# Vector instructions, counted in the source. A multiply-add is one, and an inverse root five.
TV_STEP, TV_GAP, GATE_POINTWISE = 26, 26, 35 + 9 / 2
TV_FLOPS = 30  # where a multiply-add is two, so that only a matrix product could reach the limit


@numba.njit
def multiply_add(values: np.ndarray, count: int) -> None:
    a, b, c = load_four(values, 0), load_four(values, 4 * LANES), load_four(values, 8 * LANES)
    factor = values[-1]
    for _ in range(count):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
    store(values, 0, a + b + c)


@numba.njit
def read(values: np.ndarray) -> None:
    sums = load_four(values, 0)
    for i in range(0, len(values), 4 * LANES):
        sums += load_four(values, i)
    store(values, 0, sums * 0)


class Kernel(NamedTuple):
    name: str
    module: ModuleType
    loop: str
    call: Callable[[], object]
    work: Callable[..., float]
    """From the loop's arguments: float32 operations, or bytes."""
    limit: str = "arithmetic"


def kernels() -> Iterator[Kernel]:
    def tv(state, band, carry, inner, scales, form, weight, table, measure) -> float:
        return band[0] * len(inner) * (TV_STEP * len(table) + TV_GAP * measure)

    def tv_flops(*arguments) -> float:
        return tv(*arguments) / TV_STEP * TV_FLOPS / 2

    def gate(span, shape, w, *_) -> float:
        each = w.filters.shape[1] * 2 + len(w.bias) * 2 + GATE_POINTWISE
        return (span[1] - span[0]) * gate_loops.BLOCK * len(w.share) * each

    def filters(planes: int, groups, rows, shape, taps, knots, *_) -> float:
        responses = (groups[1] - groups[0]) * (rows[1] - rows[0]) * shape.width * shape.chunks
        return planes * responses * LANES * (2 * len(taps) ** 2 + 3 * len(knots) + 5)

    def gram(values, starts, span, first, _) -> float:
        return (span[1] - span[0]) * (len(starts) ** 2 - first**2)

    for size in (512, 2048):
        call = partial(unrolled.denoise_tv, noisy(photograph(size=size)), 0.07)
        yield Kernel(f"TV, {size}²", tv_solver_loops, "advance", call, tv)
        yield Kernel(f"TV, {size}², in FLOP", tv_solver_loops, "advance", call, tv_flops)
    for kind, name, loops in (
        ("grey", "camera", filter_loops),
        ("colour", "astronaut", colour_loops),
    ):
        call = partial(unrolled.denoise, image := noisy(photograph(name)), SIGMA)
        yield Kernel(f"gate, {kind}", gate_loops, "forward", call, gate)
        call, work = partial(call, model="filters"), partial(filters, len(image))
        yield Kernel(f"filters, {kind}", loops, "forward", call, work)
    random = np.random.default_rng(0)
    A = np.asfortranarray(random.normal(size=(20_000, 200)))
    call = partial(unrolled.lasso_path, A, A[:, :20].sum(1))
    yield Kernel("the lasso's Gram matrix", gram_loops, "add_rows", call, gram)
    A = random.normal(size=(30_000, 1000)).T
    call = partial(unrolled.lasso, A, A[:, 0], 1e9)
    first_pass = iter([A.nbytes, 0] * 100)  # the second call finds nothing to do
    yield Kernel(
        "its pass over A", working_set_loops, "refresh", call, lambda *_: next(first_pass), "memory"
    )


def rate(kernel: Kernel) -> float:
    loop, spent, work = getattr(kernel.module, kernel.loop), [], []

    def timed(*arguments: object) -> object:
        started, result = time.perf_counter(), loop(*arguments)
        spent.append(time.perf_counter() - started)
        work.append(kernel.work(*arguments))
        return result

    with patch.object(kernel.module, kernel.loop, timed):
        kernel.call()
    return sum(work) / sum(spent)


def main() -> None:
    small, large, count = np.zeros(16 * LANES, np.float32), np.ones(2**26, np.float32), 10**7
    peaks = {
        "arithmetic": (partial(multiply_add, small, count), count * 12 * LANES),
        "memory": (partial(read, large), large.nbytes),
    }
    rows = []
    for kernel in kernels():
        (run, work), pairs = peaks[kernel.limit], []
        run(), kernel.call()
        for _ in range(5):
            started, _ = time.perf_counter(), run()
            pairs.append((work / (time.perf_counter() - started), rate(kernel)))
        peak, own = map(statistics.median, zip(*pairs, strict=True))
        unit = "GB/s" if kernel.limit == "memory" else "G operations/s"
        rows.append([kernel.name, kernel.limit, f"{peak / 1e9:.0f} {unit}", f"{own / peak:.0%}"])
    show(["kernel", "bound by", "the limit", "reached"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(machine(), end="\n\n")
    with torch.no_grad():
        main()
