"""A fixed number of layers of ADMM, one sample at a time, each with its own coefficients.

A point is x, then y or Ax as the step has it, and then z. Every layer is a linear solve, a prox and
a few weighted sums. Layers that only guess the active rows run in float32.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from unrolled._native.lanes import ONE, item
from unrolled._native.runtime import Array, inline, kernel
from unrolled._native.simd import lanes_of, load, store, total
from unrolled.compiled.form import MOST_DENSE, SCORES, TINY, Form
from unrolled.compiled.kernels.algebra import (
    MixedMatrix,
    Plan,
    combine,
    cost_of,
    fill,
    four_vectors,
    indices_at,
    matrix_at,
    mixed,
    multiply,
    numbers_at,
    packed,
    padded,
    padded_rows,
    row_start,
)
from unrolled.compiled.kernels.anderson import History, accelerate, history_in, history_size
from unrolled.compiled.kernels.factors import (
    Elimination,
    arrays_of,
    elimination_at,
    elimination_of,
    factored,
    factors_size,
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
from unrolled.compiled.settings import Layers
from unrolled.functions import definite_shift

_VECTORS = 20
_SPARSE_ENTRY, _SPARSE_ROW = 24, 60  # the costs of sparse factors, in dense entries


class LayerPlans:
    """Makes plans for one form, and keeps what does not depend on the coefficients."""

    def __init__(self, form: Form, only_guesses: bool) -> None:
        self.form, self.dtype = form, np.float32 if only_guesses else np.float64
        self.P, self.A, (m, n) = form.P.compressed(), form.A.compressed(), form.A.shape
        self.matrices = [mixed(x, self.dtype) for x in (self.A, self.A.T.tocsr(), self.P)]
        self.weights, self.elimination = weights_of(form), None
        cost = cost_of(self.matrices[0]) + cost_of(self.matrices[1]) + n * padded(n, self.dtype)
        if not only_guesses and (n > MOST_DENSE or _is_definite(self.P)):
            sparse = elimination_of(form.P, form.A)
            own = _SPARSE_ENTRY * len(sparse.mirrors) + _SPARSE_ROW * (n + m)
            if own < cost or n > MOST_DENSE:
                self.elimination, cost = sparse, own
        self.work = 60 + (cost + 22 * (n + 2 * m)) * np.dtype(self.dtype).itemsize / 44
        """Of a layer, in cycles."""

    def solvers(self, layers: Layers) -> tuple[Array, Array]:
        """The inverses or the factors that differ, and which of them each layer uses."""
        keys = np.column_stack([layers.proximal_weight, layers.penalties])
        found = {key.tobytes(): key for key in keys}
        which = [list(found).index(key.tobytes()) for key in keys]
        return np.stack([self._solver(key[0], key[1:]) for key in found.values()]), np.array(which)

    def _solver(self, shift: float, penalties: Array) -> Array:
        n = self.A.shape[1]
        if self.elimination is not None:
            least = 0 if _is_definite(self.P) else 1e-9 * (self.A.power(2).T @ penalties + 1e-30)
            added = np.r_[np.maximum(np.full(n, shift), least), -1 / penalties]
            return factored(self.elimination, np.r_[self.P.data, self.A.data], added)
        A = self.A.toarray()
        system = self.P.toarray() + (A.T * penalties) @ A + shift * np.eye(n)
        return padded_rows(_inverse(system), self.dtype)

    def free_start(self, layers: Layers) -> Array:
        return _inverse(self.P.toarray()) if layers.starts_freely else np.empty(0)

    def plan(self, layers: Layers) -> Plan:
        form, (m, n), dtype = self.form, self.form.A.shape, self.dtype
        solvers, which = self.solvers(layers)
        first = padded_rows(self.free_start(layers), dtype)
        _, _, run, _, width = self.matrices[0].layout[:5]
        tall = padded(max(m, run + width), dtype)  # a product may write past its dense run
        by_row = np.zeros((len(which), 3, tall))
        by_row[..., :m] = np.stack([layers.penalties, *layers.steps()], 1)
        numbers = [solvers, first, by_row, layers.table(), np.array([layers.ridge]), *self.weights]
        numbers += [part for matrix in self.matrices for part in matrix[:2]]
        wide = padded(n, dtype)
        size = wide + 2 * tall + padded(1, dtype)
        stride = n * wide if self.elimination is None else factors_size(self.elimination)
        sizes = [n, m, form.plain, wide, tall, size, stride, layers.window, layers.is_proximal]
        sizes += [layers.starts_freely, form.answers_with_y]
        sparse = [np.empty(0)] * 9 if self.elimination is None else arrays_of(self.elimination)
        indices = [sizes, np.ravel(form.blocks), which, *(x.layout for x in self.matrices), *sparse]
        work = _VECTORS * size + history_size(layers.window, wide + 2 * tall, tall)
        with np.errstate(over="ignore"):  # a guess that overflows is only a poor guess
            arrays = packed(numbers, indices, dtype)
        return Plan(_guess if dtype is np.float32 else _answer, arrays, work, 0)


def _is_definite(P: Any) -> bool:
    scale = P.diagonal()
    if not (scale > 0).all():
        return False
    lowered = P.copy()
    lowered.setdiag(scale * (1 - 1e-6))
    try:
        return definite_shift(lowered) < 1e-8
    except ValueError:
        return False


def _inverse(matrix: Array) -> Array:
    """Or the pseudo-inverse, where that is what PyTorch's layers use."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed or not (factor.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all():
        return np.linalg.pinv(matrix, hermitian=True)
    half = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
    return half.T @ half


