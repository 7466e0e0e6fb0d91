"""The multiplier update of a linearised layer with a `Gate`, at one scale of one image.

    q = a·z + b·z_before        v = q + Kx        z⁺ = v − shrinkage(v)
    pull = Kᵀ(z⁺ + θ(z⁺ − q))

Positions are numbered row by row, `pitch` to a row, and taken a block at a time. The spare ones
have a `local` sharpness of 0, and hold zeros. Multipliers are [block, filter, position]. The
stencil needs the next row's `gathered`, so the second half of the work trails the first by `lag`
blocks. All is float32. An empty multiplier stands for zeros.
"""

from typing import Any, NamedTuple

from unrolled.kernels.cpu.products import BLOCK, LANES, Rows, add_inner_products, multiply
from unrolled.kernels.cpu.runtime import Array, inline, kernel
from unrolled.kernels.cpu.simd import (
    if_above,
    inverse_sqrt,
    load,
    logarithm,
    maximum,
    splat,
    store,
    total,
)

Vector = Any


class Geometry(NamedTuple):
    pitch: int
    blocks: int
    lag: int
    taps: Array
    """Where each tap of a filter starts in the planes."""
    dense: Array
    """Multiples of `BLOCK`."""


class Weights(NamedTuple):
    """As in `GateWeights`. The gradients have the same fields, with matrices in tiles."""

    filters: Array
    gather: Array
    stencil: Array
    scatter: Array
    share: Array
    slope: Array
    sharpness: Array
    bias: Array
    momentum: Array
    """(a, b, θ)"""


class Transposed(NamedTuple):
    filters: Array
    gather: Array
    scatter: Array


class Fields(NamedTuple):
    """What has a value at each position. The gradients have the same fields."""

    x: Array
    local: Array
    z: Array
    z_before: Array
    z_after: Array
    pull: Array
    v: Array
    gathered: Array
    """(G, positions), with `lag` blocks of zeros at each end."""


class Scratch(NamedTuple):
    first: Array
    second: Array
    hidden: Array


@inline
def _carried(fields: Fields, at: int, a: float, b: float) -> Vector:
    q = load(fields.z, at) * a if len(fields.z) else splat(fields.z, 0)
    return q + load(fields.z_before, at) * b if len(fields.z_before) else q


@inline
def _growth(v: Vector, sharpness: Vector) -> Vector:
    ratio = v * sharpness
    return ratio * ratio + 1


