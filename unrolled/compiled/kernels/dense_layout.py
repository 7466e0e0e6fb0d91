"""What the active-set method works out once for its matrices, and how its arrays are laid out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from unrolled._native.lanes import item
from unrolled._native.runtime import Array, helper, inline
from unrolled.compiled.kernels.algebra import (
    MixedMatrix,
    combine,
    copy,
    dot,
    eliminate,
    fill,
    four_vectors,
    indices_at,
    matrix_at,
    mixed,
    numbers_at,
    packed,
    padded,
    padded_rows,
    peak,
)
from unrolled.compiled.settings import Rounds

_LEAST_PIVOT = 1e-9  # of P's diagonal; a smaller one would cost too many digits
_SPARE_ROWS = 8  # beyond the n that can be independent
_VECTORS = 24
# Where a plan keeps each array. A matrix takes two places.
_RESPONSE, _H, _BY_ROWS, _A, _P, _RANK = 0, 1, 2, 3, 5, 7
_ROW_WEIGHTS, _COLUMN_WEIGHTS, _PROXIMAL, _SETTINGS, _PRIORITIES, _URGENCY = range(8, 14)
_SIZES, _A_LAYOUT, _P_LAYOUT, _EQUATIONS = range(4)


class Eliminated(NamedTuple):
    """The matrices with x, and the equations, solved for."""

    inverse: Array
    """Of [[P, Eᵀ], [E, 0]], where a singular P has `proximal` added."""
    to_rows: Array
    """A times its first n rows."""
    H: Array
    rank: Array
    equations: Array
    proximal: Array
    is_singular: bool


def eliminated(
    P: Array, A: Array, equations: Array, shifts: Callable[[], Array], by_sample: bool
) -> Eliminated:
    """`equations` are the rows whose bounds are always equal. `shifts` gives `proximal`."""
    n, inverse = len(P), _inverse(P, A[equations])
    is_singular = inverse is None
    proximal = shifts() if is_singular or by_sample else np.zeros(n)
    if inverse is None and (inverse := _inverse(P + np.diag(proximal), A[equations])) is None:
        if len(equations):  # they may repeat each other
            return eliminated(P, A, equations[:0], shifts, by_sample)
        inverse = np.full((n, n), np.nan)  # every sample is then left to the caller
    to_rows = A @ inverse[:n]
    H = to_rows[:, :n] @ A.T
    # A row that the equations fix has only rounding on its diagonal.
    is_free = H.diagonal() > 1e-12 * np.square(A) @ np.abs(inverse.diagonal()[:n])
    is_free[equations] = False
    rank = is_free / np.sqrt(np.where(is_free, H.diagonal(), 1))
    return Eliminated(inverse, to_rows, H, rank, equations, proximal, is_singular)


def capacity_of(m: int, n: int) -> int:
    """Of the working set."""
    return min(m, n + _SPARE_ROWS)


def dense_weights(P: Array, A: Array, E: Eliminated) -> tuple[Array, Array]:
    """Those of the rows and of the columns, in the test of an answer."""
    columns = _reciprocal(np.sqrt(P.diagonal().clip(min=0) + E.is_singular * E.proximal))
    return _reciprocal(np.linalg.norm(A * columns, axis=1)), columns


def accuracy_of(P: Array, E: Eliminated, columns: Array, by_sample: bool) -> float:
    """With no active row, this times the largest entry of q bounds the error in Px + q = 0."""
    if len(E.equations) or E.is_singular or by_sample:
        return np.inf
    misfit = np.abs(P @ E.inverse - np.eye(len(P))) + 1e-14 * np.abs(P) @ np.abs(E.inverse)
    return float((columns * (misfit @ (1 / columns))).max())


def laid_out(
    P: Array, A: Array, E: Eliminated, rounds: Rounds, by_sample: bool, answers_with_y: bool
) -> tuple[tuple[Array, Array], int, int]:
    """A plan's arrays, and the sizes of its workspace."""
    (m, n), e, (rows, columns) = A.shape, len(E.equations), dense_weights(P, A, E)
    accuracy = accuracy_of(P, E, columns, by_sample)
    by_rows, curvature = (mixed(x, is_dense=by_sample or None) for x in (A, P))
    numbers = [
        padded_rows(np.vstack([E.inverse, E.to_rows])),
        *map(padded_rows, (E.H, A)),
        *(*by_rows[:2], *curvature[:2], E.rank, rows, columns),
        E.proximal,
        np.array(
            [
                rounds.first_share,
                accuracy,
                columns.min(),
                E.is_singular,
                answers_with_y,
                *rounds[1:3],
            ]
        ),
        rounds.priorities * np.ones(m),
        rounds.priorities * E.rank,
    ]
    most, wide, tall = capacity_of(m, n), padded(n + e), padded(m)
    stride = padded(max(most + 1, 2 * wide * by_sample)) + 8
    sizes = [n, m, e, most, wide, tall, stride, by_sample]
    arrays = packed(numbers, [sizes, by_rows.layout, curvature.layout, E.equations])
    work = _VECTORS * (wide + tall + 8) + 2 * (stride + 8) * max(most, n)
    return arrays, work, 3 * (n + m + 8)


