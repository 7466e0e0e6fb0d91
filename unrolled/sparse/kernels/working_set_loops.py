"""Coordinate descent on the misfit, in float64, for columns that are dense or sparse."""

import math
from typing import Any

import numpy as np

from unrolled._native.runtime import Array, helper, inline, kernel
from unrolled._native.simd import LANES, load, splat, store, total

Stored = tuple[Array, Array, Array]
"""The values, where each column starts in them, and their rows. Dense columns have no rows."""

HISTORY = 5  # differences in one extrapolation
OVERSHOOT = 1.3  # any step in (0, 2) descends; this one takes the fewest sweeps
DOUBLES = LANES // 2  # in a vector
_LEAST_PATIENCE = 0.04  # the share of a Newton step's time that sweeps get before one
_FIRST_COLUMNS, _INNER_GAIN = 32, 0.05


@inline
def _item(array: Array, index: int) -> Any:
    """With no test for a negative index, which would take longer than the work."""
    return array[np.uintp(index)]


@inline
def dot(values: Array, start: int, other: Array, at: int, count: int) -> float:
    rest, whole = 0.0, count & -DOUBLES
    for i in range(whole, count):
        rest += _item(values, start + i) * _item(other, at + i)
    if not whole:
        return rest
    first = second = splat(other, 0)
    for i in range(0, whole - DOUBLES, 2 * DOUBLES):
        first += load(values, start + i) * load(other, at + i)
        second += load(values, start + i + DOUBLES) * load(other, at + i + DOUBLES)
    if whole & DOUBLES:
        first += load(values, start + whole - DOUBLES) * load(other, at + whole - DOUBLES)
    return float(total(first + second) + rest)


@inline
def _product(stored: Stored, j: int, vector: Array) -> float:
    values, starts, rows = stored
    start, stop = _item(starts, j), _item(starts, j + 1)
    if not len(rows):
        return float(dot(values, start, vector, 0, stop - start))
    even = odd = 0.0
    for i in range(start, stop):
        even, odd = odd, even + _item(values, i) * _item(vector, _item(rows, i))
    return even + odd


@inline
def _square(stored: Stored, j: int) -> float:
    values, start = stored[0], _item(stored[1], j)
    return float(dot(values, start, values, start, _item(stored[1], j + 1) - start))


@inline
def _subtract(stored: Stored, j: int, factor: float, vector: Array) -> None:
    values, starts, rows = stored
    start, stop = _item(starts, j), _item(starts, j + 1)
    if len(rows):
        for i in range(start, stop):
            vector[np.uintp(_item(rows, i))] -= factor * _item(values, i)
        return
    whole = (stop - start) & -DOUBLES
    for i in range(0, whole, DOUBLES):
        store(vector, i, load(vector, i) - load(values, start + i) * factor)
    for i in range(whole, stop - start):
        vector[np.uintp(i)] -= factor * _item(values, start + i)


@kernel
def refresh(
    stored: Stored,
    span: tuple[int, int],
    misfit: Array,
    known: Array,
    drift: float,
    bar: float,
    doubt: float,
) -> None:
    """Renew the products with the misfit that could pass `bar`, now that it has moved by `drift`.

    `known` has each column's scale, scaled length, product, and how far the misfit has moved since.
    With `doubt` 1, the test is Cauchy and Schwarz's, and so is certain.
    """
    for j in range(max(span[0], 0), span[1]):
        known[3, j] += drift
        if known[1, j] < 0:
            known[1, j] = known[0, j] * _square(stored, j) ** 0.5
        elif not known[3, j] or abs(known[2, j]) + doubt * known[1, j] * known[3, j] < bar:
            continue
        known[2, j], known[3, j] = known[0, j] * _product(stored, j, misfit), 0.0


@kernel
def distance(a: Array, b: Array) -> float:
    squares, rest, whole = splat(a, 0), 0.0, len(a) - len(a) % DOUBLES
    for i in range(0, whole, DOUBLES):
        squares += (load(a, i) - load(b, i)) * (load(a, i) - load(b, i))
    for i in range(whole, len(a)):
        rest += (a[i] - b[i]) * (a[i] - b[i])
    return float((total(squares) + rest) ** 0.5)


