"""The LightningModule: losses, optimiser, and the record of a run."""

import copy
import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from unrolled._utils.tensors import squared
from unrolled.data.batches import Batch, Batches
from unrolled.errors import DivergenceError, InputError
from unrolled.evaluation.metrics import nmse, psnr
from unrolled.models import Model
from unrolled.training.config import Config
from unrolled.training.optimisers import build_optimiser

CHECKPOINT_VERSION = 1
_WARM_UP = 0.03
_DECAY = 0.7
_TINY = 1e-30


class Training(LightningModule):
    """Every loss is the logarithm of a mean over the samples of all ranks."""

    def __init__(self, model: Model, config: Config, splits: dict[str, Batches]) -> None:
        super().__init__()
        self.model, self.config, self.splits = model, config, splits
        self.history: list[dict[str, float]] = []
        self.best: dict[str, Tensor] = {}
        self._losses: list[float] = []

    def loss(self, batch: Batch, split: str) -> tuple[Tensor, Tensor]:
        """The loss, and the model's output."""
        problem, units = self.model.pose(*self.splits[split].inputs(batch))
        kind, every, power = self.config.loss.kind, self.config.loss.every, self.config.loss.power
        estimates = []
        if every is None and kind != "gap":
            answers = [self.model.answer(problem)]
        else:
            depth = len(self.model.network)
            for k, state in enumerate(self.model.network.states(problem), 1):
                if k == depth or (every is not None and k % every == 0):
                    estimates.append(state.estimate)
            answers = [problem.answer(estimate) for estimate in estimates]

        if kind == "mse":
            errors = [
                squared(answer * units - batch.clean).flatten(1).mean(1) for answer in answers
            ]
            # Dividing by σ gives each noise level about the same say.
            errors = errors if batch.sigma is None else [error / batch.sigma for error in errors]
        elif kind == "gap":
            errors = [problem.gap(estimate) for estimate in estimates]
        else:
            errors = [problem.objective(answer) for answer in answers]
        return self._log_mean(torch.stack(errors) + _TINY, power), answers[-1] * units

    def training_step(self, batch: Batch) -> Tensor:
        loss, _ = self.loss(batch, "train")
        self._losses.append(loss.item())
        self._require_finite(self._losses[-1], "loss")
        return loss

    def validation_step(self, batch: Batch) -> None:
        if self.trainer.sanity_checking and self.history:  # resumed, so already scored
            return
        loss, output = self.loss(batch, "val")
        self._require_finite(loss.item(), "validation loss")
        metric = nmse if batch.sigma is None else psnr
        quality = self._mean_over_ranks(metric(output, batch.clean).mean())
        row = {"val_loss": loss.item(), f"val_{metric.__name__}": quality.item()}
        if self._losses:
            row["train_loss"] = sum(self._losses) / len(self._losses)
            self._losses.clear()
        if all(row["val_loss"] < earlier["val_loss"] for earlier in self.history):
            self.best = copy.deepcopy(self.model.state_dict())
        self.history.append({"step": self.global_step, **row})
        for logger in self.loggers:
            logger.log_metrics(row, self.global_step)

    def configure_optimizers(self) -> Any:
        settings = self.config.trainer
        steps = settings.epochs * settings.steps_per_epoch
        optimiser = build_optimiser(self.model.parameters(), self.config)

        def factor(step: int) -> float:
            return min(1, (step + 1) / (_WARM_UP * steps), (1 - step / steps) / _DECAY)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return [optimiser], [{"scheduler": scheduler, "interval": "step"}]

    def configure_gradient_clipping(self, *_: Any, **__: Any) -> None:
        limit = self.config.trainer.clip
        size = torch.nn.utils.clip_grad_norm_(self.model.parameters(), limit, foreach=True)
        if self.config.trainer.precision != "16-mixed":  # whose scaler skips such steps itself
            self._require_finite(size.item(), "gradient")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["unrolled"] = {
            "version": CHECKPOINT_VERSION,
            "history": self.history,
            "best": self.best,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = checkpoint.get("unrolled", {})
        if record.get("version") != CHECKPOINT_VERSION:
            raise InputError("the checkpoint is foreign, or comes from a newer release")
        self.history, self.best = record["history"], record["best"]

    def _log_mean(self, errors: Tensor, power: float) -> Tensor:
        """The logarithm of the power mean over samples, averaged over the layers.

        DDP averages gradients, so dividing by the mean of all ranks gives the gradient of one
        process on the joined batch.
        """
        local = errors.double().pow(power).mean(1)
        joined = self._mean_over_ranks(local)
        return (joined.log() + (local - local.detach()) / joined).mean() / power

    def _mean_over_ranks(self, value: Tensor) -> Tensor:
        value = value.detach().clone()
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.all_reduce(value)
            value /= torch.distributed.get_world_size()
        return value

    def _require_finite(self, value: float, what: str) -> None:
        if not math.isfinite(value):
            raise DivergenceError(
                f"the {what} became {value} at step {self.global_step}; any earlier checkpoint "
                "is kept. Lower trainer.learning_rate, or the algorithm's step"
            )
