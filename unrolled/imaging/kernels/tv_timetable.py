"""The coefficients of a learned prefix and a repeated tail, as a table for the TV solver."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.core import Layer, Network
from unrolled.imaging.kernels.tv_run import Array
from unrolled.schedules import Learned


class Tables(NamedTuple):
    """Rows of (ρ, ρτ‖D‖², θ), as the layers' own schedules give them."""

    knots: Array
    """The evenly spaced log levels between which the prefix interpolates."""
    prefix: Array
    """(knot, iteration, 3)"""
    tail: Array


def tables_of(prefix: Network, tail: Layer, iterations: int) -> Tables:
    return Tables(*_prefix_at_knots(prefix), _tail(tail, 1 << iterations.bit_length()))


class Timetable:
    """Gives (ρ, τ, θ) for each sample and each iteration after `done`, up to `until`.

    Every value is read from the layers' own schedules, once for each pair of layers. `norm` is that
    of the differences.
    """

    def __init__(self, prefix: Network, tail: Layer, level: Array, norm: float) -> None:
        knots, at_knots = _prefix_at_knots(prefix)
        place = np.interp(np.log(np.maximum(level, 1e-30)), knots, np.arange(len(knots)))
        blend = np.maximum(1 - np.abs(place[:, None] - np.arange(len(knots))), 0)
        self.prefix = (blend @ at_knots.reshape(len(knots), -1)).reshape(len(level), -1, 3)
        self.tail, self.squared_norm = tail, norm**2

    def __call__(self, done: int, until: int) -> Array:
        batch, depth, _ = self.prefix.shape
        rows = self.prefix[:, done:until].copy()
        if until > depth:
            later = _tail(self.tail, 1 << until.bit_length())[max(done - depth, 0) : until - depth]
            rows = np.concatenate([rows, np.broadcast_to(later, (batch, *later.shape))], 1)
        rows[..., 1] /= rows[..., 0] * self.squared_norm
        return rows


@lru_cache(8)
def _prefix_at_knots(prefix: Network) -> tuple[Array, Array]:
    """The log levels between which the prefix interpolates, and all its rows at each of them."""
    (levels,) = {rule.levels for rule in prefix.modules() if isinstance(rule, Learned)}
    assert levels is not None
    knots = torch.from_numpy(np.geomspace(levels[0], levels[1], int(levels[2])))
    rows = [_rows(layer, knots.new_tensor(k), knots) for k, layer in enumerate(prefix, 1)]
    return np.log(knots.numpy()), np.stack(rows, 1)


@lru_cache(32)
def _tail(tail: Layer, count: int) -> Array:
    return _rows(tail, torch.arange(1, count + 1, dtype=torch.float64), None)


def _rows(layer: Layer, k: Tensor, level: Tensor | None) -> Array:
    c = layer.schedule(k, level)
    return np.stack(np.broadcast_arrays(c.step_size, c.relative_step, c.extrapolation), 1)