@inline
def gap_of(peak: float, penalty: float, aligned: float, energy: float) -> float:
    """`Lasso.gap`, from the largest pull over its limit, ‖b − Ax‖², and the pulls times x."""
    scale, objective = 1 / max(peak, 1.0), energy / 2 + penalty
    gap = (1 - scale) ** 2 * energy / 2 + penalty - scale * aligned
    return 0.0 if objective == 0 else abs(gap) / objective


@inline
def _zero_if_finite(values: Array) -> float:
    sums, rest, whole = splat(values, 0), 0.0, len(values) & -DOUBLES
    for i in range(0, whole, DOUBLES):
        sums += load(values, i) * 0
    for i in range(whole, len(values)):
        rest += values[i] * 0
    return float(total(sums) + rest)


@kernel
def survey(
    pull: Array,
    x: Array,
    members: Array,
    misfit: Array,
    weight: float,
    positive: bool,
    lists: Array,
) -> tuple[float, int, int]:
    """The gap; then how many places of `members` to keep, and how many other columns pull too hard.

    Those two lists go to `lists`.
    """
    peak = penalty = aligned = 0.0
    kept = wanted = 0
    for place in range(len(members)):
        j = members[place]
        penalty, aligned = penalty + weight * abs(x[j]), aligned + pull[j] * x[j]
        lists[2, j] = x[j] != 0 or (pull[j] if positive else abs(pull[j])) > 0.9 * weight
        lists[0, kept] = place
        kept += lists[2, j]
    for j in range(len(pull)):
        urge = pull[j] if positive else abs(pull[j])
        if urge > weight:
            peak, lists[1, np.uintp(wanted)] = max(peak, urge), j
            wanted += 1 - lists[2, j]
    for j in members:
        lists[2, j] = 0
    check = _zero_if_finite(pull)
    return (
        gap_of(peak / weight, penalty, aligned, dot(misfit, 0, misfit, 0, len(misfit))) + check,
        kept,
        wanted,
    )


@kernel
def likely_correlation(rows: int) -> float:
    """For `refresh`: two deviations of a product with a column that points anywhere."""
    return float(min(1.0, 2 / rows**0.5))


@kernel
def less_patience(patience: float) -> float:
    """After a Newton step, which shows that sweeps are slow on this matrix."""
    return max(patience / 3, _LEAST_PATIENCE)


@kernel
def whole_histories(sweeps: float) -> int:
    """At least these sweeps, ending with an extrapolation."""
    return (HISTORY + 1) * math.ceil(sweeps / (HISTORY + 1))


@kernel
def next_round(kept: int, wanted: int, gap: float, tol: float) -> tuple[int, float]:
    """How many columns to add at most, and the gap to reach on them."""
    count = max(_FIRST_COLUMNS, kept)
    # With every violated condition in the set, this may be the last round.
    return count, 0.5 * tol if wanted <= count // 8 else max(0.5 * tol, _INNER_GAIN * gap)


@kernel
def restart(
    stored: Stored, places: Array, links: Array, b: Array, x: Array, misfit: Array
) -> float:
    """Compute the misfit afresh, and return its square.

    After its rows it has its parts along the directions that are projected out, as `links` has
    those of the columns.
    """
    for i in range(len(misfit)):
        misfit[i] = b[i] if i < len(b) else 0.0
    for k in range(len(x)):
        if x[k] != 0:
            _move(stored, places, links, k, x[k], misfit)
    return float(
        dot(misfit, 0, misfit, 0, len(b)) - dot(misfit, len(b), misfit, len(b), links.shape[1])
    )


@inline
def _move(
    stored: Stored, places: Array, links: Array, k: int, change: float, misfit: Array
) -> None:
    _subtract(stored, places[k], change, misfit)
    for q in range(links.shape[1]):
        misfit[len(misfit) - links.shape[1] + q] -= change * links[k, q]


