"""The schema of a run's config. The values are in configs/, and docs/configs.md explains them."""

import inspect
from dataclasses import asdict, dataclass, field, fields
from typing import Any, cast

import lightning
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, OmegaConfBaseException

from unrolled._utils.checks import require_choice, require_count, require_fields
from unrolled._utils.numbers import parse_number
from unrolled._utils.targets import TARGET
from unrolled.errors import InputError
from unrolled.io.limits import MAX_VALUES
from unrolled.models import MODALITIES, NetworkSpec, TaskSpec, needs_of

Target = dict[str, Any] | None
"""A `_target_` with its arguments. In a group, `own` gathers those, or the Trainer's arguments."""
PATH_KEYS = ("root", "inputs", "targets", "matrix", "kernel", "mask", "problems")
FAMILIES = ("problems", "qp")


@dataclass
class DataKeys:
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
    varied: bool = False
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
    inputs: str | None = None
    targets: str | None = None
    matrix: str | None = None
    kernel: str | None = None
    mask: str | None = None
    operator: Target = None
    decimal: str | None = None
    header: int | None = None
    max_values: int = MAX_VALUES
    # A run from before these two keys has one batch of each kind, drawn by its own seed.
    held_out_batches: int = 1
    held_out_seed: int | None = None
    problems: str | None = None
    own: Target = None


@dataclass
class ModelKeys:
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
    prox: Target = None
    step: Target = None
    own: Target = None


@dataclass
class ScheduleKeys:
    learn: Any = MISSING
    learn_weight: bool = MISSING
    tied: Any = MISSING
    levels: list[float] | None = None


@dataclass
class Loss:
    kind: str = MISSING
    every: int | None = None
    power: float = 1.0
    own: Target = None
    typed: bool = field(default=False, compare=False)
    """Whether the command line named it. If not, a family of problems takes `for_problems`."""
    # A run from before this key goes on with the loss that it began with.
    for_problems: str = field(default="distance", compare=False)

    @property
    def on_problems(self) -> str:
        return self.for_problems if self.kind == "objective" and not self.typed else self.kind

    @property
    def is_objective(self) -> bool:
        return self.own is None and self.kind in ("objective", "gap")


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
    own: Target = None


@dataclass
class Logger:
    tensorboard: bool = MISSING
    own: Target = None


@dataclass
class Config:
    data: DataKeys = field(default_factory=DataKeys)
    model: ModelKeys = field(default_factory=ModelKeys)
    schedule: ScheduleKeys = field(default_factory=ScheduleKeys)
    loss: Loss = field(default_factory=Loss)
    trainer: Trainer = field(default_factory=Trainer)
    logger: Logger = field(default_factory=Logger)
    optimizer: Target = None
    scheduler: Target = None
    callbacks: dict[str, Any] = field(default_factory=dict)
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
        return TaskSpec(data.task, minimises_objective=self.loss.is_objective, **same)

    def network_spec(self) -> NetworkSpec:
        arguments = vars(self.model) | vars(self.schedule)
        arguments["layer"] = arguments.pop("own")
        if self.trainer.gradient == "implicit":
            # The solution depends on the regulariser alone, not on the way to it.
            arguments |= {"learn": False, "learn_weight": True, "tied": True, "depth": 1}
            arguments["equilibrium"] = self.trainer.tol
        if isinstance(arguments["learn"], str):
            arguments["learn"] = [arguments["learn"]]
        return NetworkSpec(**arguments)


_OPEN_GROUPS = {
    "data": DataKeys,
    "model": ModelKeys,
    "loss": Loss,
    "trainer": Trainer,
    "logger": Logger,
}


def parse(raw: DictConfig) -> Config:
    try:
        tree = _gathered(cast(dict[str, Any], OmegaConf.to_container(raw, resolve=True)))
        config = cast(Config, OmegaConf.to_object(OmegaConf.merge(Config, tree)))
    except ConfigKeyError as error:
        raise InputError(f"unknown config key {error.full_key}") from error
    except OmegaConfBaseException as error:
        raise InputError(f"config key {error.full_key}: {str(error).splitlines()[0]}") from error
    _check(config)
    return config


