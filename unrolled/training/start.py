"""Starting a run from a trained model."""

from collections.abc import Collection
from dataclasses import fields, replace
from typing import Any

import torch
from omegaconf import OmegaConf

from unrolled._utils.resources import CONFIGS
from unrolled.errors import InputError
from unrolled.models import (
    Model,
    NetworkSpec,
    TaskSpec,
    build,
    holds_network,
    load_model,
    read_specs,
)
from unrolled.training.config import Config, ModelKeys, ScheduleKeys
from unrolled.training.source import source_of

_FINE_TUNING_RATE = 1e-3


def take_weights(model: Model, source: str, freeze: bool, allow: Collection[str]) -> None:
    """Take every tensor of `source`. The model may have more, which stay as they were built."""
    earlier = load_model(source, allow=allow)
    # The layers of one image task suit another, so a denoiser can start a deblurring model.
    kinds = [(type(source_of(each.task)), each.spec.algorithm) for each in (earlier, model)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"start_from={source} is {earlier.spec.algorithm} for data={earlier.task.name}, "
            f"not {model.spec.algorithm} for data={model.task.name}"
        )
    own, taken = (
        model.state_dict(keep_vars=True),
        source_of(model.task).weights_from(earlier, model),
    )
    for name, value in taken.items():
        if name not in own or own[name].shape != value.shape:
            raise InputError(f"start_from={source} does not fit this config's model, at {name}")
    model.load_state_dict(taken, strict=False)
    if any(not torch.equal(own[name], value.to(own[name].dtype)) for name, value in taken.items()):
        raise InputError(f"start_from={source} differs by layer where this config ties them")
    if freeze:
        for name in taken:
            own[name].requires_grad_(False)
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise InputError(f"freeze_start leaves nothing to train that {source} lacks")


def with_architecture_of_start(config: Config, typed: set[str], allow: Collection[str]) -> Config:
    """The config, with the start's architecture if its own does not fit and was not typed.

    `typed` holds the keys and groups on the command line, which always stand. With no experiment,
    the start also gives the task and the loss.
    """
    if config.start_from is None or holds_network(config.start_from):
        return config
    task, spec = read_specs(config.start_from, allow)
    if any(key.split(".")[0] in ("model", "schedule") for key in typed) or _fits(config, allow):
        return config
    config = _with_network(config, spec)
    if "experiment" in typed:
        return config
    has_operator = any(
        key.startswith(("data.operator", "data.kernel", "data.mask")) for key in typed
    )
    changes: dict[str, dict[str, Any]] = {
        "data": {} if "data" in typed else _data_keys(task, spec, has_operator),
        "loss": {} if "loss" in typed or task.minimises_objective else {"kind": "mse"},
        "trainer": {"learning_rate": _FINE_TUNING_RATE},
    }
    for group, values in changes.items():
        untyped = {key: value for key, value in values.items() if f"{group}.{key}" not in typed}
        config = replace(config, **{group: replace(getattr(config, group), **untyped)})
    return config


def _fits(config: Config, allow: Collection[str]) -> bool:
    assert config.start_from is not None
    try:
        take_weights(
            build(config.task_spec(), config.network_spec()), config.start_from, False, allow
        )
    except InputError:
        return False
    return True


def _with_network(config: Config, spec: NetworkSpec) -> Config:
    def of(schema: type) -> dict[str, Any]:
        return {f.name: getattr(spec, f.name) for f in fields(schema) if f.name != "own"}

    trainer = config.trainer
    if spec.equilibrium is not None:
        trainer = replace(trainer, gradient="implicit", tol=spec.equilibrium)
    model, schedule = ModelKeys(**of(ModelKeys), own=spec.layer), ScheduleKeys(**of(ScheduleKeys))
    return replace(config, model=model, schedule=schedule, trainer=trainer)


def _data_keys(task: TaskSpec, spec: NetworkSpec, has_operator: bool) -> dict[str, Any]:
    path = CONFIGS / "data" / f"{task.name}.yaml"
    group = OmegaConf.load(path if path.exists() else path.with_stem("operator"))
    keys = {str(key): group[key] for key in group if key != "defaults"}  # type: ignore[index]
    left_out = ("name", "minimises_objective", "operator_profile")
    keys |= {f.name: getattr(task, f.name) for f in fields(task) if f.name not in left_out}
    keys |= {"task": task.name, "sigma": list(task.sigma)}
    return keys | source_of(task).config_keys(spec, has_operator)
