"""The batches of a run, as a Lightning data module."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Sampler

from unrolled._utils.resources import PHOTOGRAPHS
from unrolled.data.batches import Batch, Batches, ImageBatches, SparseBatches
from unrolled.data.mixed_noise import MixedNoiseBatches
from unrolled.data.photographs import SPLITS, split_folder
from unrolled.regularisers import CELL
from unrolled.training.config import Config


class Data(LightningDataModule):
    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        data, task = config.data, config.task_spec()
        sizes = (data.batch_size, data.validation_size, data.validation_size)
        self.splits: dict[str, Batches] = {}
        if task.name == "sparse":
            for split, size in zip(SPLITS, sizes, strict=True):
                self.splits[split] = SparseBatches(task, size, config.seed, split, data.harder)
            return
        root = PHOTOGRAPHS if data.root is None else Path(data.root).expanduser()
        mixed = data.noise == "mixed"
        groups = split_folder(root, 3 if mixed else data.channels, data.patch)
        for split, size, images in zip(SPLITS, sizes, groups, strict=True):
            smallest = min(min(image.shape[1:]) for image in images)
            patch = data.patch if split == "train" else min(data.validation_patch, smallest)
            if config.network_spec().is_gated and split != "train":
                patch = max(patch // CELL, 1) * CELL
            given = task, size, config.seed, split, images, patch
            self.splits[split] = (
                MixedNoiseBatches(*given, data.channels)
                if mixed
                else ImageBatches(*given, data.weight_spread)
            )

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        steps = _Steps(self.trainer, self.config.trainer.steps_per_epoch)
        workers = self.config.data.workers
        return DataLoader(self.splits["train"], None, sampler=steps, num_workers=workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        return DataLoader(self.splits["val"], None, sampler=[self.trainer.global_rank])

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch.to(device)


class _Steps(Sampler[int]):
    """A batch index for each step of an epoch: another for every step and every rank."""

    def __init__(self, trainer: Trainer, count: int) -> None:
        self.trainer, self.count = trainer, count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        first = self.trainer.global_step
        for step in range(first, first + self.count):
            yield step * self.trainer.world_size + self.trainer.global_rank
