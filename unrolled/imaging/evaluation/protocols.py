"""Scores of a model that is told the noise level, beside tuned ADMM."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.draws import seeded
from unrolled._utils.resources import PHOTOGRAPHS
from unrolled.errors import InputError, RangeWarning
from unrolled.imaging.data.images import ImageBatches
from unrolled.imaging.data.photographs import read_folder
from unrolled.imaging.evaluation.metrics import ImageCase
from unrolled.imaging.models import Denoiser, warn_outside_range
from unrolled.imaging.tasks.denoise import denoise
from unrolled.models import Model, TaskSpec
from unrolled.training.baselines import ADMM_BASELINES, tuned_on_cases
from unrolled.training.batches import Batch
from unrolled.training.cases import Case, Settings, score, scored
from unrolled.training.tables import Rows

_TUNING_PATCHES = 16
_TUNING_PATCH = 128


@torch.no_grad()
def on_images(
    model: Model,
    folder: Path | None,
    tune_on: Path | None,
    sigma: float,
    weight: float | None,
    max_pixels: int,
    settings: Settings,
) -> Rows:
    folder, tune_on = folder or PHOTOGRAPHS / "test", tune_on or PHOTOGRAPHS / "val"
    if settings.baselines and folder.resolve() == tune_on.resolve():
        raise InputError("the baselines must be tuned on other images than they are scored on")
    if weight is not None and (model.spec.filters or not isinstance(model, Denoiser)):
        raise InputError("--weight applies to TV denoising models")
    task = replace(model.task, sigma=(sigma, sigma))
    warn_outside_range(model.task, torch.tensor([sigma]))
    source = ImageBatches(task, 1, settings.seed, "test", [], 1)

    def inputs(batch: Batch) -> tuple[Any, ...]:
        given = source.inputs(batch.to(settings.device))
        return given if weight is None else (*given[:2], weight)

    def case(batch: Batch) -> Case:
        return ImageCase(*model.pose(*inputs(batch)), batch.truth.to(settings.device))

    def run_model(batch: Batch) -> Tensor:
        given = inputs(batch)
        if isinstance(model, Denoiser) and weight is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RangeWarning)  # given once, above
                return denoise(*given[:2], model=model)
        return model(*given)

    images = [page for pages in read_folder(folder, None, max_pixels) for page in pages]
    batches = [_degraded(task, image, settings.seed, index) for index, image in enumerate(images)]
    cases = [case(batch) for batch in batches]
    objective = model.task.minimises_objective
    rows: Rows = {"input": {**score(cases, [each.problem.start.x for each in cases], False)}}
    judge = partial(score, cases, with_objective=objective)
    rows["model"] = scored(run_model, batches, judge)
    if not settings.baselines:
        return rows

    tuning = {}
    for channels in {len(image) for image in images}:
        pool = [page for pages in read_folder(tune_on, channels, max_pixels) for page in pages]
        pool = pool[:: max(1, len(pool) // _TUNING_PATCHES)]
        patch = min(_TUNING_PATCH, *(min(image.shape[1:]) for image in pool))
        count = _TUNING_PATCHES if isinstance(model, Denoiser) else _TUNING_PATCHES // 4
        tuning[channels] = case(ImageBatches(task, count, settings.seed, "val", pool, patch)[0])
    for method in ADMM_BASELINES:
        tuned = {
            key: tuned_on_cases(method, len(model.network), [each], objective)
            for key, each in tuning.items()
        }
        runs = [partial(tuned[each.problem.start.x.shape[1]], each.problem) for each in cases]
        rows[method] = scored(lambda run: run(), runs, judge)
        rows[method]["settings"] = "; ".join(map(str, tuned.values()))
    return rows


def _degraded(task: TaskSpec, image: Tensor, seed: int, index: int) -> Batch:
    sigma = torch.tensor(task.sigma[:1])
    with seeded(seed, index):
        measurement, pattern = task.modality.simulate(task, image[None], sigma)
    return Batch(measurement, image[None], sigma, pattern)
