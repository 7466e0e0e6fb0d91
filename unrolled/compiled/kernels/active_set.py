"""The exact finish, for a g that is piecewise linear in each row: a dual active-set method.

It works on the multipliers alone, in `working_set`. A singular P takes proximal steps around that.
"""

import numpy as np

from unrolled._native.lanes import ONE
from unrolled._native.runtime import Array, inline, kernel
from unrolled._native.simd import (
    absolute,
    lanes_above,
    lanes_of,
    load,
    lowest_bit,
    maximum,
    minimum,
    splat,
    store,
    total,
)
from unrolled.compiled.form import SCORES
from unrolled.compiled.kernels.algebra import (
    Plan,
    combine,
    copy,
    dot,
    fill,
    multiply,
    peak,
    row_start,
)
from unrolled.compiled.kernels.dense_layout import (
    DenseColumns,
    DenseParts,
    DenseRows,
    Eliminated,
    WorkingSet,
    laid_out,
    parts_of,
    room_in,
    take_matrices,
)
from unrolled.compiled.kernels.rows import ColumnTerms, RowTerms, optimality_error
from unrolled.compiled.kernels.working_set import allowed_values, find_multipliers, worst_excess
from unrolled.compiled.settings import PROXIMAL_STEPS, Rounds
from unrolled.functions import NO_BOUND


def active_set_plan(
    P: Array,
    A: Array,
    E: Eliminated,
    rounds: Rounds,
    by_sample: bool = False,
    answers_with_y: bool = False,
) -> Plan:
    """With `by_sample` the data include P and A, whole, and `E` may have no equations."""
    return Plan(_solve, *laid_out(P, A, E, rounds, by_sample, answers_with_y), by_sample)