def as_written(config: Config) -> dict[str, Any]:
    """Plain data with the keys that a user types, which `parse` reads back."""
    tree = asdict(config)
    for name in _OPEN_GROUPS:
        tree[name] |= tree[name].pop("own") or {}
    return tree


def _gathered(tree: dict[str, Any]) -> dict[str, Any]:
    for name, schema in _OPEN_GROUPS.items():
        group = tree.get(name)
        if not isinstance(group, dict):
            continue
        known = {each.name for each in fields(schema)} - {"own"}
        own = {key: group.pop(key) for key in list(group) if key not in known}
        accepted = inspect.signature(lightning.Trainer).parameters if name == "trainer" else ()
        if own.get(TARGET) is None or name == "trainer":
            own.pop(TARGET, None)
            for key in own.keys() - set(accepted):
                raise InputError(f"unknown config key {name}.{key}")
        group["own"] = own or None
    for path in ("optimizer", "scheduler", "data.operator", "model.prox", "model.step"):
        *parents, key = path.split(".")
        holder = tree.get(parents[0]) if parents else tree
        if isinstance(holder, dict) and key in holder:
            holder[key] = _target(holder[key], path)
    callbacks = tree.get("callbacks") or {}
    tree["callbacks"] = {
        name: node for name in callbacks if (node := _target(callbacks[name], f"callbacks.{name}"))
    }
    return tree


def _target(node: Any, path: str) -> Target:
    if node is None or node == {TARGET: None}:
        return None
    if not isinstance(node, dict) or node.get(TARGET) is None:
        raise InputError(f"{path} needs {path}.{TARGET}, the dotted name of a class or function")
    return node


def _check(config: Config) -> None:
    """What no single part can check for itself."""
    data, trainer, loss = config.data, config.trainer, config.loss
    require_fields(data, positive=("weight_spread", "harder"), prefix="data.")
    require_fields(trainer, ("epochs", "nodes"), ("tol",), "trainer.")
    if trainer.devices != -1:
        require_count(trainer.devices, "trainer.devices")
    require_choice(trainer.gradient, ("unrolled", "checkpoint", "implicit"), "trainer.gradient")
    require_choice(trainer.accelerator, ("auto", "cpu", "cuda"), "trainer.accelerator")
    require_choice(trainer.precision, ("32-true", "bf16-mixed", "16-mixed"), "trainer.precision")
    if trainer.gradient == "implicit" and (loss.is_objective or loss.every is not None):
        raise InputError("trainer.gradient=implicit learns from clean signals: add loss=mse")
    if loss.kind == "gap" and (config.model.filters or config.model.prox):
        raise InputError("a learned regulariser has no duality gap: use loss=mse")
    needs = needs_of(config.model)
    is_gate = needs.reads_noise and not needs.is_for_restoring
    if data.noise == "mixed" and not (is_gate and data.channels in (1, 3)):
        raise InputError("data.noise=mixed needs model.shrinkage=gate, and 1 or 3 channels")
    if data.problems is not None and data.task != "qp":
        raise InputError(f"data.problems goes with data=qp, not {data.task}")
    for key in ("root", "operator", "kernel", "mask", "matrix"):
        if getattr(data, key) is not None and data.task not in (tasks := _tasks_that_take(key)):
            raise InputError(f"data.{key} goes with data={' or '.join(tasks)}, not {data.task}")
    if data.operator is not None and (data.kernel or data.mask):
        raise InputError("data.operator takes the place of data.kernel and data.mask; give one")


def _tasks_that_take(key: str) -> list[str]:
    def keys(kind: Any) -> list[str]:
        own = ["root"] * kind.is_of_images + [kind.pattern_name] * kind.has_operator
        return own + ["operator"] * (len(own) == 2)

    return sorted(name for name, kind in MODALITIES.everything().items() if key in keys(kind))
