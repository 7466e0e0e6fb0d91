"""The rounds of the active-set method, which move the multipliers z.

With H = AP⁻¹Aᵀ, the rows' values are v = free − Hz. The rows of the working set are held at a
bound, and the others have a fixed z. At first each round is bold: it adds and drops many rows at
once. If that does not end, careful rounds move one at a time. They lower the dual objective at
every step, and so cannot cycle.
"""

from typing import Any

import numpy as np

from unrolled._native.runtime import Array, inline
from unrolled._native.simd import (
    absolute,
    if_above,
    lanes_above,
    lanes_of,
    largest,
    load,
    lowest_bit,
    maximum,
    splat,
    store,
)
from unrolled.compiled.kernels.algebra import combine, copy, eliminate, fill, peak
from unrolled.compiled.kernels.dense_layout import DenseParts, DenseRows, WorkingSet
from unrolled.functions import NO_BOUND

_DEPENDENT = 1e-11  # a pivot, as a share of its diagonal
_SLACK = 1e-11  # of the largest row: a violation that is taken for rounding
_ROUND, _MEMBER = 10, 50  # the work of each beyond its products, in operations on vectors


@inline
def allowed_values(rows: DenseRows, i: int) -> tuple[Any, Any]:
    """The values at which z is a subgradient, for a vector of rows."""
    low, high, z = load(rows.lower, i), load(rows.upper, i), load(rows.z, i)
    floor = if_above(z, 0.0, high, if_above(z, load(rows.least, i), low, -np.inf))
    return floor, if_above(0.0, z, low, if_above(load(rows.most, i), z, high, np.inf))


@inline
def worst_excess(
    v: Array, floor: Array, ceiling: Array, rank: Array, excess: Array, m: int
) -> float:
    worst = splat(v, 0)
    for i in range(0, m, lanes_of(v)):
        own = load(v, i)
        over = maximum(own - load(ceiling, i), load(floor, i) - own) * load(rank, i)
        store(excess, i, over)
        worst = maximum(over, worst)
    return largest(worst)


@inline
def find_multipliers(
    p: DenseParts, rows: DenseRows, held: WorkingSet, is_warm: bool, most: int
) -> tuple[int, float]:
    """Moves z until every row has a value that it allows. Returns the rounds and the work."""
    m, lanes, z = p.m, lanes_of(rows.z), rows.z
    slack = _SLACK * peak(rows.base, p.rank, m)
    size = _take_guess(p, rows, held) if is_warm else _take_nothing(rows, m)
    factored, rounds, effort, is_bold = 0, 0, 0.0, True
    if not size:
        copy(rows.v, 0, rows.base, 0, m)
    while True:
        before = size
        if size:
            effort += _solve_on_set(p, rows, held, factored, size, is_bold)
            blocked = -1 if is_bold else _step_to_first_limit(p, rows, held, size)
            last = p.rank[held.rows[size - 1]]
            if (
                not is_bold
                and blocked < 0
                and held.inverses[size - 1] * _DEPENDENT > 0.99 * last**2
            ):
                break  # no member can make way for it, so z is a ray that shows infeasibility
            if blocked >= 0:
                size, factored = size - 1, blocked
                copy(rows.v, 0, rows.base, 0, m)
            else:
                combine(rows.v, rows.base, p.H, p.tall, held.rows, held.wanted, size, m)
                factored = size
                if is_bold:
                    size, factored = _drop_every_wrong_one(p, rows, held, size)
            rounds, effort = rounds + 1, effort + (before + 6) * p.tall / 8 + _ROUND
        if rounds >= most:
            break
        if size and size < before and not is_bold:
            continue
        worst = worst_excess(rows.v, rows.floor, rows.ceiling, p.urgency, rows.excess, m)
        is_bold = is_bold and rounds < p.settings[6]
        if not worst > slack:
            if size == before:
                break
            if not size:
                copy(rows.v, 0, rows.base, 0, m)
            continue
        if size < before and not is_bold and size:  # the careful steps start from a solved set
            continue
        least = max(worst * (p.settings[5 * (rounds > 0)] if is_bold else 1 - 1e-9), slack)
        room = p.capacity if is_bold else min(size + 1, p.capacity)
        if size == room:
            break
        for i in range(0, m, lanes):
            bits = lanes_above(load(rows.excess, i), least)
            while bits and size < room:
                row = i + lowest_bit(bits)
                _enter(p, rows, held, size, row, rows.v[row] > rows.ceiling[row])
                size, bits = size + 1, bits & (bits - 1)
    for place in range(size):
        z[held.rows[place]] = held.z[place]
    return rounds, effort


