"""A whole network of linearised inertial TV layers, forward and backward, an image at a time.

One image's states fit in the cache, so the backward pass runs the forward pass again rather
than keep anything. Every array is a stack of planes [plane, channel, row, column] with a guard
row above and below and at least one guard column, all zero. `masks` has 1 where a pixel has a
right neighbour, then where it has one below. A state is three planes: x, and the horizontal
and vertical multipliers. A row of `table` is (α, memory, ρ, τ, θ, relaxation, weight).
"""

from typing import Any, NamedTuple

from unrolled._native.runtime import Array, inline, kernel
from unrolled._native.simd import (
    absolute,
    if_above,
    inverse_sqrt,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
)

Channels = tuple[int, ...]
_INERTIA, _MEMORY, _PENALTY, _STEP, _THETA, _RELAXATION, _WEIGHT = range(7)
# Planes of `work`, after the states: the extrapolated x and the extrapolated multiplier; then,
# going backward, gradients of the state, of the state before it, and of three temporaries.
_QUERY, _AHEAD, _D_STATE, _D_BEFORE, _D_PULL, _D_V, WORK_PLANES = 0, 1, 3, 6, 9, 10, 12


class Grid(NamedTuple):
    stride: int
    area: int
    """Of one channel, with its guards."""
    plane: int
    isotropic: bool


@inline
def _differences(array: Array, at: int, masks: Array, i: int, grid: Grid) -> tuple[Any, Any]:
    x = load(array, at)
    across = (load(array, at + 1) - x) * load(masks, i)
    return across, (load(array, at + grid.stride) - x) * load(masks, grid.area + i)


@inline
def _adjoint(array: Array, at: int, grid: Grid) -> Any:
    down = at + grid.plane
    return (
        load(array, at - 1) - load(array, at) + load(array, down - grid.stride) - load(array, down)
    )


@inline
def _extrapolated(states: Array, now: int, before: int, at: int, inertia: float) -> Any:
    current = load(states, now + at)
    return current + (current - load(states, before + at)) * inertia


@inline
def _candidate(
    states: Array, k: int, work: Array, at: int, masks: Array, i: int, grid: Grid, row: Array
) -> tuple[Any, Any, Any, Any]:
    """The extrapolated multiplier q, and v = memory·q + ρ·D(query), across and down."""
    now, before = 3 * k * grid.plane, 3 * max(k - 1, 0) * grid.plane
    q_across = _extrapolated(states, now, before, grid.plane + at, row[_INERTIA])
    q_down = _extrapolated(states, now, before, 2 * grid.plane + at, row[_INERTIA])
    across, down = _differences(work, _QUERY * grid.plane + at, masks, i, grid)
    return (
        q_across,
        q_down,
        q_across * row[_MEMORY] + across * row[_PENALTY],
        q_down * row[_MEMORY] + down * row[_PENALTY],
    )


@inline
def _inverse_length(
    states: Array,
    k: int,
    work: Array,
    masks: Array,
    i: int,
    grid: Grid,
    row: Array,
    channels: Channels,
) -> Any:
    """1/|v| where v lies outside the ball, and zero inside it."""
    size = splat(work, 0)
    if not grid.isotropic:
        return size
    for c in range(len(channels)):
        _, _, across, down = _candidate(states, k, work, c * grid.area + i, masks, i, grid, row)
        size += across * across + down * down
    return if_above(size, max(row[_WEIGHT] * row[_WEIGHT], 1e-37), inverse_sqrt(size), 0)


@inline
def _projected(v: Any, inverse: Any, weight: float, grid: Grid) -> Any:
    if grid.isotropic:
        return if_above(inverse, 0, v * inverse * weight, v)
    return maximum(minimum(v, weight), -weight)


@inline
def _resolvent(work: Array, data: Array, at: int, grid: Grid, row: Array) -> tuple[Any, Any, Any]:
    """The query, the x that the layer finds, and the direction from one to the other."""
    query = load(work, _QUERY * grid.plane + at)
    direction = load(data, at) - query - _adjoint(work, _AHEAD * grid.plane + at, grid)
    return query, query + direction * (row[_STEP] / (1 + row[_STEP])), direction


