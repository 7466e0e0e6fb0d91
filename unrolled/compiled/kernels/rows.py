"""The function g on the rows' values: its data, its prox, and the test of an answer.

The first rows are plain. Each is free between `lower` and `upper`, and beyond them costs the slope
`least` or `most`, plus `bend` times half the squared distance. The other rows form groups, about
the centre `lower`. A group's radius, weight or total is the `most` of its first row.
"""

from typing import Any, NamedTuple

import numpy as np

from unrolled._native.lanes import (
    in_every_row,
    item,
    largest_row,
    load_row,
    load_rows,
    load_shared,
    rows_at_once,
    store_rows,
    sum_of_rows,
    zero_row,
    zero_rows,
)
from unrolled._native.runtime import Array, inline
from unrolled._native.simd import absolute, if_above, lanes_above, maximum, minimum, sqrt
from unrolled.compiled.form import LEEWAY, ROUNDED_ZERO, ROUNDING, TINY, Kind
from unrolled.compiled.kernels.algebra import row_start

_CONE, _BALL, _NORM, _SIMPLEX = map(int, (Kind.CONE, Kind.BALL, Kind.NORM, Kind.SIMPLEX))


class RowData(NamedTuple):
    lower: Array
    upper: Array
    least: Array
    most: Array
    bend: Array
    has_slopes: bool
    """Without them every plain row is a constraint."""
    plain: int
    blocks: Array
    """Kind, size and count, for each run of like groups."""


@inline
def take(target: Array, lane: int, table: Array, at: int, length: int, lanes: Any) -> None:
    for i in range(length):
        target[np.uint64(i * len(lanes) + lane)] = item(table, at + i)


@inline
def give(table: Array, at: int, source: Array, lane: int, length: int, lanes: Any) -> None:
    for i in range(length):
        table[np.uint64(at + i)] = item(source, i * len(lanes) + lane)


@inline
def take_rows(
    g: RowData, m: int, lower: Array, upper: Array, slopes: Array, s: int, lane: int, lanes: Any
) -> bool:
    """Says whether the sample's bounds and slopes are in order, which a NaN is not."""
    low, high, faults = row_start(lower, s, m), row_start(upper, s, m), 0
    take(g.lower, lane, lower, low, m, lanes)
    take(g.upper, lane, upper, high, m, lanes)
    for i in range(g.plain):
        faults += not item(lower, low + i) <= item(upper, high + i)
    if g.has_slopes:
        at = row_start(slopes, s, 3 * m)
        take(g.least, lane, slopes, at, m, lanes)
        take(g.most, lane, slopes, at + m, m, lanes)
        take(g.bend, lane, slopes, at + 2 * m, m, lanes)
        for i in range(at, at + m):
            faults += not (item(slopes, i) <= 0) & (item(slopes, i + m) >= 0)
            faults += not item(slopes, i + 2 * m) >= 0
    return faults == 0


@inline
def prox(y: Array, w: Array, g: RowData, steps: Array, lanes: Any) -> None:
    """Of g at w, with a step for each row. The rows of a group have one step."""
    for i in range(0, g.plain, rows_at_once(w, lanes)):
        at = load_rows(w, i, lanes)
        near = minimum(maximum(load_rows(g.lower, i, lanes), at), load_rows(g.upper, i, lanes))
        if g.has_slopes:
            step, excess = load_shared(steps, i, lanes), at - near
            least, most = load_rows(g.least, i, lanes) * step, load_rows(g.most, i, lanes) * step
            excess -= minimum(most, maximum(least, excess))
            near += excess / (1.0 + load_rows(g.bend, i, lanes) * step)
        store_rows(y, i, near, lanes)
    first = g.plain
    for block in range(0, len(g.blocks), 3):
        kind, size = item(g.blocks, block), item(g.blocks, block + 1)
        for _ in range(item(g.blocks, block + 2)):
            if kind == _CONE:
                _onto_cone(y, w, g.lower, first, first + size, lanes)
            elif kind in (_BALL, _NORM):
                radius = load_row(g.most, first, lanes) * (
                    item(steps, first) if kind == _NORM else 1
                )
                length = _length(w, g.lower, first, first + size, lanes)
                inside = if_above(length, radius, radius / length, 1.0)
                share = 1.0 - inside if kind == _NORM else inside
                _scale(y, w, g.lower, share, first, first + size, lanes)
            elif kind == _SIMPLEX:
                _onto_simplex(y, w, g, first, first + size, lanes)
            else:
                _along_cone(y, w, g, first, first + size, lanes)
            first += size


