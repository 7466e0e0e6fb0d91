"""Linearised TV layers with no inertia or relaxation, several to one pass over memory.

A slab is a row of an image, or a plane of a volume. A unit is a band of slabs of one sample, with
ghost slabs above and below. Its state is laid out as [slab, row, vector of columns, channel,
field, lane]. `inner` is the inverse spacing in the columns that have a right neighbour, else 0.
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

X, ACROSS, DOWN, DATA, EXTRA = range(5)
"""The fields. The last is a volume's multiplier between rows, or else each pixel's fidelity."""
FRESH = -1

Form = tuple[tuple[int, ...], ...]
"""(channels, solid, weighted, isotropic), each as a tuple's length, which is compiled in."""
Band = tuple[int, int, int, int]
"""(slabs, first, last, top): first to last − 1 are its own, and slab 0 is the sample's `top`.

A plain tuple, as Numba takes microseconds to recognise a named one.
"""
Place = tuple[int, int, int, int, int, int]
"""A row's start; the distances to the next slab and row; its three stretches of the carry."""


@inline
def _fields(form: Form) -> int:
    return EXTRA + len(form[1]) + len(form[2])


@inline
def _differences(
    state: Array, at: int, right: int, place: Place, mask: Any, scales: Any, form: Form
) -> tuple[Any, Any, Any]:
    x = load(state, at)
    across = (shift_out(x, load(state, at + right)) - x) * mask
    down, between = load(state, at + place[1]) - x, splat(state, 0)
    if len(form[1]):
        down, between = down * scales[0], (load(state, at + place[2]) - x) * scales[1]
    return across, down, between


@inline
def _multipliers(state: Array, at: int, form: Form) -> tuple[Any, Any, Any]:
    lanes = lanes_of(state)
    between = load(state, at + EXTRA * lanes) if len(form[1]) else splat(state, 0)
    return load(state, at + ACROSS * lanes), load(state, at + DOWN * lanes), between


@inline
def _squared_length(z: Any, form: Form) -> Any:
    size = z[0] * z[0] + z[1] * z[1]
    return size + z[2] * z[2] if len(form[1]) else size


@inline
def _adjoint(carry: Array, place: Place, own: int, at: int, z: Any, scales: Any, form: Form) -> Any:
    """Dᵀz, remembering z in `carry` for the next vector, the next slab and the next row.

    The last multiplier along each axis is zero, which clears the carry for the next first one.
    """
    left, up, before = place[3] + own, place[4] + at, place[5] + at
    sideways, upwards = shift_in(load(carry, left), z[0]) - z[0], load(carry, up) - z[1]
    store(carry, left, z[0])
    store(carry, up, z[1])
    if not len(form[1]):
        return sideways + upwards
    pull = sideways * scales[2] + upwards * scales[0] + (load(carry, before) - z[2]) * scales[1]
    store(carry, before, z[2])
    return pull


