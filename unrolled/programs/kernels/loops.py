"""The loops of the sparse solver.

A program is  minimise ½xᵀPx + qᵀx  subject to  lower ≤ Ax ≤ upper,  after equilibration.
"""

from typing import Any, NamedTuple

import numpy as np

from unrolled._native.runtime import Array, helper, inline, kernel

_RUIZ_ROUNDS = 8
_RELAXATION = 1.6
_ROUNDING = 1e-7  # of the largest row or column, as a floor under each one's own size
_RAY = 1e-9
_REACH = 1e5  # times the iterate's size: how far away a certificate rules out feasible points


class Compressed(NamedTuple):
    """A matrix in compressed rows."""

    starts: Array
    columns: Array
    values: Array


class Matrices(NamedTuple):
    """Those of one program. In a batch, all but the pattern of entries has a leading axis."""

    P: Compressed
    A: Compressed
    row_units: Array
    """What 1 in each of the user's rows has become."""
    column_units: Array
    """The user's x over ours."""
    cost_unit: Any


class Vectors(NamedTuple):
    q: Array
    lower: Array
    upper: Array
    x: Array
    z: Array
    """The multiplier."""


def member(M: Matrices, number: int) -> Matrices:
    """That of a batch, or the only one."""
    b = min(number, len(M.cost_unit) - 1)
    P, A = Compressed(M.P[0], M.P[1], M.P.values[b]), Compressed(M.A[0], M.A[1], M.A.values[b])
    return Matrices(P, A, M.row_units[b], M.column_units[b], M.cost_unit[b])


_member = inline(member)


@kernel
def equilibrate_all(M: Matrices, work: Array) -> None:
    for b in range(len(M.cost_unit)):
        one = _member(M, b)
        M.cost_unit[b] = _equilibrate(one.P, one.A, one.row_units, one.column_units, work)


@helper
def _equilibrate(P: Compressed, A: Compressed, rows: Array, columns: Array, sizes: Array) -> float:
    """Ruiz's method on [[P, Aᵀ], [A, 0]], in place. It returns the factor on the objective."""
    cost = 1.0
    for count in range(_RUIZ_ROUNDS):
        sizes[:] = 0
        for i in range(len(rows)):
            size = _largest(A.values[A.starts[i] : A.starts[i + 1]])
            factor = 1.0 if size == 0 else 1 / size if count == 0 else 1 / np.sqrt(size)
            rows[i] *= factor
            for k in range(A.starts[i], A.starts[i + 1]):
                A.values[k] *= factor
                sizes[A.columns[k]] = max(sizes[A.columns[k]], abs(A.values[k]))
        logarithms, curved = 0.0, 0
        for j in range(len(columns) if count == 0 else 0):
            size = _largest(P.values[P.starts[j] : P.starts[j + 1]])
            if size > 0:
                logarithms, curved = logarithms + np.log(size), curved + 1
        factor = np.exp(-logarithms / max(curved, 1))
        cost *= factor
        for j in range(len(columns)):
            size = max(sizes[j], factor * _largest(P.values[P.starts[j] : P.starts[j + 1]]))
            sizes[j] = 1 / np.sqrt(size) if size > 0 else 1.0
            columns[j] *= sizes[j]
        for j in range(len(columns)):
            for k in range(P.starts[j], P.starts[j + 1]):
                P.values[k] *= factor * sizes[j] * sizes[P.columns[k]]
        for k in range(len(A.values)):
            A.values[k] *= sizes[A.columns[k]]
    return cost


@kernel
def measure(M: Matrices, v: Vectors, reach: float, work: Array) -> tuple[float, float, float]:
    """The worst relative error of a row and of a column, each with its part of the gap; and the
    objective.

    A row or column with no size of its own is held to the largest one's, or to 1 in the user's
    units if that is less. `reach` is a size for x where the solution is zero. `work` is (2, m + n).
    """
    n, m = len(v.x), len(v.z)
    errors, sizes, curvature, linear, gap = work[0], work[1], 0.0, 0.0, 0.0
    for j in range(n):
        product, size = _row(M.P, j, v.x)
        errors[j], sizes[j] = product + v.q[j], size + abs(v.q[j])
        curvature, linear = curvature + product * v.x[j], linear + v.q[j] * v.x[j]
    steepest = _largest(sizes[:n])
    for i in range(m):
        product, sizes[n + i] = _row(M.A, i, v.x)
        z = v.z[i]
        errors[n + i] = max(v.lower[i] - product, product - v.upper[i], 0.0)
        if z != 0:
            gap += abs(z * (product - (v.upper[i] if z > 0 else v.lower[i])))
            for k in range(M.A.starts[i], M.A.starts[i + 1]):
                errors[M.A.columns[k]] += M.A.values[k] * z
                sizes[M.A.columns[k]] += abs(M.A.values[k] * z)
    longest, primal, dual, work_done = max(_largest(sizes[n : n + m]), reach), 0.0, 0.0, 0.0
    for i in range(m):
        floor = min(M.row_units[i], longest) + _ROUNDING * longest
        primal = max(primal, _share(errors[n + i], sizes[n + i] + floor))
    objective = curvature / 2 + linear
    if steepest == 0 and len(M.P.values) == 0:  # any feasible point is a solution
        return primal, 0.0, 0.0
    steepest = max(steepest, reach * (len(M.P.values) > 0))
    for j in range(n):
        floor = min(M.cost_unit * M.column_units[j], steepest) + _ROUNDING * steepest
        dual = max(dual, _share(abs(errors[j]), sizes[j] + floor))
        work_done += errors[j] * v.x[j]
    scale = longest * steepest
    size = abs(objective) + min(M.cost_unit, 1e-3 * scale) + _ROUNDING * scale
    if not np.isfinite(objective + gap + work_done):
        return np.inf, np.inf, objective
    return (
        max(primal, _share(2 * gap, size)),
        max(dual, _share(2 * abs(work_done), size)),
        objective,
    )


