"""Networks of linearised layers with learned filters and spline shrinkage, fused."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from unrolled._network import Network
from unrolled._tensors import as_real, needs_gradient, times
from unrolled.kernels import _filter_loops as loops
from unrolled.kernels._filter_loops import LANES
from unrolled.kernels._runtime import Array, empty, flat, zeros
from unrolled.kernels._threads import in_parallel, shares
from unrolled.operators._convolution import _mirror_index
from unrolled.problems import Constrained
from unrolled.regularisers import Filters, Regulariser, Spline

_FEWEST_ROWS_FOR_A_THREAD = 16


def run(network: Network, problem: Constrained) -> Tensor:
    """What `network(problem)` gives. Only the multiplier's update is fused; f is general."""
    x = previous = problem.start.x
    z = z_before = x.new_empty(0)
    batch, channels = x.shape[:2]
    for number, layer in enumerate(network, 1):
        c = layer.schedule(as_real(float(number), x), problem.level)
        regulariser = cast(Regulariser, layer.regulariser)
        spline = cast(Spline, regulariser.shrinkage)
        filters = cast(Filters, regulariser.analysis)().filters.float()
        ramps = spline.ramps(problem.level, x.dtype).expand(batch, -1, len(filters))
        scalars = [
            c.memory * (1 + c.inertia),
            -c.memory * c.inertia,
            c.extrapolation,
            c.weight * problem.weight,
        ]
        table = torch.stack([as_real(value, x).expand(batch) for value in scalars], 1)
        if channels > 1:
            ramps, table = (part.repeat_interleave(channels, 0) for part in (ramps, table))
        query = x + times(c.inertia, x - previous)
        arguments = (times(c.step_size, query).flatten(0, 1), z, z_before, filters, ramps, table)
        pull, z_after, _ = _update(*arguments, spline.knots.tolist(), needs_gradient(*arguments))
        step = c.relative_step / c.step_size
        previous, x = x, problem.f.prox(query - times(step, pull.view_as(x)), step)
        z_before, z = z, z_after
    return x