class _Parts(NamedTuple):
    n: int
    m: int
    wide: int
    tall: int
    stride: int
    """Of `solvers`."""
    is_proximal: int
    starts_freely: int
    answers_with_y: int
    which: Array
    solvers: Array
    first: Array
    """P⁻¹, for the start."""
    by_row: Array
    """For each layer: the penalties, their inverses, and the prox's steps."""
    table: Array
    ridge: Array
    A: MixedMatrix
    transpose: MixedMatrix
    P: MixedMatrix
    elimination: Elimination


class _State(NamedTuple):
    query: Array
    image: Array
    old_query: Array
    old_result: Array
    b: Array
    w: Array
    pull: Array
    columns: ColumnTerms
    rows: RowTerms
    g: RowData
    history: History


@inline
def _opened(values: Array, index: Array, work: Array, slopes: Array) -> tuple[_Parts, _State]:
    sizes = indices_at(index, 0)
    wide, tall, size = item(sizes, 3), item(sizes, 4), item(sizes, 5)
    a, b, c = four_vectors(work, 0, size), four_vectors(work, 4, size), four_vectors(work, 8, size)
    d, e = four_vectors(work, 12, size), four_vectors(work, 16, size)
    parts = _Parts(
        item(sizes, 0),
        item(sizes, 1),
        wide,
        tall,
        item(sizes, 6),
        item(sizes, 8),
        item(sizes, 9),
        item(sizes, 10),
        indices_at(index, 2),
        numbers_at(values, index, 0),
        numbers_at(values, index, 1),
        numbers_at(values, index, 2),
        numbers_at(values, index, 3),
        numbers_at(values, index, 4),
        matrix_at(values, index, 7, 3),
        matrix_at(values, index, 9, 4),
        matrix_at(values, index, 11, 5),
        elimination_at(index, 6),
    )
    return parts, _State(
        a[0],
        a[1],
        a[2],
        a[3],
        b[0],
        b[1],
        b[2],
        ColumnTerms(a[1], c[0], c[1], c[2], c[2], numbers_at(values, index, 6)),
        RowTerms(e[1], e[2], e[3], e[1], numbers_at(values, index, 5)),
        RowData(
            d[0], d[1], d[2], d[3], e[0], len(slopes) > 0, item(sizes, 2), indices_at(index, 1)
        ),
        history_in(work[_VECTORS * size :], item(sizes, 7), wide + 2 * tall, tall, ONE),
    )


