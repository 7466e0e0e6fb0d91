"""Relaxed ADMM to a tolerance, with one set of sparse factors.

Its state is w = y + z/ρ. Samples ride side by side in the vector lanes, so the triangular solves
need no shuffling, and a lane is filled again when its sample stops. At each check, Anderson's
method extrapolates the map that led from the last check to this one. The last score of a sample
that it leaves short is its `_balance`, and not its work.
"""

from typing import Any, NamedTuple

import numpy as np

from unrolled._native.lanes import (
    ONE,
    SEVERAL,
    item,
    load_rows,
    load_shared,
    rows_at_once,
    store_rows,
    sum_of_rows,
    zero_rows,
)
from unrolled._native.runtime import Array, inline, kernel
from unrolled.compiled.form import SCORES, TINY, Form
from unrolled.compiled.kernels.algebra import (
    Plan,
    four_vectors,
    indices_at,
    numbers_at,
    packed,
    padded,
    row_start,
)
from unrolled.compiled.kernels.anderson import History, accelerate, history_in, history_size
from unrolled.compiled.kernels.factors import (
    Elimination,
    Pattern,
    arrays_of,
    elimination_at,
    elimination_of,
    factor,
    factored,
    pattern_at,
    product_pattern,
    spanned_product,
    substitute,
)
from unrolled.compiled.kernels.rows import (
    ColumnTerms,
    RowData,
    RowTerms,
    give,
    optimality_error,
    prox,
    take,
    take_rows,
    value_at,
)
from unrolled.compiled.measure import weights_of
from unrolled.compiled.settings import MOST_GROWTH, RIDGE, SplittingSettings, proximal_weights

_VECTORS = 20


class SplittingPlans:
    """Makes plans for one form, and keeps what does not depend on the settings."""

    def __init__(self, form: Form) -> None:
        self.form, self.elimination = form, elimination_of(form.P, form.A)
        P, A, (m, n) = form.P, form.A, form.A.shape
        self.entries, self.weights = np.r_[P.typical(), A.typical()], weights_of(form)
        forward = self.elimination.forward
        lengths = np.diff(forward.starts)[self.elimination.places]
        self.factoring = 4.0 * lengths[forward.sources].sum()
        """Its cycles."""
        self.products = [
            *product_pattern(P.rows, P.columns, n, 0),
            *product_pattern(A.rows, A.columns, m, len(P.rows)),
            *product_pattern(A.columns, A.rows, n, len(P.rows)),
        ]

    def work(self, s: SplittingSettings) -> float:
        """Of an iteration on one of several samples, in cycles."""
        m, n = self.form.A.shape
        check = 0.5 * len(self.entries) + (2 + 0.8 * s.memory) * m + 2 * n
        return 0.6 * len(self.elimination.mirrors) + 2.2 * m + 1.2 * n + (check + 50) / s.interval

    def plan(self, s: SplittingSettings, is_wide: bool) -> Plan:
        """A wide one takes several samples at once."""
        form, (m, n) = self.form, self.form.A.shape
        added = np.r_[proximal_weights(form, s.penalties), -1 / s.penalties]
        factors = factored(self.elimination, self.entries, added)
        numbers = [factors, self.entries, added, s.penalties, 1 / s.penalties, s.penalties**0.5]
        numbers += [*self.weights, np.array([s.relaxation])]
        sizes = [n, m, form.plain, s.interval, s.memory, form.is_by_sample, len(form.P.rows)]
        indices = [[*sizes, padded(n + m + 8), padded(m)], np.ravel(form.blocks), *self.products]
        arrays = packed(numbers, [*indices, *arrays_of(self.elimination)])
        run, lanes = (_several, SEVERAL) if is_wide and not form.is_by_sample else (_one, ONE)
        work = _VECTORS * padded(n + m + 8) + history_size(s.memory, padded(m), padded(m))
        return Plan(run, arrays, work * len(lanes), 2 * len(lanes), form.is_by_sample)


class _Parts(NamedTuple):
    n: int
    m: int
    interval: int
    by_sample: int
    entries_of_P: int
    factors: Array
    entries: Array
    added: Array
    """To the system's diagonal."""
    penalties: Array
    steps: Array
    roots: Array
    relaxation: float
    P: Pattern
    A: Pattern
    transpose: Pattern
    elimination: Elimination


class _State(NamedTuple):
    b: Array
    """The right-hand side, and then the solution, which begins with x."""
    w: Array
    before: Array
    """w at the last check."""
    errors: Array
    objectives: Array
    sizes: Array
    """Of the last residual."""
    least: Array
    spare: Array
    columns: ColumnTerms
    rows: RowTerms
    g: RowData
    history: History


