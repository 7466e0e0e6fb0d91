"""Many small quadratic programs by the proximal method of multipliers, with x eliminated.

With x = x₀ − (P + μI)⁻¹Aᵀz, the rows' values are Ax₀ − Hz, where H = A(P + μI)⁻¹Aᵀ. So a Newton
step factors only the part of H on the rows that are at a bound.
"""

from typing import NamedTuple

import numpy as np
import torch

from unrolled._native.runtime import Array, helper, inline, kernel
from unrolled._native.threads import in_parallel, shares
from unrolled.programs.kernels.loops import (
    Compressed,
    Matrices,
    Vectors,
    exact_step,
    measure,
    member,
)

# H has a unit diagonal, so the penalty has no units.
_FIRST_PENALTY, _WARM_PENALTY, _MOST_PENALTY = 3.0, 1e4, 1e9
_GROWTH, _GROWTH_WHEN_SOLVED = 3.0, 1e3
_LEAST_PIVOT = 1e-9  # of P's diagonal; a smaller one would cost too many digits
_FEWEST_FOR_A_THREAD = 8

_member = inline(member)


class Eliminated(NamedTuple):
    """Each has a leading axis, as `Matrices` has."""

    inverse: Array
    """(P + μI)⁻¹."""
    response: Array
    """scale ⊙ A(P + μI)⁻¹."""
    H: Array
    scale: Array
    """What gives H its unit diagonal."""
    proximal: Array


def eliminated(M: Matrices, proximal: float) -> Eliminated:
    """`proximal` is the μ for a P that is singular."""
    n = M.column_units.shape[1]
    P, A, identity = _dense(M.P, n), _dense(M.A, n), torch.eye(n, dtype=torch.float64, device="cpu")
    factor, failed = torch.linalg.cholesky_ex(P)
    pivots = factor.diagonal(0, 1, 2).square() / P.diagonal(0, 1, 2)
    weights = ((failed > 0) | ~(pivots.amin(1) > _LEAST_PIVOT)).double() * proximal
    if weights.any():
        factor = torch.linalg.cholesky_ex(P + weights[:, None, None] * identity).L
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    whitened = A @ half.mT
    scale = whitened.norm(dim=2).reciprocal().nan_to_num(1, 1)
    whitened *= scale[..., None]
    parts = half.mT @ half, whitened @ half, whitened @ whitened.mT, scale, weights
    return Eliminated(*(part.contiguous().numpy() for part in parts))


