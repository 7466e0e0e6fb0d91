"""Linearised inertial layers whose multiplier update is a kernel. The data term stays general."""

from collections.abc import Callable

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, as_real, per_sample, times
from unrolled.core import Layer, Network
from unrolled.problems import Constrained, Estimate
from unrolled.schedules import Coefficients, all_at_once, rows_of

Update = Callable[[Layer, Tensor, Tensor, Tensor, Tensor, Scalar], tuple[Tensor, Tensor]]
"""(layer, ρx, z, z_before, momentum, weight) ↦ (Aᵀ(z⁺ + θ(z⁺ − q)), z⁺).

Here q = a·z + b·z_before, and `momentum` is (a, b, θ) for each sample. The multipliers are in the
kernel's own layout, and an empty one stands for zeros.
"""


def run_layers(network: Network, problem: Constrained, update: Update) -> Tensor:
    x = previous = problem.start.x
    z = z_before = x.new_empty(0)
    for layer, c in zip(network, _coefficients(network, x, problem.level), strict=True):
        scalars = c.memory * (1 + c.inertia), -c.memory * c.inertia, c.extrapolation
        momentum = torch.stack([as_real(value, x).expand(len(x)) for value in scalars], 1)
        query = torch.lerp(x, previous, as_real(per_sample(-c.inertia, x), x))
        pull, z_after = update(layer, times(c.step_size, query), z, z_before, momentum, c.weight)
        step = c.relative_step / c.step_size
        moved = torch.addcmul(query, pull, as_real(per_sample(step, x), x), value=-1)
        previous, x = x, problem.f.prox(moved, step)
        z_before, z = z, z_after
    return problem.answer(Estimate(x))


def _coefficients(network: Network, like: Tensor, level: Tensor | None) -> list[Coefficients]:
    schedules = [layer.schedule for layer in network]
    if (tables := all_at_once(schedules, like, level)) is not None:
        return rows_of(tables, len(schedules))
    return [each(as_real(float(k), like), level) for k, each in enumerate(schedules, 1)]
