"""Batches for sparse recovery."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled._utils.draws import chance, seeded, uniform
from unrolled.models import TaskSpec
from unrolled.training.batches import SPLITS, Batch, Batches

_TRAINING_MATRICES = 8
# As many: the share of the task's rows, and the condition number unless it is Gaussian.
_VARIED_MATRICES = (
    (1, None),
    (1, 10),
    (0.4, None),
    (1, 100),
    (1, None),
    (1.4, None),
    (0.7, 30),
    (1, 300),
)


class SparseBatches(Batches):
    """The user's matrix, signals and measurements, with whichever are missing generated.

    Generated matrices are Gaussian with unit columns, and each split has its own, so that a model
    is scored on one that it has not seen. Generated signals are Bernoulli–Gaussian. In training
    they are `harder` times as dense, as the rare dense ones decide a pooled error.
    """

    def __init__(
        self,
        task: TaskSpec,
        size: int,
        seed: int,
        split: str,
        harder: float = 1.0,
        matrix: Tensor | None = None,
        signals: Sequence[Tensor] | None = None,
        measurements: Sequence[Tensor] | None = None,
    ) -> None:
        super().__init__(task, size, seed, split)
        self.density = task.density * (harder if split == "train" else 1)
        self.signals, self.measurements = signals, measurements
        if matrix is not None:
            self.matrices = [matrix]
            return
        with seeded(seed, SPLITS.index(split), 1):
            count = _TRAINING_MATRICES if split == "train" else 1
            matrices = torch.randn(count, task.rows, task.columns)
        self.matrices = list(matrices / matrices.norm(dim=1, keepdim=True))

    def draw(self, index: int) -> Batch:
        number = index % len(self.matrices)
        A, key = self.matrices[number], number + _TRAINING_MATRICES * SPLITS.index(self.split)
        own = self.signals if self.measurements is None else self.measurements
        rows = [] if own is None else self.chosen(len(own), index)
        clean, b = (
            None if vectors is None else torch.stack([vectors[row] for row in rows])
            for vectors in (self.signals, self.measurements)
        )
        if b is None:
            if clean is None:
                clean = sparse_signals(self.size, self.task.columns, self.density).to(A.dtype)
            b = with_noise(clean @ A.T, self.task.snr)
        return Batch(b, clean, pattern=A, matrix=key)


class VariedSparseBatches(SparseBatches):
    """Each batch has its own shape, condition, density and noise, up to the task's density."""

    def __init__(self, task: TaskSpec, size: int, seed: int, split: str) -> None:
        super().__init__(task, size, seed, split)
        with seeded(seed, SPLITS.index(split), 1):
            self.matrices = [
                conditioned_matrix(round(share * task.rows), task.columns, condition)
                for share, condition in _VARIED_MATRICES
            ]

    def draw(self, index: int) -> Batch:
        number = index % len(self.matrices)
        A, key = self.matrices[number], number + _TRAINING_MATRICES * SPLITS.index(self.split)
        density = self.task.density * len(A) / self.task.rows * uniform(0.05, 1) ** 0.6
        snr = None if chance(0.15) else uniform(10, 55)
        clean = sparse_signals(self.size, self.task.columns, density)
        return Batch(with_noise(clean @ A.T, snr), clean, pattern=A, matrix=key)


def sparse_signals(count: int, length: int, density: float) -> Tensor:
    return torch.randn(count, length) * (torch.rand(count, length) < density)


def with_noise(b: Tensor, snr: float | None) -> Tensor:
    return (
        b if snr is None else b + b.std(1, keepdim=True) * 10 ** (-snr / 20) * torch.randn_like(b)
    )


def conditioned_matrix(rows: int, columns: int, condition: float | None) -> Tensor:
    """Gaussian, or with its singular values made geometric, and then with unit columns."""
    A = torch.randn(rows, columns)
    if condition is not None:
        left, _, right = torch.linalg.svd(A, full_matrices=False)
        A = left * torch.logspace(0, -math.log10(condition), len(right)) @ right
    return A / A.norm(dim=0)
