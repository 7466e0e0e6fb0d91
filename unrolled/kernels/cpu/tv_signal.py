"""TV denoising of one signal, exactly and in linear time (Johnson 2013).

The least cost of the first k samples, as a function of the next, has a piecewise linear slope. An
inward pass keeps its knots in a two-ended queue, and notes where it passes ±weight. Two such passes
meet in the middle, one for each thread. An outward pass then clamps each sample between its places.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from unrolled._utils.tensors import epsilon
from unrolled.kernels.cpu.runtime import Array, empty, flat, kernel
from unrolled.kernels.cpu.threads import Result, in_parallel, shares
from unrolled.problems import GAP_ROUNDING

_SAMPLES_FOR_A_THREAD = 10_000
_GLIMPSED = 1000


def solve(signal: Tensor, given: float, answer: Tensor) -> float:
    """Writes the minimiser to `answer`, and returns its relative gap."""
    y, x, middle = flat(signal), answer.numpy(), len(signal) // 2
    centre, weight = float(y[middle]), given
    if given > np.ptp(y[:: 1 + len(y) // _GLIMPSED]):
        # Above this weight x is flat, and a larger one would only cost digits.
        centred = y - np.float64(centre)
        weight = min(given, 2 * np.abs((centred - centred.mean()).cumsum()).max())
    if weight == 0:
        x[:] = y
        return 0.0

    ends, counts = (0, len(y) - 1), (middle, len(y) - 1 - middle)
    halves = [
        (y, ends[i], (1, -1)[i], centre, empty(2 * counts[i], float).reshape(-1, 2)) for i in (0, 1)
    ]
    threads = shares(2, len(y) // _SAMPLES_FOR_A_THREAD)

    def on_both(work: Callable[[int], Result]) -> list[Result]:
        parts = in_parallel(lambda span: list(map(work, range(*span))), threads)
        return [result for part in parts for result in part]

    def inwards(side: int) -> Array:
        knots = empty(6 * counts[side], float).reshape(-1, 3)
        return knots[slice(*_inwards(*halves[side], weight, knots))]

    knots = on_both(inwards)
    value = _root(np.concatenate(knots), -weight * np.count_nonzero(counts))
    slopes = [weight * (len(own) > 0) for own in knots]
    z = [
        float((own[own[:, 0] < value, 1:] * (value, 1)).sum()) - slopes[i]
        for i, own in enumerate(knots)
    ]
    z, x[middle] = [min(max(each, -given), given) for each in z], value + centre
    gap, objective = np.sum(
        on_both(lambda side: _outwards(*halves[side], given, x, value, z[side])), 0
    )
    misfit = float(x[middle]) - centre
    gap, objective = gap + (misfit + sum(z)) ** 2 / 2, objective + misfit**2 / 2
    relative = abs(gap) / objective + GAP_ROUNDING * np.finfo(np.float64).eps if objective else 0.0
    return float(relative * (1 + epsilon(signal)))


def _root(knots: Array, offset: float) -> float:
    """Of x + offset, with each knot's changes added from its place on."""
    knots = knots[knots[:, 0].argsort(kind="stable")]
    lines = np.concatenate([[(1, offset)], knots[:, 1:]]).cumsum(0)
    passed = np.count_nonzero(lines[:-1, 0] * knots[:, 0] + lines[:-1, 1] < 0)
    return float(-lines[passed, 1] / lines[passed, 0])


@kernel
def _inwards(
    y: Array, end: int, step: int, centre: float, limits: Array, weight: float, knots: Array
) -> tuple[int, int]:
    """A knot is its place, and the changes of the slope and of the offset there."""
    first, last = len(limits), len(limits) - 1
    for k in range(len(limits)):
        carried, own = weight if k else 0.0, centre - y[end + step * k]
        slope, offset = 1.0, own - carried
        while first <= last and slope * knots[first, 0] + offset < -weight:
            slope, offset, first = slope + knots[first, 1], offset + knots[first, 2], first + 1
        far_slope, far_offset = 1.0, own + carried
        while first <= last and far_slope * knots[last, 0] + far_offset > weight:
            far_slope, far_offset = far_slope - knots[last, 1], far_offset - knots[last, 2]
            last -= 1
        low, high = (-weight - offset) / slope, (weight - far_offset) / far_slope
        limits[k, 0], limits[k, 1], first, last = low, high, first - 1, last + 1
        knots[first, 0], knots[first, 1], knots[first, 2] = low, slope, offset + weight
        knots[last, 0], knots[last, 1], knots[last, 2] = high, -far_slope, weight - far_offset
    return first, last + 1


@kernel
def _outwards(
    y: Array,
    end: int,
    step: int,
    centre: float,
    limits: Array,
    weight: float,
    x: Array,
    value: float,
    z: float,
) -> tuple[float, float]:
    """z is the running sum of the misfit, which gives the gap of x as it is stored."""
    gap = objective = 0.0
    for k in range(len(limits) - 1, -1, -1):
        at, value = end + step * k, min(max(value, limits[k, 0]), limits[k, 1])
        x[at] = value + centre
        misfit, rise = np.float64(x[at]) - y[at], np.float64(x[at + step]) - x[at]
        before = min(max(z - (value + centre - y[at]), -weight), weight) if k else 0.0
        gap += (misfit + before - z) ** 2 / 2 + weight * abs(rise) - z * rise
        objective += misfit**2 / 2 + weight * abs(rise)
        z = before
    return gap, objective