@inline
def _opened(values: Array, index: Array, work: Array, slopes: Array, lanes: Any) -> Any:
    sizes, count = indices_at(index, 0), len(lanes)
    size, tall = item(sizes, 7) * count, item(sizes, 8)
    a, b, c = four_vectors(work, 0, size), four_vectors(work, 4, size), four_vectors(work, 8, size)
    d, e = four_vectors(work, 12, size), four_vectors(work, 16, size)
    parts = _Parts(
        item(sizes, 0),
        item(sizes, 1),
        item(sizes, 3),
        item(sizes, 5),
        item(sizes, 6),
        numbers_at(values, index, 0),
        numbers_at(values, index, 1),
        numbers_at(values, index, 2),
        numbers_at(values, index, 3),
        numbers_at(values, index, 4),
        numbers_at(values, index, 5),
        numbers_at(values, index, 8)[0],
        pattern_at(index, 2),
        pattern_at(index, 5),
        pattern_at(index, 8),
        elimination_at(index, 11),
    )
    scores = four_vectors(a[3], 0, count)
    return parts, _State(
        a[0],
        a[1],
        a[2],
        scores[0],
        scores[1],
        scores[2],
        scores[3],
        e[3],
        ColumnTerms(e[2], b[0], b[1], b[2], b[3], numbers_at(values, index, 7)),
        RowTerms(c[0], c[1], c[2], c[3], numbers_at(values, index, 6)),
        RowData(
            d[0], d[1], d[2], d[3], e[0], len(slopes) > 0, item(sizes, 2), indices_at(index, 1)
        ),
        history_in(work[_VECTORS * size :], item(sizes, 4), tall, tall, lanes),
    )


@kernel
def _one(values: Array, index: Array, work: Array, marks: Array, *rest: Any) -> int:
    return _solve(values, index, work, marks, rest, ONE)


@kernel
def _several(values: Array, index: Array, work: Array, marks: Array, *rest: Any) -> int:
    return _solve(values, index, work, marks, rest, SEVERAL)


@inline
def _solve(values: Array, index: Array, work: Array, marks: Array, rest: Any, lanes: Any) -> int:
    slopes, start, out, tol, most = rest[3], rest[6], rest[7], rest[8], rest[9]
    p, s = _opened(values, index, work, slopes, lanes)
    width, interval = p.n + p.m + SCORES, min(p.interval, most)
    samples, ages, following, busy, missed, tick = marks, marks[len(lanes) :], 0, 0, 0, 0
    samples[: len(lanes)] = -1
    while True:
        for lane in range(len(lanes)):
            while samples[lane] < 0 and following < len(out) // width:
                if _take_sample(p, s, rest, start, following, lane, lanes):
                    samples[lane], ages[lane], busy = following, 0, busy + 1
                else:
                    out[(following + 1) * width - SCORES], missed = np.inf, missed + 1
                following += 1
        if not busy:
            return missed
        _iterate(p, s, interval, lanes)
        _measure(p, s, lanes)
        if s.history.memory:
            _extrapolate(p, s, tick, lanes)
        tick += 1
        for lane in range(len(lanes)):
            error, at = s.errors[lane], samples[lane] * width
            ages[lane] += interval
            if at >= 0 and not (tol < error < np.inf and ages[lane] + interval <= most):
                give(out, at, s.columns.x, lane, p.n, lanes)
                give(out, at + p.n, s.rows.z, lane, p.m, lanes)
                at += p.n + p.m
                out[at], out[at + 1], out[at + 2] = error, s.objectives[lane], ages[lane]
                out[at + 3] = 1.0 if error <= tol else _balance(p, s, lane, lanes)
                samples[lane], busy = -1, busy - 1
                missed += not error <= tol
            if not error < np.inf:  # the next sample must not meet a NaN
                work[lane :: len(lanes)] = 0.0


@inline
def _take_sample(
    p: _Parts, s: _State, data: Any, start: Array, sample: int, lane: int, lanes: Any
) -> bool:
    q, P, A, n, m = data[0], data[4], data[5], p.n, p.m
    take(s.columns.q, lane, q, row_start(q, sample, n), n, lanes)
    if p.by_sample:
        others = len(p.A.sources)
        take(p.entries, 0, P, row_start(P, sample, p.entries_of_P), p.entries_of_P, ONE)
        take(p.entries[p.entries_of_P :], 0, A, row_start(A, sample, others), others, ONE)
        s.spare[: n + m] = 0.0
        factor(p.factors, p.elimination, p.entries, p.added, s.spare)
    at = row_start(start, sample, n + m + SCORES)
    is_warm = len(start) > 0 and start[at + n + m] < np.inf
    for j in range(n):
        s.b[j * len(lanes) + lane] = start[at + j] if is_warm else 0.0
    for i in range(m):
        value = start[at + n + i] * p.steps[i] if is_warm else 0.0
        for k in range(item(p.A.starts, i), item(p.A.starts, i + 1) if is_warm else 0):
            value += p.entries[item(p.A.targets, k)] * start[at + item(p.A.sources, k)]
        s.w[np.uint64(i * len(lanes) + lane)] = value
    s.history.known[lane], s.least[lane] = 0.0, np.inf
    return take_rows(s.g, m, data[1], data[2], data[3], sample, lane, lanes)