def _inverse(P: Array, equations: Array) -> Array | None:
    """Of [[P, Eᵀ], [E, 0]]; None if it is singular, or nearly."""
    e = len(equations)
    weights = _reciprocal(np.square(equations).sum(1)) * (P.diagonal().max() or 1.0)
    # P need be definite only where the equations hold, so their squares are added if that helps.
    for added in (0.0, 1.0)[: 1 + bool(e)]:
        if (
            inner := _definite_inverse(P + added * (equations.T * weights) @ equations)
        ) is not None:
            break
    if inner is None or not e:
        return inner
    spread = inner @ equations.T
    if (outer := _definite_inverse(equations @ spread)) is None:
        return None
    gain = spread @ outer
    return np.block([[inner - gain @ spread.T, gain], [gain.T, added * np.diag(weights) - outer]])


def _definite_inverse(matrix: Array) -> Array | None:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed or not (factor.diagonal() ** 2 > _LEAST_PIVOT * matrix.diagonal()).all():
        return None
    half = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
    inverse: Array = half.T @ half
    return inverse


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, sizes.max(initial=0) or 1.0)


class DenseParts(NamedTuple):
    """A plan, taken apart."""

    n: int
    m: int
    capacity: int
    """Of the working set."""
    wide: int
    """The padded length of x, with the equations' multipliers after it."""
    tall: int
    stride: int
    """Of the factors."""
    by_sample: int
    equations: Array
    response: Array
    """How x moves with each entry of −q, with each equation, and then with each entry of −z."""
    H: Array
    by_rows: Array
    A: MixedMatrix
    P: MixedMatrix
    rank: Array
    """Makes the rows' violations comparable. It is zero for a row that cannot be moved."""
    row_weights: Array
    column_weights: Array
    proximal: Array
    settings: Array
    """The first share, `accuracy_of`, the least column weight, two flags, and more `Rounds`."""
    priorities: Array
    urgency: Array
    """Those times the rank."""


class DenseRows(NamedTuple):
    """A value for each row."""

    lower: Array
    upper: Array
    least: Array
    most: Array
    floor: Array
    """With `ceiling`, the values that its z allows it. A member of the working set may have any."""
    ceiling: Array
    z: Array
    base: Array
    """Its value under the fixed multipliers alone."""
    v: Array
    y: Array
    excess: Array
    is_known: Array
    """Whether its row of H has been worked out, where the matrices differ by sample."""


class WorkingSet(NamedTuple):
    """A value for each member of the working set, and the factors of its part of H."""

    rows: Array
    bound: Array
    least: Array
    most: Array
    z: Array
    wanted: Array
    """Minus the multipliers that would hold every member at its bound."""
    rest: Array
    inverses: Array
    upper: Array
    lower: Array


class DenseColumns(NamedTuple):
    q: Array
    x: Array
    curved: Array
    pushed: Array
    factors: Array
    """With `chosen`, a sparse vector."""
    chosen: Array


