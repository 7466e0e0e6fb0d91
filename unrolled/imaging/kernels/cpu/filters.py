"""Networks of linearised layers with learned filters and spline shrinkage, fused."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from unrolled._native.availability import FUSED
from unrolled._native.runtime import Array, empty, flat, zeros
from unrolled._native.threads import in_parallel, shares
from unrolled._utils.cores import thread_count
from unrolled._utils.derivatives import first_order
from unrolled._utils.tensors import Scalar, as_real, needs_gradient
from unrolled.core import Layer
from unrolled.imaging.kernels.cpu.filter_layout import FilterLayout
from unrolled.imaging.kernels.cpu.filter_loops import Operands
from unrolled.imaging.kernels.linearised import run_layers
from unrolled.imaging.regularisers.colour import ColourSpline
from unrolled.imaging.regularisers.filters import Filters, opponent
from unrolled.problems import Constrained
from unrolled.regularisers import Regulariser, Spline
from unrolled.schedules import Coefficients

_FEWEST_ROWS_FOR_A_THREAD = 16


def run(layers: list[Layer], problem: Constrained, tables: Coefficients) -> Tensor:
    """What the layers give, whose coefficients are `tables`."""

    def update(
        layer: Layer, x: Tensor, z: Tensor, z_before: Tensor, momentum: Tensor, weight: Scalar
    ) -> tuple[Tensor, Tensor]:
        regulariser = cast(Regulariser, layer.regulariser)
        spline = cast(Spline, regulariser.shrinkage)
        filters = cast(Filters, regulariser.analysis)().filters.float()
        ramps, coupling = _shrinkage(spline, problem.level, x, len(filters))
        weight = as_real(weight * problem.weight, x).expand(len(x))
        table = torch.cat([momentum, weight[:, None]], 1).repeat_interleave(x.shape[1], 0)
        arguments = (opponent(x).flatten(0, 1), z, z_before, filters, ramps, table, coupling)
        pull, z_after, _ = _update(*arguments, spline.knots.tolist(), needs_gradient(*arguments))
        return opponent(pull.view_as(x), inverse=True), z_after

    return run_layers(layers, problem, tables, update)


def _shrinkage(
    spline: Spline, level: Tensor | None, x: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The ramps of each plane, and the coupling of colours, which is empty if there is none."""
    if isinstance(spline, ColourSpline) and x.shape[1] == 3:
        weights, votes = spline.coupling(x.dtype)
        ramps = spline.colour_ramps(level, x.dtype)
        coupling = torch.cat([weights.flatten(0, 1), votes[None]])
    else:
        ramps, coupling = spline.ramps(level, x.dtype)[:, None], x.new_empty(0)
    return ramps.expand(*x.shape[:2], -1, count).flatten(0, 1), coupling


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
    coupling: Tensor,
    knots: list[float],
    save: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    layout = FilterLayout(x, filters, coupling, knots)
    given = layout.operands(x, z, z_before, filters, ramps, table, coupling)
    # With no backward pass to come, the oldest multiplier is dead, and its memory is warm.
    reused = len(z_before) and not save
    z_after = given.z_before if reused else empty(layout.multiplier_size, np.float32)
    saved = empty(layout.multiplier_size if save else 0, np.float32)
    groups, height = layout.groups, layout.shape.height
    fewest = max(_FEWEST_ROWS_FOR_A_THREAD, layout.size)
    if groups % thread_count() == 0:
        whole = layout.blank()
        jobs = [(share, (0, height), whole) for share in shares(groups)]
    else:  # bands of rows overlap in the result, so neighbours get one each
        pulls, bands = (layout.blank(), layout.blank()), shares(height, height // fewest)
        jobs = [((0, groups), band, pulls[i % 2]) for i, band in enumerate(bands)]

    def work(job: tuple[tuple[int, int], tuple[int, int], Array]) -> None:
        outputs = job[2].reshape(-1), z_after, saved
        layout.loops.forward(*job[:2], *layout.constants, given, *outputs, *layout.scratch())

    in_parallel(work, jobs)
    pull = jobs[0][2]
    if len(jobs) > 1 and jobs[1][2] is not pull:
        pull += jobs[1][2]
    return layout.folded(pull), torch.from_numpy(z_after), torch.from_numpy(saved)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:7], output[2])
    ctx.knots = inputs[7]
    ctx.set_materialize_grads(False)


@first_order(FUSED)
def _backward(ctx: Any, d_pull: Tensor, d_after: Tensor | None, _: None) -> tuple[Any, ...]:
    x, z, z_before, filters, ramps, table, coupling, saved = ctx.saved_tensors
    layout = FilterLayout(x, filters, coupling, ctx.knots)
    given = layout.operands(x, z, z_before, filters, ramps, table, coupling)
    incoming = (
        flat(saved),
        layout.mirrored(d_pull),
        flat(x.new_empty(0) if d_after is None else d_after),
    )
    d_x = layout.blank()
    d_z, d_before = empty(len(z), np.float32), empty(len(z_before), np.float32)
    d_ramps, d_table = zeros(len(given.ramps), np.float32), np.zeros_like(given.scalars)

    filters_wanted = ctx.needs_input_grad[3]

    def work(groups: tuple[int, int]) -> list[Array]:
        """The gradients that all samples share, for which each thread keeps its own sums."""
        d_filters = zeros(len(given.filters) * filters_wanted, np.float32)
        d_coupling = zeros(len(given.coupling), np.float32)
        outputs = Operands(d_x.reshape(-1), d_z, d_before, d_filters, d_ramps, d_table, d_coupling)
        layout.loops.backward(
            groups, *layout.constants, given, *incoming, outputs, *layout.scratch()
        )
        return [d_filters, d_coupling]

    by_thread = in_parallel(work, shares(layout.groups))
    shared = [np.sum(parts, 0) for parts in zip(*by_thread, strict=True)]
    return (
        layout.folded(d_x),
        torch.from_numpy(d_z),
        torch.from_numpy(d_before),
        layout.unchunked(shared[0], 1)[0].T.reshape(filters.shape) if filters_wanted else None,
        layout.unchunked(d_ramps, layout.planes),
        torch.from_numpy(d_table),
        layout.unchunked(shared[1], 1)[0] if layout.coupled else None,
        None,
        None,
    )


_update_op = torch.library.custom_op(
    "unrolled::filter_update", _forward, mutates_args=(), device_types="cpu"
)
_update_op.register_autograd(_backward, setup_context=_keep)
