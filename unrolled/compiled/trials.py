"""Counts the work that settings take on a family's problems, in cycles of a processor.

Counts, unlike times, are the same in every run.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from unrolled._native.threads import in_parallel
from unrolled.compiled.engine import COLD, data_of, elimination_for, whole
from unrolled.compiled.form import SCORES, Array, Form
from unrolled.compiled.kernels.active_set import active_set_plan
from unrolled.compiled.kernels.admm import SplittingPlans
from unrolled.compiled.kernels.layers import LayerPlans
from unrolled.compiled.measure import first_penalties
from unrolled.compiled.settings import (
    MOST_ITERATIONS,
    ActiveSet,
    Layers,
    Rounds,
    Splitting,
    most_iterations,
    stiffness_of,
)

SECOND_CALL = 1500.0  # a sample's share of a second call of a kernel, and of its copies
_FOR_A_COUNT = 2.2  # cycles, for each operation that the active-set kernel counts
_ALONE = 4.0  # a sample with its own factors, beside one of several that share them


class Trial:
    """A network's `layers` run first, if there are any. The last samples are held out."""

    def __init__(self, form: Form, layers: Layers | None, tol: float) -> None:
        self.form, self.tol, self.data, self.starts = form, tol, data_of(form), COLD
        self.width = sum(form.A.shape) + SCORES
        self.seen = form.samples - min(form.samples // 4, 256) * (form.samples >= 16)
        if layers is not None:
            self.starts = np.empty((form.samples, self.width))
            flat, plan = [x.ravel() for x in self.data], LayerPlans(form, False).plan(layers)
            plan(flat[:4] + flat[6:], COLD, self.starts.ravel(), tol, MOST_ITERATIONS)

    def run(self, method: Any, samples: Array) -> tuple[Array, Array]:
        """Each sample's cycles, and its row of answers."""
        raise NotImplementedError

    def cost(self, method: Any, samples: Array) -> float:
        """The mean is what a batch costs, so a slow problem weighs as much as it takes."""
        return float(self.run(method, samples)[0].mean())

    def best(self, candidates: Iterable[Any], samples: Array) -> tuple[Any, float]:
        candidates = list(candidates)
        costs = in_parallel(lambda each: self.cost(each, samples), candidates)
        return candidates[int(np.argmin(costs))], min(costs)

    def first(self, count: float, least: int = 1) -> Array:
        return np.arange(min(self.seen, max(least, int(count))))

    def _given(self, samples: Array) -> tuple[list[Array], Array, Array]:
        data = [(x[samples] if len(x) > 1 else x).ravel() for x in self.data]
        start = self.starts[samples].ravel() if len(self.starts) else COLD
        return data, start, np.empty((len(samples), self.width))


class ActiveSetTrial(Trial):
    def __init__(self, form: Form, layers: Layers | None, tol: float) -> None:
        super().__init__(form, layers, tol)
        (m, n), self.is_equation = form.A.shape, form.equations()
        penalties = np.where(self.is_equation, 1e-3, 1) * first_penalties(form)
        equations = np.flatnonzero(self.is_equation & (not form.is_by_sample))
        self.plain = ActiveSet(Rounds(), equations, 1e-5 * stiffness_of(form, penalties))
        self.E = elimination_for(form, self.plain)
        self.matrices = [x.compressed().toarray() for x in (form.P, form.A)]
        self.fixed = 900 + 0.75 * (2 * n + m) * n
        if form.is_by_sample:
            self.data[4:6] = whole(self.data[4], form.P), whole(self.data[5], form.A)
            self.fixed += n * n * (n + m) / 3
        can_guess = layers is None and not form.is_by_sample and self.E.rank.any()
        self.guesses = LayerPlans(form, True) if can_guess else None

    def run(self, method: ActiveSet, samples: Array) -> tuple[Array, Array]:
        (data, start, out), cost, form = self._given(samples), self.fixed, self.form
        if method.guess is not None and self.guesses is not None:
            start = out.ravel()
            self.guesses.plan(method.guess)(data[:4] + data[6:], COLD, start, self.tol, 0)
            cost = cost + SECOND_CALL + (out[:, -2] + 1) * self.guesses.work
        P, A = self.matrices
        plan = active_set_plan(P, A, self.E, method.rounds, form.is_by_sample)
        plan(data[:6], start, out.ravel(), self.tol, most_iterations(form, method))
        return np.where(out[:, -SCORES] <= self.tol, 1, 3) * (cost + _FOR_A_COUNT * out[:, -1]), out

    def most_layers(self, cost: float) -> int:
        """More could not repay themselves, where the method alone takes this `cost`."""
        room = 0.7 * (cost - self.fixed) - SECOND_CALL
        return int(room / self.guesses.work) - 1 if self.guesses else 0

    def guess(
        self, depth: int, scales: Any, relaxation: Any = 1.6, inertia: Any = 0.0, rows: Any = 1.0
    ) -> Layers:
        """The `scales` of the penalties, and the next two, have a value for each layer or for all."""
        ranks, ones = self.E.rank**2, np.ones(depth)
        others = np.median(ranks[ranks > 0]) * np.where(self.is_equation, 1e2, 1e-3)
        table = (scales * ones)[:, None] * (np.where(ranks > 0, ranks, others) * rows)
        is_definite = not (self.E.is_singular or len(self.E.equations))
        return Layers(
            table,
            0 * ones,
            ones,
            relaxation * ones,
            inertia * ones,
            0 * ones,
            ones,
            starts_freely=is_definite,
        )


class SplittingTrial(Trial):
    def __init__(self, form: Form, layers: Layers | None, tol: float) -> None:
        super().__init__(form, layers, tol)
        self.plans, self.cap = SplittingPlans(form), 1000
        self.plain = Splitting(first_penalties(form))

    def each(self, method: Splitting) -> float:
        """The cycles of an iteration."""
        return self.plans.work(method) * (_ALONE if self.form.is_by_sample else 1)

    def run(self, method: Splitting, samples: Array) -> tuple[Array, Array]:
        """A sample that reaches the cap is charged for what it would still need at its pace."""
        data, start, out = self._given(samples)
        self.plans.plan(method, True)(data[:6], start, out.ravel(), self.tol, self.cap)
        errors = out[:, -SCORES].clip(1e-300, 0.99)
        pace = (math.log(self.tol) / np.log(errors)).clip(1, 300) ** 1.5
        counts = np.where(errors <= self.tol, out[:, -2] + 5, self.cap * pace)
        return counts * self.each(method), out
