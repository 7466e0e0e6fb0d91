"""A batch of quadratic programs: scaled, tried by the dense solver, and ended by the sparse one."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from unrolled._native.runtime import Array
from unrolled.core import is_watched, note
from unrolled.programs.kernels import dense
from unrolled.programs.kernels.equations import refine
from unrolled.programs.kernels.loops import Compressed, Matrices, Vectors, equilibrate_all, member
from unrolled.programs.kernels.sparse import SparseSolver, first_penalty

_MOST_DENSE_WORK = 3e6  # for each program, in products, to eliminate x
_MOST_DENSE_ROWS, _MOST_DENSE_VALUES = 1500, 2**26
_DENSE_STEPS, _DENSE_ROUNDS = 100, 12
_DENSE_PROXIMAL = 1e-4
_MOST_FOR_EQUATIONS = 1000
_SPARE = 1e-2  # a proximal step goes this far past the tolerance, as it is not exact


class Solved(NamedTuple):
    x: Array
    z: Array
    status: Array
    residual: Array
    objective: Array
    iterations: Array


class Programs:
    """Solves any programs that have these matrices, and keeps what it has factored.

    P and A are arrays, with a batch or without, or SciPy's compressed rows. `shift` is the share of
    its diagonal that P needs to be positive definite.
    """

    def __init__(self, P: Any, A: Any, shift: float) -> None:
        count = max(len(x) if x.ndim == 3 else 1 for x in (P, A))
        m, n = A.shape[-2:]
        units = np.ones((count, m)), np.ones((count, n)), np.ones(count)
        self.M = Matrices(_compressed(P, count), _compressed(A, count), *units)
        equilibrate_all(self.M, np.empty(n))
        self.least_proximal = 2 * shift * self.M.P.values.max() if shift > 1e-8 else 0.0
        self._eliminated: dense.Eliminated | None = None

    def solve(
        self, given: Sequence[Array], tol: float, most: int, is_warm: bool = False, done: int = 0
    ) -> Solved:
        """`given` is `Vectors` in the user's units; `done` iterations have led to its x and z."""
        given = Vectors(*given)
        rows, columns, cost = self.M.row_units, self.M.column_units, self.M.cost_unit[:, None]
        count = len(given.q)
        bounds = (np.empty((count, rows.shape[1])) for _ in range(2))
        lower, upper = map(np.multiply, given[1:3], (rows, rows), bounds)
        scaled = (
            given.q * (cost * columns),
            lower,
            upper,
            given.x / columns,
            given.z * (cost / rows),
        )
        v = Vectors(*map(np.ascontiguousarray, scaled))
        scores = np.full(count, np.inf), np.zeros(count), np.full(count, done)
        found = Solved(v.x, v.z, np.full(count, "stopped", "<U10"), *scores)
        with np.errstate(all="ignore"):
            if is_tried := self._suits_dense(count):
                self._dense(v, found, tol, most, is_warm)
            found.status[found.residual <= tol] = "solved"
            for s in np.flatnonzero(found.status != "solved").tolist():
                if is_warm and not is_tried:
                    self._sparse(v, found, s, tol, most, True)
                if found.status[s] != "solved":
                    self._sparse(v, found, s, tol, most, False)
        return found._replace(
            x=v.x * columns, z=v.z * (rows / cost), objective=found.objective / cost[:, 0]
        )

    def solve_equations(
        self, pull: Array, target: Array, held: Array, tol: float
    ) -> tuple[Array, Array]:
        """(x, z) with Px + Aᵀz = pull, and Ax = target on the rows `held`; and where it exists."""
        bounds = np.where(held, target, -np.inf), np.where(held, target, np.inf)
        given = -pull, *bounds, np.zeros_like(pull), np.zeros_like(target)
        found = self.solve(given, tol, _MOST_FOR_EQUATIONS, is_warm=True)
        rows, columns, cost = self.M.row_units, self.M.column_units, self.M.cost_unit[:, None]
        units = np.hstack([columns, rows / cost])
        rhs = np.hstack([pull * (cost * columns), target * rows])
        unknowns = np.hstack([found.x, found.z]) / units
        fits = refine(self.M, np.ascontiguousarray(held), rhs, unknowns, tol)
        return unknowns * units, fits

    def _suits_dense(self, count: int) -> bool:
        (matrices, m), n = self.M.row_units.shape, self.M.column_units.shape[1]
        is_small = m + n <= _MOST_DENSE_ROWS and matrices * (m + n) ** 2 <= _MOST_DENSE_VALUES
        is_cheap = n * (m + n) ** 2 <= _MOST_DENSE_WORK * count / matrices
        # A singular P takes many proximal steps, which pay only on a batch.
        return is_small and is_cheap and (count > 1 or bool(np.diff(self.M.P.starts).all()))

    def _dense(self, v: Vectors, found: Solved, tol: float, most: int, is_warm: bool) -> None:
        if self._eliminated is None:
            unit = first_penalty(member(self.M, 0), Vectors(*(part[0] for part in v)))
            proximal = max(_DENSE_PROXIMAL * unit, self.least_proximal)
            self._eliminated = dense.eliminated(self.M, proximal)
        is_exact = not self._eliminated.proximal.any()
        samples, own_tol = np.arange(len(v.q)), tol if is_exact else _SPARE * tol
        for count in range(1 if is_exact else _DENSE_ROUNDS):
            steps = np.minimum(most - found.iterations[samples], _DENSE_STEPS)
            scores = dense.advance(
                self.M, self._eliminated, v, samples, is_warm or count > 0, steps
            )
            found.residual[samples], found.objective[samples] = scores[:, :2].T
            found.iterations[samples] += scores[:, 2].astype(int)
            note(int(found.iterations.max()), samples, scores[:, 0])
            samples = samples[(scores[:, 0] > own_tol) & (scores[:, 2] < steps)]
            if not len(samples):
                return

    def _sparse(
        self, v: Vectors, found: Solved, s: int, tol: float, most: int, is_warm: bool
    ) -> None:
        """It leaves an earlier answer that is better."""
        done, one = int(found.iterations[s]), Vectors(*(part[s] for part in v))
        if done >= most:
            return
        one = one._replace(x=np.where(is_warm, one.x, 0), z=np.where(is_warm, one.z, 0))
        is_shared = len(self.M.cost_unit) == 1
        solver = self._shared if is_shared else SparseSolver(member(self.M, s), self.least_proximal)
        noted = partial(_note, s, done, int(found.iterations.max()))
        status, residual, objective, count = solver.solve(one, tol, most - done, noted, is_warm)
        found.status[s], found.iterations[s] = status, done + count
        if not found.residual[s] < residual:
            v.x[s], v.z[s], found.residual[s], found.objective[s] = *one[3:], residual, objective

    @cached_property
    def _shared(self) -> SparseSolver:
        return SparseSolver(member(self.M, 0), self.least_proximal)


def _note(sample: int, done: int, furthest: int, count: int, residual: float) -> None:
    if is_watched():
        note(max(done + count, furthest), [sample], np.array([residual]))


def _compressed(matrix: Any, count: int) -> Compressed:
    if isinstance(matrix, np.ndarray):
        batch = matrix.reshape(-1, *matrix.shape[-2:])
        is_there: Any = batch.any(0)
        starts = np.concatenate([[0], is_there.sum(1).cumsum()])
        columns, values = is_there.nonzero()[1], batch[:, is_there]
    else:
        is_there = matrix.data != 0
        starts = np.concatenate([[0], is_there.cumsum()])[matrix.indptr]
        columns, values = matrix.indices[is_there], matrix.data[is_there]
    values = np.array(np.broadcast_to(values, (count, len(columns))), order="C")
    # Unsigned indices spare the kernels a test for negative ones.
    return Compressed(starts.astype(np.uint32), columns.astype(np.uint32), values)
