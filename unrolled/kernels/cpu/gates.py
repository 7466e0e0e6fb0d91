"""Networks of linearised layers with a `GatedRegulariser`, fused."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from unrolled._utils.derivatives import first_order
from unrolled._utils.tensors import Scalar, needs_gradient
from unrolled.core import Layer, Network
from unrolled.kernels._availability import FUSED
from unrolled.kernels._linearised import run_layers
from unrolled.kernels.cpu import gate_loops as loops
from unrolled.kernels.cpu.gate_layout import GateLayout, tiled_zeros, untiled
from unrolled.kernels.cpu.gate_loops import Fields, Transposed, Weights
from unrolled.kernels.cpu.runtime import Array
from unrolled.kernels.cpu.threads import in_parallel, shares
from unrolled.problems import Constrained, Described
from unrolled.regularisers import GatedRegulariser, local_sharpness

_MATRICES = ("filters", "gather", "scatter")
_FEWEST_BLOCKS_FOR_A_THREAD = 8
_NONE = np.empty(0, np.float32)


def run(network: Network, problem: Constrained) -> Tensor:
    """What `network(problem)` gives."""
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

    return run_layers(network, problem, update)


class _Spare:
    """Memory that the layers hand on while no backward pass is to come, as it is warm."""

    def __init__(self) -> None:
        self.in_use = True
        self.multiplier: Array | None = None
        self.gathered: dict[int, Array] = {}


def _arrays(tensors: tuple[Tensor, ...]) -> list[Array]:
    return [np.ascontiguousarray(tensor.detach().numpy()) for tensor in tensors]


def _at(weights: Weights, sample: int, scale: int) -> Weights:
    *shared, sharpness, bias, momentum = weights
    own = sharpness[sample, scale], bias[sample, scale], momentum[sample]
    return Weights._make([*(part[scale] for part in shared), *own])


def _transposed(weights: Weights) -> list[Transposed]:
    matrices = [np.ascontiguousarray(getattr(weights, name).swapaxes(1, 2)) for name in _MATRICES]
    return [Transposed(*parts) for parts in zip(*matrices, strict=True)]


def _fields_at(fields: Fields, layout: GateLayout, sample: int, scale: int) -> Fields:
    planes, responses = layout.planes[scale], layout.responses[scale]
    parts = planes, layout.positions[scale], responses, responses, responses, planes, responses
    pairs = zip(fields[:-1], parts, strict=True)
    gathered = fields.gathered[sample, layout.gathered[scale]].reshape(layout.groups, -1)
    own = [array[sample, part] if len(array) else _NONE for array, part in pairs]
    return Fields._make([*own, gathered])


def _forward(
    layout: GateLayout, given: tuple[Tensor, ...], spare: _Spare | None
) -> tuple[Tensor, Tensor, Fields]:
    local, z, z_before, *rest = _arrays(given[1:])
    weights, x = Weights(*rest), layout.split(given[0])
    transposed = _transposed(weights)
    reuse = spare is not None and spare.in_use
    z_after = layout.new(layout.responses)
    if spare is not None and reuse:
        z_after = z_after if spare.multiplier is None else spare.multiplier
        spare.multiplier = z_before if len(z_before) else None
    v = z_after if spare is not None else layout.new(layout.responses)

    def fields(number: int) -> Fields:
        gathered = spare.gathered.get(number) if spare is not None else None
        if gathered is None:
            gathered = layout.new_gathered()
            if spare is not None:
                spare.gathered[number] = gathered
        pull = layout.new(layout.planes, cleared=True)
        return Fields(x, local, z, z_before, z_after, pull, v, gathered)

    # Whole samples go to each thread, or else a band of each. Bands overlap in what they add to.
    bands = min(torch.get_num_threads(), layout.scales[0].blocks // _FEWEST_BLOCKS_FOR_A_THREAD)
    if spare is None or bands <= 1 or layout.batch % bands == 0:
        bands, results = 1, [fields(0)]
        jobs = [(samples, 0) for samples in shares(layout.batch)]
    else:
        results = [fields(band) for band in range(bands)]
        jobs = [((0, layout.batch), band) for band in range(bands)]

    def work(job: tuple[tuple[int, int], int]) -> None:
        (samples, band), scratch = job, layout.scratch()
        for sample in range(*samples):
            for scale, shape in enumerate(layout.geometries):
                span = shape.blocks * band // bands, shape.blocks * (band + 1) // bands
                own = _fields_at(results[band], layout, sample, scale)
                loops.forward(
                    span, shape, _at(weights, sample, scale), transposed[scale], own, scratch
                )

    in_parallel(work, jobs)
    for other in results[1:]:
        results[0].pull[...] += other.pull
    return layout.joined(results[0].pull), torch.from_numpy(z_after), results[0]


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
        transposed = _transposed(weights)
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
            """Each thread keeps its own sums."""
            sums = Weights._make(
                tiled_zeros(part.shape) if name in _MATRICES else np.zeros_like(part)
                for name, part in weights._asdict().items()
            )
            scratch, d_v = layout.scratch(), np.empty_like(v[0])
            for sample in range(*samples):
                for scale, shape in enumerate(layout.geometries):
                    loops.backward(
                        shape,
                        _at(weights, sample, scale),
                        transposed[scale],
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
