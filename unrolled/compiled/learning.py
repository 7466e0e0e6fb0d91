"""Trains a method's settings for the work that they take, which has no gradient.

What is learned for the rows is a function of their kind and of their statistics, and not a number
for each. So a few dozen numbers serve a problem of any size.
"""

import math
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from unrolled._native.lanes import SEVERAL
from unrolled._utils.tensors import as_array
from unrolled.compiled.evolution import evolve
from unrolled.compiled.form import SCORES, Array, Form
from unrolled.compiled.settings import ActiveSet, Rounds, SplittingSettings
from unrolled.compiled.trials import ActiveSetTrial, MethodTrial, SplittingTrial

Advance = Callable[[float], Any]
"""Is told what share of the training has just been done."""

_CYCLES = 5e10
_GENERATIONS, _POPULATION = 120, 16
_MOST_KINDS, _KNOTS = 12, 3


def learned_splitting(
    trial: SplittingTrial, tuned: SplittingSettings, advance: Advance
) -> SplittingSettings:
    """Its penalties and relaxation; and then its checks and Anderson's memory are tuned again."""
    form, (costs, out) = trial.form, trial.run(tuned, trial.first(64))
    x, z = np.split(np.nan_to_num(out[:, :-SCORES]), [form.A.shape[1]], 1)
    # A row whose multiplier is large beside its own movement wants a large penalty.
    prices = np.sqrt((z**2).mean(0) / tuned.penalties)
    moves = (form.A.compressed() @ x.T).std(1) * tuned.penalties**0.5
    floor = 0.03 * max(prices.mean(), moves.mean(), 1e-300)
    features = _features(form, [np.log((prices + floor) / (moves + floor)), 3.0 * (z != 0).mean(0)])

    def made(numbers: Array) -> SplittingSettings:
        penalties = tuned.penalties * np.exp((features @ numbers[1:]).clip(-12, 12))
        relaxation = 2 - (2 - tuned.relaxation) * math.exp(min(numbers[0] / 2, 1))
        return tuned._replace(penalties=penalties, relaxation=relaxation)

    cost = min(costs.mean(), trial.cap * trial.each(tuned))
    setup = 2e6 + 100 * len(trial.plans.elimination.mirrors) + trial.plans.factoring
    method = _evolved(trial, made, 1 + features.shape[1], cost, setup, _CYCLES, advance)
    shapes = [(a, b) for a in (4, 6, 10, 16) for b in (0, 3, 5, 8)]
    tried = (method._replace(interval=a, memory=b) for a, b in shapes)
    best: SplittingSettings = trial.best(tried, trial.first(min(_CYCLES / 100 / cost, 128), 8))[0]
    return best


def learned_active_set(trial: ActiveSetTrial, tuned: ActiveSet, advance: Advance) -> ActiveSet:
    """Which rows a round adds; and layers that guess the active rows, where they could pay."""
    bare, form, (m, n) = tuned._replace(guess=None), trial.form, trial.form.A.shape
    samples = trial.first(min(_CYCLES / 200 / trial.cost(bare, trial.first(8)), 512), 8)
    costs, out = trial.run(bare, samples)
    active, ranks = (out[:, n:-SCORES] != 0).mean(0), trial.E.rank
    traits = [np.log(active + 0.02), np.log(np.where(ranks > 0, ranks, ranks.max() or 1.0))]
    features, setup = _features(form, traits), 3e6 + 40 * (m + n) ** 2 + n**3 / 2
    size, odds = (
        3 + features.shape[1],
        math.log(tuned.rounds.first_share / (1 - tuned.rounds.first_share)),
    )

    def with_rounds(numbers: Array) -> ActiveSet:
        first, later = (1 / (1 + np.exp(-(odds + numbers[:2]).clip(-5, 4)))).tolist()
        bold = int(np.clip(round(tuned.rounds.bold * math.exp(numbers[2] / 2)), 3, 60))
        priorities = np.exp((features @ numbers[3:size] / 2).clip(-5, 5))
        return bare._replace(rounds=Rounds(first, later, bold, priorities))

    depth = (
        min(trial.most_layers(costs.mean()), 6)
        if tuned.guess is None
        else len(tuned.guess.penalties)
    )
    share = 0.4 if depth >= 3 else 1.0
    found = [
        _evolved(
            trial,
            with_rounds,
            size,
            costs.mean(),
            setup,
            share * _CYCLES,
            lambda x: advance(share * x),
        )
    ]
    if share == 1:
        return found[0]
    scale = min(
        (3.0**x for x in range(-2, 4)),
        key=lambda x: trial.cost(tuned._replace(guess=trial.guess(depth, x)), samples),
    )

    def with_guess(numbers: Array) -> ActiveSet:
        layers, own = (
            int(np.clip(round(depth * math.exp(numbers[size] / 2)), 2, 64)),
            numbers[size + 1 :],
        )
        places, knots = np.linspace(0, _KNOTS - 1, layers), own[: 3 * _KNOTS].reshape(3, _KNOTS)
        scales, relaxations, inertias = (np.interp(places, range(_KNOTS), x) for x in knots)
        rows = np.exp((features @ own[3 * _KNOTS :] / 2).clip(-5, 5))
        guess = trial.guess(
            layers, scale * np.exp(scales), (1.6 + relaxations / 2).clip(0.2, 3), inertias / 4, rows
        )
        return with_rounds(numbers)._replace(guess=guess)

    count, setup = (
        size + 1 + 3 * _KNOTS + features.shape[1],
        setup + depth * (5e5 + n * n * (n + m)),
    )
    found.append(
        _evolved(
            trial,
            with_guess,
            count,
            costs.mean(),
            setup,
            (1 - share) * _CYCLES,
            lambda x: advance((1 - share) * x),
        )
    )
    best: ActiveSet = trial.best(found, trial.first(4 * len(samples)))[0]
    return best


