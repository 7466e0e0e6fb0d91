"""What a run shows and writes while it trains."""

import csv
import io
import pickle
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from tqdm import tqdm

from unrolled._utils.files import replacing, write_text
from unrolled.errors import InputError
from unrolled.training.learner import Learner


class SafeCheckpoints(TorchCheckpointIO):
    """Written whole or not at all, and read with no code run."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with replacing(Path(path)) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError) as error:
            raise InputError(
                f"{path} is damaged, or holds more than tensors and numbers"
            ) from error
        if not isinstance(checkpoint, dict) or "unrolled" not in checkpoint:
            raise InputError(f"{path} is not a checkpoint of this library")
        return checkpoint


class MetricsFile(Callback):
    """The whole history each time, since Lightning's CSV logger starts afresh on resuming."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        history, text = cast(Learner, pl_module).history, io.StringIO()
        if trainer.is_global_zero and history and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            writer = csv.DictWriter(text, list(history[-1]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(history)
            write_text(self.path, text.getvalue())


class SeededSteps(Callback):
    """Makes each step's random draws, such as dropout's, the same after a run is resumed."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        key = self.seed, trainer.global_step, batch_idx, trainer.global_rank
        torch.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))


class Progress(Callback):
    """One bar for the whole run."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        hidden = not (self.shown and trainer.is_global_zero)
        self.bar = tqdm(
            desc="training",
            total=trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            unit="step",
            mininterval=1,
            disable=hidden,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        latest = cast(Learner, pl_module).history[-1:]
        self.bar.set_postfix(
            {key: f"{row[key]:.5g}" for row in latest for key in row if key.startswith("val")}
        )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
