"""Scores of a restorer that is given the measurement and its operator, but not the noise level."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.draws import seeded
from unrolled.imaging.evaluation.experiments import Protocol, Trial
from unrolled.imaging.evaluation.metrics import ImageCase
from unrolled.imaging.tasks.restore import restore
from unrolled.imaging.tasks.restore_tv import restore_tv
from unrolled.models import Model
from unrolled.training.cases import Scores, Settings, scored
from unrolled.training.tables import Rows

_TV_WEIGHTS = [1e-4 * 2**power for power in range(18)]
_TV_TOL = 1e-2
_TUNING_IMAGES = 8


@torch.no_grad()
def on_measurements(
    model: Model, images: Sequence[Tensor], protocol: Protocol, settings: Settings
) -> Rows:
    """The baseline is TV, at the one weight that scores best on some of these very images."""
    trials = []
    for index, image in enumerate(images):
        with seeded(settings.seed, index):
            trials.append(protocol(image[None], index))

    def by_model(trial: Trial) -> Tensor:
        return restore(
            trial.measurement.to(settings.device), **trial.operator, model=model, channel_axis=1
        )

    def by_tv(weight: float, trial: Trial) -> Tensor:
        measurement = trial.measurement.to(settings.device)
        return restore_tv(measurement, weight, **trial.operator, tol=_TV_TOL, channel_axis=1).x

    by_model(trials[0])  # a warm-up
    rows: Rows = {protocol.plain_name: _untimed(lambda trial: trial.plain, trials)}
    rows["model"] = {**_scores(by_model, trials)}
    if not settings.baselines:
        return rows
    for name, oracle in protocol.oracles().items():
        rows[name] = _untimed(oracle, trials) | {"settings": "the best stop"}
    if (usual := protocol.tv_weight(trials[0])) is not None:
        # An odd stride, so that every kernel of an even number has its turn.
        tuning = trials[:: len(trials) // _TUNING_IMAGES | 1]
        weight = _best(lambda weight: _scores(partial(by_tv, weight), tuning)["psnr"], usual)
        rows["TV"] = {**_scores(partial(by_tv, weight), trials), "settings": f"weight {weight:.2g}"}
    return rows


def _untimed(run: Callable[[Trial], Tensor], trials: Sequence[Trial]) -> dict[str, object]:
    return {key: value for key, value in _scores(run, trials).items() if key != "milliseconds"}


def _best(quality: Callable[[float], float], usual: float) -> float:
    """The top of the hill, climbed from the `usual` weight."""
    place = min(range(len(_TV_WEIGHTS)), key=lambda i: abs(_TV_WEIGHTS[i] - max(usual, 1e-3)))
    known = cache(lambda i: quality(_TV_WEIGHTS[i]) if 0 <= i < len(_TV_WEIGHTS) else -math.inf)
    for step in (1, -1):
        while known(place + step) > known(place) + 0.005:
            place += step
    return _TV_WEIGHTS[place]


def _scores(run: Callable[[Trial], Tensor], trials: Sequence[Trial]) -> dict[str, Any]:
    def judge(images: list[Tensor]) -> Scores:
        shown = [(x.abs() if x.is_complex() else x).clamp(0, 1).cpu() for x in images]
        return ImageCase.scores(shown, [trial.clean for trial in trials])

    return scored(run, trials, judge, warms_up=False)