@inline
def _pull(stored: Stored, places: Array, links: Array, k: int, misfit: Array) -> float:
    pull = _product(stored, places[k], misfit)
    for q in range(links.shape[1]):
        pull -= links[k, q] * misfit[len(misfit) - links.shape[1] + q]
    return float(pull)


@helper
def extrapolate(history: Array, count: int, system: Array) -> None:
    """Anderson's (Bertrand and Massias 2021): the mix of the iterates whose moves cancel best.

    It goes to the first row of `history`, with the signs of the last.
    """
    for a in range(HISTORY):
        for c in range(a, HISTORY):
            product = 0.0
            for k in range(count):
                product += (history[a + 1, k] - history[a, k]) * (history[c + 1, k] - history[c, k])
            system[a, c] = system[c, a] = product
        system[a, a], system[a, HISTORY] = system[a, a] * (1 + 1e-10), 1.0
    for a in range(HISTORY):
        for c in range(HISTORY):
            factor = (c != a) * system[c, a] / system[a, a]
            for d in range(HISTORY + 1):
                system[c, d] -= factor * system[a, d]
    whole = 0.0
    for a in range(HISTORY):
        system[a, HISTORY] /= system[a, a]
        whole += system[a, HISTORY]
    for k in range(count):
        mix = 0.0
        for a in range(HISTORY):
            mix += system[a, HISTORY] / whole * history[a + 1, k]
        history[0, k] = mix if mix * history[HISTORY, k] > 0 else 0.0


@inline
def penalty_of(x: Array, limits: Array) -> float:
    penalty = 0.0
    for k in range(len(x)):
        penalty += limits[k] * abs(x[k])
    return penalty


@inline
def shrunk(value: float, threshold: float, positive: bool) -> float:
    return max(value - threshold, 0.0) + (0.0 if positive else min(value + threshold, 0.0))


@kernel
def sweep(
    stored: Stored,
    places: Array,
    links: Array,
    b: Array,
    x: Array,
    limits: Array,
    misfits: Array,
    scratch: Array,
    system: Array,
    positive: bool,
    tol: float,
    most: int,
) -> tuple[int, bool]:
    """Improve `x` on these columns, until its gap is `tol`. `misfits[0]` ends as its misfit."""
    misfit, trial, steps, history = misfits[0], misfits[1], scratch[0], scratch[1:]
    for k in range(len(x)):
        square = _square(stored, places[k])
        own = square - dot(links[k], 0, links[k], 0, links.shape[1])
        steps[k] = 1 / own if own > 1e-14 * square else 0.0
        x[k] *= steps[k] > 0
    restart(stored, places, links, b, x, misfit)
    count, done = 0, False
    while count < most:
        count += 1
        stride = OVERSHOOT if count > 1 else 1.0  # which is exact for orthogonal columns
        for k in range(len(x)):
            target = x[k] + stride * steps[k] * _pull(stored, places, links, k, misfit)
            new = shrunk(target, stride * steps[k] * limits[k], positive)
            if new != x[k]:
                _move(stored, places, links, k, new - x[k], misfit)
            x[k] = history[(count - 1) % (HISTORY + 1), k] = new
        if count % (HISTORY + 1) and count != 3 and count < most:
            continue
        energy = dot(misfit, 0, misfit, 0, len(b)) - dot(
            misfit, len(b), misfit, len(b), links.shape[1]
        )
        if count % (HISTORY + 1) == 0:
            extrapolate(history, len(x), system)
            lower = restart(stored, places, links, b, history[0], trial)
            if lower / 2 + penalty_of(history[0], limits) < energy / 2 + penalty_of(x, limits):
                for k in range(len(x)):
                    x[k] = history[0, k]
                misfit, trial, energy = trial, misfit, lower
        peak = aligned = 0.0
        for k in range(len(x)):
            pull = _pull(stored, places, links, k, misfit)
            peak = max(peak, (pull if positive else abs(pull)) / limits[k])
            aligned = aligned + pull * x[k]
        done = gap_of(peak, penalty_of(x, limits), aligned, energy) <= tol
        if done:
            break
    restart(stored, places, links, b, x, misfits[0])
    return count, done