@inline
def _dual_half(
    states: Array, k: int, work: Array, masks: Array, grid: Grid, row: Array, channels: Channels
) -> None:
    lanes, plane = lanes_of(work), grid.plane
    for at in range(0, plane, lanes):
        query = _extrapolated(states, 3 * k * plane, 3 * max(k - 1, 0) * plane, at, row[_INERTIA])
        store(work, _QUERY * plane + at, query)
    for i in range(grid.stride, grid.area - grid.stride, lanes):
        inverse = _inverse_length(states, k, work, masks, i, grid, row, channels)
        for c in range(len(channels)):
            at = c * grid.area + i
            q_across, q_down, across, down = _candidate(states, k, work, at, masks, i, grid, row)
            for axis, q, v in ((0, q_across, across), (1, q_down, down)):
                p = _projected(v, inverse, row[_WEIGHT], grid)
                store(work, (_AHEAD + axis) * plane + at, p + (p - q * row[_MEMORY]) * row[_THETA])
                store(states, (3 * k + 4 + axis) * plane + at, q + (p - q) * row[_RELAXATION])


@kernel
def _run(
    data: Array,
    table: Array,
    out: Array,
    states: Array,
    work: Array,
    masks: Array,
    grid: Grid,
    channels: Channels,
) -> None:
    lanes = lanes_of(work)
    for at in range(0, grid.plane, lanes):
        store(states, at, load(data, at))
    for k in range(len(table)):
        row = table[k]
        _dual_half(states, k, work, masks, grid, row, channels)
        for c in range(len(channels)):
            for at in range(c * grid.area + grid.stride, (c + 1) * grid.area - grid.stride, lanes):
                query, found, _ = _resolvent(work, data, at, grid, row)
                store(
                    states,
                    3 * (k + 1) * grid.plane + at,
                    query + (found - query) * row[_RELAXATION],
                )
                store(out, at, found)


@kernel
def forward(
    data: Array,
    tables: Array,
    out: Array,
    states: Array,
    work: Array,
    masks: Array,
    grid: Grid,
    channels: Channels,
) -> None:
    for n in range(len(data)):
        _run(data[n], tables[n], out[n], states, work, masks, grid, channels)


@inline
def _through_inertia(
    states: Array, k: int, work: Array, at: int, grid: Grid, inertia: float, d_query: Any
) -> Any:
    """Pass a query's gradient to the two states behind it; returns the inertia's share."""
    d_now, d_before = _D_STATE * grid.plane + at, _D_BEFORE * grid.plane + at
    store(work, d_now, load(work, d_before) + d_query + d_query * inertia)
    store(work, d_before, d_query * -inertia)
    now, before = 3 * k * grid.plane + at, 3 * max(k - 1, 0) * grid.plane + at
    return d_query * (load(states, now) - load(states, before))


@inline
def _d_projected(work: Array, at: int, axis: int, d_ahead: Any, grid: Grid, row: Array) -> Any:
    return (
        d_ahead
        + d_ahead * row[_THETA]
        + load(work, (_D_STATE + 1 + axis) * grid.plane + at) * row[_RELAXATION]
    )