def _evolved(
    trial: MethodTrial,
    made: Callable[[Array], Any],
    size: int,
    cost: float,
    setup: float,
    cycles: float,
    advance: Advance,
) -> Any:
    """Each generation draws its own samples, so that none is learned by heart.

    `cost` is the cycles of a sample, and `setup` those of making a candidate's plan.
    """
    affordable = max(cycles / (_GENERATIONS * _POPULATION), setup) / cost
    batch, generator = (
        min(trial.seen, int(np.clip(affordable, 2 * len(SEVERAL), 256))),
        np.random.default_rng(1),
    )
    generations = int(min(cycles / (_POPULATION * (batch * cost + setup)), _GENERATIONS))
    if generations < 3:  # too large to learn in the time
        return made(np.zeros(size))

    def costs(candidates: Array) -> Array:
        samples = generator.choice(trial.seen, batch, replace=False)
        advance(0.999 / generations)
        return trial.costs(map(made, candidates), samples)

    means = list(islice(evolve(costs, np.zeros(size), 0.5, _POPULATION), generations))
    return made(np.mean(means[-1 - generations // 8 :], 0))


def _kinds_of_row(form: Form) -> Array:
    """Rows are alike in their block, their bounds, whether those vary, and their entries."""
    groups, m = form.group_of_each_row(), form.A.shape[0]
    entries = np.bincount(groups, np.bincount(form.A.rows, minlength=m))[groups]
    bounds = (
        as_array(form.lower[0].isfinite() + 2 * form.upper[0].isfinite()) + 4 * form.equations()
    )
    varies = as_array((form.lower != form.lower[:1]).any(0) | (form.upper != form.upper[:1]).any(0))
    blocks = np.repeat(
        np.arange(len(form.blocks) + 1), [form.plain, *(x.size * x.groups for x in form.blocks)]
    )
    traits = [
        blocks,
        bounds,
        np.bincount(groups, varies)[groups] > 0,
        np.ceil(2 * np.log2(entries + 1)),
    ]
    for count in (4, 3, 2):
        kinds = np.unique(np.stack(traits[:count], 1), axis=0, return_inverse=True)[1].ravel()
        if kinds.max() < _MOST_KINDS:
            break
    return kinds % _MOST_KINDS


def _features(form: Form, traits: list[Array]) -> Array:
    """A column for each kind of row, and one for each trait that varies within a kind."""
    kinds, groups, columns = _kinds_of_row(form), form.group_of_each_row(), []
    for kind in np.unique(kinds):
        columns.append(is_own := kinds == kind)
        for trait in traits:
            even = (np.bincount(groups, trait) / np.bincount(groups))[groups]
            if even[is_own].std() > 0.1 and len(np.unique(groups[is_own])) > 2:
                columns.append(
                    is_own * ((even - even[is_own].mean()) / even[is_own].std()).clip(-3, 3)
                )
    return np.stack(columns, 1).astype(float)
