"""A batch of quadratic programs: tried by the active-set method, and ended by the sparse solver."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from unrolled._native.runtime import Array
from unrolled.compiled.engine import COLD, on_threads, whole
from unrolled.compiled.form import SCORES, Entries
from unrolled.compiled.kernels.active_set import active_set_plan
from unrolled.compiled.kernels.dense_layout import eliminated
from unrolled.compiled.settings import Rounds
from unrolled.core import is_watched, note
from unrolled.functions import NO_BOUND
from unrolled.programs.kernels.equations import refine
from unrolled.programs.kernels.loops import (
    Compressed,
    Matrices,
    Vectors,
    equilibrate_all,
    member,
    misses_a_bound,
)
from unrolled.programs.kernels.sparse import SparseSolver, first_penalty, proves_infeasible

_MOST_DENSE_WORK = 3e6  # for each program, in products, to eliminate x
_MOST_DENSE_ROWS, _MOST_DENSE_VALUES = 1500, 2**26
_DENSE_ROUNDS, _DENSE_PROXIMAL = 300, 1e-5
_MOST_FOR_EQUATIONS = 1000


class Solved(NamedTuple):
    x: Array
    z: Array
    status: Array
    residual: Array
    objective: Array
    iterations: Array


class Programs:
    """Solves any programs that have these matrices, and keeps what it has factored.

    P and A are arrays, with a batch or without, SciPy's compressed rows, or `Entries`. `shift` is
    the share of its diagonal that P needs to be positive definite. `is_single` says that the data
    were rounded to float32.
    """

    def __init__(self, P: Any, A: Any, shift: float, is_single: bool) -> None:
        self.P, self.A, self.shift, self.is_single = P, A, shift, is_single
        self.matrices = max(map(_count, (P, A)))

    @cached_property
    def M(self) -> Matrices:
        """The matrices after equilibration."""
        count, (m, n) = self.matrices, self.A.shape[-2:]
        units = np.ones((count, m)), np.ones((count, n)), np.ones(count)
        M = Matrices(_compressed(self.P, count), _compressed(self.A, count), *units)
        equilibrate_all(M, np.empty(n))
        return M

    @property
    def least_proximal(self) -> float:
        return 2 * self.shift * self.M.P.values.max() if self.shift > 1e-8 else 0.0

    def solve(
        self,
        q: Array,
        lower: Array,
        upper: Array,
        start: list[Array] | None,
        tol: float,
        most: int,
        done: int = 0,
    ) -> Solved:
        """`start` is x and z, to which `done` iterations have led."""
        (m, n), count = self.A.shape[-2:], len(q)
        rows = np.empty((count, n + m + SCORES))
        if start is not None:
            rows[:, :n], rows[:, n:-SCORES], rows[:, -SCORES:] = *start, 0
        data = [np.require(x, requirements=["C", "W"]) for x in (q, lower, upper)]
        with np.errstate(all="ignore"):
            if is_tried := self._suits_dense(count) and done < most:
                self._dense(data, rows, start is not None, tol, min(most - done, _DENSE_ROUNDS))
            else:
                rows[:, -SCORES:] = np.inf, 0, 0, 0
            x, z, residual = rows[:, :n], rows[:, n:-SCORES], rows[:, -SCORES]
            is_solved = residual <= tol
            status = np.array(["stopped", "solved"], "<U10")[is_solved.astype(int)]
            found = Solved(x, z, status, residual, rows[:, -3], done + rows[:, -2].astype(int))
            if is_tried:
                note(int(found.iterations.max()), slice(None), residual)
            if not is_solved.all():
                is_warm = start is not None and not is_tried
                rows[:, :-SCORES] = np.nan_to_num(rows[:, :-SCORES], posinf=0, neginf=0) * (
                    is_tried or is_warm
                )
                self._finish(data, found, tol, most, is_warm)
        return found

    def solve_equations(
        self, pull: Array, target: Array, held: Array, tol: float
    ) -> tuple[Array, Array]:
        """(x, z) with Px + Aᵀz = pull, and Ax = target on the rows `held`; and where it exists."""
        bounds = np.where(held, target, -np.inf), np.where(held, target, np.inf)
        start = [np.zeros_like(pull), 1e-300 * held]  # which names the working set
        found = self.solve(-pull, *bounds, start, tol, _MOST_FOR_EQUATIONS)
        rows, columns, cost = self.M.row_units, self.M.column_units, self.M.cost_unit[:, None]
        units = np.hstack([columns, rows / cost])
        rhs = np.hstack([pull * (cost * columns), target * rows])
        unknowns = np.hstack([found.x, found.z]) / units
        fits = refine(self.M, np.ascontiguousarray(held), rhs, unknowns, tol)
        return unknowns * units, fits

    def _suits_dense(self, count: int) -> bool:
        m, n = self.A.shape[-2:]
        is_small = m + n <= _MOST_DENSE_ROWS and self.matrices * (m + n) * n <= _MOST_DENSE_VALUES
        is_cheap = n * (m + n) ** 2 <= _MOST_DENSE_WORK * count / self.matrices
        # A singular P takes many proximal steps, which pay only on a batch.
        return is_small and is_cheap and (count > 1 or bool(_dense(self.P)[0].diagonal().all()))

    def _dense(self, data: list[Array], rows: Array, is_warm: bool, tol: float, most: int) -> None:
        def shifts() -> Array:
            M, v = member(self.M, 0), self._scaled([x[:1] for x in data], rows[:1], slice(1))
            unit = first_penalty(M, Vectors(*(part[0] for part in v)))
            return max(_DENSE_PROXIMAL * unit, self.least_proximal) / (
                M.cost_unit * M.column_units**2
            )

        P, A, by_sample = _dense(self.P), _dense(self.A), self.matrices > 1
        equations = np.flatnonzero((data[1] == data[2]).all(0) & (not by_sample))
        E = eliminated(P[0], A[0], equations, shifts, by_sample)
        plan = active_set_plan(P[0], A[0], E, Rounds(), by_sample)

        def run(flat: list[Array], start: Array, out: Array) -> int:
            return plan(flat, start, out, tol, most)

        (m, n), start = A.shape[1:], rows if is_warm else COLD
        usual = m * n * (2 + by_sample * n / 4)
        on_threads(run, [*data, COLD, P, A], start, rows, usual, longest=10.0 * min(m, n) ** 3)

    def _scaled(self, data: list[Array], rows: Array, samples: Any) -> Vectors:
        own = samples if self.matrices > 1 else slice(None)
        units, columns, cost = (
            self.M.row_units[own],
            self.M.column_units[own],
            self.M.cost_unit[own, None],
        )
        (q, lower, upper), n = data, columns.shape[1]
        lower, upper = (
            np.where(lower > -NO_BOUND, lower, -np.inf),
            np.where(upper < NO_BOUND, upper, np.inf),
        )
        scaled = (
            q * (cost * columns),
            lower * units,
            upper * units,
            rows[:, :n] / columns,
            rows[:, n : n + units.shape[1]] * (cost / units),
        )
        return Vectors(
            *(
                np.require(np.broadcast_to(x, (len(rows), x.shape[1])), requirements=["C", "W"])
                for x in scaled
            )
        )

    def _finish(
        self, data: list[Array], found: Solved, tol: float, most: int, is_warm: bool
    ) -> None:
        missed = np.flatnonzero(found.status != "solved")
        own = [x[missed] if len(x) > 1 else x for x in data]
        v = self._scaled(own, np.hstack([found.x[missed], found.z[missed]]), missed)
        for place, s in enumerate(missed.tolist()):
            one = Vectors(*(part[place] for part in v))
            if is_warm:
                self._sparse(one, found, s, tol, most, True)
            elif one.z.any() and proves_infeasible(member(self.M, s), one, one.z, self.is_single):
                found.status[s], found.x[s] = "infeasible", 0  # by the active-set method's proof
                found.z[s] /= np.abs(found.z[s]).max()
                continue
            if found.status[s] != "solved":
                self._sparse(one, found, s, tol, most, False)
        found.objective[found.status == "infeasible"] = np.inf
        found.objective[found.status == "unbounded"] = -np.inf

    def _sparse(
        self, one: Vectors, found: Solved, s: int, tol: float, most: int, is_warm: bool
    ) -> None:
        """It leaves an earlier answer that is better."""
        done, M = int(found.iterations[s]), member(self.M, s)
        if done >= most:
            return
        one = one._replace(x=np.where(is_warm, one.x, 0), z=np.where(is_warm, one.z, 0))
        solver = self._shared if self.matrices == 1 else self._solver(M)
        noted = partial(_note, s, done, int(found.iterations.max()))
        status, residual, objective, count = solver.solve(one, tol, most - done, noted, is_warm)
        found.status[s], found.iterations[s] = status, done + count
        if not found.residual[s] < residual:
            found.x[s], found.z[s] = one.x * M.column_units, one.z * M.row_units / M.cost_unit
            found.residual[s], found.objective[s] = residual, objective / M.cost_unit
        if (
            status in ("solved", "unbounded")
            and done + count < most
            and misses_a_bound(M, one, tol)
        ):
            # With no objective to pull x far out, a contradiction shows.
            bare = Vectors(0 * one.q, one.lower, one.upper, 0 * one.x, 0 * one.z)
            status = solver.solve(bare, tol, most - done - count, lambda *_: None, False)[0]
        if status == "infeasible":
            found.status[s], found.residual[s] = status, max(found.residual[s], 2 * tol)

    @cached_property
    def _shared(self) -> SparseSolver:
        return self._solver(member(self.M, 0))

    def _solver(self, M: Matrices) -> SparseSolver:
        return SparseSolver(M, self.least_proximal, self.is_single)


def _note(sample: int, done: int, furthest: int, count: int, residual: float) -> None:
    if is_watched():
        note(max(done + count, furthest), [sample], np.array([residual]))


def _count(matrix: Any) -> int:
    if isinstance(matrix, Entries):
        return len(matrix.values)
    return len(matrix) if matrix.ndim == 3 else 1


def _dense(matrix: Any) -> Array:
    """With a batch axis."""
    if isinstance(matrix, Entries):
        return whole(matrix.values.numpy(), matrix).reshape(-1, *matrix.shape)
    array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return np.require(array, requirements=["C", "W"]).reshape(-1, *matrix.shape[-2:])


def _compressed(matrix: Any, count: int) -> Compressed:
    if isinstance(matrix, Entries):
        starts, columns, values = matrix.compressed().indptr, matrix.columns, matrix.values.numpy()
    elif isinstance(matrix, np.ndarray):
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
