"""Flat arrays, and the products that every plan is made of.

A plan crosses into a kernel as two arrays, one of numbers and one of indices, since each further
argument would cost more than a small solve. Vectors are padded to whole cache lines, with zeros.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from unrolled._native.lanes import item
from unrolled._native.runtime import Array, inline, kernel, slicing, zeros
from unrolled._native.simd import (
    absolute,
    lanes_of,
    largest,
    load,
    load_four,
    maximum,
    splat,
    store,
    total,
    zero_four,
)

_LINE = 64  # bytes
_SPARSE_ENTRY, _SPARSE_ROW = 12, 16  # their costs, in dense entries


class Plan:
    """A kernel with its constant arrays. Each call borrows a workspace, so threads may share it.

    The kernel takes the four arrays here, six of data, then `start`, `out`, `tol` and `most`, and
    returns how many samples it left short of `tol`. Data are flat, with a row for each sample or
    one for all. A row of `out` is x, z and the `SCORES`. So is a row of `start`, if there is any.
    """

    def __init__(
        self,
        run: Callable[..., int],
        arrays: tuple[Array, Array],
        work: int,
        marks: int,
        writes_values: bool = False,
    ) -> None:
        self.kernel, (self.values, self.index) = run, arrays
        self.sizes, self.writes_values = (work, marks), writes_values
        self.idle: list[tuple[Array, ...]] = []

    def __call__(self, data: Any, start: Array, out: Array, tol: float, most: int) -> int:
        try:
            room = self.idle.pop()
        except IndexError:
            room = self._room()
        a, b, c, d = room  # naming each is quicker than joining tuples
        e, f, g, h, i, j = data
        missed = self.kernel(a, b, c, d, e, f, g, h, i, j, start, out, tol, most)
        if not missed:  # or a NaN may be left in it
            self.idle.append(room)
        return missed

    def _room(self) -> tuple[Array, ...]:
        values = self.values
        if self.writes_values:
            (values := zeros(len(values), values.dtype))[:] = self.values
        return values, self.index, zeros(self.sizes[0], values.dtype), np.zeros(self.sizes[1], int)


def padded(length: int, dtype: Any = np.float64) -> int:
    line = _LINE // np.dtype(dtype).itemsize
    return -(-length // line) * line


def padded_rows(matrix: Array, dtype: Any = np.float64) -> Array:
    rows = np.zeros((*matrix.shape[:-1], padded(matrix.shape[-1], dtype)))
    rows[..., : matrix.shape[-1]] = matrix
    return rows


def packed(
    numbers: Sequence[Array], indices: Sequence[Any], dtype: Any = np.float64
) -> tuple[Array, Array]:
    """Kernels take them apart with `numbers_at` and `indices_at`."""
    # The line that follows each part lets a vector run past its end.
    line = padded(1, dtype)
    ends = np.cumsum([0, *((x.size // line + 2) * line for x in numbers)])
    values = zeros(ends[-1], dtype)
    for part, start in zip(numbers, ends, strict=False):
        values[start : start + part.size] = part.ravel()
    places = np.cumsum([len(ends) + len(indices) + 2, *map(len, indices)])
    return values, np.concatenate([[len(ends) + 1], ends, places, *indices]).astype(np.int32)


@slicing
def numbers_at(values: Array, index: Array, place: int) -> Array:
    return values[item(index, 1 + place) :]


@slicing
def indices_at(index: Array, place: int) -> Array:
    return index[item(index, item(index, 0) + place) : item(index, item(index, 0) + place + 1)]


@inline
def four_vectors(work: Array, first: int, size: int) -> tuple[Array, Array, Array, Array]:
    at = first * size
    return work[at:], work[at + size :], work[at + 2 * size :], work[at + 3 * size :]


@inline
def row_start(table: Array, sample: int, length: int) -> int:
    """In a flat table with a row for each sample, or one for all."""
    return sample * length if len(table) > length else 0


class MixedMatrix(NamedTuple):
    """One run of its rows is stored densely, by columns. The others are compressed."""

    dense: Array
    entries: Array
    layout: Array
    """Rows, columns, the run's ends and its padded length; then rows' starts, and columns."""


def mixed(matrix: Any, dtype: Any = np.float64, is_dense: bool | None = None) -> MixedMatrix:
    """From an array or SciPy's compressed rows. The run is where dense storage saves most."""
    (rows, columns), is_array = matrix.shape, isinstance(matrix, np.ndarray)
    counts = (matrix != 0).sum(1) if is_array else np.diff(matrix.indptr)
    saved = np.append(0, (_SPARSE_ROW + _SPARSE_ENTRY * counts - columns).cumsum())
    last = int((saved - np.minimum.accumulate(saved)).argmax())
    first = int(saved[: last + 1].argmin())
    first, last = (first, last) if is_dense is None else (0, rows * is_dense)
    entries = matrix if is_array else scipy.sparse.coo_array(matrix)
    own, places = entries.nonzero() if is_array else (entries.row, entries.col)
    is_kept = (own < first) | (own >= last)
    values = matrix[own, places] if is_array else entries.data
    starts = np.searchsorted(own[is_kept], np.arange(rows + 1))
    head = [rows, columns, first, last, padded(last - first, dtype)]
    run = matrix[first:last] if is_array else matrix[first:last].toarray()
    layout = np.concatenate([head, starts, places[is_kept]])
    return MixedMatrix(padded_rows(run.T, dtype), values[is_kept], layout)


