"""Chooses a family's method, tunes its constants, and keeps what learning adds if that is real."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from tqdm import tqdm

from unrolled._native.lanes import SEVERAL
from unrolled.compiled.form import SCORES, Form
from unrolled.compiled.learning import learned_active_set, learned_splitting
from unrolled.compiled.settings import ActiveSet, Layers, Method, Rounds, SplittingSettings
from unrolled.compiled.trials import ActiveSetTrial, MethodTrial, SplittingTrial

_MOST_DENSE_ROWS = 2500  # with the columns
_MOST_SAMPLES = 2048
_TUNING = 5e9  # cycles
_LEAST_GAIN = 1.03


def choose(
    form: Form, layers: Layers | None, tol: float, learn: bool, progress: bool, effort: float
) -> tuple[Method, float]:
    """The method, and the mean cycles of a sample. `effort` scales the time that tuning takes."""
    form = form.some(np.random.default_rng(0).permutation(form.samples)[:_MOST_SAMPLES])
    found: list[tuple[MethodTrial, Any, float]] = []
    (m, n), is_enough = form.A.shape, False
    is_plain = not (form.blocks or form.slopes[:, 2 * m :].any()) and m + n <= _MOST_DENSE_ROWS
    if is_plain and not (dense := ActiveSetTrial(form, layers, tol)).is_hopeless():
        method, cost = _tuned_active_set(dense, effort * _TUNING)
        found.append((dense, method, cost))
        solved = (dense.run(method, dense.first(16))[1][:, -SCORES] <= tol).mean()
        # ADMM takes a hundred iterations or more.
        is_enough = solved > 0.5 and cost < 300 * (
            len(form.P.rows) + len(form.A.rows) + 2 * (m + n)
        )
    if not is_enough:
        sparse = SplittingTrial(form, layers, tol)
        found.append((sparse, *_tuned_splitting(sparse, effort * _TUNING)))
    # ADMM's answers are not exact, so it must be clearly the quicker.
    trial, method, cost = min(
        found, key=lambda each: each[2] * (1 + isinstance(each[1], SplittingSettings))
    )
    if learn and trial.seen < form.samples:
        method, cost = _with_learning(trial, method, cost, progress)
    if isinstance(trial, SplittingTrial):
        usual = np.median(trial.run(method, trial.first(48))[0]) / trial.each(method)
        method = method._replace(patience=int(np.clip(2 * usual, 150, 300)))
    return method, cost


def _with_learning(trial: Any, tuned: Any, cost: float, progress: bool) -> tuple[Any, float]:
    learner: Any = learned_splitting if isinstance(tuned, SplittingSettings) else learned_active_set
    style = "{l_bar}{bar}| {elapsed}"
    with tqdm(desc="learning", total=1, disable=not progress, leave=False, bar_format=style) as bar:
        learned = learner(trial, tuned, bar.update)
    held_out = np.arange(trial.seen, trial.form.samples)
    share = trial.cost(learned, held_out) / trial.cost(tuned, held_out)
    is_kept = share * _LEAST_GAIN < 1
    if progress:
        verdict = "kept" if is_kept else "left out"
        print(
            f"learning is {verdict}: held-out problems take {share:.0%} of the tuned work",
            file=sys.stderr,
        )
    return (learned, cost * share) if is_kept else (tuned, cost)


def _tuned_active_set(trial: ActiveSetTrial, cycles: float) -> tuple[ActiveSet, float]:
    def with_shares(method: ActiveSet, shares: Iterable[float]) -> list[ActiveSet]:
        return [method._replace(rounds=Rounds(share, share)) for share in shares]

    samples = trial.first(min(cycles / 40 / trial.cost(trial.plain, trial.first(8)), 512), 8)
    method, cost = trial.best(with_shares(trial.plain, (0.5, 0.25, 0.1, 0.75)), samples)
    depths = [depth for depth in (2, 4, 8, 16, 32) if depth <= trial.most_layers(cost)]
    depths = (
        depths[1::2] if trial.fixed > 1e5 and len(depths) > 2 else depths
    )  # their plans are slow to make
    tried = [
        method._replace(guess=trial.guess(x, 3.0**power)) for x in depths for power in range(-2, 4)
    ]
    # A guess adds a call and a kernel to compile, which a small gain does not repay.
    if tried and (found := trial.best(tried, samples))[1] < 0.8 * cost:
        return trial.best(with_shares(found[0], (0.5, 0.25, 0.1)), samples)
    return method, cost


def _tuned_splitting(trial: SplittingTrial, cycles: float) -> tuple[SplittingSettings, float]:
    method, equations, lanes = trial.plain, trial.form.equations(), len(SEVERAL)
    each = trial.each(method)

    def scaled(factors: Iterable[float], rows: Any = True) -> list[SplittingSettings]:
        return [method._replace(penalties=method.penalties * np.where(rows, x, 1)) for x in factors]

    trial.cap = int(np.clip(cycles / (50 * lanes * each), 100, 400))
    method, cost = trial.best(scaled(10.0 ** np.arange(-3, 4)), trial.first(lanes))
    trial.cap = int(np.clip(3 * cost / each, 100, 5 * trial.cap))
    samples = trial.first(min(cycles / 30 / min(cost, trial.cap * each), 64), lanes)
    method = trial.best(scaled([1, 0.3, 3]), samples)[0]
    if equations.any():
        method = trial.best(scaled([1, 1e-2, 1e2], equations), samples)[0]
    shapes = [(10, 5), (10, 0), (5, 5), (5, 10), (10, 10), (20, 5)]
    method = trial.best((method._replace(interval=a, memory=b) for a, b in shapes), samples)[0]
    method = trial.best((method._replace(relaxation=x) for x in (1.7, 1.4, 1.9)), samples)[0]
    return trial.best(scaled([1, 0.6, 1.6]), samples)