@kernel
def _solve(
    values: Array,
    index: Array,
    work: Array,
    marks: Array,
    q: Array,
    lower: Array,
    upper: Array,
    slopes: Array,
    P: Array,
    A: Array,
    start: Array,
    out: Array,
    tol: float,
    most: int,
) -> int:
    p = parts_of(values, index)
    rows, held, columns = room_in(work, marks, p)
    n, m, missed = p.n, p.m, 0
    fill(rows.least, -np.inf, m)
    fill(rows.most, np.inf, m)
    for s in range(len(out) // (n + m + SCORES)):
        copy(columns.q, 0, q, row_start(q, s, n), n)
        copy(rows.lower, 0, lower, row_start(lower, s, m), m)
        copy(rows.upper, 0, upper, row_start(upper, s, m), m)
        if len(slopes):
            copy(rows.least, 0, slopes, row_start(slopes, s, 3 * m), m)
            copy(rows.most, 0, slopes, row_start(slopes, s, 3 * m) + m, m)
        is_warm = len(start) > 0 and start[row_start(start, s, n + m + SCORES) + n + m] < np.inf
        if is_warm:
            copy(rows.z, 0, start, row_start(start, s, n + m + SCORES) + n, m)
        is_singular = p.settings[3] != 0
        if p.by_sample:
            own_P, own_A = P[row_start(P, s, n * n) :], A[row_start(A, s, m * n) :]
            is_singular = take_matrices(values, index, work, marks, own_P, own_A)
        scores = np.inf, 0.0, 0, 0.0
        if _are_ordered(rows, m):
            scores = _one(p, rows, held, columns, is_warm, is_singular, tol, most)
        at = s * (n + m + SCORES)
        copy(
            out, at, rows.y if p.settings[4] and peak(rows.z, p.row_weights, m) else columns.x, 0, n
        )
        copy(out, at + n, rows.z, 0, m)
        at += n + m
        out[at], out[at + 1], out[at + 2], out[at + 3] = scores
        missed += not scores[0] <= tol
    return missed


@inline
def _are_ordered(rows: DenseRows, m: int) -> bool:
    """It also makes the bounds finite. A NaN is out of order."""
    crossed = splat(rows.z, 0)
    for i in range(0, m, lanes_of(rows.z)):
        low, high = maximum(-NO_BOUND, load(rows.lower, i)), minimum(NO_BOUND, load(rows.upper, i))
        crossed += minimum(0.0, high - low)
        crossed += minimum(0.0, load(rows.most, i)) + minimum(0.0, 0.0 - load(rows.least, i))
        store(rows.lower, i, low)
        store(rows.upper, i, high)
    return total(crossed) == 0


@inline
def _one(
    p: DenseParts,
    rows: DenseRows,
    held: WorkingSet,
    columns: DenseColumns,
    is_warm: bool,
    is_singular: bool,
    tol: float,
    most: int,
) -> tuple[float, float, int, float]:
    n, m, e, x, z = p.n, p.m, len(p.equations), columns.x, rows.z
    error, objective, rounds, effort = np.inf, 0.0, 0, 0.0
    fill(x, 0, p.wide)
    for _ in range(PROXIMAL_STEPS if is_singular else 1):
        _minimise_freely(p, rows, columns, is_singular)
        multiply(rows.base, p.A, x)
        count, v = 0, rows.base
        if worst_excess(v, rows.lower, rows.upper, p.rank, rows.excess, m) > 0:
            done, cost = find_multipliers(p, rows, held, is_warm, most - rounds)
            rounds, effort, is_warm = rounds + done, effort + cost, True
            count = _compress(z, m, columns)
            combine(
                x,
                x,
                p.response[(n + e) * p.wide :],
                p.wide,
                columns.chosen,
                columns.factors,
                count,
                n + e,
            )
            v = rows.v
            multiply(v, p.A, x)
        else:
            fill(z, 0, m)
            steepest = peak(columns.q, p.column_weights, n)
            error = p.settings[1] * max(1.0, steepest / p.settings[2])
            is_inside = (
                not worst_excess(v, rows.lower, rows.upper, p.row_weights, rows.excess, m) > 0
            )
            if error <= tol and is_inside:  # so it need not be measured
                objective, rounds = dot(columns.q, x, n) / 2, 1
                break
        for j in range(e):
            z[p.equations[j]] = x[n + j]
            columns.factors[count], columns.chosen[count] = -x[n + j], p.equations[j]
            count, x[n + j] = count + 1, 0.0
        error, objective = _measure(p, rows, columns, v, count)
        rounds, effort = max(rounds + is_singular, 1), effort + is_singular * (3 * n + m) * n / 8
        if error <= 1e-2 * tol or rounds >= most:
            break
    is_sane = (
        abs(objective) + peak(rows.base, p.row_weights, m) < np.inf and dot(x, x, n) < NO_BOUND**1.5
    )
    return error if is_sane else np.inf, objective, min(rounds, most), effort


@inline
def _minimise_freely(
    p: DenseParts, rows: DenseRows, columns: DenseColumns, is_singular: bool
) -> None:
    """x with no bounds but the equations. For a singular P it is a proximal step from x."""
    n, e, x, factors = p.n, len(p.equations), columns.x, columns.factors
    if not (is_singular or e):
        for j in range(0, n, lanes_of(x)):
            store(factors, j, 0.0 - load(columns.q, j))
        combine(x, None, p.response, p.wide, None, factors, n, n)
        return
    count = 0
    for j in range(n + e):
        own = p.proximal[j] * x[j] - columns.q[j] if j < n else rows.upper[p.equations[j - n]]
        factors[count], columns.chosen[count] = own, j
        count += own != 0
    combine(x, None, p.response, p.wide, columns.chosen, factors, count, n + e)


@inline
def _compress(z: Array, m: int, columns: DenseColumns) -> int:
    """−z, as a sparse vector."""
    count = 0
    for i in range(0, m, lanes_of(z)):
        bits = lanes_above(absolute(load(z, i)), 0.0)
        while bits:
            row = i + lowest_bit(bits)
            columns.factors[count], columns.chosen[count] = -z[row], row
            count, bits = count + 1, bits & (bits - 1)
    return count


@inline
def _measure(
    p: DenseParts, rows: DenseRows, columns: DenseColumns, v: Array, count: int
) -> tuple[float, float]:
    """Against the user's own matrices, and not against H."""
    n, m, pushed, lanes = p.n, p.m, columns.pushed, lanes_of(v)
    combine(pushed, None, p.by_rows, (n + 7) & ~7, columns.chosen, columns.factors, count, n)
    for j in range(0, n, lanes):
        store(pushed, j, 0.0 - load(pushed, j))
    multiply(columns.curved, p.P, columns.x)
    price = splat(v, 0)
    for i in range(0, m, lanes):
        floor, ceiling = allowed_values(rows, i)
        nearest = minimum(maximum(load(v, i), floor), ceiling)
        inside = minimum(maximum(nearest, load(rows.lower, i)), load(rows.upper, i))
        price += load(rows.z, i) * (nearest - inside)
        store(rows.y, i, nearest)
    error, objective = optimality_error(
        ColumnTerms(columns.x, columns.q, columns.curved, pushed, pushed, p.column_weights),
        n,
        RowTerms(v, rows.y, rows.z, v, p.row_weights),
        m,
        ONE,
    )
    return total(error), total(objective) + total(price)