def cost_of(matrix: MixedMatrix) -> float:
    """Of a product with it, in dense entries."""
    rows, _, first, last = matrix.layout[:4]
    sparse = _SPARSE_ENTRY * matrix.entries.size + _SPARSE_ROW * (rows - last + first)
    return float(matrix.dense.size + sparse)


@inline
def matrix_at(values: Array, index: Array, numbers: int, indices: int) -> MixedMatrix:
    dense, entries = numbers_at(values, index, numbers), numbers_at(values, index, numbers + 1)
    return MixedMatrix(dense, entries, indices_at(index, indices))


@inline
def _row(order: Any, place: int) -> int:
    return place if order is None else item(order, place)


@inline
def combine(
    out: Array,
    start: Any,
    rows: Array,
    stride: int,
    order: Any,
    factors: Array,
    count: int,
    width: int,
) -> None:
    """out = start + Σ factors[t]·rows[order[t]], over `width` entries. Either may be None."""
    lanes, j = lanes_of(out), 0
    while j + 7 * lanes < width:  # eight sums keep both of a core's multipliers busy
        first = zero_four(out) if start is None else load_four(start, j)
        second = zero_four(out) if start is None else load_four(start, j + 4 * lanes)
        for t in range(count):
            at, factor = _row(order, t) * stride + j, item(factors, t)
            first += load_four(rows, at) * factor
            second += load_four(rows, at + 4 * lanes) * factor
        store(out, j, first)
        store(out, j + 4 * lanes, second)
        j += 8 * lanes
    if j + 3 * lanes < width:
        first = zero_four(out) if start is None else load_four(start, j)
        for t in range(count):
            first += load_four(rows, _row(order, t) * stride + j) * item(factors, t)
        store(out, j, first)
        j += 4 * lanes
    while j < width:  # one vector needs several sums, or each product would wait for the last
        a = splat(out, 0) if start is None else load(start, j)
        b = c = d = splat(out, 0)
        for t in range(0, count - 3, 4):
            a += load(rows, _row(order, t) * stride + j) * item(factors, t)
            b += load(rows, _row(order, t + 1) * stride + j) * item(factors, t + 1)
            c += load(rows, _row(order, t + 2) * stride + j) * item(factors, t + 2)
            d += load(rows, _row(order, t + 3) * stride + j) * item(factors, t + 3)
        for t in range(count & ~3, count):
            a += load(rows, _row(order, t) * stride + j) * item(factors, t)
        store(out, j, (a + b) + (c + d))
        j += lanes


@inline
def multiply(out: Array, matrix: MixedMatrix, x: Array) -> None:
    layout = matrix.layout
    rows, columns, first, last = item(layout, 0), item(layout, 1), item(layout, 2), item(layout, 3)
    combine(out[first:], None, matrix.dense, item(layout, 4), None, x, columns, last - first)
    for begin, end in ((0, first), (last, rows)):
        k = item(layout, 5 + begin)
        for i in range(begin, end):
            value = out.dtype.type(0)
            while k < item(layout, 6 + i):
                value += item(matrix.entries, k) * item(x, item(layout, 6 + rows + k))
                k += 1
            out[np.uint64(i)] = value


@kernel
def apply_map(values: Array, index: Array, inputs: Array, out: Array) -> None:
    """Each row of `out` is an offset, plus a matrix times a row of `inputs`.

    `out` has room for a cache line more than that.
    """
    matrix, offset = matrix_at(values, index, 0, 0), numbers_at(values, index, 2)
    rows, columns = item(matrix.layout, 0), item(matrix.layout, 1)
    for s in range(len(inputs) // columns):
        own = out[s * rows :]
        multiply(own, matrix, inputs[s * columns :])
        for i in range(0, rows, lanes_of(own)):
            store(own, i, load(own, i) + load(offset, i))


@inline
def copy(target: Array, at: int, source: Array, start: int, length: int) -> None:
    """It reads and writes no further than `length`, so either may be the caller's own."""
    lanes = lanes_of(target)
    if length < lanes:
        for j in range(length):
            target[at + j] = source[start + j]
        return
    for j in range(0, length - lanes, lanes):
        store(target, at + j, load(source, start + j))
    store(target, at + length - lanes, load(source, start + length - lanes))


@inline
def fill(target: Array, value: float, length: int) -> None:
    for j in range(0, length, lanes_of(target)):
        store(target, j, splat(target, value))


@inline
def dot(a: Array, b: Array, length: int) -> float:
    sums = splat(a, 0)
    for j in range(0, length, lanes_of(a)):
        sums += load(a, j) * load(b, j)
    return total(sums)


@inline
def peak(values: Array, weights: Array, length: int) -> float:
    found = splat(values, 0)
    for j in range(0, length, lanes_of(values)):
        found = maximum(found, absolute(load(values, j) * load(weights, j)))
    return largest(found)


@inline
def eliminate(
    upper: Array, lower: Array, stride: int, row: int, first: int, last: int, inverses: Array
) -> None:
    """One row of an LDLᵀ factorisation, in the columns from `first` up to `last`.

    `upper` holds the rows of DLᵀ, and `lower` those of −L, of which a new one is filled in here.
    """
    own = lower[row * stride :]
    if row >= first:
        for p in range(np.uint64(row)):
            own[p] = -upper[p * np.uint64(stride) + np.uint64(row)] * inverses[p]
    begin = max(first, row)
    out = upper[row * stride + begin :]
    combine(out, out, upper[begin:], stride, None, own, row, last - begin)