def advance(
    M: Matrices, E: Eliminated, v: Vectors, samples: Array, is_warm: bool, most: Array
) -> Array:
    """One proximal step in x on these `samples`, in at most `most` Newton steps for each.

    Returns rows of residual, objective and Newton steps.
    """
    scores, (m, n) = np.empty((len(samples), 3)), E.response.shape[1:]
    penalty = _WARM_PENALTY if is_warm else _FIRST_PENALTY

    def work(run: tuple[int, int]) -> None:
        own = slice(*run)
        room = np.empty((12, m + n)), np.empty(m * m), np.empty(m, np.int64)
        _advance(M, E, v, samples[own], penalty, most[own], scores[own], *room)

    in_parallel(work, shares(len(samples), len(samples) // _FEWEST_FOR_A_THREAD))
    return scores


def _dense(matrix: Compressed, columns: int) -> torch.Tensor:
    rows = np.repeat(np.arange(len(matrix.starts) - 1), np.diff(matrix.starts).astype(int))
    dense = np.zeros((len(matrix.values), len(matrix.starts) - 1, columns))
    dense[:, rows, matrix.columns] = matrix.values
    return torch.from_numpy(dense)


@kernel
def _advance(
    M: Matrices,
    E: Eliminated,
    v: Vectors,
    samples: Array,
    penalty: float,
    most: Array,
    scores: Array,
    work: Array,
    factor: Array,
    active: Array,
) -> None:
    m, n = E.response.shape[1:]
    free, lower, upper, z = work[8, :m], work[9, :m], work[10, :m], work[11, :m]
    for place in range(len(samples)):
        s = samples[place]
        b, one = min(s, len(E.H) - 1), _member(M, s)
        x, pull, scale, steepest = v.x[s], work[0, :n], E.scale[b], 0.0
        for j in range(n):
            pull[j], x[j] = E.proximal[b] * x[j] - v.q[s, j], 0.0
            steepest = max(steepest, abs(v.q[s, j]))
        for j in range(n):
            _add(x, pull[j], E.inverse[b, j])
        for i in range(m):
            total = 0.0
            for k in range(one.A.starts[i], one.A.starts[i + 1]):
                total += one.A.values[k] * x[one.A.columns[k]]
            free[i], z[i] = scale[i] * total, v.z[s, i] / scale[i]
            lower[i], upper[i] = scale[i] * v.lower[s, i], scale[i] * v.upper[s, i]
        steps = _multipliers(
            E.H[b], free, lower, upper, z, penalty, most[place], work, factor, active
        )
        for i in range(m):
            v.z[s, i] = z[i] * scale[i]
            if z[i] != 0:
                _add(x, -z[i], E.response[b, i])
        reach = 1e-6 * steepest * (len(one.P.values) > 0)
        found = Vectors(v.q[s], v.lower[s], v.upper[s], x, v.z[s])
        primal, dual, scores[place, 1] = measure(one, found, reach, work)
        scores[place, 0], scores[place, 2] = max(primal, dual), steps


@helper
def _multipliers(
    H: Array,
    free: Array,
    lower: Array,
    upper: Array,
    z: Array,
    penalty: float,
    most: int,
    work: Array,
    factor: Array,
    active: Array,
) -> int:
    """Moves z until free − Hz is within its bounds, and returns the number of Newton steps."""
    m = len(z)
    w, pushed, at, move = work[0, :m], work[1, :m], work[2, :m], work[3, :m]  # pushed = Hw
    newton, penalties, rhs = work[4, :m], work[5, :m], work[6, :m]
    pushed[:] = 0.0
    for i in range(m):
        w[i] = z[i]
        if z[i] != 0:
            _add(pushed, z[i], H[i])
    for step in range(1, most + 1):
        count, give, size = 0, 1 / penalty, 0.0
        for i in range(m):
            at[i] = free[i] - pushed[i] + z[i] * give
            if at[i] > upper[i] or at[i] < lower[i] or lower[i] == upper[i]:
                bound = upper[i] if at[i] > upper[i] else lower[i]
                active[count], rhs[count] = i, free[i] + z[i] * give - bound
                count, size = count + 1, max(size, abs(bound), abs(free[i]))
            newton[i], move[i], penalties[i] = 0.0, pushed[i], penalty
        _solve_on(H, active[:count], give, rhs, factor)
        for k in range(count):
            newton[active[k]] = rhs[k]
            _add(move, -rhs[k], H[active[k]])
        slope = curvature = 0.0
        for i in range(m):
            slope, curvature = slope - w[i] * move[i], curvature - (newton[i] - w[i]) * move[i]
        length, is_solved = exact_step(slope, curvature, at, move, lower, upper, penalties)
        _add(pushed, -length, move)
        change = 0.0
        for i in range(m):
            w[i] = newton[i] if is_solved else w[i] + length * (newton[i] - w[i])
            if is_solved:
                change, z[i] = max(change, abs(w[i] - z[i])), w[i]
        if is_solved and (change * give <= 1e-13 * size or count == 0):
            return step
        penalty = min(penalty * (_GROWTH_WHEN_SOLVED if is_solved else _GROWTH), _MOST_PENALTY)
    return most


@helper
def _solve_on(H: Array, rows: Array, shift: float, x: Array, room: Array) -> None:
    """x ← (H[rows, rows] + shift·I)⁻¹x, by elimination without pivots."""
    count = len(rows)
    for i in range(count):
        source, target = H[rows[i]], room[i * count :]
        for j in range(i, count):
            target[j] = source[rows[j]]
        target[i] += shift
    for i in range(count):
        row = room[i * count : (i + 1) * count]
        row[i] = 1 / max(row[i], shift)
        for j in range(i + 1, count):
            ratio = row[j] * row[i]
            x[j] -= ratio * x[i]
            _add(room[j * count + j : (j + 1) * count], -ratio, row[j:])
    for i in range(count - 1, -1, -1):
        row, total = room[i * count :], x[i]
        for j in range(i + 1, count):
            total -= row[j] * x[j]
        x[i] = total * row[i]


@inline
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]
