"""Batches for sparse recovery."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled.data.batches import Batch, Batches, seeded
from unrolled.data.photographs import SPLITS
from unrolled.models import TaskSpec

_TRAINING_MATRICES = 8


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
            self.matrices = matrix[None]
            return
        with seeded(seed, SPLITS.index(split), 1):
            count = _TRAINING_MATRICES if split == "train" else 1
            matrices = torch.randn(count, task.rows, task.columns)
        self.matrices = matrices / matrices.norm(dim=1, keepdim=True)

    def _draw(self, index: int) -> Batch:
        number = index % len(self.matrices)
        A, key = self.matrices[number], number + _TRAINING_MATRICES * SPLITS.index(self.split)
        own = self.signals if self.measurements is None else self.measurements
        rows = [] if own is None else self._chosen(len(own), index)
        clean, b = (
            None if vectors is None else torch.stack([vectors[row] for row in rows])
            for vectors in (self.signals, self.measurements)
        )
        if b is None:
            shape = self.size, self.task.columns
            if clean is None:
                clean = torch.randn(shape) * (torch.rand(shape) < self.density)
            b = clean @ A.T
            if self.task.snr is not None:
                b = b + b.std(1, keepdim=True) * 10 ** (-self.task.snr / 20) * torch.randn_like(b)
        return Batch(b, clean, pattern=A, matrix=key)
