"""The multiplier update of a linearised layer with a `Gate`, at one scale of one image.

    q = a·z + b·z_before        v = q + Kx        z⁺ = v − shrinkage(v)
    pull = Kᵀ(z⁺ + θ(z⁺ − q))

Positions are numbered row by row, `pitch` to a row, and taken a block at a time. The spare ones
have a `local` sharpness of 0, and hold zeros. Multipliers are [block, filter, position]. The
stencil needs the next row's `gathered`, so the second half of the work trails the first by `lag`
blocks. All is float32. An empty multiplier stands for zeros.
"""

from typing import Any, NamedTuple

from unrolled._native.runtime import Array, inline, kernel
from unrolled._native.simd import (
    LANES,
    if_above,
    inverse_sqrt,
    load,
    load_four,
    logarithm,
    maximum,
    splat,
    store,
    total,
)
from unrolled.imaging.kernels.cpu.products import (
    BLOCK,
    Rows,
    add_inner_products,
    multiply,
    multiply_fetching,
)

Vector = Any
_FOUR = 4 * LANES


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


class Packed(NamedTuple):
    """As `multiply` takes them."""

    filters: Array
    gather: Array
    scatter: Array
    filters_adjoint: Array
    gather_adjoint: Array
    scatter_adjoint: Array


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
    """(G, positions), with `lag` blocks of zeros at each end. This and `v` may be empty."""


class Scratch(NamedTuple):
    first: Array
    second: Array
    hidden: Array
    zeros: Array
    waiting: Array
    """e and q of the last `lag` + 1 blocks."""
    gathered: Array
    """(G, a ring of 2·`lag` + 1 blocks, and then its first two again)"""


@inline
def _carried(fields: Fields, at: int, a: float, b: float) -> Vector:
    q = load(fields.z, at) * a if len(fields.z) else splat(fields.z, 0)
    return q + load(fields.z_before, at) * b if len(fields.z_before) else q


@inline
def _growth(v: Vector, sharpness: Vector) -> Vector:
    ratio = v * sharpness
    return ratio * ratio + 1


