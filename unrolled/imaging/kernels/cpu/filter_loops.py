"""The multiplier update of a linearised layer with learned filters, and its backward pass.

    q = a·z + b·z_before        v = q + Kx        z⁺ = Σⱼ rampⱼ·clip(v, knotⱼ·threshold)
    pull = Kᵀ(z⁺ + θ(z⁺ − q))

All is float32, with a filter to each lane of a vector (a chunk). Multipliers are laid out as
[plane, row, chunk, column, lane], filters as [chunk, tap, lane], ramps as [plane, chunk, knot,
lane]. Images are padded, with rows `stride` apart. `taps` is a tuple as long as a filter's side,
and `scalars` holds (a, b, θ, threshold) for each plane.
"""

from typing import NamedTuple

from unrolled._native.runtime import Array, inline, kernel
from unrolled._native.simd import (
    LANES,
    absolute,
    add_convolved,
    add_outer,
    add_to_memory,
    if_above,
    load,
    maximum,
    minimum,
    splat,
    store,
    store_tile,
    total,
    totals,
    zero_tile,
)

_TILE = (0,) * LANES
Taps = tuple[int, ...]


class Operands(NamedTuple):
    """What an update reads, or the gradients in those."""

    x: Array
    z: Array
    z_before: Array
    filters: Array
    ramps: Array
    scalars: Array
    coupling: Array
    """Empty, except for `colour_loops`."""


class Shape(NamedTuple):
    height: int
    width: int
    chunks: int
    stride: int
    ring_stride: int
    """The length of one chunk's row in the ring that holds the last few rows for Kᵀ."""


@inline
def correlate(
    image: Array, at: int, filters: Array, chunk: int, out: Array, shape: Shape, taps: Taps
) -> None:
    size = len(taps)
    for column in range(0, shape.width, LANES):
        sums = zero_tile(out, _TILE)
        for i in range(size):
            for j in range(size):
                weights = load(filters, ((chunk * size + i) * size + j) * LANES)
                sums = add_outer(sums, image, at + i * shape.stride + column + j, weights)
        store_tile(out, column * LANES, sums)


@inline
def ring_row(row: int, chunk: int, shape: Shape, taps: Taps) -> int:
    return (row % len(taps) * shape.chunks + chunk) * shape.ring_stride


@inline
def synthesise(
    ring: Array,
    row: int,
    rows: tuple[int, int],
    filters: Array,
    out: Array,
    at: int,
    shape: Shape,
    taps: Taps,
) -> None:
    size = len(taps)
    for column in range(0, shape.width + size - 1, LANES):
        sums = zero_tile(out, _TILE)
        for source in range(max(rows[0], row - size + 1), min(rows[1], row + 1)):
            for chunk in range(shape.chunks):
                start = ring_row(source, chunk, shape, taps) + column * LANES
                weights = (chunk * size + row - source) * size * LANES
                sums = add_convolved(sums, ring, start, filters, weights, taps)
        store(out, at + column, totals(sums))


@inline
def add_filter_gradient(
    gradient: Array,
    chunk: int,
    image: Array,
    at: int,
    responses: Array,
    start: int,
    shape: Shape,
    taps: Taps,
) -> None:
    size = len(taps)
    for i in range(size):
        sums = zero_tile(gradient, taps)
        for column in range(shape.width):
            response = load(responses, start + column * LANES)
            sums = add_outer(sums, image, at + i * shape.stride + column, response)
        add_to_memory(gradient, (chunk * size + i) * size * LANES, sums)


