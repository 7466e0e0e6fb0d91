"""Linearised TV layers with no inertia or relaxation, several to one pass over memory.

A unit is a band of rows of one image, with ghost rows above and below. Its state is laid out
as [row, vector of columns, channel, field, lane], the fields being x, the horizontal and
vertical multipliers, and the data. `channels` is a tuple as long as there are channels, so
that loops over them unroll. `inner` is 1 in the columns that have a right neighbour.
"""

from typing import Any

from unrolled.kernels.cpu.runtime import Array, inline, kernel
from unrolled.kernels.cpu.simd import (
    absolute,
    if_above,
    inverse_sqrt,
    lanes_of,
    load,
    maximum,
    minimum,
    shift_in,
    shift_out,
    splat,
    sqrt,
    store,
    total,
)

FIELDS = 4
Channels = tuple[int, ...]
Band = tuple[int, int, int, int]
"""(rows, first, last, top): rows first to last − 1 are its own, and row 0 is image row `top`.

A plain tuple, as Numba takes microseconds to recognise a named one.
"""


@inline
def _differences(state: Array, at: int, right: int, below: int, inner: Any) -> tuple[Any, Any]:
    x = load(state, at)
    return (shift_out(x, load(state, at + right)) - x) * inner, load(state, at + below) - x


@inline
def _adjoint(carry: Array, left: int, up: int, across: Any, down: Any) -> Any:
    """Dᵀz, remembering z in `carry` for the next vector and the next row."""
    pull = shift_in(load(carry, left), across) - across + load(carry, up) - down
    store(carry, left, across)
    store(carry, up, down)
    return pull


