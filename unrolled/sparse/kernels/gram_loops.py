"""Coordinate descent and Newton's method on the Gram matrix of a working set, in float64.

A matrix's rows are `padded`, with zeros, so that the loops take them four vectors at a time.
"""

import math

from unrolled._native.runtime import Array, helper, inline, kernel
from unrolled._native.simd import load, load_four, splat, store, total
from unrolled.sparse.kernels.working_set_loops import (
    DOUBLES,
    HISTORY,
    OVERSHOOT,
    dot,
    extrapolate,
    gap_of,
    penalty_of,
    shrunk,
    whole_histories,
)

STRIDE = 4 * DOUBLES
_RIDGE = 1e-11
_ROWS, _GROUP = 512, 48  # so that three columns stay in the first cache, and a group in the second


def padded(count: int) -> int:
    """An odd number of cache lines, so that rows do not compete for one set of the cache."""
    return -(-count // STRIDE) * STRIDE + 8


@inline
def _add_products(
    values: Array, left: Array, right: Array, top: int, rows: int, out: Array
) -> None:
    """out[i, j] += the product of these rows of two columns, for up to 3 × 3 pairs."""
    a0, a1, a2 = left[0], left[min(1, len(left) - 1)], left[min(2, len(left) - 1)]
    b0, b1, b2 = right[0], right[min(1, len(right) - 1)], right[min(2, len(right) - 1)]
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = splat(values, 0)
    whole = top + rows - rows % DOUBLES
    for i in range(top, whole, DOUBLES):
        u, v, w = load(values, b0 + i), load(values, b1 + i), load(values, b2 + i)
        a = load(values, a0 + i)
        s00, s01, s02 = s00 + a * u, s01 + a * v, s02 + a * w
        a = load(values, a1 + i)
        s10, s11, s12 = s10 + a * u, s11 + a * v, s12 + a * w
        a = load(values, a2 + i)
        s20, s21, s22 = s20 + a * u, s21 + a * v, s22 + a * w
    sums = (
        (total(s00), total(s01), total(s02)),
        (total(s10), total(s11), total(s12)),
        (total(s20), total(s21), total(s22)),
    )
    for p in range(3):
        for q in range(3):
            if p < len(left) and q < len(right):
                rest = sums[p][q]
                for i in range(whole, top + rows):
                    rest += values[left[p] + i] * values[right[q] + i]
                out[p, q] += rest


@kernel
def add_rows(values: Array, starts: Array, span: tuple[int, int], first: int, out: Array) -> None:
    """Add what the rows of A in `span` give to the lower triangle, from column `first` on."""
    for top in range(span[0], span[1], _ROWS):
        rows = min(_ROWS, span[1] - top)
        for group in range(first, len(starts), _GROUP):
            last = min(group + _GROUP, len(starts))
            for j in range(0, last, 3):
                for i in range(group + max(0, j - group) // 3 * 3, last, 3):
                    _add_products(values, starts[i:], starts[j:], top, rows, out[i - first :, j:])


@kernel
def extend(gram: Array, first: int, rows: Array) -> None:
    """With what `add_rows` gave."""
    for i in range(first, first + len(rows)):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = rows[i - first, j]


@inline
def _subtract(row: Array, factor: float, vector: Array, first: int, count: int) -> None:
    for i in range(first - first % STRIDE, count, STRIDE):
        store(vector, i, load_four(vector, i) - load_four(row, i) * factor)


@helper
def pulls_at(gram: Array, anchor: Array, x: Array, pull: Array) -> float:
    """Sets `pull`, and returns ‖b − Ax‖² less that at the anchor, whose rows are its x and pull."""
    for k in range(len(x)):
        pull[k] = anchor[1, k]
    for k in range(len(x)):
        if x[k] != anchor[0, k]:
            _subtract(gram[k], x[k] - anchor[0, k], pull, 0, len(x))
    return _change(anchor, x, pull)


@inline
def _change(anchor: Array, x: Array, pull: Array) -> float:
    change = 0.0
    for k in range(len(x)):
        change -= (x[k] - anchor[0, k]) * (anchor[1, k] + pull[k])
    return change


@kernel
def sweeps_before_newton(count: int, share: float) -> int:
    """As many as take this share of its time."""
    return int(whole_histories(share * (1e5 + count**3 / 16) / (1 + count**2 / 3 + 40 * count)))


@kernel
def sweep(
    gram: Array,
    anchor: Array,
    energy: float,
    x: Array,
    limits: Array,
    pulls: Array,
    scratch: Array,
    system: Array,
    positive: bool,
    tol: float,
    most: int,
) -> tuple[int, float]:
    """Improve `x` until its gap is `tol`. Returns the sweeps and the gap, and leaves `pulls[0]`.

    It works from an anchor with this ‖b − Ax‖², as the rounding grows with the distance from there.
    """
    pull, trial, steps, history = pulls[0], pulls[1], scratch[0], scratch[1:]
    for k in range(len(x)):
        steps[k] = 1 / gram[k, k] if gram[k, k] > 0 else 0.0
        x[k] *= steps[k] > 0
    pulls_at(gram, anchor, x, pull)
    count, gap = 0, math.inf
    while count < most and not gap <= tol:
        count += 1
        stride = OVERSHOOT if count > 1 else 1.0
        for k in range(len(x)):
            if x[k] != 0 or abs(pull[k]) > limits[k]:
                step = stride * steps[k]
                new = shrunk(x[k] + step * pull[k], step * limits[k], positive)
                _subtract(gram[k], new - x[k], pull, 0, len(x))
                x[k] = new
            history[(count - 1) % (HISTORY + 1), k] = x[k]
        if count % (HISTORY + 1) and 1 < count < most:
            continue
        change = _change(anchor, x, pull)
        if count % (HISTORY + 1) == 0:
            extrapolate(history, len(x), system)
            mixed = history[0, : len(x)]
            lower = pulls_at(gram, anchor, mixed, trial)
            if lower / 2 + penalty_of(mixed, limits) < change / 2 + penalty_of(x, limits):
                for k in range(len(x)):
                    x[k], pull[k] = history[0, k], trial[k]
                change = lower
        peak = aligned = 0.0
        for k in range(len(x)):
            peak = max(peak, (pull[k] if positive else abs(pull[k])) / limits[k])
            aligned += pull[k] * x[k]
        gap = gap_of(peak, penalty_of(x, limits), aligned, max(energy + change, 0.0))
    return count, gap


@inline
def _factorise(upper: Array) -> bool:
    """Cholesky's UᵀU in place, with zeros below the diagonal; False if it breaks down."""
    count, pitch = upper.shape
    for j in range(count):
        row, start = upper[j], j - j % STRIDE
        for at in range(start, count, STRIDE):
            rest = load_four(row, at)
            for i in range(j):
                rest -= load_four(upper, i * pitch + at) * upper[i, j]
            store(row, at, rest)
        if not row[j] > 0:
            return False
        scale = 1 / math.sqrt(row[j])
        for at in range(start, count, STRIDE):
            store(row, at, load_four(row, at) * scale)
        for i in range(start, j):
            row[i] = 0
    return True


@inline
def _solve(upper: Array, slope: Array, step: Array) -> None:
    count = len(upper)
    for j in range(count):
        step[j] = slope[j]
    for j in range(count):
        value = step[j] / upper[j, j]
        _subtract(upper[j], value, step, j, count)
        step[j] = value
    for j in range(count - 1, -1, -1):
        step[j] = (step[j] - dot(upper[j], j + 1, step, j + 1, count - j - 1)) / upper[j, j]


@inline
def _leave_out(upper: Array, gone: int, rest: Array) -> None:
    """Make its row and column the identity's, by rotating the row into those below."""
    count = len(upper)
    for j in range(count):
        rest[j] = upper[gone, j] if j > gone else 0.0
        upper[gone, j] = upper[j, gone] = j == gone
    for j in range(gone + 1, count):
        row = upper[j]
        length = math.hypot(row[j], rest[j])
        cosine, sine = row[j] / length, rest[j] / length
        for at in range(j - j % STRIDE, count, STRIDE):
            own, other = load_four(row, at), load_four(rest, at)
            store(row, at, own * cosine + other * sine)
            store(rest, at, other * cosine - own * sine)
        rest[j] = 0


@kernel
def newton(
    gram: Array, support: Array, pull: Array, x: Array, limits: Array, upper: Array, room: Array
) -> None:
    """A step with the signs held, which correlated columns do not slow down.

    An entry that reaches zero is held there, and the others go on. `upper` and `room` are zeros.
    """
    count, own, slope, step, rest = len(support), room[0], room[1], room[2], room[3]
    for i, k in enumerate(support):
        own[i], slope[i] = x[k], pull[k] - math.copysign(limits[k], x[k])
        for j in range(i, count):
            upper[i, j] = gram[k, support[j]]
        upper[i, i] *= 1 + _RIDGE
    if not _factorise(upper):
        return
    for _ in range(count):
        _solve(upper, slope, step)
        share, stop = 1.0, -1
        for j in range(count):
            if own[j] * step[j] < 0 and -own[j] / step[j] < share:
                share, stop = -own[j] / step[j], j
        for j in range(count):
            if own[j] != 0:
                own[j] += share * step[j]
            slope[j] *= 1 - share
        if stop < 0:
            break
        own[stop] = slope[stop] = 0
        _leave_out(upper, stop, rest)
    change = 0.0
    for i, k in enumerate(support):
        step[i] = own[i] - x[k]
    for i, k in enumerate(support):
        product = 0.0
        for j in range(count):
            product += gram[k, support[j]] * step[j]
        change += step[i] * (product / 2 - pull[k]) + limits[k] * (abs(own[i]) - abs(x[k]))
    for i in range(count if change < 0 else 0):
        x[support[i]] = own[i]