@inline
def _around(array: Array, rows: tuple[int, int, int], i: int, stencil: Array, sign: int) -> Vector:
    """The stencil's correlation with three rows; its convolution if `sign` is −1."""
    result = load_four(array, rows[0] + i) * stencil[4 - 4 * sign]
    for tap in range(1, 9):
        result += load_four(array, rows[tap // 3] + i + tap % 3) * stencil[4 + sign * (tap - 4)]
    return result


@inline
def _rows_around(block: int, shape: Geometry, length: int) -> tuple[int, int, int]:
    """Where the stencil's rows start, in a `gathered` of this length."""
    at = (block + shape.lag) * BLOCK - 1
    return (at - shape.pitch) % length, at % length, (at + shape.pitch) % length


@inline
def _hidden(gathered: Array, rows: tuple[int, int, int], w: Weights, s: Scratch) -> None:
    for group in range(len(w.bias)):
        row, stencil, bias = gathered[group], w.stencil[group], w.bias[group]
        for i in range(0, BLOCK, _FOUR):
            store(s.hidden, group * BLOCK + i, maximum(_around(row, rows, i, stencil, 1) + bias, 0))


@inline
def _gather(
    block: int, own: bool, shape: Geometry, w: Weights, m: Packed, f: Fields, s: Scratch
) -> None:
    """The first half. It leaves gather·e in `s.hidden`, and v/√(1 + (v/t)²) in `f.z_after`."""
    count, (a, b, _) = len(w.share), w.momentum
    size = count * BLOCK
    start, slot = block * size, block % (shape.lag + 1) * 2 * size
    x, first = Rows(f.x, block * BLOCK, shape.taps), Rows(s.first, 0, shape.dense)
    multiply_fetching(m.filters, x, first, False, f.z, start, size)
    softened, place = (f.z_after, start) if own else (s.second, 0)
    z, z_before = (f.z[start:] if len(f.z) else s.zeros), s.zeros
    if len(f.z_before):
        z_before = f.z_before[start:]
    for row in range(count):
        sharpness = w.sharpness[row]
        for i in range(0, BLOCK, LANES):
            at, local = row * BLOCK + i, load(f.local, block * BLOCK + i)
            q = load(z, at) * a + load(z_before, at) * b
            v = if_above(local, 0, load(s.first, at) + q, 0)
            store(s.waiting, slot + size + at, q)
            store(s.first, at, v)
            store(s.waiting, slot + at, _growth(v, local * sharpness))
    for at in range(0, size, _FOUR):
        growth = load_four(s.waiting, slot + at)
        store(softened, place + at, load_four(s.first, at) * inverse_sqrt(growth))
        store(s.waiting, slot + at, logarithm(growth) - 1)
    for at in range(0, size if own and len(f.v) else 0, LANES):
        store(f.v, start + at, load(s.first, at))
    e, hidden = Rows(s.waiting, slot, shape.dense), Rows(s.hidden, 0, shape.dense)
    multiply_fetching(m.gather, e, hidden, False, f.z_before, start + size, size)


@inline
def _remember(block: int, own: bool, shape: Geometry, f: Fields, s: Scratch) -> None:
    """From `s.hidden` to the ring. Beyond the image, all is zero."""
    ring, zero = 2 * shape.lag + 1, splat(f.x, 0)
    slot = (block + shape.lag) % ring
    twin = slot + ring if slot < 2 else slot
    for group in range(len(s.gathered)):
        row = s.gathered[group]
        for i in range(0, BLOCK, LANES):
            value = zero
            if 0 <= block < shape.blocks:
                local = load(f.local, block * BLOCK + i)
                value = if_above(local, 0, load(s.hidden, group * BLOCK + i), 0)
            store(row, slot * BLOCK + i, value)
            store(row, twin * BLOCK + i, value)
        for i in range(0, BLOCK if own and len(f.v) else 0, LANES):
            store(f.gathered[group], (block + shape.lag) * BLOCK + i, load(row, slot * BLOCK + i))


@inline
def _shrink(block: int, shape: Geometry, w: Weights, m: Packed, f: Fields, s: Scratch) -> None:
    """The second half. It leaves z⁺ + θ(z⁺ − q) in `s.first`."""
    count, theta = len(w.share), w.momentum[2]
    size = count * BLOCK
    start, slot = block * size, block % (shape.lag + 1) * 2 * size
    _hidden(s.gathered, _rows_around(block, shape, (2 * shape.lag + 1) * BLOCK), w, s)
    hidden, first = Rows(s.hidden, 0, shape.dense), Rows(s.first, 0, shape.dense)
    multiply_fetching(m.scatter, hidden, first, False, s.waiting, slot, 2 * size)
    for row in range(count):
        slope, base = w.slope[row], w.share[row]
        for at in range(row * BLOCK, (row + 1) * BLOCK, LANES):
            share = load(s.first, at) + load(s.waiting, slot + at) * slope + base
            moved = load(f.z_after, start + at) * share
            store(f.z_after, start + at, moved)
            store(s.first, at, moved + (moved - load(s.waiting, slot + size + at)) * theta)


@kernel
def forward(
    span: tuple[int, int],
    shape: Geometry,
    w: Weights,
    m: Packed,
    f: Fields,
    s: Scratch,
    pull_taps: Array,
) -> None:
    """Update the blocks in `span`, and add to `f.pull`, whose planes start at the first."""
    size, first = len(w.share) * BLOCK, Rows(s.first, 0, shape.dense)
    for front in range(span[0] - shape.lag, span[1] + shape.lag):
        own, block = span[0] <= front < span[1], front - shape.lag
        if 0 <= front < shape.blocks:
            _gather(front, own, shape, w, m, f, s)
        _remember(front, own, shape, f, s)
        if block >= span[0]:
            _shrink(block, shape, w, m, f, s)
            pull = Rows(f.pull, (block - span[0]) * BLOCK, pull_taps)
            multiply_fetching(
                m.filters_adjoint, first, pull, True, f.z_after, (front + 1) * size, size
            )


@inline
def _add(array: Array, at: int, value: Vector) -> None:
    store(array, at, load(array, at) + value)


@inline
def _back_to_hidden(
    block: int,
    shape: Geometry,
    w: Weights,
    m: Packed,
    f: Fields,
    s: Scratch,
    d_w: Weights,
    d_f: Fields,
) -> None:
    """Leaves the gradient in the stencil's result in `d_f.gathered`, and parts of d_v and d_q."""
    count, (a, b, theta), zero = len(w.share), w.momentum, splat(f.x, 0)
    first, second = Rows(s.first, 0, shape.dense), Rows(s.second, 0, shape.dense)
    d_pull = Rows(d_f.pull, block * BLOCK, shape.taps)
    _hidden(f.gathered, _rows_around(block, shape, f.gathered.shape[1]), w, s)
    multiply(m.scatter, Rows(s.hidden, 0, shape.dense), first, False)
    multiply(m.filters, d_pull, second, False)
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
    multiply(m.scatter_adjoint, first, second, False)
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
    block: int,
    shape: Geometry,
    w: Weights,
    m: Packed,
    f: Fields,
    s: Scratch,
    d_w: Weights,
    d_f: Fields,
) -> None:
    count, (a, b, _), zero = len(w.share), w.momentum, splat(f.x, 0)
    first, second = Rows(s.first, 0, shape.dense), Rows(s.second, 0, shape.dense)
    hidden, start = Rows(s.hidden, 0, shape.dense), (block + shape.lag) * BLOCK
    rows = _rows_around(block, shape, f.gathered.shape[1])
    for group in range(len(w.bias)):
        gathered, d_hidden = f.gathered[group], d_f.gathered[group]
        for i in range(0, BLOCK, _FOUR):
            d_gathered = _around(d_hidden, rows, i, w.stencil[group], -1)
            local = load_four(f.local, block * BLOCK + i)
            store(s.hidden, group * BLOCK + i, if_above(local, 0, d_gathered, 0))
        for tap in range(9):
            shift, d_tap = (tap // 3 - 1) * shape.pitch + tap % 3 - 1, zero
            for i in range(start, start + BLOCK, LANES):
                d_tap += load(d_hidden, i) * load(gathered, i + shift)
            d_w.stencil[group, tap] += total(d_tap)
    multiply(m.gather_adjoint, hidden, first, False)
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
    multiply(m.filters_adjoint, first, Rows(d_f.x, block * BLOCK, shape.taps), True)


@kernel
def backward(
    shape: Geometry, w: Weights, m: Packed, f: Fields, s: Scratch, d_w: Weights, d_f: Fields
) -> None:
    """From `d_f.pull` and `d_f.z_after`. The two sharpnesses get gradients in their logarithms."""
    for front in range(shape.blocks + shape.lag):
        if front < shape.blocks:
            _back_to_hidden(front, shape, w, m, f, s, d_w, d_f)
        if front >= shape.lag:
            _back_to_inputs(front - shape.lag, shape, w, m, f, s, d_w, d_f)