@helper
def exact_step(
    slope: float,
    curvature: float,
    at: Array,
    move: Array,
    lower: Array,
    upper: Array,
    penalty: Array,
) -> tuple[float, bool]:
    """The root t of  slope + curvature·t + Σ penalty·move·excess(at + t·move).

    That rises and is piecewise linear, so Newton's method within a bracket ends on it. Also whether
    no row meets or leaves a bound on the way, so that the whole subproblem is solved.
    """
    low, high, t = 0.0, np.inf, 1.0
    for count in range(60):
        value, rate, size, crossed = slope + curvature * t, curvature, abs(slope), False
        for i in range(len(at)):
            there = at[i] + t * move[i]
            excess = there - min(max(there, lower[i]), upper[i])
            term = penalty[i] * move[i]
            value, size = value + term * excess, size + abs(term * excess)
            rate += term * move[i] * (excess != 0)
            sides = (
                (there > upper[i]) != (at[i] > upper[i]),
                (there < lower[i]) != (at[i] < lower[i]),
            )
            crossed |= (sides[0] | sides[1]) & (lower[i] < upper[i])
        if count == 0 and not crossed:
            return t, True
        low, high = (t, high) if value < 0 else (low, t)
        guess = t - value / rate
        if abs(value) <= 1e-12 * size or abs(guess - t) <= 1e-10 * t or not rate > 0:
            break
        t = guess if low < guess < high else (low + high) / 2
    return t, False


@kernel
def fill_system(M: Matrices, system: Compressed) -> None:
    """The lower triangle of [[P, Aᵀ], [A, 0]], with a diagonal entry at the end of every row."""
    n, at = len(M.column_units), 0
    for row in range(len(system.starts) - 1):
        source, i = (M.P, row) if row < n else (M.A, row - n)
        diagonal = 0.0
        for k in range(source.starts[i], source.starts[i + 1]):
            if source.columns[k] < row:
                system.columns[at], system.values[at] = source.columns[k], source.values[k]
                at += 1
            elif source.columns[k] == row:
                diagonal = source.values[k]
        system.columns[at], system.values[at] = row, diagonal
        at += 1
        system.starts[row + 1] = at


@kernel
def admm_update(
    v: Vectors, y: Array, penalty: Array, proximal: float, solved: Array, rhs: Array
) -> None:
    """Ends an iteration from its linear solve, if there is one, and poses the next."""
    n = len(v.x)
    for j in range(n):
        if len(solved):
            v.x[j] += _RELAXATION * (solved[j] - v.x[j])
        rhs[j] = proximal * v.x[j] - v.q[j]
    for i in range(len(y)):
        if len(solved):
            at = y[i] + (_RELAXATION * (solved[n + i] - v.z[i]) + v.z[i]) / penalty[i]
            y[i] = min(max(at, v.lower[i]), v.upper[i])
            v.z[i] = penalty[i] * (at - y[i])
        rhs[n + i] = y[i] - v.z[i] / penalty[i]