@inline
def _take_nothing(rows: DenseRows, m: int) -> int:
    fill(rows.z, 0, m)
    for i in range(0, m, lanes_of(rows.z)):
        floor, ceiling = allowed_values(rows, i)
        store(rows.floor, i, floor)
        store(rows.ceiling, i, ceiling)
    return 0


@inline
def _take_guess(p: DenseParts, rows: DenseRows, held: WorkingSet) -> int:
    """The rows whose z is neither zero nor at a limit form the first working set."""
    copy(rows.y, 0, rows.z, 0, p.m)
    size = _take_nothing(rows, p.m)
    for i in range(0, p.m, lanes_of(rows.z)):
        bits = lanes_above(absolute(load(rows.y, i)) * load(p.rank, i), 0.0)
        while bits:
            row, bits = i + lowest_bit(bits), bits & (bits - 1)
            guess = rows.y[row]
            limit = rows.most[row] if guess > 0 else rows.least[row]
            if abs(limit) < np.inf and abs(guess) >= abs(limit) * (1 - 1e-6):
                _require_row(p, rows, row)
                _fix(p, rows, row, limit)
            elif (
                size < p.capacity
                and abs(rows.upper[row] if guess > 0 else rows.lower[row]) < NO_BOUND
            ):
                _enter(p, rows, held, size, row, guess > 0)
                size += 1
    return size


@inline
def _require_row(p: DenseParts, rows: DenseRows, row: int) -> None:
    if p.by_sample and not rows.is_known[row]:
        rows.is_known[row] = 1
        combine(
            p.H[row * p.tall :],
            None,
            p.A.dense,
            p.tall,
            None,
            p.response[(p.n + row) * p.wide :],
            p.n,
            p.m,
        )


@inline
def _enter(
    p: DenseParts, rows: DenseRows, held: WorkingSet, place: int, row: int, rises: bool
) -> None:
    """A row joins the working set, because its z should rise or fall."""
    _require_row(p, rows, row)
    z, low, high = rows.z[row], rows.lower[row], rows.upper[row]
    is_upper = z > 0 or (z == 0 and rises)
    held.rows[place], held.z[place], held.bound[place] = row, z, high if is_upper else low
    held.least[place] = 0.0 if is_upper and low < high else rows.least[row]
    held.most[place] = rows.most[row] if is_upper or low == high else 0.0
    rows.floor[row], rows.ceiling[row], rows.z[row] = -np.inf, np.inf, 0.0
    if z != 0:
        _add_row(p, rows.base, row, z)


@inline
def _fix(p: DenseParts, rows: DenseRows, row: int, z: float) -> None:
    """A row that is outside the working set takes this z, which is zero or a limit."""
    low, high = rows.lower[row], rows.upper[row]
    rows.floor[row] = high if z > 0 else low if z > rows.least[row] else -np.inf
    rows.ceiling[row] = low if z < 0 else high if z < rows.most[row] else np.inf
    if z != 0:
        rows.z[row] = z
        _add_row(p, rows.base, row, -z)


@inline
def _add_row(p: DenseParts, target: Array, row: int, factor: float) -> None:
    for i in range(0, p.m, lanes_of(target)):
        store(target, i, load(target, i) + load(p.H, row * p.tall + i) * factor)


