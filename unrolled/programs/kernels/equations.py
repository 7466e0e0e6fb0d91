"""The optimality conditions of a program on the rows that are at a bound, which are linear:

    Px + Aᵀz = pull,   Ax = target on those rows,   z = 0 on the others

Each equation is held to the size of its own terms. A solver's tolerance is too loose for a
derivative: under a heavy penalty, an error of 1e-8 in a row moves its multiplier by 1.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from unrolled._native.runtime import Array, inline, kernel
from unrolled.programs.kernels.loops import Compressed, Matrices, member

_ROUNDING = 1e-13  # of the largest unknown, for an equation whose terms are all zero
_INCONSISTENT = 1e-5  # of the right-hand side; with no solution the unknowns grow to hide more
_SHIFTS, _REFINEMENTS = (1e-6, 1e-10, 1e-14), 6

_member = inline(member)


def refine(M: Matrices, held: Array, rhs: Array, unknowns: Array, tol: float) -> Array:
    """Mends (x, z) where it misses the equations, all in M's units. Says which samples now fit."""
    fits, work = np.empty(len(rhs), bool), np.empty((2, rhs.shape[1]))
    _measure(M, 0, held, rhs, unknowns, tol, fits, work)
    for s in np.flatnonzero(~fits).tolist():
        own = slice(s, s + 1)
        places = np.flatnonzero(np.r_[np.ones(M.column_units.shape[1], bool), held[s]])
        system, signs = _system(member(M, s), held[s])
        unknowns[s] = 0
        for shift in _SHIFTS:
            factors = splu((system + scipy.sparse.diags_array(shift * signs)).tocsc())
            for _ in range(_REFINEMENTS):
                unknowns[s, places] += factors.solve(rhs[s, places] - system @ unknowns[s, places])
                _measure(M, s, held[own], rhs[own], unknowns[own], tol, fits[own], work)
                if fits[s]:
                    break
            if fits[s]:
                break
    return fits


def _system(M: Matrices, held: Array) -> tuple[scipy.sparse.csc_array, Array]:
    """With the sign of each equation's shift, which keeps a singular system solvable."""
    n = len(M.column_units)

    def matrix(rows: Compressed) -> scipy.sparse.csr_array:
        parts = rows.values, rows.columns.astype(int), rows.starts.astype(int)
        return scipy.sparse.csr_array(parts, (len(rows.starts) - 1, n))

    A = matrix(M.A)[np.flatnonzero(held)]
    system = scipy.sparse.block_array([[matrix(M.P), A.T], [A, None]], format="csc")
    return system, np.r_[np.ones(n), -np.ones(A.shape[0])]


@kernel
def _measure(
    M: Matrices,
    first: int,
    held: Array,
    rhs: Array,
    unknowns: Array,
    tol: float,
    fits: Array,
    work: Array,
) -> None:
    """Whether each sample meets every equation. They begin at the matrices `first`."""
    n, misfits, sizes = M.column_units.shape[1], work[0], work[1]
    for s in range(len(rhs)):
        one, u, largest, given = _member(M, first + s), unknowns[s], 0.0, 0.0
        for i in range(len(u)):
            wanted = rhs[s, i] if i < n or held[s, i - n] else 0.0
            misfits[i], sizes[i] = -wanted, abs(wanted)
            largest, given = max(largest, abs(u[i])), max(given, abs(wanted))
        for j in range(n):
            for k in range(one.P.starts[j], one.P.starts[j + 1]):
                _add(work, j, one.P.values[k] * u[one.P.columns[k]])
        for i in range(len(u) - n):
            if held[s, i]:
                for k in range(one.A.starts[i], one.A.starts[i + 1]):
                    _add(work, n + i, one.A.values[k] * u[one.A.columns[k]])
                    _add(work, one.A.columns[k], one.A.values[k] * u[n + i])
        fits[s] = True
        for i in range(len(u)):
            allowed = min(tol * sizes[i] + _ROUNDING * largest, _INCONSISTENT * given)
            fits[s] &= abs(misfits[i]) <= allowed


@inline
def _add(work: Array, equation: int, term: float) -> None:
    work[0, equation] += term
    work[1, equation] += abs(term)
