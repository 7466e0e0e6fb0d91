"""As `filter_loops`, for `ColourSpline`, which takes three planes together.

`coupling` is [chunk, item, lane]: the nine weights of the norms, row by row, then the votes.
`line` and `ring` have room for three planes.
"""

from typing import Any

from unrolled._native.runtime import Array, inline, kernel
from unrolled._native.simd import LANES, if_above, inverse_sqrt, load, minimum, splat, store, total
from unrolled.imaging.kernels.cpu.filter_loops import (
    Operands,
    Shape,
    Taps,
    add_filter_gradient,
    correlate,
    ring_row,
    synthesise,
)
from unrolled.imaging.regularisers.colour import FLOOR

Vector = Any
Triple = tuple[Vector, Vector, Vector]
_VOTES = 9 * LANES
_ITEMS = 10 * LANES


@inline
def _load(array: Array, at: int, apart: int) -> Triple:
    return load(array, at), load(array, at + apart), load(array, at + 2 * apart)


@inline
def _store(array: Array, at: int, apart: int, v: Triple) -> None:
    store(array, at, v[0])
    store(array, at + apart, v[1])
    store(array, at + 2 * apart, v[2])


@inline
def _dot(u: Triple, v: Triple) -> Vector:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inline
def _each(u: Triple, v: Triple) -> Triple:
    return u[0] * v[0], u[1] * v[1], u[2] * v[2]


@inline
def _scaled(v: Triple, scale: Any) -> Triple:
    return v[0] * scale, v[1] * scale, v[2] * scale


@inline
def _add(u: Triple, v: Triple, scale: Any) -> Triple:
    return u[0] + v[0] * scale, u[1] + v[1] * scale, u[2] + v[2] * scale


@inline
def _reflect(v: Triple, axis: Triple) -> Triple:
    along = _dot(axis, v)
    return axis[0] * along - v[0], axis[1] * along - v[1], axis[2] * along - v[2]


@inline
def _totals(v: Triple, like: Array) -> Triple:
    return splat(like, total(v[0])), splat(like, total(v[1])), splat(like, total(v[2]))


@inline
def _carried(z: Array, z_before: Array, at: int, apart: int, a: float, b: float) -> Triple:
    zero = splat(z, 0)
    q = _scaled(_load(z, at, apart), a) if len(z) else (zero, zero, zero)
    return _add(q, _load(z_before, at, apart), b) if len(z_before) else q


@inline
def _axis(moments: Triple, threshold: float) -> tuple[Triple, Vector, Vector, Vector]:
    """The mirror's axis; and for the backward pass the damping, the length and the scale."""
    damping = 1 / (moments[0] + threshold * threshold + FLOOR)
    first, second = moments[1] * damping, moments[2] * damping
    square = first * first + second * second + 1
    length = square * inverse_sqrt(square)
    scale = inverse_sqrt(length + square)
    return _scaled((length + 1, first, second), scale), damping, length, scale


@inline
def _moments_gradient(
    d_axis: Triple, axis: Triple, damping: Vector, length: Vector, scale: Vector
) -> Triple:
    d_length = scale * d_axis[0] - _dot(axis, d_axis) * scale * scale * (length + 0.5)
    first, second = axis[1] / scale, axis[2] / scale
    d_first = (d_axis[1] * scale + d_length * first / length) * damping
    d_second = (d_axis[2] * scale + d_length * second / length) * damping
    return 0 - first * d_first - second * d_second, d_first, d_second


@inline
def _inverse_norms(squares: Triple, coupling: Array, at: int) -> Triple:
    return (
        inverse_sqrt(_dot(squares, _load(coupling, at, LANES)) + FLOOR),
        inverse_sqrt(_dot(squares, _load(coupling, at + 3 * LANES, LANES)) + FLOOR),
        inverse_sqrt(_dot(squares, _load(coupling, at + 6 * LANES, LANES)) + FLOOR),
    )


@inline
def _share(reach: Vector, knots: tuple[float, ...], ramps: Array, at: int) -> Vector:
    """The share of a response that the spline removes."""
    share = splat(ramps, 0)
    for j in range(len(knots)):
        share += minimum(reach * knots[j], 1) * load(ramps, at + j * LANES)
    return share


@inline
def _share_backward(
    reach: Vector, d_share: Vector, knots: tuple[float, ...], ramps: Array, d_ramps: Array, at: int
) -> tuple[Vector, Vector]:
    """The share, and the gradient in the logarithm of `reach`. Adds to `d_ramps`."""
    share = moving = splat(ramps, 0)
    for j in range(len(knots)):
        entry, clipped = at + j * LANES, minimum(reach * knots[j], 1)
        term = clipped * load(ramps, entry)
        share += term
        moving = if_above(reach * knots[j], 1, moving, moving + term)
        store(d_ramps, entry, load(d_ramps, entry) + clipped * d_share)
    return share, moving * d_share