@inline
def _offset(w: Array, centre: Array, i: int, lanes: Any) -> Any:
    return load_row(w, i, lanes) - load_row(centre, i, lanes)


@inline
def _length(w: Array, centre: Array, first: int, end: int, lanes: Any) -> Any:
    squares = zero_row(w, lanes)
    for i in range(first, end):
        squares += _offset(w, centre, i, lanes) * _offset(w, centre, i, lanes)
    return sqrt(squares)


@inline
def _scale(y: Array, w: Array, centre: Array, share: Any, first: int, end: int, lanes: Any) -> None:
    for i in range(first, end):
        store_rows(y, i, load_row(centre, i, lanes) + _offset(w, centre, i, lanes) * share, lanes)


@inline
def _onto_cone(y: Array, w: Array, centre: Array, first: int, end: int, lanes: Any) -> None:
    height, length = _offset(w, centre, first, lanes), _length(w, centre, first + 1, end, lanes)
    level = maximum(0.0, (height + length) * 0.5)
    store_rows(y, first, load_row(centre, first, lanes) + maximum(level, height), lanes)
    _scale(y, w, centre, if_above(length, level, level / length, 1.0), first + 1, end, lanes)


@inline
def _along_cone(y: Array, w: Array, g: RowData, first: int, end: int, lanes: Any) -> None:
    """The derivative of the cone's projection at (t, u), applied to w.

    `upper` holds t/‖u‖, and then u/‖u‖.
    """
    slant, height = load_row(g.upper, first, lanes), _offset(w, g.lower, first, lanes)
    along = zero_row(w, lanes)
    for i in range(first + 1, end):
        along += _offset(w, g.lower, i, lanes) * load_row(g.upper, i, lanes)
    share = minimum(1.0, maximum(0.0, (1.0 + slant) * 0.5))
    turn = if_above(1.0, absolute(slant), (height - slant * along) * 0.5, 0.0)
    level = if_above(1.0, absolute(slant), (height + along) * 0.5, share * height)
    store_rows(y, first, load_row(g.lower, first, lanes) + level, lanes)
    for i in range(first + 1, end):
        moved = _offset(w, g.lower, i, lanes) * share + load_row(g.upper, i, lanes) * turn
        store_rows(y, i, load_row(g.lower, i, lanes) + moved, lanes)


@inline
def _onto_simplex(y: Array, w: Array, g: RowData, first: int, end: int, lanes: Any) -> None:
    """The level rises to its place as the entries below it drop out (Michelot 1986)."""
    level = zero_row(w, lanes) - np.inf
    for _ in range(first, end):
        excess, count = 0.0 - load_row(g.most, first, lanes), zero_row(w, lanes)
        for i in range(first, end):
            entry = _offset(w, g.lower, i, lanes)
            excess += if_above(entry, level, entry, 0.0)
            count += if_above(entry, level, 1.0, 0.0)
        level, before = maximum(excess / count, level), level
        if not lanes_above(level, before):
            break
    for i in range(first, end):
        share = maximum(0.0, _offset(w, g.lower, i, lanes) - level)
        store_rows(y, i, load_row(g.lower, i, lanes) + share, lanes)


