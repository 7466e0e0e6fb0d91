"""Datasets whose items are whole batches, each a pure function of the seed and its index.

That makes a run repeatable whatever the workers, and lets it resume at any step.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from unrolled.data.photographs import SPLITS
from unrolled.models import TaskSpec, UnitColumns
from unrolled.operators import Operator
from unrolled.problems import Noise, moved_to


class Batch(NamedTuple):
    measurement: Tensor
    clean: Tensor | None
    sigma: Tensor | None = None
    pattern: Tensor | Operator | None = None
    """The blur kernel, the mask or the matrix, or else the user's own operator."""
    weight: Tensor | None = None
    """The regulariser's weight, where it is not the task's own."""
    matrix: int = 0
    """Batches that share this number share their matrix."""
    noise: Noise | None = None
    """Its description, where it is not white."""

    @property
    def truth(self) -> Tensor:
        """`clean`, for a batch that is known to have it."""
        assert self.clean is not None
        return self.clean

    def to(self, device: torch.device | str) -> "Batch":
        moved = Batch._make(
            cast(Any, part).to(device) if hasattr(part, "to") else part for part in self
        )
        return moved._replace(noise=self.noise and moved_to(self.noise, device))


class ModelInputs:
    """Turns a batch into the arguments of its model's `pose`. It keeps each matrix's SVD."""

    def __init__(self, task: TaskSpec) -> None:
        self.task = task
        self._matrices: dict[tuple[int, torch.device], UnitColumns] = {}

    def __call__(self, batch: Batch) -> tuple[Any, ...]:
        modality = self.task.modality
        if not modality.has_operator:
            return batch.measurement, batch.noise or batch.sigma, batch.weight
        assert batch.pattern is not None
        if modality.is_of_images:
            return batch.measurement, modality.operator(batch.pattern), batch.sigma
        assert isinstance(batch.pattern, Tensor)
        key = batch.matrix, batch.measurement.device
        if key not in self._matrices:
            with torch.inference_mode(False):  # it outlives a validation that may have made it
                self._matrices[key] = UnitColumns.of(batch.pattern.clone())
                self._matrices[key].operator.svd()
        return self._matrices[key], batch.measurement


class Batches(Dataset[Batch]):
    def __init__(self, task: TaskSpec, size: int, seed: int, split: str) -> None:
        self.task, self.size, self.seed, self.split = task, size, seed, split
        self.inputs = ModelInputs(task)

    def __getitem__(self, index: int) -> Batch:
        with seeded(self.seed, SPLITS.index(self.split), 0, index):
            return self._draw(index)

    def _draw(self, index: int) -> Batch:
        raise NotImplementedError

    def _chosen(self, count: int, index: int) -> list[int]:
        """Which of `count` examples to take: any in training, and otherwise each in turn."""
        if self.split == "train":
            return torch.randint(count, (self.size,)).tolist()
        return [(index * self.size + i) % count for i in range(self.size)]


class SceneBatches(Batches):
    """Batches that are simulated from square patches of photographs."""

    def __init__(
        self,
        task: TaskSpec,
        size: int,
        seed: int,
        split: str,
        photographs: Sequence[Tensor],
        patch: int,
        channels: int,
    ) -> None:
        super().__init__(task, size, seed, split)
        self.photographs, self.patch, self.channels = photographs, patch, channels


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Seed the global CPU generator, which torchvision's transforms use, and then restore it."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        yield
