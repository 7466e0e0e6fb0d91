"""Runs a solver's kernels on arrays: its layers, and then its method."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from unrolled._native.lanes import SEVERAL
from unrolled._native.threads import LONGEST_CALL, in_parallel, shares
from unrolled._utils.tensors import as_array
from unrolled.compiled.form import SCORES, Array, Entries, Form
from unrolled.compiled.inputs import AffineMap
from unrolled.compiled.kernels.active_set import active_set_plan
from unrolled.compiled.kernels.admm import SplittingPlans
from unrolled.compiled.kernels.algebra import Plan, apply_map, mixed, packed, padded
from unrolled.compiled.kernels.dense_layout import Eliminated, eliminated
from unrolled.compiled.kernels.layers import LayerPlans
from unrolled.compiled.settings import (
    MOST_ITERATIONS,
    MOST_RUNGS,
    RUNG,
    ActiveSet,
    Layers,
    Method,
    Rounds,
    SplittingSettings,
    most_iterations,
)

FIELDS = ("q", "lower", "upper", "slopes", "P", "A", "x0", "y0")
"""The data, in order. Each is (N or 1, its length), in C order."""
COLD = np.empty(0)
_LEAST_FOR_A_THREAD = 2e5  # cycles


def data_of(form: Form) -> list[Array]:
    fields = form.fields()
    return [np.require(as_array(fields[name]), np.float64, ["C", "W"]) for name in FIELDS]


def elimination_for(form: Form, method: ActiveSet) -> Eliminated:
    P, A = (x.compressed().toarray() for x in (form.P, form.A))
    return eliminated(P, A, method.equations, lambda: method.proximal, form.is_by_sample)


def dense_plan(form: Form, E: Eliminated, rounds: Rounds) -> Plan:
    P, A = (x.compressed().toarray() for x in (form.P, form.A))
    return active_set_plan(P, A, E, rounds, form.is_by_sample, form.answers_with_y)


def whole(values: Array, pattern: Entries) -> Array:
    """With the zeros, as the active-set method takes a sample's matrices."""
    if pattern.is_whole:
        return values
    dense = np.zeros((len(values), np.prod(pattern.shape)))
    dense[:, pattern.places] = values
    return dense


