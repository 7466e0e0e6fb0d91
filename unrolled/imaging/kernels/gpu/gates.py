"""Networks of linearised layers with a `GatedRegulariser`. The convolutions stay with PyTorch."""

import math
from typing import Any, cast

import torch
from torch import Tensor

from unrolled._native.availability import FUSED
from unrolled._utils.derivatives import first_order
from unrolled._utils.tensors import Scalar, times
from unrolled.core import Layer
from unrolled.imaging.kernels.gpu import gate_loops as loops
from unrolled.imaging.kernels.linearised import run_layers
from unrolled.imaging.problems.noise import Described
from unrolled.imaging.regularisers.gate import (
    GatedRegulariser,
    Pointwise,
    local_sharpness,
    removed_by_gate,
)
from unrolled.problems import Constrained
from unrolled.schedules import Coefficients


def run(layers: list[Layer], problem: Constrained, tables: Coefficients) -> Tensor:
    """What the layers give, whose coefficients are `tables`."""
    local = local_sharpness(cast(Described, problem))

    def update(
        layer: Layer, x: Tensor, z: Tensor, z_before: Tensor, momentum: Tensor, weight: Scalar
    ) -> tuple[Tensor, Tensor]:
        bank, gate = cast(GatedRegulariser, layer.regulariser).parts(problem, weight)
        a, b, theta = momentum[..., None, None, None].unbind(1)
        v = bank(x)
        q = times(a, z) if len(z) else v.new_zeros(())
        q = torch.addcmul(q, b, z_before) if len(z_before) else q
        z_after = removed_by_gate(v + q, gate, local, Fused())
        return bank.adjoint(torch.lerp(z_after, q, -theta)), z_after

    return run_layers(layers, problem, tables, update)


class Fused(Pointwise):
    def energy(self, v: Tensor, sharpness: Tensor, local: Tensor) -> Tensor:
        return _Energy.apply(v, sharpness.expand(v.shape[:2]), local)

    def removed(self, v: Tensor, energy: Tensor, share: Tensor, slope: Tensor) -> Tensor:
        return _Removed.apply(v, energy, share, slope)


def _launch(kernel: Any, outputs: int, v: Tensor, *others: Tensor) -> list[Tensor]:
    results = [v.new_empty(v.shape) for _ in range(outputs)]
    given = [x.contiguous() for x in (v, *others)]
    with torch.cuda.device_of(v):
        grid = (math.ceil(v.numel() / loops.BLOCK.value),)
        kernel[grid](*given, *results, v.numel(), v.shape[1], v.shape[2] * v.shape[3])
    return results


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *given: Tensor) -> Tensor:
        ctx.save_for_backward(*given)
        return _launch(loops.energy, 1, *given)[0]

    @staticmethod
    @first_order(FUSED)
    def backward(ctx: Any, d_e: Tensor) -> tuple[Tensor | None, ...]:
        v, sharpness, local = ctx.saved_tensors
        d_v, d_gain = _launch(loops.energy_backward, 2, v, sharpness, local, d_e)
        d_local = None
        if ctx.needs_input_grad[2]:
            d_local = (d_gain * sharpness[..., None, None]).sum(1, keepdim=True)
        return d_v, (d_gain * local).sum((2, 3)), d_local


class _Removed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *given: Tensor) -> Tensor:
        ctx.save_for_backward(*given)
        return _launch(loops.removed, 1, *given)[0]

    @staticmethod
    @first_order(FUSED)
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor, ...]:
        given = ctx.saved_tensors
        d_v, d_e, d_share = _launch(loops.removed_backward, 3, *given, d_out)
        return d_v, d_e, d_share, (d_share * given[1]).sum((0, 2, 3))
