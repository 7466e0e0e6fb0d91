"""Finding the model that a call asks for, and checking what it gives."""

from functools import cache, cached_property
from os import PathLike
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from unrolled._utils.resources import shipped_models
from unrolled.core import Network, answer_of
from unrolled.errors import DivergenceError, InputError
from unrolled.models._base import Model
from unrolled.models._spec import TASKS, NetworkSpec, TaskSpec
from unrolled.models._store import load_model
from unrolled.problems import Problem

ModelLike = str | PathLike[str] | nn.Module
Kind = TypeVar("Kind", bound=Model)


def resolve(model: ModelLike, kind: type[Kind], task: TaskSpec, device: torch.device) -> nn.Module:
    """The module that `model` stands for. A bare network is given the default task."""
    if isinstance(model, Network):
        return _around(model, kind, task)
    if not isinstance(model, nn.Module):
        if not isinstance(model, str | PathLike):
            raise InputError(f"model must be a name, a path or a module, not {model!r}")
        model = _shipped(model, device) if model in shipped_models() else _frozen(model, device)
    if isinstance(model, Model) and not isinstance(model, kind):
        raise InputError(f"this model was trained for data={model.task.name}, another task")
    return model


def _around(network: Network, kind: type[Kind], task: TaskSpec) -> Kind:
    model = kind(task, NetworkSpec("admm", depth=1, learn=False))
    model.network = network
    return model


def default_task() -> TaskSpec:
    """That of a bare network which is given measurements, and not problems."""
    return TaskSpec(weight_exponent=1.3)


class BareModel(nn.Module):
    """A network where a `Model` is expected, as a checkpoint's keys have it. It poses nothing."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network, self.fused = network, True

    def answer(self, problem: Problem) -> Tensor:
        return answer_of(self.network, problem, self.fused)

    @cached_property
    def task(self) -> TaskSpec:
        return default_task()

    def with_task(self) -> Model:
        """For measurements. It shares the network."""
        model: Model = _around(self.network, TASKS[self.task.name].model, self.task)
        model.fused = self.fused
        return model

    def forward(self, *inputs: Any) -> Tensor:
        output: Tensor = self.with_task()(*inputs)
        return output


def _frozen(name_or_path: str | PathLike[str], device: torch.device) -> Model:
    with torch.inference_mode(False):  # a cached model outlives the caller's mode
        return load_model(name_or_path).requires_grad_(False).to(device)


_shipped = cache(_frozen)


def finite(result: Tensor) -> Tensor:
    if not result.detach().sum().isfinite() and not result.isfinite().all():
        raise DivergenceError("the model's output is not finite: the input is beyond its range")
    return result
