"""Counts the work that settings take on a family's problems, in cycles of a processor.

Counts, unlike times, are the same in every run.
"""

import math
from collections.abc import Callable, Iterable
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
    SplittingSettings,
    most_iterations,
    stiffness_of,
)

Run = Callable[[Array], tuple[Array, Array]]
"""From samples to the cycles of each, and their rows of answers."""

SECOND_CALL = 1500.0  # a sample's share of a second call of a kernel, and of its copies
_FOR_A_COUNT = 2.2  # cycles, for each operation that the active-set kernel counts
_FOR_A_PROBE, _FEWEST_ROUNDS = 1e10, 60
_ALONE = 4.0  # a sample with its own factors, beside one of several that share them


class MethodTrial:
    """A network's `layers` run first, if there are any. The last samples are held out."""

    def __init__(self, form: Form, layers: Layers | None, tol: float) -> None:
        self.form, self.tol, self.data, self.starts = form, tol, data_of(form), COLD
        self.width = sum(form.A.shape) + SCORES
        self.seen = form.samples - min(form.samples // 4, 256) * (form.samples >= 16)
        if layers is not None:
            self.starts = np.empty((form.samples, self.width))
            flat, plan = [x.ravel() for x in self.data], LayerPlans(form, False).plan(layers)
            plan(flat[:4] + flat[6:], COLD, self.starts.ravel(), tol, MOST_ITERATIONS)

    def prepared(self, method: Any) -> Run:
        raise NotImplementedError

    def run(self, method: Any, samples: Array) -> tuple[Array, Array]:
        return self.prepared(method)(samples)

    def costs(self, methods: Iterable[Any], samples: Array) -> Array:
        """The mean is what a batch costs, so a slow problem weighs as much as it takes."""
        runs = list(map(self.prepared, methods))  # here, as OpenBLAS may hang on OpenMP's threads
        return np.array(in_parallel(lambda run: run(samples)[0].mean(), runs))

    def cost(self, method: Any, samples: Array) -> float:
        return float(self.costs([method], samples)[0])

    def best(self, methods: Iterable[Any], samples: Array) -> tuple[Any, float]:
        costs = self.costs(methods := list(methods), samples)
        return methods[costs.argmin()], float(costs.min())

    def first(self, count: float, least: int = 1) -> Array:
        return np.arange(min(self.seen, max(least, int(count))))

    def _given(self, samples: Array) -> tuple[list[Array], Array, Array]:
        data = [(x[samples] if len(x) > 1 else x).ravel() for x in self.data]
        start = self.starts[samples].ravel() if len(self.starts) else COLD
        return data, start, np.empty((len(samples), self.width))


class ActiveSetTrial(MethodTrial):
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
        self.cap = most_iterations(form, self.plain)
        can_guess = layers is None and not form.is_by_sample and self.E.rank.any()
        self.guesses = LayerPlans(form, True) if can_guess else None

    def prepared(self, method: ActiveSet) -> Run:
        P, A = self.matrices
        plan = active_set_plan(P, A, self.E, method.rounds, self.form.is_by_sample)
        guess = self.guesses and method.guess and self.guesses.plan(method.guess)

        def run(samples: Array) -> tuple[Array, Array]:
            (data, start, out), cost = self._given(samples), self.fixed
            if guess and self.guesses:
                guess(data[:4] + data[6:], COLD, start := out.ravel(), self.tol, 0)
                cost = cost + SECOND_CALL + (out[:, -2] + 1) * self.guesses.work
            plan(data[:6], start, out.ravel(), self.tol, self.cap)
            return np.where(out[:, -SCORES] <= self.tol, 1, 3) * (
                cost + _FOR_A_COUNT * out[:, -1]
            ), out

        return run

    def is_hopeless(self) -> bool:
        """Whether it solves few in as many rounds as a probe can afford. Each may factor anew."""
        most, members = self.cap, min(self.form.A.shape)
        self.cap = min(most, max(_FEWEST_ROUNDS, int(_FOR_A_PROBE / members**3)))
        errors, self.cap = self.run(self.plain, self.first(4))[1][:, -SCORES], most
        return bool((errors <= self.tol).mean() < 0.5)

    def most_layers(self, cost: float) -> int:
        """More could not repay themselves, where the method alone takes this `cost`."""
        room = 0.7 * (cost - self.fixed) - SECOND_CALL
        return int(room / self.guesses.work) - 1 if self.guesses else 0

    def guess(
        self, depth: int, scales: Any, relaxation: Any = 1.6, inertia: Any = 0.0, rows: Any = 1.0
    ) -> Layers:
        """The `scales` of the penalties, and the next two, are for each layer or for all."""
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


class SplittingTrial(MethodTrial):
    def __init__(self, form: Form, layers: Layers | None, tol: float) -> None:
        super().__init__(form, layers, tol)
        self.plans, self.cap = SplittingPlans(form), 1000
        self.plain = SplittingSettings(first_penalties(form))

    def each(self, method: SplittingSettings) -> float:
        """The cycles of an iteration."""
        work = self.plans.work(method)
        return _ALONE * work + self.plans.factoring / 100 if self.form.is_by_sample else work

    def prepared(self, method: SplittingSettings) -> Run:
        """A sample that reaches the cap is charged for what it would still need at its pace."""
        plan = self.plans.plan(method, True)

        def run(samples: Array) -> tuple[Array, Array]:
            data, start, out = self._given(samples)
            plan(data[:6], start, out.ravel(), self.tol, self.cap)
            errors = out[:, -SCORES].clip(1e-300, 0.99)
            pace = (math.log(self.tol) / np.log(errors)).clip(1, 300) ** 1.5
            return np.where(errors <= self.tol, out[:, -2] + 5, self.cap * pace) * self.each(
                method
            ), out

        return run
