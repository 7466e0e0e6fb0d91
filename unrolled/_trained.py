"""`denoise` and `recover`: trained networks on raw data."""

import warnings
from functools import cache
from os import PathLike
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from unrolled._arguments import Data, Numbers, as_images, as_per_sample, as_system
from unrolled._checks import require_finite
from unrolled._network import Network
from unrolled._noise import estimate_noise
from unrolled._tiles import by_tiles
from unrolled._vetting import vetted
from unrolled.errors import DivergenceError, InputError, RangeWarning
from unrolled.models import Denoiser, Model, NetworkSpec, SparseRecovery, TaskSpec, load
from unrolled.models._sparse import UnitColumns
from unrolled.models._store import SHIPPED
from unrolled.problems import Lasso

ModelLike = str | PathLike[str] | nn.Module
Kind = TypeVar("Kind", bound=Model)

# Values times filters in one tile: 0.8 GB of multipliers in the fused kernel.
_TILE_BUDGET = 100_000_000
_PLAIN_LAYERS_NEED = 6
_SIGMA_MARGIN = 1.3
_FAINTEST_NOISE = 6 / 255


def denoise(image: Data, sigma: Numbers | None = None, *, model: ModelLike = "filters") -> Tensor:
    """Remove white Gaussian noise of standard deviation `sigma`, estimated if not given.

    `image` is (H, W), (C, H, W) or (N, C, H, W), with 0 for black and 1 for white. `model` is a
    shipped name, a run's folder, a model file, a `Network` for TV denoising, or any module
    called as `model(images, sigma)`. Large images go through learned filters in tiles.
    """
    images = as_images(image)
    require_finite(images, "image")
    levels = estimate_noise(images) if sigma is None else as_per_sample(sigma, images, "sigma")
    module = resolve(model, Denoiser, TaskSpec("tv", weight_exponent=1.3), images.device)
    if not isinstance(module, Denoiser):
        return finite(module(images, levels)).reshape(np.shape(image))
    if not isinstance(model, Network):
        warn_outside_range(module.task, levels)
    if module.reach is None:
        restored = module(images, levels)
    else:
        # Filters are trained in float32, and their kernel is written for it.
        fused = module.fused and images.device.type == "cpu"
        most = _TILE_BUDGET // module.spec.filters // (1 if fused else _PLAIN_LAYERS_NEED)
        restored = by_tiles(module, images.float(), levels.float(), module.reach, most)
    return finite(restored).to(images.dtype).reshape(np.shape(image))


def recover(A: Data, b: Data, *, model: ModelLike = "sparse") -> Tensor:
    """Recover sparse x, (..., n), from `A`, (m, n), and `b` ≈ Ax, (..., m).

    `model` is as in `denoise`; a module is called as `model(A, b)`. A noiseless model's
    poor answers are solved again by basis pursuit. A `RangeWarning` reports any that are still
    not both sparse and true to the data.
    """
    matrix, vectors = as_system(A, b)
    module = resolve(model, SparseRecovery, TaskSpec("sparse", weight=0.03), matrix.device)
    if isinstance(module, SparseRecovery):
        problem, units = module._pose(UnitColumns.of(matrix), vectors)
        answer = finite(module._answer(problem))
        if not module.task.minimises_objective:
            answer = vetted(answer, cast(Lasso, problem), module.task.snr)
        x = answer * units
    else:
        x = module(matrix, vectors)
    return finite(x).reshape(*np.shape(b)[:-1], -1)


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
        warnings.warn(
            f"sigma is {255 * worst:.3g}/255, but the model was trained from "
            f"{255 * lowest:.3g}/255 to {255 * highest:.3g}/255{hint}",
            RangeWarning,
            stacklevel=3,
        )


def _frozen(name_or_path: str | PathLike[str], device: torch.device) -> Model:
    with torch.inference_mode(False):  # a cached model outlives the caller's mode
        return load(name_or_path).requires_grad_(False).to(device)


_shipped = cache(_frozen)


def finite(result: Tensor) -> Tensor:
    if not result.detach().sum().isfinite() and not result.isfinite().all():
        raise DivergenceError("the model's output is not finite: the input is beyond its range")
    return result