@inline
def _update_row(
    state: Array,
    start: int,
    below: int,
    carry: Array,
    line: int,
    inner: Array,
    channels: Channels,
    isotropic: bool,
    weight: float,
    coefficients: Array,
) -> None:
    lanes, count = lanes_of(state), len(channels)
    block = count * FIELDS * lanes
    penalty, theta = splat(state, coefficients[0]), splat(state, coefficients[2])
    step = splat(state, coefficients[1] / (1 + coefficients[1]))
    for c in range(count):
        store(carry, line + c * lanes, 0)
    for j in range(len(inner) // lanes):
        mask, scale = load(inner, j * lanes), splat(state, 1)
        right = block if (j + 1) * lanes < len(inner) else 0
        if isotropic:
            size = splat(state, 0)
            for c in range(count):
                at = start + j * block + c * FIELDS * lanes
                across, down = _differences(state, at, right, below, mask)
                across = load(state, at + lanes) + penalty * across
                down = load(state, at + 2 * lanes) + penalty * down
                size += across * across + down * down
            scale = if_above(size, weight * weight, inverse_sqrt(size) * weight, 1)
        for c in range(count):
            at = start + j * block + c * FIELDS * lanes
            old_across, old_down = load(state, at + lanes), load(state, at + 2 * lanes)
            across, down = _differences(state, at, right, below, mask)
            across, down = old_across + penalty * across, old_down + penalty * down
            if isotropic:
                across, down = across * scale, down * scale
            else:
                across = maximum(minimum(across, weight), -weight)
                down = maximum(minimum(down, weight), -weight)
            x, data = load(state, at), load(state, at + 3 * lanes)
            store(state, at + lanes, across)
            store(state, at + 2 * lanes, down)
            across += theta * (across - old_across)
            down += theta * (down - old_down)
            up = line + ((j + 1) * count + c) * lanes
            pull = _adjoint(carry, line + c * lanes, up, across, down)
            store(state, at, x + step * (data - x - pull))


@inline
def _measure_row(
    state: Array,
    start: int,
    below: int,
    carry: Array,
    line: int,
    inner: Array,
    channels: Channels,
    isotropic: bool,
    weight: float,
) -> tuple[float, float, float]:
    """The row's share of the duality gap, of ½‖x − data‖², and of TV(x)."""
    lanes, count = lanes_of(state), len(channels)
    block = count * FIELDS * lanes
    gap = fit = variation = splat(state, 0)
    for c in range(count):
        store(carry, line + c * lanes, 0)
    for j in range(len(inner) // lanes):
        size = slack = splat(state, 0)
        right = block if (j + 1) * lanes < len(inner) else 0
        for c in range(count):
            at = start + j * block + c * FIELDS * lanes
            across, down = _differences(state, at, right, below, load(inner, j * lanes))
            z_across, z_down = load(state, at + lanes), load(state, at + 2 * lanes)
            size += (
                across * across + down * down if isotropic else absolute(across) + absolute(down)
            )
            misfit = load(state, at) - load(state, at + 3 * lanes)
            up = line + ((j + 1) * count + c) * lanes
            error = misfit + _adjoint(carry, line + c * lanes, up, z_across, z_down)
            slack += error * error * 0.5 - z_across * across - z_down * down
            fit += misfit * misfit
        size = sqrt(size) if isotropic else size
        gap += slack + size * weight
        variation += size
    return total(gap), 0.5 * total(fit), total(variation)


@kernel
def advance(
    states: Array,
    samples: Array,
    band: Band,
    carry: Array,
    inner: Array,
    channels: Channels,
    isotropic: bool,
    weight: Array,
    coefficients: Array,
    sums: Array,
    measure: bool,
) -> None:
    """Run each sample's coefficients[sample, iteration] = (ρ, τ, θ), and then measure if asked.

    Iteration t works one row behind iteration t − 1, so each row is fetched once for them all.
    """
    stride = len(inner) * len(channels) * FIELDS
    line = (len(inner) + lanes_of(inner)) * len(channels)
    depth = coefficients.shape[1]
    rows, first, last, _ = band
    for sample in samples:
        state = states[sample]
        for i in range(0, (depth + 1) * line, lanes_of(carry)):
            store(carry, i, 0)
        gap = fit = variation = 0.0
        for front in range(rows + depth):
            for t in range(max(0, front - rows + 1), min(depth + measure, front + 1)):
                row = front - t
                where = state, row * stride, stride * (row + 1 < rows), carry, t * line, inner
                if t < depth:
                    _update_row(
                        *where, channels, isotropic, weight[sample], coefficients[sample, t]
                    )
                elif first - 1 <= row < last:
                    shares = _measure_row(*where, channels, isotropic, weight[sample])
                    if row >= first:  # the row above only fills the carry
                        gap, fit, variation = (
                            gap + shares[0],
                            fit + shares[1],
                            variation + shares[2],
                        )
        sums[sample, 0], sums[sample, 1], sums[sample, 2] = gap, fit, variation


@kernel
def begin(states: Array, samples: Array, band: Band, images: Array, channels: Channels) -> None:
    """x = data = the image, and a zero multiplier."""
    lanes, width = lanes_of(states), images.shape[3]
    rows, _, _, top = band
    for sample in samples:
        state, at = states[sample], 0
        for row in range(top, top + rows):
            for column in range(0, width, lanes):
                for c in range(len(channels)):
                    source = images[sample, c, row]
                    if column + lanes <= width:
                        store(state, at, load(source, column))
                    else:
                        for lane in range(lanes):
                            state[at + lane] = source[column + lane] if column + lane < width else 0
                    store(state, at + lanes, 0)
                    store(state, at + 2 * lanes, 0)
                    store(state, at + 3 * lanes, load(state, at))
                    at += FIELDS * lanes


@kernel
def extract(states: Array, samples: Array, band: Band, field: int, images: Array) -> None:
    """Copy one field of the band's own rows into (N, C, H, W)."""
    lanes, count, width = lanes_of(states), images.shape[1], images.shape[3]
    _, first, last, top = band
    for sample in samples:
        state = states[sample]
        at = (first * -(-width // lanes) * count * FIELDS + field) * lanes
        for row in range(top + first, top + last):
            for column in range(0, width, lanes):
                for c in range(count):
                    target = images[sample, c, row]
                    if column + lanes <= width:
                        store(target, column, load(state, at))
                    else:
                        for lane in range(width - column):
                            target[column + lane] = state[at + lane]
                    at += FIELDS * lanes