@inline
def parts_of(values: Array, index: Array) -> DenseParts:
    sizes = indices_at(index, _SIZES)
    return DenseParts(
        item(sizes, 0),
        item(sizes, 1),
        item(sizes, 3),
        item(sizes, 4),
        item(sizes, 5),
        item(sizes, 6),
        item(sizes, 7),
        indices_at(index, _EQUATIONS),
        numbers_at(values, index, _RESPONSE),
        numbers_at(values, index, _H),
        numbers_at(values, index, _BY_ROWS),
        matrix_at(values, index, _A, _A_LAYOUT),
        matrix_at(values, index, _P, _P_LAYOUT),
        numbers_at(values, index, _RANK),
        numbers_at(values, index, _ROW_WEIGHTS),
        numbers_at(values, index, _COLUMN_WEIGHTS),
        numbers_at(values, index, _PROXIMAL),
        numbers_at(values, index, _SETTINGS),
        numbers_at(values, index, _PRIORITIES),
        numbers_at(values, index, _URGENCY),
    )


@inline
def room_in(work: Array, marks: Array, p: DenseParts) -> tuple[DenseRows, WorkingSet, DenseColumns]:
    size, count = p.wide + p.tall + 8, p.n + p.m + 8
    a, b, c = (
        four_vectors(work, 0, size),
        four_vectors(work, 4, size),
        four_vectors(work, 8, size),
    )
    d, e, f = (
        four_vectors(work, 12, size),
        four_vectors(work, 16, size),
        four_vectors(work, 20, size),
    )
    upper = work[_VECTORS * size :]
    lower = upper[len(upper) // 16 * 8 :]
    rows = DenseRows(
        a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3], c[0], c[1], c[2], marks[count:]
    )
    held = WorkingSet(marks, d[0], d[1], d[2], d[3], e[0], e[1], e[2], upper, lower)
    return rows, held, DenseColumns(f[0], f[1], f[2], f[3], e[3], marks[2 * count :])


@helper
def take_matrices(
    values: Array, index: Array, work: Array, marks: Array, P: Array, A: Array
) -> bool:
    """Does for one sample what `eliminated` does, but for H. Returns whether P is singular."""
    p = parts_of(values, index)
    rows, held, columns = room_in(work, marks, p)
    n, wide, stride, upper, factors = p.n, p.wide, p.stride, held.upper, columns.factors
    is_singular, row = False, 0
    while row < n:  # the elimination of [P, I], whose right half becomes L⁻¹
        fill(upper[row * stride :], 0, 2 * wide)
        copy(upper, row * stride, P, row * n, n)
        copy(p.P.dense, row * wide, P, row * n, n)
        diagonal = P[row * (n + 1)] + is_singular * p.proximal[row]
        upper[row * (stride + 1)], upper[row * stride + wide + row] = diagonal, 1.0
        eliminate(upper, held.lower, stride, row, 0, wide + row + 1, held.inverses)
        pivot = upper[row * (stride + 1)]
        if pivot > _LEAST_PIVOT * diagonal or is_singular:
            held.inverses[row] = 1 / pivot if pivot > 0 else np.nan
            p.column_weights[row], row = diagonal**-0.5, row + 1
        else:
            is_singular, row = True, 0
    for j in range(n):
        for k in range(j, n):
            factors[k - j] = upper[k * stride + wide + j] * held.inverses[k]
        combine(
            p.response[j * wide :],
            None,
            upper[j * stride + wide :],
            stride,
            None,
            factors,
            n - j,
            n,
        )
    for i in range(p.m):
        count = 0
        for j in range(np.uint64(n)):
            entry = A[np.uint64(i * n) + j]
            p.A.dense[j * np.uint64(p.tall) + np.uint64(i)] = factors[np.uint64(count)] = entry
            columns.chosen[np.uint64(count)] = j
            count += entry != 0
        own, response = p.by_rows[i * wide :], p.response[(n + i) * wide :]
        copy(own, 0, A, i * n, n)
        combine(response, None, p.response, wide, columns.chosen, factors, count, n)
        diagonal, length = dot(own, response, n), peak(own, p.column_weights, n)
        p.rank[i] = diagonal**-0.5 if diagonal > 0 else 0.0
        p.urgency[i] = p.rank[i] * p.priorities[i]
        p.row_weights[i], rows.is_known[i] = 1 / length if length > 0 else 1.0, 0
    return is_singular
