"""`TVRun.solve` as one compiled loop, for images that each fit in one thread's cache.

There Python's time would exceed that of the iterations. A thread solves one sample after another
in the same memory.
"""

import math

import numpy as np
import torch

from unrolled._native.runtime import Array, empty, flat, inline, kernel
from unrolled._native.threads import LONGEST_CALL, in_parallel, shares
from unrolled._utils.cores import thread_count
from unrolled.core import Outcome, require_finite_measure
from unrolled.imaging.kernels.cpu import tv_solver_loops as loops
from unrolled.imaging.kernels.cpu.tv_solver import layout_of
from unrolled.imaging.kernels.tv_run import TV_CHECKS
from unrolled.imaging.kernels.tv_timetable import Tables
from unrolled.imaging.steps.tv_sweeps import TVData
from unrolled.problems import GAP_ROUNDING, Estimate

_MOST_VALUES_ALONE = 80_000  # beyond this, bands on several threads are faster
_VALUES_FOR_A_THREAD = 8192
_FIRST_CHECK, _CHECK_GRID = TV_CHECKS


def suits(data: TVData, most: int) -> bool:
    batch = data.image.shape[0]
    if most * data.image.numel() > 3 * LONGEST_CALL * batch:
        return False
    return data.image.numel() <= _MOST_VALUES_ALONE * batch or batch >= 4 * thread_count()


def solve(data: TVData, tables: Tables, squared_norm: float, tol: float, most: int) -> Outcome:
    layout, weights = layout_of(data), flat(data.weight)
    images, dtype = flat(data.image).reshape(-1, *layout.shape), weights.dtype
    x = np.empty_like(images)
    gaps = np.empty_like(weights)
    counts = np.empty(len(weights), np.int64)
    size, rounding = layout.shape[1] * layout.stride, GAP_ROUNDING * float(np.finfo(dtype).eps)
    settings = squared_norm, float(tol), rounding, most, layout.fields

    def work(run: tuple[int, int]) -> None:
        memory, rows = empty(size + layout.carried, dtype), np.empty((layout.per_pass, 3), dtype)
        room = memory[:size], memory[size:], rows
        _solve(run, images, weights, x, gaps, counts, *room, *layout.constants, *tables, settings)

    in_parallel(work, shares(len(x), x.size // _VALUES_FOR_A_THREAD, most * x[0].size))
    require_finite_measure(gaps, max(counts.tolist()))
    answer = torch.from_numpy(x.reshape(data.image.shape))
    return Outcome(Estimate(answer), torch.from_numpy(gaps), torch.from_numpy(counts))


@inline
def _fill(rows: Array, done: int, place: float, prefix: Array, tail: Array, norm: float) -> None:
    """As `Timetable` does."""
    lower = min(int(place), len(prefix) - 2)
    share, depth = place - lower, prefix.shape[1]
    for t in range(len(rows)):
        k, penalty = done + t, 1.0
        for j in range(3):
            if k < depth:
                value = (1 - share) * prefix[lower, k, j] + share * prefix[lower + 1, k, j]
            else:
                value = tail[k - depth, j]
            penalty = value if j == 0 else penalty
            rows[t, j] = value / (penalty * norm) if j == 1 else value


@kernel
def _solve(
    run: tuple[int, int],
    images: Array,
    weights: Array,
    x: Array,
    gaps: Array,
    counts: Array,
    state: Array,
    carry: Array,
    rows: Array,
    inner: Array,
    scales: Array,
    form: loops.Form,
    knots: Array,
    prefix: Array,
    tail: Array,
    settings: tuple[float, float, float, int, int],
) -> None:
    squared_norm, tol, rounding, most, fields = settings
    band = images.shape[2], 0, images.shape[2], 0
    groups = images[0].size // (len(form[0]) if len(form[3]) else 1)
    for n in range(run[0], run[1]):
        loops.put(state, band, loops.FRESH, images[n], fields)
        weight, done, due, place = weights[n], 0, 0, 0.0
        while True:
            own = rows[: min(len(rows), due - done)]
            _fill(own, done, place, prefix, tail, squared_norm)
            done += len(own)
            gap, fit, variation = loops.advance(
                state, band, carry, inner, scales, form, weight, own, done == due
            )
            if done == 0:
                level = max(weight * groups / variation, 1e-30) if variation > 0 else 1e-30
                place = (math.log(level) - knots[0]) / (knots[1] - knots[0])
                place, due = min(max(place, 0.0), len(knots) - 1.0), min(_FIRST_CHECK, most)
            elif done == due:
                objective = fit + weight * variation
                gap = 0.0 if gap < 0 else gap
                gaps[n], counts[n] = gap / objective + rounding if objective > 0 else gap, done
                if done == most or not gaps[n] > tol:
                    break
                factor = min(max((gaps[n] / tol) ** 0.25, 1.06), 2.0)
                due = min(math.ceil(done / _CHECK_GRID * factor) * _CHECK_GRID, most)
        loops.get(state, band, loops.X, x[n], fields)
