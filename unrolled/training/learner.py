"""The LightningModule: losses, optimiser, and the record of a run."""

import copy
import math
from collections.abc import Callable, Collection
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from unrolled._utils.checks import require_choice, require_count, require_fields
from unrolled._utils.draws import seeded_on
from unrolled.core import Family, Network
from unrolled.errors import DivergenceError, InputError
from unrolled.models import BareModel, Model, described, rebuilt
from unrolled.operators import Operator
from unrolled.problems import Problem
from unrolled.training.batches import Batch
from unrolled.training.calibration import calibrate, slowed_parameters
from unrolled.training.checkpoints import RESUMED_AT, RunsNoStoredCode
from unrolled.training.families import ProblemBatch, as_batch
from unrolled.training.losses import LOSSES, LossFunction, errors_and_output
from unrolled.training.problem_data import ProblemData
from unrolled.training.source import Source, source_of
from unrolled.training.tuning import few

CHECKPOINT_VERSION = 1
_WARM_UP = 0.03
_DECAY = 0.7
_TINY = 1e-30
_OWN_LOSS = "your own"  # stands for it in a checkpoint, which holds no code


class Learner(RunsNoStoredCode, LightningModule):
    """Trains a model with Lightning's `Trainer`, and needs no config.

    With eᵢ the error of sample i, over the batches of all processes, it minimises

        log (mean of eᵢ^power)^(1/power)

    The logarithm makes the gradient's size independent of the units. A batch comes from
    `ProblemData`, `ImageData` or `SparseData`, or from any `DataLoader` as (input, target) or as
    the input alone. An input may be a `Problem`. It logs "val_loss", and for a model with targets
    "val_psnr" or "val_nmse". `load_from_checkpoint` rebuilds it; pass that any argument that was an
    object of yours, since a checkpoint holds no code.

    Args:
        model: A `Model`, from `build` or `load`, or a bare `Network` for problems or for
            denoising. With `ProblemData` a network is first given `Units`, as in `fit`.
        loss: "mse" against the targets; on problems, "rms_distance" for the root mean square of
            ‖x − target‖/‖target‖, or "distance" for its geometric mean;
            "objective" or "gap" of the problem that the layers solve;
            "self_supervised" for Stein's estimate of the squared error, from noisy images alone;
            or your own function of (output, target), which is minimised as it is.
        operator: For plain batches, the `Operator` or matrix behind the inputs.
        sigma: For plain batches, the noise level. By default a denoiser's is estimated from each
            input, and a restorer's is its task's own.
        every: Also apply the loss after every so many layers.
        power: The power in the mean. A small one gives easy and hard samples an equal say.
        learning_rate: The peak rate.
        clip: The largest norm of the gradient.
        optimizer: Makes the optimiser from the parameters. The default is Adam.
        scheduler: Makes a scheduler from the optimiser, or Lightning's dict that holds one. The
            default warms up, holds the peak rate, and then falls linearly to zero.
        allow: The classes of yours that a checkpoint may name, as in `load`.

    Example:
        >>> from lightning import Trainer
        >>> from unrolled.models import NetworkSpec, TaskSpec, build
        >>> clean = torch.rand(8, 1, 1, 1).expand(8, 1, 16, 16)
        >>> pairs = torch.utils.data.TensorDataset(clean + 0.1 * torch.randn(8, 1, 16, 16), clean)
        >>> learner = Learner(build(TaskSpec(), NetworkSpec("ip_admm", depth=3)), sigma=0.1)
        >>> trainer = Trainer(max_epochs=2, barebones=True)
        >>> trainer.fit(learner, torch.utils.data.DataLoader(pairs, batch_size=4))
    """

    def __init__(
        self,
        model: Model | Network | dict[str, Any],
        loss: str | LossFunction = "mse",
        *,
        operator: Operator | Tensor | None = None,
        sigma: float | None = None,
        every: int | None = None,
        power: float = 1.0,
        learning_rate: float = 0.01,
        clip: float = 1.0,
        optimizer: Callable[[Any], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], Any] | None = None,
        allow: Collection[str] = (),
    ) -> None:
        super().__init__()
        model = _rebuilt(model, allow) if isinstance(model, dict) else model
        self.model = _as_model(model).train()
        self.loss, self.operator, self.sigma = loss, operator, sigma
        self.every, self.power, self.learning_rate, self.clip = every, power, learning_rate, clip
        self._optimizer, self._scheduler = optimizer, scheduler
        require_fields(self, positive=("power", "learning_rate", "clip"))
        if every is not None:
            require_count(every, "every")
        if isinstance(loss, str) and loss != _OWN_LOSS:
            require_choice(loss, LOSSES, "the loss")
        self.history: list[dict[str, float]] = []
        """A row of scores for each validation."""
        self.best: dict[str, Tensor] = {}
        """The model's state at the lowest validation loss."""
        self._slowed: list[tuple[list[torch.nn.Parameter], float]] = []
        self._scored: dict[str, Tensor] = {}
        self._losses: list[float] = []
        self._scores: list[dict[str, float]] = []

    def forward(self, *inputs: Any) -> Tensor:
        """The model's output for `inputs`."""
        return (self.model.network if isinstance(inputs[0], Problem) else self.model)(*inputs)

    def setup(self, stage: str) -> None:
        """At the `stage` "fit", adapt the network to the units of a `ProblemData`."""
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage == "fit" and isinstance(data, ProblemData):
            adapt(self, data)

    def teardown(self, stage: str) -> None:
        """After the `stage` "fit", have the network remember the family of a `ProblemData`."""
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if stage == "fit" and isinstance(data, ProblemData):
            remember(self.model.network, data)

    def loss_and_output(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The loss on `batch`, and the model's output."""
        if self.loss == _OWN_LOSS:
            raise InputError("this was trained with your own loss: pass loss= when you load it")
        batch = self._as_problems(batch)
        errors, output = errors_and_output(self.model, batch, self.loss, self.every)
        if self.loss == "distance":
            return errors.log().mean(), output
        if self.loss == "rms_distance":
            return self._log_mean(errors, 2 * self.power), output
        if not isinstance(self.loss, str):
            return errors.mean(), output
        if batch.case is None and self.loss == "objective":
            # It may be negative. This is its logarithm but for a constant, and keeps its order.
            return torch.asinh(errors.double() / _TINY).mean(), output
        return self._log_mean(errors + _TINY, self.power), output

    def training_step(self, batch: Any) -> Tensor:
        """The loss on `batch`."""
        loss, _ = self.loss_and_output(batch)
        self._losses.append(self._finite(loss.item(), "loss"))
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        """Score `batch`. Its number `batch_idx` seeds any draw that the loss makes."""
        if self.trainer.sanity_checking and self.history:  # resumed, so already scored
            return
        if not self._scores:  # a callback may swap averaged weights in only for this long
            self._scored = copy.deepcopy(self.model.state_dict())
        batch = self._completed(batch)
        # Other threads share the generator, so it is left alone where nothing is drawn.
        may_draw = self.loss == "self_supervised" or not isinstance(self.loss, str)
        with seeded_on(self.device, batch_idx) if may_draw else nullcontext():
            loss, output = self.loss_and_output(batch)
        scores = {"val_loss": self._finite(self._mean_over_ranks(loss).item(), "validation loss")}
        if (case := self._as_problems(batch).case) is not None and case.clean is not None:
            scores[f"val_{case.metric}"] = self._mean_over_ranks(case.quality(output)).item()
        self._scores.append(scores)

    def on_validation_epoch_end(self) -> None:
        """Record the scores, and keep the weights if they are the best so far."""
        if self.trainer.sanity_checking and self.trainer.num_sanity_val_steps < math.inf:
            self._scores = []  # a few batches cannot be compared with all of them
        if not self._scores:
            return
        row = {
            key: sum(x[key] for x in self._scores) / len(self._scores) for key in self._scores[0]
        }
        if self._losses:
            row["train_loss"] = sum(self._losses) / len(self._losses)
        self._scores, self._losses = [], []
        if all(row["val_loss"] < earlier["val_loss"] for earlier in self.history):
            self.best = self._scored
        self.history.append({"step": self.global_step, **row})
        if self.trainer.state.fn != "fit":
            self.log_dict(row)  # which `validate` returns
            return
        self.log_dict(row, logger=False)  # for callbacks and schedulers to watch
        for logger in self.loggers:
            logger.log_metrics(row, self.global_step)

    def configure_optimizers(self) -> Any:
        """The optimiser, with its scheduler."""
        slow = {parameter for group, _ in self._slowed for parameter in group}
        groups: Any = [parameter for parameter in self.parameters() if parameter not in slow]
        if slow:
            groups = [{"params": each} for each in (groups, *(x for x, _ in self._slowed))]
        if self._optimizer is None:
            optimiser: Optimizer = torch.optim.Adam(
                groups, self.learning_rate, betas=(0.9, 0.99), foreach=True
            )
        else:
            optimiser = self._optimizer(groups)
        for group, (_, share) in zip(optimiser.param_groups[1:], self._slowed, strict=False):
            group["lr"] *= share
        if self._scheduler is not None:
            made = self._scheduler(optimiser)
            settings = made if isinstance(made, dict) else {"scheduler": made}
            return [optimiser], [{"monitor": "val_loss"} | settings]
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < steps < math.inf:
                return 1.0
            return max(0, min(1, (step + 1) / (_WARM_UP * steps), (1 - step / steps) / _DECAY))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return [optimiser], [{"scheduler": scheduler, "interval": "step"}]

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip for `optimizer`, by the `Trainer`'s settings if it has any.

        Those are `gradient_clip_val` and `gradient_clip_algorithm`.
        """
        limit = self.clip if gradient_clip_val is None else math.inf
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        if scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False):
            limit *= scaler.get_scale()  # a fused optimiser unscales only within its step
        size = torch.nn.utils.clip_grad_norm_(self.parameters(), limit, foreach=True)
        if self.trainer.precision != "16-mixed":  # whose scaler skips such steps itself
            self._finite(size.item(), "gradient")
        if gradient_clip_val is not None:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the record so far to `checkpoint`, and the arguments that are plain data."""
        checkpoint["unrolled"] = {
            "version": CHECKPOINT_VERSION,
            "history": self.history,
            "best": self.best,
        }
        names = ("sigma", "every", "power", "learning_rate", "clip")
        arguments = {name: getattr(self, name) for name in names}
        arguments["loss"] = self.loss if isinstance(self.loss, str) else _OWN_LOSS
        arguments["model"] = None if isinstance(self.model, BareModel) else described(self.model)
        if isinstance(self.model, BareModel) and self.model.network[0].units is not None:
            with suppress(InputError):  # it may hold a part that no file can name
                arguments["model"] = described(self.model.network)
        arguments["operator"] = self.operator if isinstance(self.operator, Tensor) else None
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = arguments

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take the record so far from `checkpoint`."""
        record = checkpoint.get("unrolled", {})
        if record.get("version") != CHECKPOINT_VERSION:
            raise InputError("the checkpoint is foreign, or comes from a newer release")
        self.history, self.best = record["history"], record["best"]
        if self._trainer is not None:
            RESUMED_AT[self._trainer] = checkpoint.get("global_step", 0)

    def _completed(self, batch: Any) -> Batch | ProblemBatch:
        """A plain batch, with the operator and the noise level that it lacks."""
        if isinstance(batch, Batch | ProblemBatch):
            return batch
        parts = batch if isinstance(batch, list | tuple) else [batch]
        if parts and isinstance(parts[0], Problem):
            return as_batch(batch, None)
        if len(parts) not in (1, 2) or not isinstance(parts[0], Tensor):
            raise InputError("a batch must be (input, target), or the input alone")
        plain = Batch(parts[0], parts[1] if parts[1:] else None, None, self.operator)
        return self._source.with_defaults(plain, self.sigma).to(parts[0].device)

    def _as_problems(self, batch: Any) -> ProblemBatch:
        if isinstance(batch := self._completed(batch), ProblemBatch):
            return batch
        model = self.model.with_task() if isinstance(self.model, BareModel) else self.model
        case = self._source.case(model, batch)
        everyone = torch.arange(len(batch.measurement), device=batch.measurement.device)
        return ProblemBatch(case.problem, case.clean, everyone, case)

    @cached_property
    def _source(self) -> Source:
        return source_of(self.model.task)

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
        if (
            self._trainer is not None
            and self.trainer.world_size > 1
            and torch.distributed.is_initialized()
        ):
            torch.distributed.all_reduce(value)
            value /= torch.distributed.get_world_size()
        return value

    def _finite(self, value: float, what: str) -> float:
        if not math.isfinite(value):
            raise DivergenceError(
                f"the {what} became {value} at step {self.global_step}; any earlier checkpoint "
                "is kept. Lower the learning rate, or the algorithm's step"
            )
        return value


def adapt(learner: Learner, data: ProblemData) -> None:
    """Calibrate the learner's network on a few training problems, unless that has been done."""
    batches = few(data.batches["train"], data.sampling.batch_size)

    def loss() -> float:
        mean = sum(learner.loss_and_output(batch)[0].item() for batch in batches) / len(batches)
        return mean if isinstance(learner.loss, str) else math.asinh(mean / _TINY)

    learner.to(batches[0].counted.device)
    learner.model.network.family = None
    problems = [batch.problem for split in data.batches.values() for batch in split]
    calibrate(learner.model.network, problems, loss)
    learner._slowed = slowed_parameters(learner.model.network, loss, learner.learning_rate)


def remember(network: Network, data: ProblemData) -> None:
    device = next(network.buffers(), data.batches["train"][0].counted).device
    problems = [batch.to(device).problem for split in data.batches.values() for batch in split]
    with torch.no_grad():
        network.family = Family.of([(x, network.run(x).estimate) for x in problems])


def _rebuilt(description: dict[str, Any], allow: Collection[str]) -> Model | Network:
    try:
        return rebuilt(description, allow)
    except InputError as error:
        raise InputError(f"the checkpoint: {error}") from error


def _as_model(model: object) -> Model | BareModel:
    if isinstance(model, Network):
        return BareModel(model)
    if not isinstance(model, Model | BareModel):
        raise InputError(
            "model must be a Model or a Network; to load the checkpoint of a bare Network, "
            "pass model= too"
        )
    return model
