"""Scores of a model for sparse recovery, beside tuned baselines."""

from functools import partial

import torch
from torch import Tensor

from unrolled._utils.draws import seeded
from unrolled.models import Model, TaskSpec
from unrolled.sparse.prior import SpikeAndSlab
from unrolled.sparse.training.lista import train_lista
from unrolled.sparse.training.source import SparseCase
from unrolled.sparse.training.vectors import SparseBatches, conditioned_matrix
from unrolled.training.baselines import ADMM_BASELINES, tuned_on_cases
from unrolled.training.batches import Batch
from unrolled.training.cases import Case, Settings, score, scored
from unrolled.training.tables import Rows

_TUNING_SIGNALS = 200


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
        return batches, batch, SparseCase(*model.pose(*batches.inputs(batch)), batch.truth)

    batches, batch, case = drawn(signals, "test")
    judge = partial(score, [case], with_objective=objective)
    rows: Rows = {"model": scored(model.answer, [case.problem], judge)}
    if not settings.baselines:
        return rows
    A = batches.matrices[0].to(settings.device)
    raw = partial(SparseCase.scores, cleans=[batch.truth])
    tuning = drawn(_TUNING_SIGNALS, "val")[2]
    for method in ("VAMP", *ADMM_BASELINES, "ISTA", "FISTA")[objective:]:
        tuned = tuned_on_cases(method, depth, [tuning], objective)
        rows[method] = scored(tuned, [case.problem], judge)
        rows[method]["settings"] = str(tuned)
    rows["AMP"] = scored(partial(amp, A, depth=depth), [batch.measurement], raw)
    if lista_steps > 0:
        same_matrix = SparseBatches(task, 64, settings.seed, "test", matrix=A.float().cpu())
        lista = train_lista(same_matrix, depth, lista_steps, settings.device)
        rows["LISTA"] = scored(lista, [batch.measurement.float()], raw)
        rows["LISTA"]["settings"] = f"{lista_steps} steps on this very matrix"
    rows["least squares on the true support"] = scored(partial(_on_true_support, A), [batch], raw)
    return rows


def _on_true_support(A: Tensor, batch: Batch) -> Tensor:
    x = torch.zeros_like(batch.truth)
    for row, clean, b in zip(x, batch.truth, batch.measurement, strict=True):
        if (support := clean != 0).any():
            row[support] = torch.linalg.lstsq(A[:, support], b[:, None], driver="gels").solution[
                :, 0
            ]
    return x


def amp(A: Tensor, b: Tensor, depth: int) -> Tensor:
    """Approximate message passing (Donoho, Maleki and Montanari 2009), for unit columns.

    It has the prior of `vamp`, whose density and variance it estimates too.
    """
    (rows, columns), prior = A.shape, SpikeAndSlab.gaussian(b)
    x, misfit = b.new_zeros(len(b), columns), b
    density = b.new_full((len(b), 1), min(0.5, 0.3 * rows / columns))
    power = b.square().sum(1, keepdim=True) / columns / density
    for _ in range(depth):
        error = misfit.square().mean(1, keepdim=True) + 1e-30
        x, variance, activity = prior.posterior(x + misfit @ A, error, torch.logit(density), power)
        misfit = b - x @ A.T + misfit * variance.sum(1, keepdim=True) / (rows * error)
        density = activity.mean(1, keepdim=True).clamp(0.5 / columns, 1 - 0.5 / columns)
        power = (x.square() + variance).mean(1, keepdim=True) / density
    return x