def on_threads(
    run: Callable[[list[Array], Array, Array], int],
    data: list[Array],
    start: Array,
    out: Array,
    work: float,
    lanes: int = 1,
    longest: float = 0.0,
) -> int:
    """Calls `run` on flat parts of a batch, and sums its counts.

    `work` is a sample's usual cycles, and `longest` those that a slow one may take.
    """

    def on_part(span: tuple[int, int]) -> int:
        own = slice(*span)
        return run(
            [(x[own] if len(x) > 1 else x).ravel() for x in data],
            start[own].ravel(),
            out[own].ravel(),
        )

    count = len(out)
    if count == 1 or (work * count < 2 * _LEAST_FOR_A_THREAD and longest * count < LONGEST_CALL):
        return run([x.ravel() for x in data], start.ravel(), out.ravel())
    # Each part ends with lanes that are idle, so wide kernels want few parts.
    most = min(
        int(work * count / _LEAST_FOR_A_THREAD),
        max(count // (lanes * lanes), min(count // lanes, 2)),
    )
    return sum(in_parallel(on_part, shares(count, most, max(10 * work, longest))))


class NativeMap:
    """An `AffineMap` on flat arrays. Bounds may be infinite, so no zero may multiply them."""

    def __init__(self, own: AffineMap, field: str) -> None:
        assert own.matrix is not None and own.offset is not None
        matrix = mixed(own.matrix.compressed(), is_dense=None if field in ("q", "x0") else False)
        self.values, self.index = packed([*matrix[:2], own.offset], [matrix.layout])
        self.length, self.spare = len(own.offset), 2 * padded(1)

    def __call__(self, joined: Array, count: int) -> Array:
        out = np.zeros(count * self.length + self.spare)
        apply_map(self.values, self.index, joined, out)
        return out[: -self.spare]


class Engine:
    def __init__(
        self, form: Form, layers: Layers | None, method: Method | None, work: float
    ) -> None:
        """`work` is the cycles that a sample usually takes."""
        self.form, self.method, self.work = form, method, work
        self.width, self.opening, self.depth = sum(form.A.shape) + SCORES, None, 0
        self.only_guesses = layers is None
        self.twin: Engine | None = None
        if own := layers or getattr(method, "guess", None):
            self.opening, self.depth = (
                LayerPlans(form, layers is None).plan(own),
                len(own.penalties),
            )
        self.made: dict[tuple[int, bool], Plan] = {}
        self.at_once = self.limit = most_iterations(form, method) if method else 0
        if isinstance(method, ActiveSet):
            plan = dense_plan(form, elimination_for(form, method), method.rounds)
            self.made = {(0, False): plan, (0, True): plan}
        elif method is not None:
            count = min(method.patience, LONGEST_CALL / 5 / len(SEVERAL) / self.plans.work(method))
            self.at_once = max(int(count) // method.interval, 1) * method.interval
        self.finish = self._plan(0, False) if method else None
        is_dense = isinstance(method, ActiveSet) and form.is_by_sample
        self.scatters = is_dense and not (form.P.is_whole and form.A.is_whole)

    @cached_property
    def plans(self) -> SplittingPlans:
        return SplittingPlans(self.form)

    def _plan(self, rung: int, is_wide: bool) -> Plan:
        if (rung, is_wide) not in self.made:
            assert isinstance(self.method, SplittingSettings)
            scaled = self.method._replace(penalties=self.method.penalties * RUNG**rung)
            self.made[rung, is_wide] = self.plans.plan(scaled, is_wide)
        return self.made[rung, is_wide]

    def layers_before(self, start: Array, most: int) -> int:
        """Those that run before the method. They are trained for a cold start alone."""
        is_skipped = self.finish is None or len(start) or (self.only_guesses and most <= self.depth)
        return 0 if is_skipped else min(self.depth, most)

    def first_limit(self, start: Array, most: int) -> int:
        """The iterations of the first call, with the layers."""
        return min(most, self.layers_before(start, most) + self.at_once) if self.finish else most

    def on_flat(
        self,
        data: list[Array],
        start: Array,
        out: Array,
        tol: float,
        most: int,
        finish: Plan | None,
    ) -> int:
        """Returns how many samples it missed. Their counts leave out `layers_before`."""
        if self.opening is not None:
            if finish is None:
                return self.opening(data[:4] + data[6:], start, out, tol, most)
            if depth := self.layers_before(start, most):
                self.opening(data[:4] + data[6:], start, out, tol, most)
                if depth == most:
                    out[self.width - 2 :: self.width] = 0
                    return len(out) // self.width
                start, most = out, most - depth
        assert finish is not None
        return finish(data[:6], start, out, tol, most)

    def __call__(
        self, data: list[Array], count: int, start: Array, tol: float, most: int, rung: int = 0
    ) -> tuple[Array, int]:
        """`start` has a row for each sample, or none."""
        if self.scatters:
            data = [*data[:4], whole(data[4], self.form.P), whole(data[5], self.form.A), *data[6:]]
        out = np.empty((count, self.width))
        finish = self.finish and self._plan(rung, count > 2)

        def run(flat: list[Array], first: Array, rows: Array) -> int:
            return self.on_flat(flat, first, rows, tol, most, finish)

        return out, on_threads(
            run,
            data,
            start,
            out,
            self.work,
            len(SEVERAL) if isinstance(self.method, SplittingSettings) else 1,
        )

    def resume(self, data: list[Array], out: Array, tol: float, most: int) -> None:
        """Takes on the samples that are short of `tol`, each under the penalties that suit it."""
        rungs, most = np.zeros(len(out), int), min(most, self.limit)
        for done in range(self.at_once, most, self.at_once):
            errors = out[:, -SCORES]
            if not len(left := np.flatnonzero((errors > tol) & (errors < np.inf))):
                return
            moves = np.round(np.log(out[left, -1]) / (2 * np.log(RUNG))).clip(-2, 2)
            stage = done // self.at_once
            moves *= stage <= 4 or stage.bit_count() == 1  # ever more rarely, so that it settles
            rungs[left] = (rungs[left] + np.nan_to_num(moves)).clip(-MOST_RUNGS, MOST_RUNGS)
            for rung in np.unique(rungs[left]).tolist():
                rows = left[rungs[left] == rung]
                own, count = (
                    [x[rows] if len(x) > 1 else x for x in data],
                    min(self.at_once, most - done),
                )
                after = self(own, len(rows), out[rows], tol, count, rung)[0]
                after[:, -2] += out[rows, -2]
                out[rows] = after

    def adjoint(self, tangent: Form, tol: float) -> tuple[Array, Array]:
        """Solves the program of a backward pass, which has the same matrices."""
        if self.twin is None:
            self.twin = Engine(
                self.form._replace(blocks=tangent.blocks), None, self.method, self.work
            )
        out = self.twin(data := data_of(tangent), tangent.samples, COLD, tol, self.at_once)[0]
        self.twin.resume(data, out, tol, MOST_ITERATIONS)
        return out[:, :-SCORES], out[:, -SCORES] <= tol