@kernel
def multiply(matrix: Compressed, x: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = _row(matrix, i, x)[0]


@kernel
def pose_newton(
    M: Matrices,
    v: Vectors,
    centre: Array,
    penalty: Array,
    proximal: float,
    at: Array,
    rhs: Array,
    diagonal: Array,
) -> bool:
    """The right-hand side and the rows' diagonal of a Newton step, and whether the latter changed.

    `at` becomes Ax + z/penalty. The rows within their bounds drop out, by a huge diagonal.
    """
    n, changed = len(v.x), False
    for j in range(n):
        rhs[j] = -_row(M.P, j, v.x)[0] - v.q[j] - proximal * (v.x[j] - centre[j])
    for i in range(len(at)):
        at[i] = _row(M.A, i, v.x)[0] + v.z[i] / penalty[i]
        excess = at[i] - min(max(at[i], v.lower[i]), v.upper[i])
        entry = -1 / penalty[i] if excess != 0 or v.lower[i] == v.upper[i] else -1e60
        changed |= entry != diagonal[i]
        rhs[n + i], diagonal[i] = 0.0, entry
        if excess != 0:
            for k in range(M.A.starts[i], M.A.starts[i + 1]):
                rhs[M.A.columns[k]] -= M.A.values[k] * penalty[i] * excess
    return changed


@kernel
def take_newton_step(
    M: Matrices,
    v: Vectors,
    centre: Array,
    penalty: Array,
    proximal: float,
    at: Array,
    direction: Array,
    move: Array,
) -> bool:
    """Moves x to the least point along `direction`, and says whether that ends the subproblem.

    `at` becomes the multiplier there.
    """
    slope = curvature = 0.0
    for j in range(len(v.x)):
        bend = _row(M.P, j, direction)[0]
        slope += bend * v.x[j] + (v.q[j] + proximal * (v.x[j] - centre[j])) * direction[j]
        curvature += (bend + proximal * direction[j]) * direction[j]
    multiply(M.A, direction, move)
    length, is_solved = exact_step(slope, curvature, at, move, v.lower, v.upper, penalty)
    for j in range(len(v.x)):
        v.x[j] += length * direction[j]
    for i in range(len(at)):
        old = penalty[i] * (at[i] - min(max(at[i], v.lower[i]), v.upper[i]))
        there, slope = at[i] + length * move[i], slope + old * move[i]
        at[i] = penalty[i] * (there - min(max(there, v.lower[i]), v.upper[i]))
        # The solve has the same multiplier, without the rounding that a large penalty magnifies.
        exact = old + direction[len(v.x) + i]
        if is_solved and (exact * at[i] > 0 or v.lower[i] == v.upper[i]):
            at[i] = exact
    return is_solved or slope >= 0  # where rounding leaves no descent


@kernel
def misses_a_bound(M: Matrices, v: Vectors, tol: float) -> bool:
    """Whether a row is further out than its bound's own size allows, whatever its terms are."""
    for i in range(len(v.z)):
        product = _row(M.A, i, v.x)[0]
        nearest = min(max(product, v.lower[i]), v.upper[i])
        if abs(product - nearest) > 10 * tol * (abs(nearest) + M.row_units[i]):
            return True
    return False


@kernel
def seems_infeasible(M: Matrices, v: Vectors, change: Array, work: Array) -> bool:
    """Whether the multiplier's `change` separates the bounds from every Ax within reach."""
    work[:], support, size = 0, 0.0, 0.0
    for i in range(len(change)):
        bound = v.upper[i] if change[i] > 0 else v.lower[i]
        if change[i] != 0 and np.isfinite(bound):
            support, size = support + change[i] * bound, size + abs(change[i] * bound)
            for k in range(M.A.starts[i], M.A.starts[i + 1]):
                work[M.A.columns[k]] += M.A.values[k] * change[i]
    reach = _REACH * max(_largest(v.x), size / max(_largest(change), 1e-300))
    return bool(support + reach * _largest(work) < -_RAY * size)


@kernel
def proves_unbounded(M: Matrices, v: Vectors, change: Array) -> bool:
    """Whether x's `change` is a ray of descent on which there is no curvature, and no bound."""
    slack, descent = _RAY * _largest(change), 0.0
    for j in range(len(change)):
        descent -= v.q[j] * change[j]
        if abs(_row(M.P, j, change)[0]) > slack * _largest(
            M.P.values[M.P.starts[j] : M.P.starts[j + 1]]
        ):
            return False
    for i in range(len(v.z)):
        move = _row(M.A, i, change)[0]
        if (move > slack and v.upper[i] < np.inf) or (move < -slack and v.lower[i] > -np.inf):
            return False
    return bool(descent > 100 * slack * _largest(v.q))


@inline
def _row(matrix: Compressed, i: int, x: Array) -> tuple[float, float]:
    """A row's product with x, and that of their absolute values."""
    product = size = 0.0
    for k in range(matrix.starts[i], matrix.starts[i + 1]):
        term = matrix.values[k] * x[matrix.columns[k]]
        product, size = product + term, size + abs(term)
    return product, size


@inline
def _largest(values: Array) -> float:
    largest = 0.0
    for k in range(len(values)):
        largest = max(largest, abs(values[k]))
    return largest


@inline
def _share(error: float, size: float) -> float:
    return error / size if error > 0 else 0.0
