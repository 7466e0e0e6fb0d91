"""TV denoising of one signal, exactly and in linear time (Johnson 2013).

The least cost of the first k samples, as a function of the next, has a piecewise linear slope. An
inward pass keeps its knots in a two-ended queue, and notes where it passes ±weight. Two such passes
meet in the middle, one for each thread. An outward pass then clamps each sample between its places.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from unrolled._native.runtime import Array, empty, flat, kernel
from unrolled._native.threads import Result, in_parallel, shares
from unrolled._utils.tensors import epsilon
from unrolled.problems import GAP_ROUNDING

_SAMPLES_FOR_A_THREAD = 10_000
_GLIMPSED, _HEAVY = 1000, 100


def solve(signal: Tensor, given: float, answer: Tensor) -> float:
    """Writes the minimiser to `answer`, and returns its relative gap."""
    y, x, middle = flat(signal), answer.numpy(), len(signal) // 2
    centre, weight = float(y[middle]), given
    if given > _HEAVY * np.ptp(y[:: 1 + len(y) // _GLIMPSED]):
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
        knots = empty(4 * counts[side], float).reshape(-1, 2)
        knots = knots[slice(*_inwards(*halves[side], weight, knots))]
        return np.column_stack([-knots[:, 1] / knots[:, 0], knots])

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
    """A knot is the changes a and b of the slope and of the offset. Its place is −b/a.

    No test waits for a division, and unsigned indices spare the check for negative ones.
    """
    first, last = len(limits), len(limits) - 1
    for k in range(len(limits)):
        carried, own = weight if k else 0.0, centre - y[np.uintp(end + step * k)]
        slope, offset = 1.0, own - carried + weight
        while first <= last:
            a, b = knots[np.uintp(first), 0], knots[np.uintp(first), 1]
            if (offset * a - slope * b) * a >= 0:
                break
            slope, offset, first = slope + a, offset + b, first + 1
        far_slope, far_offset = -1.0, weight - own - carried
        while first <= last:
            a, b = knots[np.uintp(last), 0], knots[np.uintp(last), 1]
            if (far_offset * a - far_slope * b) * a >= 0:
                break
            far_slope, far_offset, last = far_slope + a, far_offset + b, last - 1
        first, last = first - 1, last + 1
        knots[np.uintp(first), 0], knots[np.uintp(first), 1] = slope, offset
        knots[np.uintp(last), 0], knots[np.uintp(last), 1] = far_slope, far_offset
        limits[k, 0], limits[k, 1] = -offset / slope, -far_offset / far_slope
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
        at, value = np.uintp(end + step * k), min(max(value, limits[k, 0]), limits[k, 1])
        x[at] = value + centre
        misfit = np.float64(x[at]) - y[at]
        rise = np.float64(x[np.uintp(end + step * (k + 1))]) - x[at]
        before = min(max(z - (value + centre - y[at]), -weight), weight) if k else 0.0
        gap += (misfit + before - z) ** 2 / 2 + weight * abs(rise) - z * rise
        objective += misfit**2 / 2 + weight * abs(rise)
        z = before
    return gap, objective
