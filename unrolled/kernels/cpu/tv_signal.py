"""TV denoising of one signal, exactly and in linear time (Johnson 2013).

The least cost of the first k samples, as a function of the last of them, has a piecewise linear
derivative. A forward pass keeps its knots in a two-ended queue, and notes where it passes ±weight.
A backward pass then clamps each sample between those two places.
"""

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.tensors import epsilon
from unrolled.kernels.cpu.runtime import Array, empty, flat, kernel
from unrolled.problems import GAP_ROUNDING


def solve(signal: Tensor, weight: float) -> tuple[Tensor, Tensor]:
    """The minimiser, in the dtype of `signal`, and its relative gap."""
    y, count = flat(signal), len(signal)
    x, knots, limits = np.empty_like(y), empty(6 * count, np.float64), empty(2 * count, np.float64)
    gap = _solve(y, weight, x, knots.reshape(-1, 3), limits.reshape(-1, 2))
    rounding = GAP_ROUNDING * np.finfo(np.float64).eps * (gap != 0)
    return torch.from_numpy(x), signal.new_tensor((gap + rounding) * (1 + epsilon(signal)))


@kernel
def _solve(y: Array, given: float, x: Array, knots: Array, limits: Array) -> float:
    """A knot is its place, and the changes of the slope and of the offset there."""
    count, mean, running, flattening = len(y), 0.0, 0.0, 0.0
    for k in range(count):
        mean += y[k] - np.float64(y[0])
    mean = y[0] + mean / count
    for k in range(count):
        running += y[k] - mean
        flattening = max(flattening, abs(running))
    # Above this weight x is flat, and a larger one would only cost digits.
    weight = min(given, 2 * flattening)
    if weight == 0:
        for k in range(count):
            x[k] = y[k]
        return 0.0

    first, last = count, count - 1
    for k in range(count):
        carried, level = weight if k else 0.0, -weight if k < count - 1 else 0.0
        slope, offset = 1.0, mean - y[k] - carried
        while first <= last and slope * knots[first, 0] + offset < level:
            slope, offset, first = slope + knots[first, 1], offset + knots[first, 2], first + 1
        far_slope, far_offset = 1.0, mean - y[k] + carried
        while first <= last and far_slope * knots[last, 0] + far_offset > weight:
            far_slope, far_offset = far_slope - knots[last, 1], far_offset - knots[last, 2]
            last -= 1
        low, high = (level - offset) / slope, (weight - far_offset) / far_slope
        limits[k, 0], limits[k, 1], first, last = low, high, first - 1, last + 1
        knots[first, 0], knots[first, 1], knots[first, 2] = low, slope, offset + weight
        knots[last, 0], knots[last, 1], knots[last, 2] = high, -far_slope, weight - far_offset

    # The multiplier z is the running sum of the misfit, which gives the gap of x as it is stored.
    value, z, gap, objective = limits[count - 1, 0], 0.0, 0.0, 0.0
    for k in range(count - 1, -1, -1):
        value = value if k == count - 1 else min(max(value, limits[k, 0]), limits[k, 1])
        x[k] = value + mean
        misfit = np.float64(x[k]) - y[k]
        before = min(max(z - (value + mean - y[k]), -given), given) if k else 0.0
        rise = np.float64(x[k + 1]) - x[k] if k < count - 1 else 0.0
        gap += (misfit + before - z) ** 2 / 2 + given * abs(rise) - z * rise
        objective += misfit**2 / 2 + given * abs(rise)
        z = before
    return float(abs(gap) / objective) if objective else 0.0
