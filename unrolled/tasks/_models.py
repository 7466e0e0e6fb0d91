"""Finding the model that a call asks for, and checking what it is given and gives."""

from functools import cache
from os import PathLike
from typing import TypeVar

import torch
from torch import Tensor, nn

from unrolled._utils.warning import warn
from unrolled.core import Network
from unrolled.errors import DivergenceError, InputError, RangeWarning
from unrolled.models import (
    SHIPPED,
    Model,
    NetworkSpec,
    TaskSpec,
    load_model,
)

ModelLike = str | PathLike[str] | nn.Module
Kind = TypeVar("Kind", bound=Model)

_PLAIN_LAYERS_NEED = 6
_SIGMA_MARGIN = 1.3
_FAINTEST_NOISE = 6 / 255


def resolve(model: ModelLike, kind: type[Kind], task: TaskSpec, device: torch.device) -> nn.Module:
    """The module that `model` stands for. A bare network is given the default task."""
    if isinstance(model, Network):
        wrapped = kind(task, NetworkSpec("admm", depth=1, learn=False))
        wrapped.network = model
        return wrapped
    if not isinstance(model, nn.Module):
        if not isinstance(model, str | PathLike):
            raise InputError(f"model must be a name, a path or a module, not {model!r}")
        model = _shipped(model, device) if model in SHIPPED else _frozen(model, device)
    if isinstance(model, Model) and not isinstance(model, kind):
        raise InputError(f"this model was trained for data={model.task.name}, another task")
    return model


def warn_outside_range(task: TaskSpec, sigma: Tensor) -> None:
    lowest, highest = task.sigma
    too_low = sigma < lowest / _SIGMA_MARGIN if lowest > _FAINTEST_NOISE else False
    outside = (sigma > highest * _SIGMA_MARGIN) | too_low
    if outside.any():
        worst = sigma[outside].max().item()
        hint = "; images should have 1 for white" if worst > 1 else ""
        warn(
            f"sigma is {255 * worst:.3g}/255, but the model was trained from "
            f"{255 * lowest:.3g}/255 to {255 * highest:.3g}/255{hint}",
            RangeWarning,
        )


def _frozen(name_or_path: str | PathLike[str], device: torch.device) -> Model:
    with torch.inference_mode(False):  # a cached model outlives the caller's mode
        return load_model(name_or_path).requires_grad_(False).to(device)


_shipped = cache(_frozen)


def finite(result: Tensor) -> Tensor:
    if not result.detach().sum().isfinite() and not result.isfinite().all():
        raise DivergenceError("the model's output is not finite: the input is beyond its range")
    return result


def memory_factor(model: Model, images: Tensor) -> int:
    """How many times the memory of the CPU kernels `model` needs here."""
    return 1 if model.fused and images.device.type == "cpu" else _PLAIN_LAYERS_NEED