@inline
def _iterate(p: _Parts, s: _State, count: int, lanes: Any) -> None:
    step, y, w, tail = rows_at_once(s.w, lanes), s.rows.y, s.w, s.b[p.n * len(lanes) :]
    for i in range(0, p.m, step):
        store_rows(s.before, i, load_rows(w, i, lanes), lanes)
    for _ in range(count):
        prox(y, w, s.g, p.steps, lanes)
        for j in range(0, p.n, step):
            pull = load_rows(s.b, j, lanes) * load_shared(p.added, j, lanes)
            store_rows(s.b, j, pull - load_rows(s.columns.q, j, lanes), lanes)
        for i in range(0, p.m, step):
            inward = load_rows(y, i, lanes) - load_rows(w, i, lanes)
            store_rows(tail, i, load_rows(y, i, lanes) + inward, lanes)
            store_rows(w, i, load_rows(w, i, lanes) + inward * p.relaxation, lanes)
        substitute(s.b, p.elimination, p.factors, lanes)
        for i in range(0, p.m, step):
            move = load_rows(tail, i, lanes) * (load_shared(p.steps, i, lanes) * p.relaxation)
            store_rows(w, i, load_rows(w, i, lanes) + move, lanes)


@inline
def _measure(p: _Parts, s: _State, lanes: Any) -> None:
    r, c = s.rows, s.columns
    take(s.spare, 0, r.y, 0, p.m * len(lanes), ONE)
    prox(r.y, s.w, s.g, p.steps, lanes)
    for i in range(0, p.m, rows_at_once(s.w, lanes)):
        outward = load_rows(s.w, i, lanes) - load_rows(r.y, i, lanes)
        store_rows(r.z, i, outward * load_shared(p.penalties, i, lanes), lanes)
    take(c.x, 0, s.b, 0, p.n * len(lanes), ONE)
    spanned_product(r.v, r.spans, p.A, p.entries, c.x, lanes)
    spanned_product(c.curved, c.spans, p.P, p.entries, c.x, lanes)
    spanned_product(c.pushed, c.spans, p.transpose, p.entries, r.z, lanes)
    errors, objectives = optimality_error(c, p.n, r, p.m, lanes)
    store_rows(s.errors, 0, errors, lanes)
    store_rows(s.objectives, 0, objectives + value_at(r.y, r.z, s.g, lanes), lanes)


@inline
def _balance(p: _Parts, s: _State, lane: int, lanes: Any) -> float:
    """The last move of z/ρ over that of y. If it is large, a larger penalty would be quicker."""
    primal = dual = TINY
    for i in range(p.m):
        at = i * len(lanes) + lane
        moved = s.rows.y[at] - s.spare[at]
        primal += p.penalties[i] * (p.relaxation * (s.rows.v[at] - s.spare[at]) - moved) ** 2
        dual += p.penalties[i] * moved**2
    return np.sqrt(primal / dual)


@inline
def _extrapolate(p: _Parts, s: _State, tick: int, lanes: Any) -> None:
    """A sample whose residual has grown goes back to its last plain result, with no past."""
    h, squares, failed = s.history, zero_rows(s.w, lanes), 0
    for i in range(0, p.m, rows_at_once(s.w, lanes)):
        move = load_rows(s.w, i, lanes) - load_rows(s.before, i, lanes)
        move *= load_shared(p.roots, i, lanes)
        store_rows(s.before, i, move, lanes)
        squares += move * move
    store_rows(s.sizes, 0, sum_of_rows(squares, lanes), lanes)
    for lane in range(len(lanes)):
        if h.known[lane] > 1 and not s.sizes[lane] <= MOST_GROWTH**2 * s.least[lane]:
            for i in range(lane, p.m * len(lanes), len(lanes)):
                s.w[i] = h.results[h.memory * h.length * len(lanes) + i]
            h.known[lane], failed = 0.0, failed | 1 << lane
        s.least[lane] = min(s.least[lane], s.sizes[lane])
    accelerate(h, s.w, s.before, tick, RIDGE, lanes)
    for lane in range(len(lanes)):
        h.known[lane] *= not failed >> lane & 1
