"""Datasets whose items are whole batches, each a pure function of the seed and its index.

That makes a run repeatable whatever the workers, and lets it resume at any step.
"""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.utils.data import Dataset

from unrolled._utils.draws import seeded
from unrolled._utils.moving import moved
from unrolled.models import TaskSpec
from unrolled.operators import Operator
from unrolled.training.source import source_of

SPLITS = ("train", "val", "test")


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
    noise: Any = None
    """Its description, where it is not white."""

    @property
    def truth(self) -> Tensor:
        """`clean`, for a batch that is known to have it."""
        assert self.clean is not None
        return self.clean

    def to(self, device: torch.device | str) -> "Batch":
        twin = Batch._make(
            cast(Any, part).to(device) if hasattr(part, "to") else part for part in self
        )
        return twin._replace(noise=self.noise and moved(self.noise, device, ()))


class Batches(Dataset[Batch]):
    def __init__(self, task: TaskSpec, size: int, seed: int, split: str) -> None:
        self.task, self.size, self.seed, self.split = task, size, seed, split
        self.inputs = source_of(task).inputs

    def __getitem__(self, index: int) -> Batch:
        with seeded(self.seed, SPLITS.index(self.split), 0, index):
            return self.draw(index)

    def draw(self, index: int) -> Batch:
        raise NotImplementedError

    def chosen(self, count: int, index: int) -> list[int]:
        """Which of `count` examples to take: any in training, and otherwise each in turn."""
        if self.split == "train":
            return torch.randint(count, (self.size,)).tolist()
        return [(index * self.size + i) % count for i in range(self.size)]