@kernel
def _guess(values: Array, index: Array, work: Array, marks: Array, *rest: Any) -> int:
    """It fills in z alone."""
    out = rest[7]
    p, s = _opened(values, index, work, rest[3])
    for sample in range(len(out) // (p.n + p.m + SCORES)):
        _begin(p, s, rest, sample)
        outside = load(s.w, 0) * 0.0
        for i in range(0, p.m, lanes_of(s.w)):
            excess = load(s.w, i) - load(s.rows.y, i)
            outside += excess * excess
        at, depth = sample * (p.n + p.m + SCORES) + p.n, len(p.which) * (total(outside) > 0)
        if depth:
            _run(p, s, depth)
        give(out, at, (s.image if depth else s.query)[p.wide + p.tall :], 0, p.m, ONE)
        out[at + p.m], out[at + p.m + 2] = 0.0, depth
        if not total(outside + load(s.image, 0)) < np.inf:
            work[:] = 0.0
    return 0


@kernel
def _answer(values: Array, index: Array, work: Array, marks: Array, *rest: Any) -> int:
    """It counts as missed only the samples whose data or answer are not numbers."""
    out, depth, missed = rest[7], min(rest[9], len(indices_at(index, 2))), 0
    p, s = _opened(values, index, work, rest[3])
    x, z, last = s.image, s.image[p.wide + p.tall :], p.by_row[3 * p.tall * (depth - 1) :]
    for sample in range(len(out) // (p.n + p.m + SCORES)):
        is_ordered = _begin(p, s, rest, sample)
        _run(p, s, depth)
        if p.answers_with_y:
            if not p.is_proximal:  # or the last solve would be wasted
                _shift(s.w, s.image[p.wide :], z, last[p.tall :], p.m)
                prox(s.rows.y, s.w, s.g, last[2 * p.tall :], ONE)
            multiply(x, p.transpose, s.rows.y)
        multiply(s.rows.v, p.A, x)
        _shift(s.w, s.rows.v, z, last[p.tall :], p.m)
        prox(s.rows.y, s.w, s.g, last[p.tall :], ONE)
        for i in range(0, p.m, lanes_of(z)):
            store(s.rows.z, i, (load(s.w, i) - load(s.rows.y, i)) * load(last, i))
        multiply(s.columns.curved, p.P, x)
        multiply(s.columns.pushed, p.transpose, s.rows.z)
        errors, objectives = optimality_error(s.columns, p.n, s.rows, p.m, ONE)
        at, error = sample * (p.n + p.m + SCORES), total(errors) if is_ordered else np.inf
        give(out, at, x, 0, p.n, ONE)
        give(out, at + p.n, z, 0, p.m, ONE)
        at += p.n + p.m
        out[at], out[at + 2], out[at + 3] = error, depth, 0.0
        out[at + 1] = total(objectives + value_at(s.rows.y, s.rows.z, s.g, ONE))
        if not error < np.inf:
            work[:], missed = 0.0, missed + 1
    return missed


@inline
def _begin(p: _Parts, s: _State, data: Any, sample: int) -> bool:
    """With no y given, w becomes Ax, and y the nearest point to it."""
    q, first_x, first_y, start, n, m = data[0], data[4], data[5], data[6], p.n, p.m
    take(s.columns.q, 0, q, row_start(q, sample, n), n, ONE)
    is_ordered = take_rows(s.g, m, data[1], data[2], data[3], sample, 0, ONE)
    second = s.query[p.wide :]
    fill(s.query, 0, p.wide + 2 * p.tall)
    if len(start):
        take(s.query, 0, start, row_start(start, sample, n + m + SCORES), n, ONE)
        take(second[p.tall :], 0, start, row_start(start, sample, n + m + SCORES) + n, m, ONE)
    elif p.starts_freely:
        for j in range(0, n, lanes_of(s.b)):
            store(s.b, j, 0.0 - load(s.columns.q, j))
        combine(s.query, None, p.first, p.wide, None, s.b, n, n)
    elif len(first_x):
        take(s.query, 0, first_x, row_start(first_x, sample, n), n, ONE)
    if len(first_y) and not len(start):
        take(second, 0, first_y, row_start(first_y, sample, m), m, ONE)
        return is_ordered
    multiply(s.w, p.A, s.query)
    prox(s.rows.y, s.w, s.g, p.by_row[2 * p.tall :], ONE)
    take(second, 0, s.rows.y if p.is_proximal else s.w, 0, m, ONE)
    return is_ordered


@inline
def _run(p: _Parts, s: _State, depth: int) -> None:
    """It leaves the last step's image, and its y."""
    length, lanes = p.wide + 2 * p.tall, lanes_of(s.w)
    take(s.old_query, 0, s.query, 0, length, ONE)
    take(s.old_result, 0, s.query, 0, length, ONE)
    s.history.known[0] = 0.0
    for k in range(depth):
        c, penalties = p.table[5 * k :], p.by_row[3 * p.tall * k :]
        relaxation, inertia, correction = c[2], c[3], c[4]
        _step(p, s, p.solvers[p.which[k] * p.stride :], penalties, c[0], c[1])
        if k + 1 == depth:
            return
        for i in range(p.wide, p.wide + p.tall if s.history.memory else 0, lanes):
            moved = (load(s.image, i) - load(s.query, i)) * load(penalties, i - p.wide)
            store(s.w, i - p.wide, load(s.image, i + p.tall) - load(s.query, i + p.tall) + moved)
        for i in range(0, length, lanes):
            query, old = load(s.query, i), load(s.old_result, i)
            result = query + (load(s.image, i) - query) * relaxation
            ahead = result + (result - old) * inertia + (load(s.old_query, i) - old) * correction
            store(s.query, i, ahead)
            store(s.old_query, i, query)
            store(s.old_result, i, result)
        if s.history.memory:
            accelerate(s.history, s.query, s.w, k, p.ridge[0], ONE)


@inline
def _step(p: _Parts, s: _State, solver: Array, penalties: Array, shift: Any, memory: Any) -> None:
    """As `steps.ADMM` or `steps.ProximalADMM` takes the query to its image."""
    m, lanes, y, steps = p.m, lanes_of(s.w), s.rows.y, penalties[p.tall :]
    second, old_z = s.query[p.wide :], s.query[p.wide + p.tall :]
    v, z = s.image[p.wide :], s.image[p.wide + p.tall :]
    if not p.is_proximal:
        for i in range(0, m, lanes):
            store(s.w, i, load(second, i) + load(old_z, i) * memory * load(steps, i))
        prox(y, s.w, s.g, steps[p.tall :], ONE)
        for i in range(0, m, lanes):
            store(z, i, (load(s.w, i) - load(y, i)) * load(penalties, i))
    target, price = (second, old_z) if p.is_proximal else (y, z)
    for i in range(0, m, lanes):
        store(s.w, i, load(target, i) - load(price, i) * load(steps, i))
    _minimise(p, s, solver, penalties, shift)
    if p.is_proximal:
        for i in range(0, m, lanes):
            pull = load(v, i) * load(penalties, i) + load(old_z, i) * memory
            stiffness = load(penalties, i) + shift + TINY  # the padding has no penalty
            store(s.w, i, (pull + load(second, i) * shift) / stiffness)
        prox(y, s.w, s.g, steps[p.tall :], ONE)
        for i in range(0, m, lanes):
            store(z, i, load(old_z, i) * memory + (load(v, i) - load(y, i)) * load(penalties, i))
            store(v, i, load(y, i))


@inline
def _minimise(p: _Parts, s: _State, solver: Array, penalties: Array, shift: Any) -> None:
    """The x whose rows are near w, and those rows."""
    n, m, lanes, v = p.n, p.m, lanes_of(s.w), s.image[p.wide :]
    if len(p.elimination.places):
        for j in range(0, n, lanes):
            store(s.b, j, load(s.query, j) * shift - load(s.columns.q, j))
        take(s.b[n:], 0, s.w, 0, m, ONE)
        substitute(s.b, p.elimination, solver, ONE)
        take(s.image, 0, s.b, 0, n, ONE)
        for i in range(0, m, lanes):
            store(v, i, load(s.w, i) + load(s.b, n + i) * load(penalties, p.tall + i))
        return
    for i in range(0, m, lanes):
        store(s.pull, i, load(s.w, i) * load(penalties, i))
    multiply(s.b, p.transpose, s.pull)
    for j in range(0, n, lanes):
        store(s.b, j, load(s.b, j) + load(s.query, j) * shift - load(s.columns.q, j))
    combine(s.image, None, solver, p.wide, None, s.b, n, n)
    multiply(v, p.A, s.image)


@inline
def _shift(w: Array, v: Array, z: Array, steps: Array, m: int) -> None:
    for i in range(0, m, lanes_of(w)):
        store(w, i, load(v, i) + load(z, i) * load(steps, i))
