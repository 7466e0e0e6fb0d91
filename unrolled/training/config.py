"""The schema of a run's config. The values are in configs/, and docs/configs.md explains them."""

from dataclasses import dataclass, field, fields
from typing import Any, cast

from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from unrolled._utils.checks import require_count, require_positive
from unrolled._utils.numbers import parse_number
from unrolled.errors import InputError
from unrolled.models import NetworkSpec, TaskSpec


@dataclass
class Data:
    task: str = MISSING
    weight: float = MISSING
    penalty: float = MISSING
    batch_size: int = MISSING
    validation_size: int = MISSING
    workers: int = 0
    root: str | None = None
    channels: int = 1
    patch: int = 48
    validation_patch: int = 96
    sigma: Any = "25/255"
    noise: str = "white"
    weight_exponent: float = 1.0
    weight_spread: float = 1.0
    isotropic: bool = True
    blur: float = 1.6
    kept: float = 0.3
    rows: int = 250
    columns: int = 500
    density: float = 0.1
    harder: float = 1.0
    snr: float | None = None


@dataclass
class Network:
    algorithm: str = MISSING
    options: dict[str, Any] = field(default_factory=dict)
    depth: int = MISSING
    restart: Any = None
    filters: int = 0
    filter_size: int = 7
    shrinkage: str | None = None
    knots: list[float] | None = None
    adaptive: bool = False
    inner_iterations: int = 10


@dataclass
class Schedule:
    learn: Any = MISSING
    learn_weight: bool = MISSING
    tied: Any = MISSING
    levels: list[float] | None = None


@dataclass
class Loss:
    kind: str = MISSING
    every: int | None = None
    power: float = 1.0


@dataclass
class Trainer:
    epochs: int = MISSING
    steps_per_epoch: int = MISSING
    learning_rate: float = MISSING
    clip: float = MISSING
    gradient: str = MISSING
    tol: float = MISSING
    accelerator: str = MISSING
    devices: int = MISSING
    nodes: int = MISSING
    precision: str = MISSING
    progress: bool = MISSING


@dataclass
class Logger:
    tensorboard: bool = MISSING


@dataclass
class Config:
    data: Data = field(default_factory=Data)
    model: Network = field(default_factory=Network)
    schedule: Schedule = field(default_factory=Schedule)
    loss: Loss = field(default_factory=Loss)
    trainer: Trainer = field(default_factory=Trainer)
    logger: Logger = field(default_factory=Logger)
    optimizer: dict[str, Any] | None = None
    seed: int = MISSING
    output: str = MISSING
    resume: str | None = None
    start_from: str | None = None
    freeze_start: bool = False
    summary: bool = MISSING

    def task_spec(self) -> TaskSpec:
        data = self.data
        bounds = data.sigma if isinstance(data.sigma, list) else [data.sigma] * 2
        same = {f.name: getattr(data, f.name) for f in fields(TaskSpec) if hasattr(data, f.name)}
        same["sigma"] = tuple(parse_number(bound, "data.sigma") for bound in bounds)
        return TaskSpec(data.task, minimises_objective=self.loss.kind != "mse", **same)

    def network_spec(self) -> NetworkSpec:
        arguments = vars(self.model) | vars(self.schedule)
        if self.trainer.gradient == "implicit":
            # The solution depends on the regulariser alone, not on the way to it.
            arguments |= {"learn": False, "learn_weight": True, "tied": True, "depth": 1}
            arguments["equilibrium"] = self.trainer.tol
        if isinstance(arguments["learn"], str):
            arguments["learn"] = [arguments["learn"]]
        return NetworkSpec(**arguments)


def parse(raw: DictConfig) -> Config:
    try:
        config = cast(Config, OmegaConf.to_object(OmegaConf.merge(Config, _resolved(raw))))
    except ConfigKeyError as error:
        raise InputError(f"unknown config key {error.full_key}") from error
    except OmegaConfBaseException as error:
        raise InputError(f"config key {error.full_key}: {str(error).splitlines()[0]}") from error
    _check(config)
    return config


def _resolved(raw: DictConfig) -> Any:
    return OmegaConf.to_container(raw, resolve=True)


def _check(config: Config) -> None:
    data, trainer, loss = config.data, config.trainer, config.loss
    for name in ("batch_size", "validation_size", "channels", "patch", "validation_patch"):
        require_count(getattr(data, name), f"data.{name}")
    for name in ("epochs", "steps_per_epoch", "nodes"):
        require_count(getattr(trainer, name), f"trainer.{name}")
    for name in ("learning_rate", "clip", "tol"):
        require_positive(getattr(trainer, name), f"trainer.{name}")
    require_positive(data.weight_spread, "data.weight_spread")
    require_positive(data.harder, "data.harder")
    require_positive(loss.power, "loss.power")
    if loss.every is not None:
        require_count(loss.every, "loss.every")
    if trainer.devices != -1:
        require_count(trainer.devices, "trainer.devices")
    if config.seed < 0 or data.workers < 0:
        raise InputError("seed and data.workers must not be negative")
    for key, value, choices in (
        ("data.noise", data.noise, ("white", "mixed")),
        ("loss.kind", loss.kind, ("mse", "objective", "gap")),
        ("trainer.gradient", trainer.gradient, ("unrolled", "checkpoint", "implicit")),
        ("trainer.accelerator", trainer.accelerator, ("auto", "cpu", "cuda")),
        ("trainer.precision", trainer.precision, ("32-true", "bf16-mixed", "16-mixed")),
    ):
        if value not in choices:
            raise InputError(f"{key} must be one of {', '.join(choices)}, not {value!r}")
    if trainer.gradient == "implicit" and (loss.kind != "mse" or loss.every is not None):
        raise InputError("trainer.gradient=implicit learns from clean signals: add loss=mse")
    if loss.kind == "gap" and config.model.filters:
        raise InputError("learned filters have no duality gap: use loss=mse")
    if data.noise == "mixed" and (config.model.shrinkage != "gate" or data.channels not in (1, 3)):
        raise InputError("data.noise=mixed needs model.shrinkage=gate, and 1 or 3 channels")
    if data.task == "sparse" and data.root is not None:
        raise InputError("data.root is for images; sparse problems are generated")
