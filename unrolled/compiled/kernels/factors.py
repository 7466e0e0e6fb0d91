"""Sparse LDLᵀ factors of [[P + shift, Aᵀ], [A, −step]], whose pattern is found once."""

from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse

from unrolled._native.lanes import item, load_row, store_rows, zero_row
from unrolled._native.runtime import Array, helper, inline, kernel
from unrolled._native.simd import absolute
from unrolled.compiled.form import Entries
from unrolled.compiled.kernels.algebra import indices_at, packed


class Pattern(NamedTuple):
    """Compressed rows, in the order in which they are worked out."""

    targets: Array
    starts: Array
    sources: Array


class Elimination(NamedTuple):
    """The patterns of L and Lᵀ. A set of factors is the values of −L, of −Lᵀ, and of 1/D."""

    forward: Pattern
    backward: Pattern
    origins: Array
    """For each entry of L and then of the diagonal, its place among those of P and A, or −1."""
    mirrors: Array
    """For each entry of Lᵀ, its place in L."""
    places: Array
    """For each unknown, its place among the forward targets."""


def arrays_of(e: Elimination) -> list[Array]:
    return [*e.forward, *e.backward, *e[2:]]


def factors_size(e: Elimination) -> int:
    return len(e.mirrors) + len(e.origins)


def elimination_of(P: Entries, A: Entries) -> Elimination:
    n, size = A.shape[1], sum(A.shape)
    rows, columns = np.r_[P.rows, n + A.rows, A.columns], np.r_[P.columns, A.columns, n + A.rows]
    numbers = np.r_[np.arange(len(P.rows) + len(A.rows)), len(P.rows) + np.arange(len(A.rows))]
    system = scipy.sparse.csr_array((numbers + 1, (rows, columns)), (size, size))
    dominant = (system > 0) + (system.T > 0) + 4.0 * size * scipy.sparse.eye_array(size)
    L, _, order = qdldl.Solver(scipy.sparse.csc_matrix(dominant)).factors()
    later, earlier = order[L.indices], order[np.repeat(np.arange(size), np.diff(L.indptr))]
    forward, entries = _by_levels(later, earlier, order)
    backward, mirrored = _by_levels(earlier, later, order[::-1])
    every = np.arange(size)
    origins = system[np.r_[later[entries], every], np.r_[earlier[entries], every]] - 1
    mirrors = entries.argsort()[mirrored]
    return Elimination(forward, backward, origins, mirrors, forward.targets.argsort())


def _by_levels(targets: Array, sources: Array, order: Array) -> tuple[Pattern, Array]:
    """Rows that do not wait for each other go together, and among them those of one length."""
    size = len(order)
    graph = scipy.sparse.csr_array((np.ones(len(targets)), (targets, sources)), (size, size))
    levels, lengths = np.zeros(size, int), np.diff(graph.indptr)
    for i in order[lengths[order] > 0].tolist():
        levels[i] = 1 + levels[graph.indices[graph.indptr[i] : graph.indptr[i + 1]]].max()
    ordered = np.lexsort((lengths, levels))
    places = ordered.argsort()
    entries = np.lexsort((places[sources], places[targets]))
    return Pattern(ordered, np.append(0, lengths[ordered].cumsum()), sources[entries]), entries


def factored(e: Elimination, entries: Array, diagonal: Array) -> Array:
    """`entries` are those of P and then of A. `diagonal` is the shift, and then −step."""
    factors, index = np.empty(factors_size(e)), packed([], arrays_of(e))[1]
    _factor_alone(factors, index, entries, diagonal, np.zeros(len(diagonal)))
    return factors


@kernel
def _factor_alone(factors: Array, index: Array, entries: Array, added: Array, work: Array) -> None:
    factor(factors, elimination_at(index, 0), entries, added, work)


@inline
def pattern_at(index: Array, at: int) -> Pattern:
    return Pattern(indices_at(index, at), indices_at(index, at + 1), indices_at(index, at + 2))


@inline
def elimination_at(index: Array, at: int) -> Elimination:
    return Elimination(
        pattern_at(index, at),
        pattern_at(index, at + 3),
        indices_at(index, at + 6),
        indices_at(index, at + 7),
        indices_at(index, at + 8),
    )


@helper
def factor(factors: Array, e: Elimination, entries: Array, added: Array, work: Array) -> None:
    """`work` is zero before and after."""
    count, (targets, starts, sources) = len(e.mirrors), e.forward
    inverses = factors[2 * count :]
    for place in range(len(targets)):
        i = item(targets, place)
        pivot = added[i] + (entries[e.origins[count + i]] if e.origins[count + i] >= 0 else 0.0)
        for k in range(item(starts, place), item(starts, place + 1)):
            j, value = item(sources, k), entries[e.origins[k]] if e.origins[k] >= 0 else 0.0
            for t in range(item(starts, item(e.places, j)), item(starts, item(e.places, j) + 1)):
                value += item(factors, t) * item(work, item(sources, t))
            work[j], factors[k] = value, -value * inverses[j]
            pivot += value * factors[k]
        for k in range(item(starts, place), item(starts, place + 1)):
            work[item(sources, k)] = 0.0
        inverses[i] = 1 / pivot
    for k in range(count):
        factors[count + k] = item(factors, item(e.mirrors, k))


@inline
def substitute(b: Array, e: Elimination, factors: Array, lanes: Any) -> None:
    """Solves the system in place."""
    count = len(e.mirrors)
    _sweep(b, e.forward, factors, None, lanes)
    _sweep(b, e.backward, factors[count:], factors[2 * count :], lanes)


@inline
def _sweep(b: Array, pattern: Pattern, values: Array, scales: Any, lanes: Any) -> None:
    (targets, starts, sources), k = pattern, 0
    for place in range(len(targets)):
        i, end = item(targets, place), item(starts, place + 1)
        if scales is None and k == end:
            continue
        first = load_row(b, i, lanes) if scales is None else load_row(b, i, lanes) * item(scales, i)
        if end - k > 8:  # a long row needs a second sum, or each product would wait for the last
            second = zero_row(b, lanes)
            while k + 1 < end:
                first += load_row(b, item(sources, k), lanes) * item(values, k)
                second += load_row(b, item(sources, k + 1), lanes) * item(values, k + 1)
                k += 2
            first += second
        while k < end:
            first += load_row(b, item(sources, k), lanes) * item(values, k)
            k += 1
        store_rows(b, i, first, lanes)


@inline
def spanned_product(
    out: Array, spans: Array, pattern: Pattern, entries: Array, x: Array, lanes: Any
) -> None:
    """Mx and |M||x|. Here `targets` holds each entry's place in `entries`."""
    k = 0
    for i in range(len(pattern.starts) - 1):
        value = span = zero_row(x, lanes)
        while k < item(pattern.starts, i + 1):
            entry = item(entries, item(pattern.targets, k))
            term = load_row(x, item(pattern.sources, k), lanes) * entry
            value, span, k = value + term, span + absolute(term), k + 1
        store_rows(out, i, value, lanes)
        store_rows(spans, i, span, lanes)


def product_pattern(rows: Array, columns: Array, count: int, first: int) -> Pattern:
    """For entries that begin at `first`."""
    order = rows.argsort(kind="stable")
    return Pattern(
        first + order, np.searchsorted(rows[order], np.arange(count + 1)), columns[order]
    )
