"""The coefficients of a learned prefix and a repeated tail, as a table for the TV solver."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unrolled.core import Layer, Network
from unrolled.kernels.cpu.runtime import Array
from unrolled.schedules import Learned, level_weights

_SQUARED_NORM = 8  # of the differences in two directions


class Timetable:
    """Gives (ρ, τ, θ) for each sample and each iteration after `done`, up to `until`.

    Every value is read from the layers' own schedules, once for each pair of layers.
    """

    def __init__(self, prefix: Network, tail: Layer, level: Array) -> None:
        knots, at_knots = _prefix_at_knots(prefix)
        blend = level_weights(torch.from_numpy(level), knots).numpy()
        self.prefix, self.tail = _with_primal_step(np.einsum("nl,klc->nkc", blend, at_knots)), tail

    def __call__(self, done: int, until: int) -> Array:
        batch, depth, _ = self.prefix.shape
        if until <= depth:
            return self.prefix[:, done:until]
        rows = _tail(self.tail, 1 << until.bit_length())[max(done - depth, 0) : until - depth]
        return np.concatenate(
            [self.prefix[:, done:], np.broadcast_to(rows, (batch, *rows.shape))], 1
        )


@lru_cache(8)
def _prefix_at_knots(prefix: Network) -> tuple[tuple[float, ...], Array]:
    """The levels between which the prefix interpolates, and its rows at each of them."""
    (levels,) = {rule.levels for rule in prefix.modules() if isinstance(rule, Learned)}
    assert levels is not None
    knots = torch.from_numpy(np.geomspace(levels[0], levels[1], int(levels[2])))
    rows = [_rows(layer, knots.new_tensor(k), knots) for k, layer in enumerate(prefix, 1)]
    return levels, np.stack(rows)


@lru_cache(32)
def _tail(tail: Layer, count: int) -> Array:
    return _with_primal_step(_rows(tail, torch.arange(1, count + 1, dtype=torch.float64), None))


def _rows(layer: Layer, k: Tensor, level: Tensor | None) -> Array:
    c = layer.schedule(k, level)
    return np.stack(np.broadcast_arrays(c.step_size, c.relative_step, c.extrapolation), 1)


def _with_primal_step(rows: Array) -> Array:
    rows[..., 1] /= rows[..., 0] * _SQUARED_NORM
    return rows