@inline
def _around(array: Array, at: int, pitch: int, stencil: Array, sign: int) -> Vector:
    """The stencil's correlation with the array at `at`; its convolution if `sign` is −1."""
    result = splat(array, 0)
    for tap in range(9):
        result += load(array, at + sign * ((tap // 3 - 1) * pitch + tap % 3 - 1)) * stencil[tap]
    return result


@inline
def _shares(block: int, shape: Geometry, w: Weights, t: Transposed, f: Fields, s: Scratch) -> None:
    """h goes to `s.hidden`, and scatter·h to `s.first`."""
    for group in range(len(w.bias)):
        row, stencil, bias = f.gathered[group], w.stencil[group], w.bias[group]
        for i in range(0, BLOCK, LANES):
            h = _around(row, (block + shape.lag) * BLOCK + i, shape.pitch, stencil, 1) + bias
            store(s.hidden, group * BLOCK + i, maximum(h, 0))
    multiply(t.scatter, Rows(s.hidden, 0, shape.dense), Rows(s.first, 0, shape.dense), False)


@kernel
def forward(
    span: tuple[int, int], shape: Geometry, w: Weights, t: Transposed, f: Fields, s: Scratch
) -> None:
    """Update the blocks in `span`, and add to `f.pull`. `f.v` may be `f.z_after` itself."""
    count, (a, b, theta) = len(w.share), w.momentum
    first, hidden = Rows(s.first, 0, shape.dense), Rows(s.hidden, 0, shape.dense)
    for front in range(max(0, span[0] - shape.lag), span[1] + shape.lag):
        if front < shape.blocks:
            multiply(t.filters, Rows(f.x, front * BLOCK, shape.taps), first, False)
            own = span[0] <= front < span[1]
            for row in range(count):
                sharpness = w.sharpness[row]
                for i in range(0, BLOCK, LANES):
                    at, local = (front * count + row) * BLOCK + i, load(f.local, front * BLOCK + i)
                    v = load(s.first, row * BLOCK + i) + _carried(f, at, a, b)
                    v = if_above(local, 0, v, 0)
                    if own:
                        store(f.v, at, v)
                    store(s.first, row * BLOCK + i, logarithm(_growth(v, local * sharpness)) - 1)
            multiply(t.gather, first, hidden, False)
            for group in range(len(w.bias)):
                for i in range(0, BLOCK, LANES):
                    local = load(f.local, front * BLOCK + i)
                    gathered = if_above(local, 0, load(s.hidden, group * BLOCK + i), 0)
                    store(f.gathered[group], (front + shape.lag) * BLOCK + i, gathered)

        block = front - shape.lag
        if block >= span[0]:
            _shares(block, shape, w, t, f, s)
            for row in range(count):
                sharpness, slope = w.sharpness[row], w.slope[row]
                base = w.share[row] - slope
                for i in range(0, BLOCK, LANES):
                    at = (block * count + row) * BLOCK + i
                    v = load(f.v, at)
                    growth = _growth(v, load(f.local, block * BLOCK + i) * sharpness)
                    share = load(s.first, row * BLOCK + i) + logarithm(growth) * slope + base
                    moved = v * inverse_sqrt(growth) * share
                    ahead = moved + (moved - _carried(f, at, a, b)) * theta
                    store(f.z_after, at, moved)
                    store(s.first, row * BLOCK + i, ahead)
            multiply(w.filters, first, Rows(f.pull, block * BLOCK, shape.taps), True)


@inline
def _add(array: Array, at: int, value: Vector) -> None:
    store(array, at, load(array, at) + value)


@inline
def _back_to_hidden(
    block: int,
    shape: Geometry,
    w: Weights,
    t: Transposed,
    f: Fields,
    s: Scratch,
    d_w: Weights,
    d_f: Fields,
) -> None:
    """Leaves the gradient in the stencil's result in `d_f.gathered`, and parts of d_v and d_q."""
    count, (a, b, theta), zero = len(w.share), w.momentum, splat(f.x, 0)
    first, second = Rows(s.first, 0, shape.dense), Rows(s.second, 0, shape.dense)
    d_pull = Rows(d_f.pull, block * BLOCK, shape.taps)
    _shares(block, shape, w, t, f, s)
    multiply(t.filters, d_pull, second, False)
    d_theta = zero
    for row in range(count):
        slope, base, d_base, d_slope, d_log = w.slope[row], w.share[row], zero, zero, zero
        for i in range(0, BLOCK, LANES):
            at, local = (block * count + row) * BLOCK + i, load(f.local, block * BLOCK + i)
            v, sharpness = load(f.v, at), local * w.sharpness[row]
            growth = _growth(v, sharpness)
            e, u = logarithm(growth) - 1, inverse_sqrt(growth)
            share = load(s.first, row * BLOCK + i) + e * slope + base
            d_ahead = if_above(local, 0, load(s.second, row * BLOCK + i), 0)
            d_moved = d_ahead + d_ahead * theta
            if len(d_f.z_after):
                d_moved += load(d_f.z_after, at)
            moved, d_share = v * u * share, d_moved * v * u
            change = moved - _carried(f, at, a, b)
            d_theta += d_ahead * change
            d_base += d_share
            d_slope += d_share * e
            rate = v * sharpness * u * (sharpness * u)  # half the derivative of e in v
            through_growth = d_share * (2 * slope - share) * rate
            d_log += through_growth * v
            _add(d_f.local, block * BLOCK + i, through_growth * v)
            store(d_f.v, at, d_moved * u * share + through_growth)
            if len(f.z):
                store(d_f.z, at, d_ahead * -theta)
            store(s.first, row * BLOCK + i, d_share)
            store(s.second, row * BLOCK + i, moved + change * theta)
        d_w.share[row] += total(d_base)
        d_w.slope[row] += total(d_slope)
        d_w.sharpness[row] += total(d_log)
    d_w.momentum[2] += total(d_theta)
    add_inner_products(d_w.filters, second, d_pull)
    add_inner_products(d_w.scatter, first, Rows(s.hidden, 0, shape.dense))
    multiply(w.scatter, first, second, False)
    for group in range(len(w.bias)):
        d_bias = zero
        for i in range(0, BLOCK, LANES):
            at = group * BLOCK + i
            d_hidden = if_above(load(s.hidden, at), 0, load(s.second, at), 0)
            store(d_f.gathered[group], (block + shape.lag) * BLOCK + i, d_hidden)
            d_bias += d_hidden
        d_w.bias[group] += total(d_bias)


@inline
def _back_to_inputs(
    block: int, shape: Geometry, w: Weights, f: Fields, s: Scratch, d_w: Weights, d_f: Fields
) -> None:
    count, (a, b, _), zero = len(w.share), w.momentum, splat(f.x, 0)
    first, second = Rows(s.first, 0, shape.dense), Rows(s.second, 0, shape.dense)
    hidden, start = Rows(s.hidden, 0, shape.dense), (block + shape.lag) * BLOCK
    for group in range(len(w.bias)):
        gathered, d_hidden = f.gathered[group], d_f.gathered[group]
        for i in range(0, BLOCK, LANES):
            d_gathered = _around(d_hidden, start + i, shape.pitch, w.stencil[group], -1)
            local = load(f.local, block * BLOCK + i)
            store(s.hidden, group * BLOCK + i, if_above(local, 0, d_gathered, 0))
        for tap in range(9):
            shift, d_tap = (tap // 3 - 1) * shape.pitch + tap % 3 - 1, zero
            for i in range(start, start + BLOCK, LANES):
                d_tap += load(d_hidden, i) * load(gathered, i + shift)
            d_w.stencil[group, tap] += total(d_tap)
    multiply(w.gather, hidden, first, False)
    d_a = d_b = zero
    for row in range(count):
        d_log = zero
        for i in range(0, BLOCK, LANES):
            at, local = (block * count + row) * BLOCK + i, load(f.local, block * BLOCK + i)
            v, sharpness = load(f.v, at), local * w.sharpness[row]
            growth = _growth(v, sharpness)
            scaled = sharpness * inverse_sqrt(growth)
            through_growth = load(s.first, row * BLOCK + i) * 2 * (v * scaled * scaled)
            d_log += through_growth * v
            _add(d_f.local, block * BLOCK + i, through_growth * v)
            d_v = if_above(local, 0, load(d_f.v, at) + through_growth, 0)
            store(s.first, row * BLOCK + i, d_v)
            store(s.second, row * BLOCK + i, logarithm(growth) - 1)
            if len(f.z):
                d_q = d_v + load(d_f.z, at)
                d_a += d_q * load(f.z, at)
                store(d_f.z, at, d_q * a)
                if len(f.z_before):
                    d_b += d_q * load(f.z_before, at)
                    store(d_f.z_before, at, d_q * b)
        d_w.sharpness[row] += total(d_log)
    d_w.momentum[0] += total(d_a)
    d_w.momentum[1] += total(d_b)
    add_inner_products(d_w.gather, hidden, second)
    add_inner_products(d_w.filters, first, Rows(f.x, block * BLOCK, shape.taps))
    multiply(w.filters, first, Rows(d_f.x, block * BLOCK, shape.taps), True)


@kernel
def backward(
    shape: Geometry, w: Weights, t: Transposed, f: Fields, s: Scratch, d_w: Weights, d_f: Fields
) -> None:
    """From `d_f.pull` and `d_f.z_after`. The two sharpnesses get gradients in their logarithms."""
    for front in range(shape.blocks + shape.lag):
        if front < shape.blocks:
            _back_to_hidden(front, shape, w, t, f, s, d_w, d_f)
        if front >= shape.lag:
            _back_to_inputs(front - shape.lag, shape, w, f, s, d_w, d_f)
