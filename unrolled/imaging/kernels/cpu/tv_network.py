"""Networks of linearised inertial TV layers as one custom operator, with a fused backward pass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrolled._native.availability import FUSED
from unrolled._native.registers import BYTES
from unrolled._native.runtime import Array, flat, zeros
from unrolled._native.threads import in_parallel, shares
from unrolled._utils.derivatives import first_order
from unrolled._utils.tensors import as_array, as_real, needs_gradient
from unrolled.core import Layer
from unrolled.imaging.kernels.cpu import tv_network_loops as loops
from unrolled.imaging.problems.total_variation import TVDenoising
from unrolled.schedules import Coefficients
from unrolled.steps import primal_step


def run(layers: list[Layer], problem: TVDenoising, tables: Coefficients) -> Tensor:
    """What the layers give, whose coefficients are `tables`."""
    image, c = problem.f.target, tables
    weight = c.weight * problem.weight.expand(len(layers), -1)
    step = primal_step(problem, image, c)
    columns = c.inertia, c.memory, c.step_size, step, c.extrapolation, c.relaxation, weight
    rows = torch.stack([as_real(x, image).expand_as(weight) for x in columns], -1).transpose(0, 1)
    # The dispatcher imports PyTorch's compiler, a second that inference need not spend.
    forward = _layers_op if needs_gradient(image, rows) else _forward
    return forward(image, rows, problem.isotropic)


class _Layout:
    def __init__(self, image: Tensor, table: Tensor, isotropic: bool) -> None:
        self.batch, self.channels, self.height, self.width = image.shape
        self.table = flat(table).reshape(table.shape)
        self.dtype = self.table.dtype
        lanes = BYTES // self.dtype.itemsize
        stride = (self.width // lanes + 1) * lanes
        area = (self.height + 2) * stride
        self.grid = loops.Grid(stride, area, area * self.channels, isotropic)
        self.masks = zeros(2 * area, self.dtype)
        across, down = self.masks.reshape(2, -1, stride)
        across[1:-1, : self.width - 1] = down[1:-2, : self.width] = 1

    def padded(self, image: Tensor | None = None) -> Array:
        planes = zeros(self.batch * self.grid.plane, self.dtype).reshape(self.batch, -1)
        if image is not None:
            self._inside(planes)[:] = as_array(image)
        return planes

    def cropped(self, planes: Array) -> Tensor:
        return torch.from_numpy(self._inside(planes).copy())

    def run(self, kernel: Any, *batched: Array) -> None:
        def work(share: tuple[int, int]) -> None:
            states = zeros(3 * (self.table.shape[1] + 1) * self.grid.plane, self.dtype)
            scratch = zeros(loops.WORK_PLANES * self.grid.plane, self.dtype)
            own = [array[slice(*share)] for array in batched]
            kernel(*own, states, scratch, self.masks, self.grid, (0,) * self.channels)

        in_parallel(work, shares(self.batch))

    def _inside(self, planes: Array) -> Array:
        return planes.reshape(self.batch, self.channels, -1, self.grid.stride)[
            ..., 1:-1, : self.width
        ]


def _forward(image: Tensor, table: Tensor, isotropic: bool) -> Tensor:
    layout = _Layout(image, table, isotropic)
    answer = layout.padded()
    layout.run(loops.forward, layout.padded(image), layout.table, answer)
    return layout.cropped(answer)


def _keep(ctx: Any, inputs: tuple[Tensor, Tensor, bool], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.isotropic = inputs[2]


@first_order(FUSED)
def _backward(ctx: Any, d_answer: Tensor) -> tuple[Tensor, Tensor, None]:
    image, table = ctx.saved_tensors
    layout = _Layout(image, table, ctx.isotropic)
    d_image, d_table = layout.padded(), np.empty_like(layout.table)
    given = layout.padded(image), layout.table, layout.padded(d_answer)
    layout.run(loops.backward, *given, d_image, d_table)
    return layout.cropped(d_image), torch.from_numpy(d_table), None


_layers_op = torch.library.custom_op(
    "unrolled::tv_layers", _forward, mutates_args=(), device_types="cpu"
)
_layers_op.register_autograd(_backward, setup_context=_keep)
_layers_op.register_fake(lambda image, table, isotropic: image.new_empty(image.shape))
