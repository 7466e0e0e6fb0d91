"""Datasets whose items are whole batches, each a pure function of the seed and its index.

That makes a run repeatable whatever the workers, and lets it resume at any step.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from unrolled.data.degradations import measure, operator_for
from unrolled.data.photographs import SPLITS
from unrolled.models import TaskSpec, UnitColumns
from unrolled.problems import Noise, moved_to

_TRAINING_MATRICES = 8


class Batch(NamedTuple):
    measurement: Tensor
    clean: Tensor
    sigma: Tensor | None = None
    pattern: Tensor | None = None
    """The blur kernel, or the mask."""
    weight: Tensor | None = None
    """The regulariser's weight, where it is not the task's own."""
    matrix: int = 0
    """Which of the dataset's matrices measured it."""
    noise: Noise | None = None
    """Its description, where it is not white."""

    def to(self, device: torch.device | str) -> "Batch":
        moved = Batch._make(part.to(device) if isinstance(part, Tensor) else part for part in self)
        return moved._replace(noise=self.noise and moved_to(self.noise, device))


class Batches(Dataset[Batch]):
    def __init__(self, task: TaskSpec, size: int, seed: int, split: str) -> None:
        self.task, self.size, self.seed, self.split = task, size, seed, split

    def __getitem__(self, index: int) -> Batch:
        with seeded(self.seed, SPLITS.index(self.split), 0, index):
            return self._draw(index)

    def inputs(self, batch: Batch) -> tuple[Any, ...]:
        """The arguments from which the task's model poses its problem."""
        raise NotImplementedError

    def _draw(self, index: int) -> Batch:
        raise NotImplementedError


class ImageBatches(Batches):
    """Random patches, flipped and turned, with noise levels spread evenly in the logarithm."""

    def __init__(
        self,
        task: TaskSpec,
        size: int,
        seed: int,
        split: str,
        images: list[Tensor],
        patch: int,
        weight_spread: float = 1.0,
    ) -> None:
        super().__init__(task, size, seed, split)
        self.images, self.weight_spread = images, weight_spread
        self.augment = v2.Compose(
            [v2.RandomCrop(patch), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
        )

    def inputs(self, batch: Batch) -> tuple[Any, ...]:
        if batch.pattern is None:
            return batch.measurement, batch.sigma, batch.weight
        return batch.measurement, operator_for(self.task.name, batch.pattern), batch.sigma

    def _draw(self, index: int) -> Batch:
        if self.split == "train":
            chosen = torch.randint(len(self.images), (self.size,)).tolist()
        else:
            chosen = [i % len(self.images) for i in range(self.size)]
        patches = [self.augment(self.images[i]) for i in chosen]
        clean = torch.stack([patch.mT if i % 2 else patch for i, patch in enumerate(patches)])
        lowest, highest = self.task.sigma
        sigma = lowest * torch.exp(self._strata() * math.log(highest / lowest))
        measurement, pattern = measure(self.task, clean, sigma)
        weight = None
        if self.weight_spread != 1:
            weight = self.task.weight_for(sigma) * self.weight_spread ** (2 * self._strata() - 1)
        return Batch(measurement, clean, sigma, pattern, weight)

    def _strata(self) -> Tensor:
        """One draw from each equal part of [0, 1], so that every batch spans the range."""
        return (torch.randperm(self.size) + torch.rand(self.size)) / self.size


class SparseBatches(Batches):
    """Gaussian matrices with unit columns, and Bernoulli-Gaussian signals.

    Each split has its own matrices, so a model is always scored on one that it has not seen.
    Training signals are `harder` times as dense, as the rare dense ones decide a pooled error.
    """

    def __init__(
        self, task: TaskSpec, size: int, seed: int, split: str, harder: float = 1.0
    ) -> None:
        super().__init__(task, size, seed, split)
        self.density = task.density * (harder if split == "train" else 1)
        with seeded(seed, SPLITS.index(split), 1):
            count = _TRAINING_MATRICES if split == "train" else 1
            matrices = torch.randn(count, task.rows, task.columns)
        self.matrices = matrices / matrices.norm(dim=1, keepdim=True)
        self._prepared: dict[tuple[int, torch.device], UnitColumns] = {}

    def inputs(self, batch: Batch) -> tuple[Any, ...]:
        key = batch.matrix, batch.measurement.device
        if key not in self._prepared:
            self._prepared[key] = UnitColumns.of(self.matrices[batch.matrix].to(key[1]))
        return self._prepared[key], batch.measurement

    def _draw(self, index: int) -> Batch:
        shape, matrix = (self.size, self.task.columns), index % len(self.matrices)
        clean = torch.randn(shape) * (torch.rand(shape) < self.density)
        b = clean @ self.matrices[matrix].T
        if self.task.snr is not None:
            b = b + b.std(1, keepdim=True) * 10 ** (-self.task.snr / 20) * torch.randn_like(b)
        return Batch(b, clean, matrix=matrix)


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seed the global CPU generator, which torchvision's transforms use, and then restore it."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        yield