@inline
def _correlate_planes(
    image: Array, sample: int, row: int, filters: Array, line: Array, shape: Shape, taps: Taps
) -> None:
    for channel in range(3):
        at = ((3 * sample + channel) * (shape.height + len(taps) - 1) + row) * shape.stride
        for chunk in range(shape.chunks):
            start = (channel * shape.chunks + chunk) * shape.stride * LANES
            correlate(image, at, filters, chunk, line[start:], shape, taps)


@inline
def _synthesise_planes(
    ring: Array,
    sample: int,
    row: int,
    rows: tuple[int, int],
    filters: Array,
    out: Array,
    shape: Shape,
    taps: Taps,
) -> None:
    for channel in range(3):
        at = ((3 * sample + channel) * (shape.height + len(taps) - 1) + row) * shape.stride
        synthesise(ring[channel * (len(ring) // 3) :], row, rows, filters, out, at, shape, taps)


@kernel
def forward(
    samples: tuple[int, int],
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
    x, z, z_before, filters, ramps, scalars, coupling = given
    margin, zero = len(taps) - 1, splat(x, 0)
    z_apart = shape.height * shape.chunks * shape.width * LANES
    line_apart, ring_apart = len(line) // 3, len(ring) // 3
    ramps_apart = shape.chunks * len(knots) * LANES
    for sample in range(samples[0], samples[1]):
        a, b, theta, threshold = scalars[3 * sample]
        for row in range(rows[0], rows[1] + margin):
            if row < rows[1]:
                _correlate_planes(x, sample, row, filters, line, shape, taps)
            base = 3 * sample * z_apart + row * shape.chunks * shape.width * LANES
            slot = ring_row(row, 0, shape, taps) + margin * LANES
            for i in range(0, shape.width * LANES if row < rows[1] else 0, LANES):
                moments = zero, zero, zero
                for chunk in range(shape.chunks):
                    in_z = base + chunk * shape.width * LANES + i
                    in_line = chunk * shape.stride * LANES + i
                    q = _carried(z, z_before, in_z, z_apart, a, b)
                    v = _add(q, _load(line, in_line, line_apart), 1)
                    moments = _add(moments, v, v[0] * load(coupling, chunk * _ITEMS + _VOTES))
                    _store(line, in_line, line_apart, v)
                    _store(ring, slot + chunk * shape.ring_stride + i, ring_apart, q)
                    if len(saved):
                        _store(saved, in_z, z_apart, v)
                axis = _axis(_totals(moments, x), threshold)[0]
                for chunk in range(shape.chunks):
                    u = _reflect(_load(line, chunk * shape.stride * LANES + i, line_apart), axis)
                    inverse = _inverse_norms(_each(u, u), coupling, chunk * _ITEMS)
                    at = 3 * sample * ramps_apart + chunk * len(knots) * LANES
                    shares = (
                        _share(inverse[0] * threshold, knots, ramps, at),
                        _share(inverse[1] * threshold, knots, ramps, at + ramps_apart),
                        _share(inverse[2] * threshold, knots, ramps, at + 2 * ramps_apart),
                    )
                    moved = _reflect(_each(shares, u), axis)
                    in_ring = slot + chunk * shape.ring_stride + i
                    change = _add(moved, _load(ring, in_ring, ring_apart), -1)
                    _store(z_after, base + chunk * shape.width * LANES + i, z_apart, moved)
                    _store(ring, in_ring, ring_apart, _add(moved, change, theta))
            _synthesise_planes(ring, sample, row, rows, filters, pull, shape, taps)


@inline
def _shrinkage_backward(
    u: Triple,
    d_removed: Triple,
    threshold: float,
    knots: tuple[float, ...],
    ramps: Array,
    d_ramps: Array,
    at: int,
    apart: int,
    coupling: Array,
    d_coupling: Array,
    chunk: int,
) -> tuple[Triple, Triple]:
    """What is removed from the reflected responses `u`, and the gradient in them."""
    squares, d_shares = _each(u, u), _each(d_removed, u)
    inverse = _inverse_norms(squares, coupling, chunk * _ITEMS)
    reach = _scaled(inverse, threshold)
    first = _share_backward(reach[0], d_shares[0], knots, ramps, d_ramps, at)
    second = _share_backward(reach[1], d_shares[1], knots, ramps, d_ramps, at + apart)
    third = _share_backward(reach[2], d_shares[2], knots, ramps, d_ramps, at + 2 * apart)
    shares = first[0], second[0], third[0]
    d_norms = _scaled(_each(_each((first[1], second[1], third[1]), inverse), inverse), -0.5)
    d_squares = _scaled(squares, 0)
    for row, d_norm in enumerate(d_norms):
        entry = chunk * _ITEMS + 3 * row * LANES
        d_squares = _add(d_squares, _load(coupling, entry, LANES), d_norm)
        _store(d_coupling, entry, LANES, _add(_load(d_coupling, entry, LANES), squares, d_norm))
    return _each(shares, u), _add(_each(shares, d_removed), _each(d_squares, u), 2)


@kernel
def backward(
    samples: tuple[int, int],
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
    """The gradient in a sample's scalars all goes to its first plane."""
    x, z, z_before, filters, ramps, scalars, coupling = given
    d_x, d_z, d_before, d_filters, d_ramps, d_scalars, d_coupling = gradients
    margin, zero = len(taps) - 1, splat(x, 0)
    z_apart = shape.height * shape.chunks * shape.width * LANES
    line_apart, ring_apart = len(line) // 3, len(ring) // 3
    ramps_apart = shape.chunks * len(knots) * LANES
    for sample in range(samples[0], samples[1]):
        a, b, theta, threshold = scalars[3 * sample]
        d_a = d_b = d_theta = d_threshold = zero
        for row in range(shape.height + margin):
            if row < shape.height:
                _correlate_planes(d_pull, sample, row, filters, line, shape, taps)
            base = 3 * sample * z_apart + row * shape.chunks * shape.width * LANES
            slot = ring_row(row, 0, shape, taps) + margin * LANES
            for i in range(0, shape.width * LANES if row < shape.height else 0, LANES):
                moments = d_axis = zero, zero, zero
                for chunk in range(shape.chunks):
                    v = _load(saved, base + chunk * shape.width * LANES + i, z_apart)
                    moments = _add(moments, v, v[0] * load(coupling, chunk * _ITEMS + _VOTES))
                axis, damping, length, scale = _axis(_totals(moments, x), threshold)

                # Back through the shrinkage, with the axis held still.
                for chunk in range(shape.chunks):
                    in_z = base + chunk * shape.width * LANES + i
                    v = _load(saved, in_z, z_apart)
                    d_ahead = _load(line, chunk * shape.stride * LANES + i, line_apart)
                    d_moved = _add(d_ahead, d_ahead, theta)
                    if len(d_after):
                        d_moved = _add(d_moved, _load(d_after, in_z, z_apart), 1)
                    removed, d_u = _shrinkage_backward(
                        _reflect(v, axis),
                        _reflect(d_moved, axis),
                        threshold,
                        knots,
                        ramps,
                        d_ramps,
                        3 * sample * ramps_apart + chunk * len(knots) * LANES,
                        ramps_apart,
                        coupling,
                        d_coupling,
                        chunk,
                    )
                    d_axis = _add(_add(d_axis, d_u, _dot(axis, v)), v, _dot(axis, d_u))
                    d_axis = _add(d_axis, d_moved, _dot(axis, removed))
                    d_axis = _add(d_axis, removed, _dot(axis, d_moved))
                    moved = _reflect(removed, axis)
                    change = _add(moved, _carried(z, z_before, in_z, z_apart, a, b), -1)
                    d_theta += _dot(d_ahead, change)
                    d_threshold += _dot(d_moved, moved)  # z⁺ is homogeneous in (v, threshold)
                    in_ring = slot + chunk * shape.ring_stride + i
                    _store(ring, in_ring, ring_apart, _reflect(d_u, axis))
                    in_line = chunk * shape.stride * LANES + i
                    _store(line, in_line, line_apart, _add(moved, change, theta))
                    if len(z):
                        _store(d_z, in_z, z_apart, _scaled(d_ahead, -theta))

                # Back through the axis, and on to the multipliers.
                d_moments = _moments_gradient(_totals(d_axis, x), axis, damping, length, scale)
                for chunk in range(shape.chunks):
                    in_z = base + chunk * shape.width * LANES + i
                    in_ring, entry = slot + chunk * shape.ring_stride + i, chunk * _ITEMS + _VOTES
                    v, vote = _load(saved, in_z, z_apart), load(coupling, entry)
                    along = _dot(d_moments, v)
                    store(d_coupling, entry, load(d_coupling, entry) + along * v[0])
                    d_v = _add(_load(ring, in_ring, ring_apart), d_moments, vote * v[0])
                    d_v = d_v[0] + vote * along, d_v[1], d_v[2]
                    _store(ring, in_ring, ring_apart, d_v)
                    d_threshold -= _dot(d_v, v)
                    if len(z):
                        d_q = _add(d_v, _load(d_z, in_z, z_apart), 1)
                        d_a += _dot(d_q, _load(z, in_z, z_apart))
                        _store(d_z, in_z, z_apart, _scaled(d_q, a))
                        if len(z_before):
                            d_b += _dot(d_q, _load(z_before, in_z, z_apart))
                            _store(d_before, in_z, z_apart, _scaled(d_q, b))

            for channel in range(3 if len(d_filters) and row < shape.height else 0):
                at = ((3 * sample + channel) * (shape.height + margin) + row) * shape.stride
                for chunk in range(shape.chunks):
                    in_line = channel * line_apart + chunk * shape.stride * LANES
                    in_ring = channel * ring_apart + slot + chunk * shape.ring_stride
                    add_filter_gradient(d_filters, chunk, d_pull, at, line, in_line, shape, taps)
                    add_filter_gradient(d_filters, chunk, x, at, ring, in_ring, shape, taps)
            _synthesise_planes(ring, sample, row, (0, shape.height), filters, d_x, shape, taps)
        d_scalars[3 * sample, 0], d_scalars[3 * sample, 1] = total(d_a), total(d_b)
        d_scalars[3 * sample, 2] = total(d_theta)
        d_scalars[3 * sample, 3] = total(d_threshold) / threshold if threshold > 0 else 0