@kernel
def _undo_dual_half(
    states: Array,
    k: int,
    work: Array,
    masks: Array,
    grid: Grid,
    row: Array,
    d_row: Array,
    channels: Channels,
) -> None:
    plane, weight = grid.plane, row[_WEIGHT]
    d_inertia = d_memory = d_penalty = d_theta = d_relaxation = d_weight = splat(work, 0)
    for i in range(grid.stride, grid.area - grid.stride, lanes_of(work)):
        inverse = _inverse_length(states, k, work, masks, i, grid, row, channels)
        radial = splat(work, 0)  # the gradient along v, which only the weight feels
        for c in range(len(channels) if grid.isotropic else 0):
            at = c * grid.area + i
            _, _, across, down = _candidate(states, k, work, at, masks, i, grid, row)
            d_across, d_down = _differences(work, _D_PULL * plane + at, masks, i, grid)
            radial += across * inverse * _d_projected(work, at, 0, d_across, grid, row)
            radial += down * inverse * _d_projected(work, at, 1, d_down, grid, row)
        d_weight += radial
        for c in range(len(channels)):
            at = c * grid.area + i
            q_across, q_down, across, down = _candidate(states, k, work, at, masks, i, grid, row)
            d_across, d_down = _differences(work, _D_PULL * plane + at, masks, i, grid)
            x_across, x_down = _differences(work, _QUERY * plane + at, masks, i, grid)
            for axis, q, v, d_ahead, difference in (
                (0, q_across, across, d_across, x_across),
                (1, q_down, down, d_down, x_down),
            ):
                p = _projected(v, inverse, weight, grid)
                d_p = _d_projected(work, at, axis, d_ahead, grid, row)
                if grid.isotropic:
                    d_v = if_above(inverse, 0, (d_p - v * inverse * radial) * inverse * weight, d_p)
                else:
                    d_v = if_above(absolute(v), weight, 0, d_p)
                    d_weight += if_above(v, weight, d_p, 0) - if_above(-weight, v, d_p, 0)
                d_next = load(work, (_D_STATE + 1 + axis) * plane + at)
                d_kept = d_v - d_ahead * row[_THETA]
                d_memory += d_kept * q
                d_penalty += d_v * difference
                d_theta += d_ahead * (p - q * row[_MEMORY])
                d_relaxation += d_next * (p - q)
                store(work, (_D_V + axis) * plane + at, d_v)
                d_q = d_kept * row[_MEMORY] + d_next - d_next * row[_RELAXATION]
                d_inertia += _through_inertia(
                    states, k, work, (1 + axis) * plane + at, grid, row[_INERTIA], d_q
                )
    d_row[_INERTIA] = total(d_inertia)
    d_row[_MEMORY] = total(d_memory)
    d_row[_PENALTY] = total(d_penalty)
    d_row[_THETA] = total(d_theta)
    d_row[_RELAXATION] = total(d_relaxation)
    d_row[_WEIGHT] = total(d_weight)


@kernel
def backward(
    data: Array,
    tables: Array,
    d_out: Array,
    d_data: Array,
    d_tables: Array,
    states: Array,
    work: Array,
    masks: Array,
    grid: Grid,
    channels: Channels,
) -> None:
    lanes, plane = lanes_of(work), grid.plane
    for n in range(len(data)):
        image, d_image, d_answer = data[n], d_data[n], d_out[n]
        _run(image, tables[n], d_image, states, work, masks, grid, channels)
        for at in range(0, plane, lanes):
            store(d_image, at, 0)
        for at in range(_D_STATE * plane, _D_PULL * plane, lanes):
            store(work, at, 0)
        for k in range(tables.shape[1] - 1, -1, -1):
            row, d_row = tables[n, k], d_tables[n, k]
            share = splat(work, row[_STEP] / (1 + row[_STEP]))
            d_step = d_relaxation = d_inertia = splat(work, 0)
            _dual_half(states, k, work, masks, grid, row, channels)
            for c in range(len(channels)):
                for at in range(
                    c * grid.area + grid.stride, (c + 1) * grid.area - grid.stride, lanes
                ):
                    query, found, direction = _resolvent(work, image, at, grid, row)
                    d_next = load(work, _D_STATE * plane + at)
                    last = k == tables.shape[1] - 1
                    d_found = load(d_answer, at) if last else d_next * row[_RELAXATION]
                    d_relaxation += d_next * (found - query)
                    d_step += d_found * direction
                    store(d_image, at, load(d_image, at) + d_found * share)
                    store(work, _D_PULL * plane + at, 0 - d_found * share)
                    d_query = d_next - d_next * row[_RELAXATION] + d_found - d_found * share
                    store(work, _D_STATE * plane + at, d_query)
            _undo_dual_half(states, k, work, masks, grid, row, d_row, channels)
            for c in range(len(channels)):
                for at in range(
                    c * grid.area + grid.stride, (c + 1) * grid.area - grid.stride, lanes
                ):
                    d_query = load(work, _D_STATE * plane + at)
                    d_query += _adjoint(work, _D_V * plane + at, grid) * row[_PENALTY]
                    d_inertia += _through_inertia(states, k, work, at, grid, row[_INERTIA], d_query)
            d_row[_INERTIA] += total(d_inertia)
            d_row[_STEP] = total(d_step) / (1 + row[_STEP]) ** 2
            d_row[_RELAXATION] += total(d_relaxation)
        for at in range(0, plane, lanes):
            d_start = load(work, _D_STATE * plane + at) + load(work, _D_BEFORE * plane + at)
            store(d_image, at, load(d_image, at) + d_start)
