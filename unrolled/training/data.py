"""The base of the data modules, whose batches depend on nothing but the seed and the step."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Sampler

from unrolled._utils.checks import require_fields
from unrolled.errors import InputError
from unrolled.models import TaskSpec
from unrolled.training.batches import Batch, Batches
from unrolled.training.checkpoints import RESUMED_AT, RunsNoStoredCode


@dataclass(frozen=True)
class Sampling:
    """How a data module draws its batches. The defaults suit small networks on a CPU.

    Args:
        batch_size: The examples in a training batch, for each process.
        steps_per_epoch: The training batches between two validations.
        validation_size: The examples in a validation or test batch.
        held_out_batches: How many such batches validate, and how many test.
        seed: Fixes the training batches.
        held_out_seed: Fixes the validation and test batches, so that runs with different seeds
            are scored on the same data.
        workers: The processes that draw training batches.
    """

    batch_size: int = 8
    steps_per_epoch: int = 100
    validation_size: int = 12
    held_out_batches: int = 4
    seed: int = 0
    held_out_seed: int = 0
    workers: int = 0

    def __post_init__(self) -> None:
        require_fields(
            self, ("batch_size", "steps_per_epoch", "validation_size", "held_out_batches")
        )
        if min(self.seed, self.held_out_seed, self.workers) < 0:
            raise InputError("the seeds and the number of workers must not be negative")


class Data(RunsNoStoredCode, LightningDataModule):
    task: TaskSpec
    """The task that it was given, with what the data have shown. Build the model from this."""
    splits: dict[str, Batches]

    def __init__(self, sampling: Sampling | None) -> None:
        super().__init__()
        self.sampling = sampling or Sampling()

    def train_dataloader(self) -> DataLoader[Batch]:
        """The training batches of the current epoch."""
        steps, workers = self._steps(), self.sampling.workers
        return DataLoader(
            self.splits["train"], None, sampler=steps, num_workers=workers, collate_fn=as_it_is
        )

    def val_dataloader(self) -> DataLoader[Batch]:
        """The validation batches, which are the same every time."""
        return self._held_out("val")

    def test_dataloader(self) -> DataLoader[Batch]:
        """The test batches, which are the same every time."""
        return self._held_out("test")

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Move `batch` to `device`, whatever the `dataloader_idx`."""
        return batch.to(device)

    def _steps(self) -> Sampler[int]:
        assert self.trainer is not None
        return _Steps(self.trainer, self.sampling.steps_per_epoch)

    def _held_out(self, split: str) -> DataLoader[Batch]:
        assert self.trainer is not None
        rank, ranks = self.trainer.global_rank, self.trainer.world_size
        numbers = range(rank, ranks * self.sampling.held_out_batches, ranks)
        return DataLoader(self.splits[split], None, sampler=numbers, collate_fn=as_it_is)


def settings_of(data: Data, split: str) -> tuple[TaskSpec, int, int, str]:
    """The first arguments of that split's `Batches`."""
    own = data.sampling
    if split == "train":
        return data.task, own.batch_size, own.seed, split
    return data.task, own.validation_size, own.held_out_seed, split


def as_it_is(batch: Any) -> Any:
    return batch


class _Steps(Sampler[int]):
    """A batch index for each step of an epoch: another for every step and every rank."""

    def __init__(self, trainer: Trainer, count: int) -> None:
        self.trainer, self.count = trainer, count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        done = max(self.trainer.global_step, RESUMED_AT.get(self.trainer, 0))
        first = done * self.trainer.accumulate_grad_batches
        for step in range(first, first + self.count):
            yield step * self.trainer.world_size + self.trainer.global_rank