@inline
def _solve_on_set(
    p: DenseParts, rows: DenseRows, held: WorkingSet, factored: int, size: int, is_bold: bool
) -> float:
    """Fills `wanted`, and returns the work. The first `factored` members are as they were.

    The right-hand side rides along as one more column. A member that depends on the others gets no
    multiplier in a bold round. In a careful one it gets a huge one, which shows whom it replaces.
    """
    stride, upper = np.uint64(p.stride), held.upper
    for i in range(np.uint64(size)):
        row = np.uint64(held.rows[i])
        source, at = row * np.uint64(p.tall), i * stride
        for j in range(np.uint64(max(int(i), factored)), np.uint64(size)):
            upper[at + j] = p.H[source + np.uint64(held.rows[j])]
        upper[at + np.uint64(size)] = held.bound[i] - rows.base[row]
    for place in range(size):
        eliminate(upper, held.lower, p.stride, place, factored, size + 1, held.inverses)
        if place >= factored:
            pivot, rank = upper[place * (p.stride + 1)], p.rank[held.rows[place]]
            is_regular = pivot * rank * rank > _DEPENDENT
            held.inverses[place] = (
                1 / pivot if is_regular else 0.0 if is_bold else rank**2 / _DEPENDENT
            )
    for i in range(np.uint64(size)):
        held.rest[i] = upper[i * stride + np.uint64(size)] * held.inverses[i]
    for place in range(size - 1, -1, -1):
        held.wanted[np.uint64(place)] = value = held.rest[np.uint64(place)]
        for i in range(0, place, lanes_of(upper)):
            store(held.rest, i, load(held.rest, i) + load(held.lower, place * p.stride + i) * value)
    new = size - factored
    return size * (_MEMBER + size * (0.5 + new / 24)) + 2.5 * new * (factored + new / 2)


@inline
def _drop_every_wrong_one(
    p: DenseParts, rows: DenseRows, held: WorkingSet, size: int
) -> tuple[int, int]:
    """Returns the new size, and how many members at the front are as they were."""
    kept = unchanged = 0
    for place in range(size):
        z = -held.wanted[place]
        if held.least[place] < z < held.most[place] and held.inverses[place] != 0:
            if kept < place:
                _move(held, place, kept)
            held.z[kept] = z
            unchanged += kept == place
            kept += 1
        else:
            _fix(p, rows, held.rows[place], _nearest_limit(held, place, z))
            rows.v[held.rows[place]] = np.nan  # it is not to come back in this round
    return kept, unchanged


@inline
def _nearest_limit(held: WorkingSet, place: int, z: float) -> float:
    return (
        held.most[place]
        if z >= held.most[place]
        else held.least[place]
        if z <= held.least[place]
        else 0.0
    )


@inline
def _step_to_first_limit(p: DenseParts, rows: DenseRows, held: WorkingSet, size: int) -> int:
    """Moves z towards what is wanted. Returns the place of a member that met a limit and left."""
    share, blocked, limit = 1.0, -1, 0.0
    for place in range(size):
        z, wanted = held.z[place], -held.wanted[place]
        end = min(max(wanted, held.least[place]), held.most[place])
        reach = (end - z) / (wanted - z)
        if end != wanted and reach < share:
            share, blocked, limit = reach, place, end
    for place in range(size):
        moved = held.z[place] + share * (-held.wanted[place] - held.z[place])
        held.z[place] = min(max(moved, held.least[place]), held.most[place])
    if blocked >= 0:
        _fix(p, rows, held.rows[blocked], limit)
        for place in range(blocked + 1, size):
            _move(held, place, place - 1)
    return blocked


@inline
def _move(held: WorkingSet, source: int, target: int) -> None:
    held.rows[target], held.bound[target] = held.rows[source], held.bound[source]
    held.least[target], held.most[target] = held.least[source], held.most[source]
    held.z[target] = held.z[source]
