"""The two benchmarks of `unrolled evaluate`: a folder of images, and sparse recovery."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unrolled._utils.resources import PHOTOGRAPHS
from unrolled.data.batches import Batch, seeded
from unrolled.data.images import ImageBatches
from unrolled.data.photographs import read_folder
from unrolled.data.vectors import SparseBatches, conditioned_matrix
from unrolled.errors import InputError, RangeWarning
from unrolled.evaluation.amp import amp
from unrolled.evaluation.baselines import tune
from unrolled.evaluation.cases import Case, score
from unrolled.evaluation.lista import train_lista
from unrolled.models import Denoiser, Model, TaskSpec
from unrolled.tasks import denoise, warn_outside_range

Rows = dict[str, dict[str, object]]
ADMM_BASELINES = ("ADMM", "over-relaxed ADMM")
_TUNING_PATCHES = 16
_TUNING_PATCH = 128
_TUNING_SIGNALS = 200


@dataclass(frozen=True)
class Settings:
    device: torch.device
    seed: int
    baselines: bool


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
        return Case(*model.pose(*inputs(batch)), batch.truth.to(settings.device))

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
    rows["model"] = _timed([partial(run_model, batch) for batch in batches], cases, objective)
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
            key: tune(method, len(model.network), [each], objective) for key, each in tuning.items()
        }
        runs = [partial(tuned[each.problem.start.x.shape[1]], each.problem) for each in cases]
        rows[method] = _timed(runs, cases, objective)
        rows[method]["settings"] = "; ".join(map(str, tuned.values()))
    return rows


@torch.no_grad()
def on_sparse_signals(
    model: Model,
    task: TaskSpec,
    condition: float | None,
    signals: int,
    lista_steps: int,
    settings: Settings,
) -> Rows:
    """In float64. Times leave out the SVD, which most methods need once for a matrix."""
    depth, objective = len(model.network), model.task.minimises_objective

    def drawn(count: int, split: str) -> tuple[SparseBatches, Batch, Case]:
        batches = SparseBatches(task, count, settings.seed, split)
        if condition is not None:
            with seeded(settings.seed, len(split)):
                batches.matrices = [conditioned_matrix(task.rows, task.columns, condition)]
        batches.matrices = [batches.matrices[0].double()]
        batch = batches[0].to(settings.device)
        return batches, batch, Case(*model.pose(*batches.inputs(batch)), batch.truth)

    batches, batch, case = drawn(signals, "test")
    rows: Rows = {"model": _timed([partial(model.answer, case.problem)], [case], objective)}
    if not settings.baselines:
        return rows
    A, raw = batches.matrices[0].to(settings.device), [Case(case.problem, 1.0, batch.truth)]
    tuning = drawn(_TUNING_SIGNALS, "val")[2]
    for method in ("VAMP", *ADMM_BASELINES, "ISTA", "FISTA")[objective:]:
        tuned = tune(method, depth, [tuning], objective)
        rows[method] = _timed([partial(tuned, case.problem)], [case], objective)
        rows[method]["settings"] = str(tuned)
    rows["AMP"] = _timed([partial(amp, A, batch.measurement, depth)], raw, False)
    if lista_steps > 0:
        same_matrix = SparseBatches(task, 64, settings.seed, "test", matrix=A.float().cpu())
        lista = train_lista(same_matrix, depth, lista_steps, settings.device)
        rows["LISTA"] = _timed([partial(lista, batch.measurement.float())], raw, False)
        rows["LISTA"]["settings"] = f"{lista_steps} steps on this very matrix"
    oracle = partial(_on_true_support, A, batch)
    rows["least squares on the true support"] = _timed([oracle], raw, False)
    return rows


def _degraded(task: TaskSpec, image: Tensor, seed: int, index: int) -> Batch:
    sigma = torch.tensor(task.sigma[:1])
    with seeded(seed, index):
        measurement, pattern = task.modality.simulate(task, image[None], sigma)
    return Batch(measurement, image[None], sigma, pattern)


def _on_true_support(A: Tensor, batch: Batch) -> Tensor:
    x = torch.zeros_like(batch.truth)
    for row, clean, b in zip(x, batch.truth, batch.measurement, strict=True):
        if (support := clean != 0).any():
            row[support] = torch.linalg.lstsq(A[:, support], b[:, None], driver="gels").solution[
                :, 0
            ]
    return x


def _timed(
    runs: Sequence[Callable[[], Tensor]], cases: Sequence[Case], objective: bool
) -> dict[str, object]:
    """Scores, and the mean time of one run after a warm-up."""
    runs[0]().cpu()
    started = time.perf_counter()
    answers = [run() for run in runs]
    answers[-1].cpu()  # waits for a GPU
    milliseconds = 1000 * (time.perf_counter() - started) / len(runs)
    return {**score(cases, answers, objective), "milliseconds": milliseconds}
