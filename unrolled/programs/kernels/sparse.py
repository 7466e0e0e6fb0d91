"""One quadratic program by ADMM, and then by the proximal method of multipliers.

Both solve with [[P + μI, Aᵀ], [A, −1/penalty]], of which only the diagonal ever changes. Each
subproblem of the second is piecewise quadratic, so Newton's method ends it exactly (Hermans,
Themelis and Patrinos 2022).
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from unrolled._native.runtime import Array
from unrolled.operators import SymmetricFactors
from unrolled.problems import is_contradiction
from unrolled.programs.kernels import loops as loops
from unrolled.programs.kernels.loops import Compressed, Matrices, Vectors

Note = Callable[[int, float], None]

_EPOCHS, _EPOCH = 3, 15  # of ADMM, whose penalty changes between them
_ON_EQUALITIES = 1e3
_LEEWAY = 30.0  # of the penalty, about the objective's slope over the size of x
# These are in units of ADMM's last penalty.
_ADMM_PROXIMAL = 1e-6
_FIRST_PENALTY, _MOST_PENALTY, _PENALTY_GROWTH = 10.0, 1e7, 10.0
_FIRST_PROXIMAL, _LEAST_PROXIMAL = 1e-2, 1e-7
_MOST_NEWTON_STEPS = 100  # in one subproblem
_MOST_SHIFT = 1e6
_SPARE, _SPARE_ROUNDS = 1e-3, 1  # it goes this far past the tolerance, if these rounds suffice
_PATIENCE = 150  # subproblems with no progress
_GAP = 1e5  # between the sizes of ordinary bounds and of those that stand for none


class SparseSolver:
    """It holds the ordering and the factors, which serve every program with these matrices."""

    def __init__(self, M: Matrices, least_proximal: float, is_single: bool) -> None:
        self.M, self.least_proximal, self.is_single = M, least_proximal, is_single
        n, m = self.shape = len(M.column_units), len(M.row_units)
        size = len(M.P.values) + len(M.A.values) + n + m
        system = Compressed(np.zeros(n + m + 1, np.int32), np.empty(size, np.int32), np.empty(size))
        loops.fill_system(M, system)
        size = system.starts[-1]
        parts = system.values[:size], system.columns[:size], system.starts
        self.system = scipy.sparse.csc_matrix(parts, (n + m, n + m))
        self.diagonal = system.starts[1:] - 1
        self.curvature = self.system.data[self.diagonal[:n]]
        self.factors: SymmetricFactors | None = None
        self.rhs, self.work = np.empty(n + m), np.empty((2, n + m))

    def solve(
        self, v: Vectors, tol: float, most: int, note: Note, is_warm: bool
    ) -> tuple[str, float, float, int]:
        """Moves x and z to the solution. Returns the status, residual, objective and iterations."""
        count = min(_EPOCH if is_warm else _EPOCHS * _EPOCH, most)
        unit, peak = self._admm(v, count)
        # A start may be of any size, and so must not set the scale of the tolerance.
        return self._multipliers(v, unit, 0.0 if is_warm else 1e-6 * peak, tol, count, most, note)

    def _factor(self, proximal: float, rows: Array) -> None:
        n = self.shape[0]
        self.system.data[self.diagonal[:n]] = self.curvature + proximal
        self.system.data[self.diagonal[n:]] = rows
        if self.factors is None:
            self.factors = SymmetricFactors(self.system)
        else:
            self.factors.update(self.system)

    def _solved(self) -> Array:
        assert self.factors is not None
        return self.factors.solve(self.rhs)

    def _admm(self, v: Vectors, count: int) -> tuple[float, float]:
        """Returns the penalty that it has found, and the largest that x has been."""
        bend, y = map(np.empty, self.shape)
        loops.multiply(self.M.A, v.x, y)
        y = y.clip(v.lower, v.upper)
        is_free = (v.lower == -np.inf) & (v.upper == np.inf)
        weights = np.where(v.lower == v.upper, _ON_EQUALITIES, np.where(is_free, 1e-6, 1.0))
        unit, peak, factored = first_penalty(self.M, v), 0.0, np.nan
        for first in range(0, count, _EPOCH):
            if not 0.3 < unit / factored < 3:
                factored, penalty = unit, unit * weights
                proximal = float(max(_ADMM_PROXIMAL * unit, self.least_proximal))
                self._factor(proximal, -1 / penalty)
            old_y, old_z = y.copy(), v.z.copy()
            loops.admm_update(v, y, penalty, proximal, y[:0], self.rhs)
            for _ in range(min(_EPOCH, count - first)):
                loops.admm_update(v, y, penalty, proximal, self._solved(), self.rhs)
            # As in the default method, the penalty follows the multiplier's travel over that of y.
            y_travel, z_travel = _length(y - old_y), _length((v.z - old_z) * (weights == 1))
            peak = max(peak, np.abs(v.x).max())
            if y_travel > 1e-12 * peak and z_travel > 0:
                unit = (factored * z_travel / y_travel) ** 0.5
            loops.multiply(self.M.P, v.x, bend)
            if (slope := _length(bend) + _length(v.q)) and (size := _length(v.x)):
                unit = min(max(unit, slope / size / _LEEWAY), slope / size * _LEEWAY)
        return unit, peak

    def _multipliers(
        self, v: Vectors, unit: float, reach: float, tol: float, count: int, most: int, note: Note
    ) -> tuple[str, float, float, int]:
        M, (n, m) = self.M, self.shape
        penalty = unit * _FIRST_PENALTY * np.where(v.lower == v.upper, _ON_EQUALITIES, 1.0)
        proximal, factored = _FIRST_PROXIMAL * unit, np.nan
        at, move, diagonal, old_errors = np.empty(m), np.empty(m), np.zeros(m), np.zeros(m)
        *errors, objective = loops.measure(M, v, reach, self.work)
        least, first_unit = max(errors), unit
        best, status, spare, idle = (v.x.copy(), v.z.copy(), objective), "stopped", _SPARE_ROUNDS, 0
        note(count, least)
        while count < most and least > _SPARE * tol and spare >= 0 and idle < _PATIENCE:
            centre, proximal = v.x.copy(), max(proximal, self.least_proximal)
            for _ in range(min(_MOST_NEWTON_STEPS, most - count)):
                count += 1
                posed = M, v, centre, penalty, proximal, at
                if loops.pose_newton(*posed, self.rhs, diagonal) or factored != proximal:
                    self._factor(factored := proximal, diagonal)
                if is_exact := loops.take_newton_step(*posed, self._solved(), move):
                    break
            change, v.z[:] = at - v.z, at
            primal, dual, objective = loops.measure(M, v, reach, self.work)
            residual = max(primal, dual)
            note(count, residual)
            idle = 0 if residual < 0.9 * least else idle + 1
            if residual < least:
                least, best = residual, (v.x.copy(), v.z.copy(), objective)
            if primal > tol:
                is_suspect = least > tol and loops.seems_infeasible(M, v, change, self.work[0, :n])
            else:  # far from the origin, a contradiction is small beside the rows' terms
                is_suspect = loops.misses_a_bound(M, v, tol)
            if is_suspect and proves_infeasible(M, v, change, self.is_single):
                status = "infeasible"
                break
            if least <= tol:
                spare -= 1
            elif primal <= tol and loops.proves_unbounded(M, v, v.x - centre):
                status = "unbounded"
                break
            errors = np.abs(change) / penalty
            if is_exact:
                # The factors allow only so wide a range, which moves to where it is needed.
                if primal < 1e-2 * dual and proximal <= _LEAST_PROXIMAL * unit * 1.1:
                    unit = max(unit / 10, first_unit / _MOST_SHIFT)
                elif primal > dual and penalty.max() >= _MOST_PENALTY * unit / 1.1:
                    unit = min(unit * 10, first_unit * _MOST_SHIFT)
                slow = errors > np.maximum(0.1 * old_errors, 1e-3 * errors.max(initial=0))
                penalty = np.minimum(
                    penalty * np.where(slow, _PENALTY_GROWTH, 1), _MOST_PENALTY * unit
                )
                proximal = max(proximal / 10, _LEAST_PROXIMAL * unit)
            old_errors = errors
        v.x[:], v.z[:], objective = best
        return "solved" if least <= tol and status == "stopped" else status, least, objective, count


def proves_infeasible(M: Matrices, v: Vectors, z: Array, is_single: bool) -> bool:
    parts = M.A.values, M.A.columns.astype(np.int32), M.A.starts.astype(np.int32)
    A, bounds = scipy.sparse.csr_array(parts, (len(z), len(v.x))), np.where(z > 0, v.upper, v.lower)
    return is_contradiction(A, z * np.isfinite(bounds), bounds, is_single)


def first_penalty(M: Matrices, v: Vectors) -> float:
    """The objective's slope over the size of x, where that exceeds its curvature."""
    bounds = np.abs(np.concatenate([v.lower, v.upper]))
    bounds = bounds[bounds < np.inf]
    bounds = bounds[bounds > 1e-12 * min(bounds.max(initial=0), 1e3)]  # less is a rounded zero
    slopes, bounds = np.abs(v.q[v.q != 0]), np.sort(bounds)
    if not (len(bounds) and len(slopes)):
        return 0.1
    forced = max(v.lower.max(), -v.upper.min(), 1.0)  # Ax must come this far from zero
    if len(gaps := np.flatnonzero(bounds[1:] > _GAP * np.maximum(bounds[:-1], forced))):
        bounds = bounds[: gaps[0] + 1]
    slope = float(slopes.mean() / bounds[3 * len(bounds) // 4])
    return max(slope, 0.1 * np.count_nonzero(np.diff(M.P.starts)) / len(v.q))


def _length(x: Array) -> float:
    return float(x @ x) ** 0.5