@inline
def value_at(y: Array, z: Array, g: RowData, lanes: Any) -> Any:
    """g(y), from a subgradient z there."""
    value, first = zero_row(y, lanes), g.plain
    if not g.has_slopes:
        return value
    for i in range(g.plain):
        at = load_row(y, i, lanes)
        excess = at - minimum(maximum(at, load_row(g.lower, i, lanes)), load_row(g.upper, i, lanes))
        value += (load_row(z, i, lanes) - load_row(g.bend, i, lanes) * excess * 0.5) * excess
    for block in range(0, len(g.blocks), 3):
        end = first + item(g.blocks, block + 1) * item(g.blocks, block + 2)
        for i in range(first, end if item(g.blocks, block) == _NORM else first):
            value += load_row(z, i, lanes) * _offset(y, g.lower, i, lanes)
        first = end
    return value


class ColumnTerms(NamedTuple):
    x: Array
    q: Array
    curved: Array
    """Px."""
    pushed: Array
    """Aᵀz."""
    spans: Array
    """|A|ᵀ|z|, or anything less."""
    weights: Array


class RowTerms(NamedTuple):
    v: Array
    """Ax."""
    y: Array
    z: Array
    """A subgradient of g at y."""
    spans: Array
    """|A||x|, or anything less."""
    weights: Array


@inline
def _peak(values: Array, weights: Array, length: int, lanes: Any) -> Any:
    found = zero_rows(values, lanes)
    for i in range(0, length, rows_at_once(values, lanes)):
        found = maximum(
            absolute(load_rows(values, i, lanes) * load_shared(weights, i, lanes)), found
        )
    return in_every_row(largest_row(found, lanes), lanes)


@inline
def optimality_error(c: ColumnTerms, n: int, r: RowTerms, m: int, lanes: Any) -> tuple[Any, Any]:
    """As `measure.error_of` has it; and ½xᵀPx + qᵀx."""
    step, zero = rows_at_once(c.x, lanes), zero_rows(c.x, lanes)
    longest = _peak(r.spans, r.weights, m, lanes)
    steepest = maximum(_peak(c.q, c.weights, n, lanes), _peak(c.curved, c.weights, n, lanes))
    stand_in = if_above(
        minimum(steepest, _peak(r.y, r.weights, m, lanes)), 0.0, 0.0, maximum(longest, steepest)
    )
    longest, steepest = maximum(longest, stand_in), maximum(steepest, stand_in)
    worst, gap, slope, objective, priced = zero, zero, zero, zero, zero
    for i in range(0, m, step):
        weight = load_shared(r.weights, i, lanes)
        y, span = load_rows(r.y, i, lanes), absolute(load_rows(r.spans, i, lanes))
        error, y = absolute(load_rows(r.v, i, lanes) - y), absolute(y)
        span = if_above(y, ROUNDED_ZERO, minimum(span, y * LEEWAY + LEEWAY), span)
        size = weight * span + minimum(weight, longest)
        worst = maximum(worst, weight * error / (size + (ROUNDING * longest + TINY)))
        gap += absolute(load_rows(r.z, i, lanes)) * error
    for j in range(0, n, step):
        weight, x = load_shared(c.weights, j, lanes), load_rows(c.x, j, lanes)
        q, curved = load_rows(c.q, j, lanes), load_rows(c.curved, j, lanes)
        error = curved + q + load_rows(c.pushed, j, lanes)
        size = absolute(curved) + absolute(q) + absolute(load_rows(c.spans, j, lanes))
        floor = minimum(weight, steepest) + (ROUNDING * steepest + TINY)
        worst = maximum(worst, weight * absolute(error) / (weight * size + floor))
        slope += error * x
        objective += x * (curved * 0.5 + q)
        priced += absolute(x) * size
    value, scale = sum_of_rows(objective, lanes), sum_of_rows(priced, lanes)
    scale += largest_row(stand_in * stand_in, lanes)
    gaps, slopes = sum_of_rows(gap, lanes), absolute(sum_of_rows(slope, lanes))
    unit = absolute(value) + minimum(1.0, 1e-3 * scale) + ROUNDING * scale + TINY
    found = maximum(largest_row(worst, lanes), 2.0 * maximum(gaps, slopes) / unit)
    # A NaN anywhere reaches these sums, though `maximum` would pass over it.
    return if_above(np.inf, gaps + slopes + unit, found, np.inf), value