class _Layout:
    """Converts between PyTorch's layouts and those of the loops."""

    def __init__(self, x: Tensor, filters: Tensor, knots: list[float]) -> None:
        self.planes, height, width = x.shape
        self.count, self.size = filters.shape[:2]
        self.margin = self.size - 1
        stride = -(-width // LANES) * LANES + -(-self.margin // LANES) * LANES
        chunks = -(-self.count // LANES)
        self.shape = loops.Shape(height, width, chunks, stride, (stride + self.margin) * LANES)
        self.constants = self.shape, (0,) * self.size, tuple(map(np.float32, knots))
        self.multiplier_size = self.planes * height * chunks * width * LANES
        half = (self.margin // 2, self.margin // 2)
        self.rows, self.columns = (
            _mirror_index(n, half, x.device).numpy() for n in (height, width)
        )

    def blank(self) -> Array:
        return np.zeros((self.planes, len(self.rows), self.shape.stride), np.float32)

    def mirrored(self, x: Tensor) -> Array:
        padded, half = self.blank(), self.margin // 2
        padded[:, :, half : half + self.shape.width] = x.detach().numpy()[:, self.rows]
        for column in self._border(self.shape.width):
            padded[:, :, column] = padded[:, :, half + self.columns[column]]
        return padded.reshape(-1)

    def folded(self, padded: Array) -> Tensor:
        half, (height, width) = self.margin // 2, self.shape[:2]
        for column in self._border(width):
            padded[:, :, half + self.columns[column]] += padded[:, :, column]
        for row in self._border(height):
            padded[:, half + self.rows[row]] += padded[:, row]
        return torch.from_numpy(padded[:, half : half + height, half : half + width].copy())

    def chunked(self, x: Tensor) -> Array:
        """(P, items, filters) as [P, chunk, item, lane], with zeros for the spare lanes."""
        padded = np.zeros((*x.shape[:2], self.shape.chunks * LANES), np.float32)
        padded[..., : self.count] = x.detach().numpy()
        aligned = empty(padded.size, np.float32)
        aligned[:] = padded.reshape(*x.shape[:2], -1, LANES).swapaxes(1, 2).reshape(-1)
        return aligned

    def unchunked(self, array: Array, planes: int) -> Tensor:
        items = array.reshape(planes, self.shape.chunks, -1, LANES).swapaxes(1, 2)
        return torch.from_numpy(items.reshape(*items.shape[:2], -1)[..., : self.count].copy())

    def inputs(
        self, x: Tensor, z: Tensor, z_before: Tensor, filters: Tensor, ramps: Tensor, table: Tensor
    ) -> tuple[Array, ...]:
        banks = self.chunked(filters.flatten(1).T[None]), self.chunked(ramps)
        return self.mirrored(x), flat(z), flat(z_before), *banks, flat(table).reshape(-1, 4)

    def scratch(self) -> tuple[Array, Array]:
        ring = self.size * self.shape.chunks * self.shape.ring_stride
        return empty(self.shape.stride * LANES, np.float32), zeros(ring, np.float32)

    def _border(self, length: int) -> list[int]:
        half = self.margin // 2
        return [*range(half), *range(half + length, self.margin + length)]


def _update(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    # The dispatcher imports PyTorch's compiler, a second that inference need not spend.
    update = _update_op if arguments[-1] else _forward
    return update(*arguments)


def _forward(
    x: Tensor,
    z: Tensor,
    z_before: Tensor,
    filters: Tensor,
    ramps: Tensor,
    table: Tensor,
    knots: list[float],
    save: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    layout = _Layout(x, filters, knots)
    inputs = layout.inputs(x, z, z_before, filters, ramps, table)
    # With no backward pass to come, the oldest multiplier is dead, and its memory is warm.
    z_after = inputs[2] if len(z_before) and not save else empty(layout.multiplier_size, np.float32)
    saved = empty(layout.multiplier_size if save else 0, np.float32)
    planes, height = layout.planes, layout.shape.height
    if planes % torch.get_num_threads() == 0:
        whole = layout.blank()
        jobs = [(share, (0, height), whole) for share in shares(planes)]
    else:  # bands of rows overlap in the result, so each gets its own
        bands = shares(height, most=height // _FEWEST_ROWS_FOR_A_THREAD)
        jobs = [((0, planes), band, layout.blank()) for band in bands]

    def work(job: tuple[tuple[int, int], tuple[int, int], Array]) -> None:
        outputs = job[2].reshape(-1), z_after, saved
        loops.forward(*job[:2], *layout.constants, *inputs, *outputs, *layout.scratch())

    in_parallel(work, jobs)
    pull = jobs[0][2]
    for _, _, part in jobs[1:]:
        if part is not pull:
            pull += part
    return layout.folded(pull), torch.from_numpy(z_after), torch.from_numpy(saved)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:6], output[2])
    ctx.knots = inputs[6]
    ctx.set_materialize_grads(False)


@torch.autograd.function.once_differentiable
def _backward(ctx: Any, d_pull: Tensor, d_after: Tensor | None, _: None) -> tuple[Any, ...]:
    x, z, z_before, filters, ramps, table, saved = ctx.saved_tensors
    layout = _Layout(x, filters, ctx.knots)
    inputs = layout.inputs(x, z, z_before, filters, ramps, table)
    incoming = (
        flat(saved),
        layout.mirrored(d_pull),
        flat(x.new_empty(0) if d_after is None else d_after),
    )
    d_x = layout.blank()
    d_z, d_before = empty(len(z), np.float32), empty(len(z_before), np.float32)
    d_ramps, d_table = zeros(len(inputs[4]), np.float32), np.empty_like(inputs[5])

    def work(planes: tuple[int, int]) -> Array:
        d_filters = zeros(len(inputs[3]), np.float32)
        outputs = d_x.reshape(-1), d_z, d_before, d_filters, d_ramps, d_table
        loops.backward(planes, *layout.constants, *inputs, *incoming, *outputs, *layout.scratch())
        return d_filters

    d_filters = np.sum(in_parallel(work, shares(layout.planes)), 0)
    return (
        layout.folded(d_x),
        torch.from_numpy(d_z),
        torch.from_numpy(d_before),
        layout.unchunked(d_filters, 1)[0].T.reshape(filters.shape),
        layout.unchunked(d_ramps, layout.planes),
        torch.from_numpy(d_table),
        None,
        None,
    )


_update_op = torch.library.custom_op(
    "unrolled::filter_update", _forward, mutates_args=(), device_types="cpu"
)
_update_op.register_autograd(_backward, setup_context=_keep)