@kernel
def forward(
    planes: tuple[int, int],
    rows: tuple[int, int],
    shape: Shape,
    taps: Taps,
    knots: tuple[float, ...],
    given: Operands,
    pull: Array,
    z_after: Array,
    saved: Array,
    line: Array,
    ring: Array,
) -> None:
    """An empty `z` or `z_before` stands for zeros; `saved`, unless empty, receives v."""
    x, z, z_before, filters, ramps, scalars, _ = given
    margin = len(taps) - 1
    for plane in range(planes[0], planes[1]):
        a, b, theta, threshold = scalars[plane]
        for row in range(rows[0], rows[1] + margin):
            at = (plane * (shape.height + margin) + row) * shape.stride
            for chunk in range(shape.chunks if row < rows[1] else 0):
                correlate(x, at, filters, chunk, line, shape, taps)
                base = ((plane * shape.height + row) * shape.chunks + chunk) * shape.width * LANES
                slot = ring_row(row, chunk, shape, taps) + margin * LANES
                spline = (plane * shape.chunks + chunk) * len(knots) * LANES
                for i in range(0, shape.width * LANES, LANES):
                    q = load(z, base + i) * a if len(z) else splat(x, 0)
                    if len(z_before):
                        q += load(z_before, base + i) * b
                    v, moved = q + load(line, i), splat(x, 0)
                    for j in range(len(knots)):
                        bound = knots[j] * threshold
                        clipped = maximum(minimum(v, bound), -bound)
                        moved += clipped * load(ramps, spline + j * LANES)
                    store(z_after, base + i, moved)
                    store(ring, slot + i, moved + (moved - q) * theta)
                    if len(saved):
                        store(saved, base + i, v)
            synthesise(ring, row, rows, filters, pull, at, shape, taps)


@kernel
def backward(
    planes: tuple[int, int],
    shape: Shape,
    taps: Taps,
    knots: tuple[float, ...],
    given: Operands,
    saved: Array,
    d_pull: Array,
    d_after: Array,
    gradients: Operands,
    line: Array,
    ring: Array,
) -> None:
    """Each d_name is the gradient of the loss in `name`.

    An empty `d_after` stands for zeros, and an empty `d_filters` is not wanted.
    """
    x, z, z_before, filters, ramps, scalars, _ = given
    d_x, d_z, d_before, d_filters, d_ramps, d_scalars, _ = gradients
    margin, zero = len(taps) - 1, splat(x, 0)
    for plane in range(planes[0], planes[1]):
        a, b, theta, threshold = scalars[plane]
        d_a = d_b = d_theta = d_threshold = zero
        for row in range(shape.height + margin):
            at = (plane * (shape.height + margin) + row) * shape.stride
            for chunk in range(shape.chunks if row < shape.height else 0):
                correlate(d_pull, at, filters, chunk, line, shape, taps)
                base = ((plane * shape.height + row) * shape.chunks + chunk) * shape.width * LANES
                slot = ring_row(row, chunk, shape, taps) + margin * LANES
                spline = (plane * shape.chunks + chunk) * len(knots) * LANES
                for i in range(0, shape.width * LANES, LANES):
                    v, d_ahead = load(saved, base + i), load(line, i)
                    d_moved = d_ahead + d_ahead * theta
                    if len(d_after):
                        d_moved += load(d_after, base + i)
                    moved = slope = zero
                    for j in range(len(knots)):
                        bound, entry = knots[j] * threshold, spline + j * LANES
                        clipped, ramp = maximum(minimum(v, bound), -bound), load(ramps, entry)
                        moved += clipped * ramp
                        slope = if_above(absolute(v), bound, slope, slope + ramp)
                        store(d_ramps, entry, load(d_ramps, entry) + clipped * d_moved)
                    d_v = d_moved * slope
                    d_q, q = d_v - d_ahead * theta, zero
                    if len(z):
                        d_a += d_q * load(z, base + i)
                        q = load(z, base + i) * a
                        store(d_z, base + i, d_q * a)
                    if len(z_before):
                        d_b += d_q * load(z_before, base + i)
                        q += load(z_before, base + i) * b
                        store(d_before, base + i, d_q * b)
                    d_theta += d_ahead * (moved - q)
                    d_threshold += d_moved * moved - d_v * v  # z⁺ is homogeneous in (v, threshold)
                    store(line, i, moved + (moved - q) * theta)
                    store(ring, slot + i, d_v)
                if len(d_filters):
                    add_filter_gradient(d_filters, chunk, d_pull, at, line, 0, shape, taps)
                    add_filter_gradient(d_filters, chunk, x, at, ring, slot, shape, taps)
            synthesise(ring, row, (0, shape.height), filters, d_x, at, shape, taps)
        d_scalars[plane, 0], d_scalars[plane, 1] = total(d_a), total(d_b)
        d_scalars[plane, 2] = total(d_theta)
        d_scalars[plane, 3] = total(d_threshold) / threshold if threshold > 0 else 0
