"""Linearised inertial layers whose multiplier update is a kernel. The data term stays general."""

from collections.abc import Callable

import torch
from torch import Tensor

from unrolled._utils.tensors import Scalar, as_real, between, per_sample, times
from unrolled.core import Layer
from unrolled.problems import Constrained, Estimate
from unrolled.schedules import Coefficients, Constant, rows_of

Update = Callable[[Layer, Tensor, Tensor, Tensor, Tensor, Scalar], tuple[Tensor, Tensor]]
"""(layer, ρx, z, z_before, momentum, weight) ↦ (Aᵀ(z⁺ + θ(z⁺ − q)), z⁺).

Here q = a·z + b·z_before, and `momentum` is (a, b, θ) for each sample. The multipliers are in the
kernel's own layout, and an empty one stands for zeros.
"""


def run_layers(
    layers: list[Layer], problem: Constrained, tables: Coefficients, update: Update
) -> Tensor:
    x = previous = answer = problem.start.x
    z = z_before = x.new_empty(0)
    is_relaxed = _is_relaxed(layers)
    for layer, c in zip(layers, rows_of(tables, len(layers)), strict=True):
        scalars = c.memory * (1 + c.inertia), -c.memory * c.inertia, c.extrapolation
        momentum = torch.stack([as_real(value, x).expand(len(x)) for value in scalars], 1)
        query = torch.lerp(x, previous, as_real(per_sample(-c.inertia, x), x))
        # Before the update, which may write over the oldest multiplier.
        ahead = _sum([(1 + c.inertia, z), (-c.inertia, z_before)], len(x)) if is_relaxed else z
        pull, z_after = update(layer, times(c.step_size, query), z, z_before, momentum, c.weight)
        step = c.relative_step / c.step_size
        moved = torch.addcmul(query, pull, as_real(per_sample(step, x), x), value=-1)
        previous, x = x, (answer := problem.f.prox(moved, step))
        if is_relaxed:
            x = between(query, answer, c.relaxation)
            z_after = _sum([(c.relaxation, z_after), (1 - c.relaxation, ahead)], len(x))
        z_before, z = z, z_after
    return problem.answer(Estimate(answer))


def _is_relaxed(layers: list[Layer]) -> bool:
    """In one read, as each would synchronise a GPU."""
    rules = [x.schedule.rules["relaxation"] for x in layers if "relaxation" in x.schedule.rules]
    values = [rule.value for rule in rules if isinstance(rule, Constant)]
    return len(values) < len(rules) or bool(values and (torch.stack(values) != 1).any())


def _sum(terms: list[tuple[Scalar, Tensor]], batch: int) -> Tensor:
    """Of multipliers, each with its factor for each sample."""
    parts = [times(factor, z.reshape(batch, -1)).view(z.shape) for factor, z in terms if len(z)]
    return sum(parts[1:], parts[0]) if parts else torch.empty(0)