@inline
def _update_row(
    state: Array,
    place: Place,
    carry: Array,
    inner: Array,
    scales: Any,
    form: Form,
    weight: float,
    coefficients: Array,
) -> None:
    lanes, count = lanes_of(state), len(form[0])
    block = count * _fields(form) * lanes
    penalty, theta = splat(state, coefficients[0]), splat(state, coefficients[2])
    tau, step = splat(state, coefficients[1]), splat(state, coefficients[1] / (1 + coefficients[1]))
    for j in range(len(inner) // lanes):
        mask, scale = load(inner, j * lanes), splat(state, 1)
        right = block if (j + 1) * lanes < len(inner) else 0
        if len(form[3]):
            size = splat(state, 0)
            for c in range(count):
                at = place[0] + j * block + c * _fields(form) * lanes
                d = _differences(state, at, right, place, mask, scales, form)
                z = _multipliers(state, at, form)
                moved = z[0] + penalty * d[0], z[1] + penalty * d[1], z[2] + penalty * d[2]
                size = size + _squared_length(moved, form) if c else _squared_length(moved, form)
            scale = if_above(size, weight * weight, inverse_sqrt(size) * weight, 1)
        for c in range(count):
            at = place[0] + j * block + c * _fields(form) * lanes
            d = _differences(state, at, right, place, mask, scales, form)
            z = _multipliers(state, at, form)
            across, down, between = (
                z[0] + penalty * d[0],
                z[1] + penalty * d[1],
                z[2] + penalty * d[2],
            )
            if len(form[3]):
                across, down, between = across * scale, down * scale, between * scale
            else:
                across = maximum(minimum(across, weight), -weight)
                down = maximum(minimum(down, weight), -weight)
                between = maximum(minimum(between, weight), -weight)
            x, data = load(state, at), load(state, at + DATA * lanes)
            store(state, at + ACROSS * lanes, across)
            store(state, at + DOWN * lanes, down)
            if len(form[1]):
                store(state, at + EXTRA * lanes, between)
            ahead = (
                across + theta * (across - z[0]),
                down + theta * (down - z[1]),
                between + theta * (between - z[2]),
            )
            pull = _adjoint(carry, place, c * lanes, (j * count + c) * lanes, ahead, scales, form)
            if len(form[2]):
                fidelity = load(state, at + EXTRA * lanes)
                store(state, at, x + tau * (fidelity * (data - x) - pull) / (fidelity * tau + 1))
            else:
                store(state, at, x + step * (data - x - pull))


@inline
def _measure_row(
    state: Array, place: Place, carry: Array, inner: Array, scales: Any, form: Form, weight: float
) -> tuple[float, float, float]:
    """The row's share of the duality gap, of ½‖x − data‖², and of TV(x), at a fidelity of 1."""
    lanes, count = lanes_of(state), len(form[0])
    block = count * _fields(form) * lanes
    gap = fit = variation = splat(state, 0)
    for j in range(len(inner) // lanes):
        size = slack = splat(state, 0)
        right = block if (j + 1) * lanes < len(inner) else 0
        for c in range(count):
            at = place[0] + j * block + c * _fields(form) * lanes
            d = _differences(state, at, right, place, load(inner, j * lanes), scales, form)
            z = _multipliers(state, at, form)
            if len(form[3]):
                size += _squared_length(d, form)
            else:
                size += absolute(d[0]) + absolute(d[1]) + absolute(d[2])
            misfit = load(state, at) - load(state, at + DATA * lanes)
            pull = _adjoint(carry, place, c * lanes, (j * count + c) * lanes, z, scales, form)
            slack += (misfit + pull) * (misfit + pull) * 0.5 - z[0] * d[0] - z[1] * d[1]
            if len(form[1]):
                slack -= z[2] * d[2]
            fit += misfit * misfit
        size = sqrt(size) if len(form[3]) else size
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
    inverse_spacing: Array,
    form: Form,
    weight: Array,
    coefficients: Array,
    sums: Array,
    measure: bool,
) -> None:
    """Run each sample's coefficients[sample, iteration] = (ρ, τ, θ), and then measure if asked.

    Iteration t works one slab behind iteration t − 1, so each slab is fetched once for them all.
    """
    slabs, first, last, _ = band
    line, lanes, depth = len(inner) * len(form[0]), lanes_of(inner), coefficients.shape[1]
    stride = states.shape[1] // slabs
    rows = stride // (line * _fields(form)) if len(form[1]) else 1
    own = lanes * len(form[0]) + line * (rows + len(form[1]))
    scales = inverse_spacing[0], inverse_spacing[1], inverse_spacing[2]
    for sample in samples:
        state = states[sample]
        for i in range(0, (depth + 1) * own, lanes):
            store(carry, i, 0)
        gap = fit = variation = 0.0
        for front in range(slabs + depth):
            for t in range(max(0, front - slabs + 1), min(depth + measure, front + 1)):
                slab, base = front - t, t * own + lanes * len(form[0])
                for row in range(rows):
                    place = (
                        slab * stride + row * line * _fields(form),
                        stride * (slab + 1 < slabs),
                        line * _fields(form) * (row + 1 < rows),
                        t * own,
                        base + row * line,
                        base + rows * line,
                    )
                    where = state, place, carry, inner, scales, form, weight[sample]
                    if t < depth:
                        _update_row(*where, coefficients[sample, t])
                    elif first - 1 <= slab < last:
                        shares = _measure_row(*where)
                        if slab >= first:  # the slab above only fills the carry
                            gap, fit = gap + shares[0], fit + shares[1]
                            variation += shares[2]
        sums[sample, 0], sums[sample, 1], sums[sample, 2] = gap, fit, variation


@kernel
def put(states: Array, samples: Array, band: Band, field: int, images: Array, fields: int) -> None:
    """Fill a field from (N, C, slabs, rows, W). FRESH fills the data and x, and clears the rest."""
    lanes, width = lanes_of(states), images.shape[4]
    for sample in samples:
        state, at = states[sample], (DATA if field == FRESH else field) * lanes
        for slab in range(band[3], band[3] + band[0]):
            for row in range(images.shape[3]):
                for column in range(0, width, lanes):
                    for c in range(images.shape[1]):
                        source = images[sample, c, slab, row]
                        if column + lanes <= width:
                            store(state, at, load(source, column))
                        else:
                            store(state, at, 0)
                            for lane in range(width - column):
                                state[at + lane] = source[column + lane]
                        if field == FRESH:
                            store(state, at + (X - DATA) * lanes, load(state, at))
                            store(state, at + (ACROSS - DATA) * lanes, 0)
                            store(state, at + (DOWN - DATA) * lanes, 0)
                            if fields > EXTRA:
                                store(state, at + (EXTRA - DATA) * lanes, 0)
                        at += fields * lanes


@kernel
def get(states: Array, samples: Array, band: Band, field: int, images: Array, fields: int) -> None:
    """Copy one field of the band's own slabs into (N, C, slabs, rows, W)."""
    lanes, width = lanes_of(states), images.shape[4]
    slabs, first, last, top = band
    for sample in samples:
        state, at = states[sample], first * (states.shape[1] // slabs) + field * lanes
        for slab in range(top + first, top + last):
            for row in range(images.shape[3]):
                for column in range(0, width, lanes):
                    for c in range(images.shape[1]):
                        target = images[sample, c, slab, row]
                        if column + lanes <= width:
                            store(target, column, load(state, at))
                        else:
                            for lane in range(width - column):
                                target[column + lane] = state[at + lane]
                        at += fields * lanes
