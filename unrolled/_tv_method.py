"""The method behind `denoise_tv`: a learned start, and then a convergent tail.

Both are linearised ADMM. The tail's penalty grows with k, as suits a strongly convex problem,
until it reaches a cap; from there it is the method with constant steps.
"""

from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray

from unrolled import algorithms
from unrolled._layer import Layer
from unrolled._network import Network
from unrolled._resources import PRETRAINED
from unrolled.models import Model, load
from unrolled.schedules import Power
from unrolled.schedules._rules import level_weights

Table = NDArray[np.float64]

_GROWTH = 0.035
_CAP = 400.0
_RELATIVE_STEP = 0.99
_SQUARED_NORM = 8


@cache
def _start(isotropic: bool, device: torch.device) -> Model:
    name = "start-isotropic" if isotropic else "start-anisotropic"
    with torch.inference_mode(False):  # the cache outlives the caller's mode
        return load(PRETRAINED / f"{name}.safetensors").requires_grad_(False).to(device)


def layers(isotropic: bool, device: torch.device) -> tuple[Network, Layer]:
    prefix = _start(isotropic, device).network
    penalty = Power(_GROWTH, 1, shift=len(prefix), cap=_CAP)
    return prefix, algorithms.linearised_admm(penalty, _RELATIVE_STEP).to(device)


class Timetable:
    """The same coefficients as `layers`, as (ρ, τ, θ) for the fused kernel."""

    def __init__(self, isotropic: bool, levels: Table) -> None:
        knots, at_knots = _start_at_knots(isotropic)
        blend = level_weights(torch.from_numpy(levels), knots).numpy()
        self.start = np.einsum("nl,lkc->nkc", blend, at_knots)
        self.start[..., 1] /= self.start[..., 0] * _SQUARED_NORM

    def __call__(self, done: int, until: int) -> Table:
        batch, depth, _ = self.start.shape
        if until <= depth:
            return self.start[:, done:until]
        penalty = np.minimum(_GROWTH * np.arange(max(done, depth) + 1, until + 1), _CAP)
        rows = np.stack([penalty, _RELATIVE_STEP / (penalty * _SQUARED_NORM), penalty**0], 1)
        return np.concatenate(
            [self.start[:, done:], np.broadcast_to(rows, (batch, *rows.shape))], 1
        )


@cache
def _start_at_knots(isotropic: bool) -> tuple[list[float], Table]:
    model = _start(isotropic, torch.device("cpu"))
    assert model.spec.levels is not None
    lowest, highest, count = model.spec.levels
    knots = torch.from_numpy(np.geomspace(lowest, highest, int(count)))
    rows = []
    for k, layer in enumerate(model.network, 1):
        c = layer.schedule(knots.new_tensor(k), knots)
        rows.append(np.stack([c.step_size, c.relative_step, c.extrapolation], 1))
    return model.spec.levels, np.stack(rows, 1)
