"""Networks of linearised layers with a `GatedRegulariser`, fused."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from unrolled._native.availability import FUSED
from unrolled._native.runtime import Array
from unrolled._native.threads import in_parallel, shares
from unrolled._utils.derivatives import first_order
from unrolled._utils.tensors import Scalar, needs_gradient
from unrolled.core import Layer
from unrolled.imaging.kernels.cpu import gate_loops as loops
from unrolled.imaging.kernels.cpu.gate_layout import Band, GateLayout, tiled_zeros, untiled
from unrolled.imaging.kernels.cpu.gate_loops import Fields, Packed, Weights
from unrolled.imaging.kernels.cpu.products import BLOCK, packed
from unrolled.imaging.kernels.linearised import run_layers
from unrolled.imaging.problems.noise import Described
from unrolled.imaging.regularisers.gate import GatedRegulariser, local_sharpness
from unrolled.problems import Constrained
from unrolled.schedules import Coefficients

_MATRICES = ("filters", "gather", "scatter")
_NONE = np.empty(0, np.float32)


def run(layers: list[Layer], problem: Constrained, tables: Coefficients) -> Tensor:
    """What the layers give, whose coefficients are `tables`."""
    layouts: dict[torch.Size, tuple[GateLayout, Tensor]] = {}
    spare = _Spare()

    def update(
        layer: Layer, x: Tensor, z: Tensor, z_before: Tensor, momentum: Tensor, weight: Scalar
    ) -> tuple[Tensor, Tensor]:
        bank, gate = cast(GatedRegulariser, layer.regulariser).parts(problem, weight)
        if bank.filters.shape not in layouts:
            layout = GateLayout(x.shape, bank.filters.shape)
            layouts[bank.filters.shape] = (
                layout,
                layout.flattened(local_sharpness(cast(Described, problem))),
            )
        layout, local = layouts[bank.filters.shape]
        given = (x, local, z, z_before, bank.filters.flatten(2).float(), *gate, momentum)
        if needs_gradient(*given):
            spare.in_use = False
            return _Update.apply(layout, *given)
        return _forward(layout, given, spare)[:2]

    return run_layers(layers, problem, tables, update)


class _Spare:
    """Memory that the layers hand on while no backward pass is to come, as it is warm."""

    def __init__(self) -> None:
        self.in_use = True
        self.multiplier: Array | None = None
        self.planes: dict[GateLayout, tuple[Array, Array]] = {}


def _arrays(tensors: tuple[Tensor, ...]) -> list[Array]:
    return [np.ascontiguousarray(tensor.detach().numpy()) for tensor in tensors]


def _at(weights: Weights, sample: int, scale: int) -> Weights:
    *shared, sharpness, bias, momentum = weights
    own = sharpness[sample, scale], bias[sample, scale], momentum[sample]
    return Weights._make([*(part[scale] for part in shared), *own])


def _matrices(weights: Weights) -> list[Packed]:
    own = [getattr(weights, name) for name in _MATRICES]
    parts = map(packed, (*own, *(x.swapaxes(1, 2) for x in own)))
    return list(map(Packed._make, zip(*parts, strict=True)))


def _fields_at(fields: Fields, layout: GateLayout, sample: int, scale: int) -> Fields:
    planes, responses = layout.planes[scale], layout.responses[scale]
    parts = planes, layout.positions[scale], responses, responses, responses, planes, responses
    pairs = zip(fields[:-1], parts, strict=True)
    gathered = fields.gathered[sample, layout.gathered[scale]] if len(fields.gathered) else _NONE
    own = [array[sample, part] if len(array) else _NONE for array, part in pairs]
    return Fields._make([*own, gathered.reshape(layout.groups, len(gathered) // layout.groups)])


def _forward(
    layout: GateLayout, given: tuple[Tensor, ...], spare: _Spare | None
) -> tuple[Tensor, Tensor, Fields]:
    local, z, z_before, *rest = _arrays(given[1:])
    weights, used = Weights(*rest), None if spare is None else spare.planes.get(layout)
    x = layout.split(given[0], used and used[0])
    pull = used[1] if used else layout.new(layout.planes)
    z_after, v, gathered = layout.new(layout.responses), _NONE, _NONE
    if spare is None:
        v, gathered = layout.new(layout.responses), layout.new_gathered()
    elif spare.in_use:
        z_after = z_after if spare.multiplier is None else spare.multiplier
        spare.multiplier, spare.planes[layout] = z_before if len(z_before) else None, (x, pull)
    fields = Fields(x, local, z, z_before, z_after, pull, v, gathered)
    matrices, bands = _matrices(weights), layout.bands

    def work(band: Band) -> Array:
        """Returns what it adds to the planes of the next band."""
        (sample, scale, span), (planes, taps) = band, layout.own_planes(band)
        shape, scratch = layout.geometries[scale], layout.scratch(scale)
        own = _fields_at(fields, layout, sample, scale)._replace(pull=planes.reshape(-1))
        loops.forward(span, shape, _at(weights, sample, scale), matrices[scale], own, scratch, taps)
        length = planes.shape[1] if span[1] == shape.blocks else (span[1] - span[0]) * BLOCK
        layout.planes_from(pull, band, span[0])[:, :length] = planes[:, :length]
        return planes[:, length:]

    for band, beyond in zip(bands, in_parallel(work, bands), strict=True):
        layout.planes_from(pull, band, band.span[1])[:, : beyond.shape[1]] += beyond
    return layout.joined(pull), torch.from_numpy(z_after), fields


class _Update(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layout: GateLayout, *given: Tensor) -> tuple[Tensor, Tensor]:
        pull, z_after, fields = _forward(layout, given, None)
        ctx.save_for_backward(
            *map(torch.from_numpy, (fields.x, fields.v, fields.gathered)), *given[1:]
        )
        ctx.layout = layout
        ctx.set_materialize_grads(False)
        return pull, z_after

    @staticmethod
    @first_order(FUSED)
    def backward(ctx: Any, d_pull: Tensor, d_after: Tensor | None) -> tuple[Tensor | None, ...]:
        layout: GateLayout = ctx.layout
        x, v, gathered, local, z, z_before, *rest = _arrays(ctx.saved_tensors)
        weights, fields = Weights(*rest), Fields(x, local, z, z_before, _NONE, _NONE, v, gathered)
        matrices = _matrices(weights)
        d_fields = Fields(
            layout.new(layout.planes, cleared=True),
            layout.new(layout.positions, cleared=True),
            layout.new(layout.responses) if len(z) else _NONE,
            layout.new(layout.responses) if len(z_before) else _NONE,
            _NONE if d_after is None else _arrays((d_after,))[0],
            layout.split(d_pull),
            _NONE,
            layout.new_gathered(),
        )

        def work(samples: tuple[int, int]) -> Weights:
            """Each job keeps its own sums."""
            sums = Weights._make(
                tiled_zeros(part.shape) if name in _MATRICES else np.zeros_like(part)
                for name, part in weights._asdict().items()
            )
            scratch, d_v = layout.scratch(0), np.empty_like(v[0])
            for sample in range(*samples):
                for scale, shape in enumerate(layout.geometries):
                    loops.backward(
                        shape,
                        _at(weights, sample, scale),
                        matrices[scale],
                        _fields_at(fields, layout, sample, scale),
                        scratch,
                        _at(sums, sample, scale),
                        _fields_at(d_fields, layout, sample, scale)._replace(v=d_v),
                    )
            return sums

        by_thread = in_parallel(work, shares(layout.batch))
        sums = Weights._make(np.sum(parts, 0) for parts in zip(*by_thread, strict=True))
        sums = sums._replace(
            sharpness=sums.sharpness / weights.sharpness,
            **{name: untiled(getattr(sums, name)) for name in _MATRICES},
        )
        d_local = d_fields.local / np.where(local > 0, local, 1)
        gradients = d_local, d_fields.z, d_fields.z_before, *sums
        return None, layout.joined(d_fields.x), *map(torch.from_numpy, gradients)
