"""Linearised TV layers with no inertia or relaxation, several to one pass over memory.

A slab is a row of an image, or a plane of a volume. A unit is a band of slabs of one sample, with
ghost slabs above and below. Its state is laid out as [slab, row, channel, field, column]. Each line
of columns ends in `SPARE` zeros. `inner` is the inverse spacing in the columns that have a right
neighbour, else 0.
"""

from typing import Any

from unrolled._native.runtime import Array, inline, kernel
from unrolled._native.simd import (
    absolute,
    inverse_sqrt,
    lanes_of,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    sqrt,
    store,
    tiny,
    total,
)

X, ACROSS, DOWN, DATA, EXTRA = range(5)
"""The fields. The last is a volume's multiplier between rows, or else each pixel's fidelity."""
FRESH = -1
SPARE = 16  # they also keep lines from competing for one set of the cache

Form = tuple[tuple[int, ...], ...]
"""(channels, solid, weighted, isotropic), each as a tuple's length, which is compiled in."""
Band = tuple[int, int, int, int]
"""(slabs, first, last, top): first to last − 1 are its own, and slab 0 is the sample's `top`.

A plain tuple, as Numba takes microseconds to recognise a named one.
"""
Place = tuple[int, int, int]
"""A row's start, and the distances to the next slab and the next row, or 0 where there is none."""
Given = tuple[Place, Array, Any, Form, float, float]
"""A row's place, `inner`, the inverse spacing, the form, ρ and the weight."""


@inline
def _fields(form: Form) -> int:
    return EXTRA + len(form[1]) + len(form[2])


@inline
def _differences(
    state: Array, at: int, place: Place, mask: Any, scales: Any, form: Form
) -> tuple[Any, Any, Any]:
    x = load(state, at)
    across, down = (load(state, at + 1) - x) * mask, load(state, at + place[1]) - x
    if len(form[1]):
        return across, down * scales[0], (load(state, at + place[2]) - x) * scales[1]
    return across, down, splat(state, 0)


@inline
def _multipliers(state: Array, at: int, line: int, form: Form) -> tuple[Any, Any, Any]:
    between = load(state, at + EXTRA * line) if len(form[1]) else splat(state, 0)
    return load(state, at + ACROSS * line), load(state, at + DOWN * line), between


@inline
def _with_squares(size: Any, z: Any, form: Form) -> Any:
    size = size + z[1] * z[1] + z[0] * z[0]
    return size + z[2] * z[2] if len(form[1]) else size


@inline
def _moved(state: Array, start: int, i: int, given: Given) -> tuple[Any, Any, Any]:
    place, inner, scales, form, penalty, _ = given
    d = _differences(state, start + i, place, load(inner, i), scales, form)
    z = _multipliers(state, start + i, len(inner) + SPARE, form)
    return z[0] + penalty * d[0], z[1] + penalty * d[1], z[2] + penalty * d[2]


@inline
def _begun(state: Array, i: int, given: Given) -> tuple[tuple[Any, Any, Any], Any]:
    """The first channel's z + ρDx, and the factor that keeps all channels within the weight."""
    place, inner, _, form, _, weight = given
    first = _moved(state, place[0], i, given)
    size = _with_squares(tiny(state), first, form)
    for c in range(1, len(form[0])):
        start = place[0] + c * _fields(form) * (len(inner) + SPARE)
        size = _with_squares(size, _moved(state, start, i, given), form)
    return first, minimum(inverse_sqrt(size) * weight, 1)


@inline
def _fetch_next_row(state: Array, start: int, i: int, line: int, place: Place, form: Form) -> None:
    prefetch(state, start + 2 * place[2] + place[1] + i)
    for field in range(_fields(form)):
        prefetch(state, start + 2 * place[2] + field * line + i)


@inline
def _update_multipliers(
    state: Array, carry: Array, above: tuple[int, int], given: Given, theta: float
) -> None:
    """For z⁺ + θ(z⁺ − z), it leaves its part across, and Dᵀ of the rest, at the start of `carry`.

    `above` is where that keeps the parts of the last slab and the last row. The last multiplier
    along each axis is zero, which clears them for the next first one.
    """
    place, inner, scales, form, _, weight = given
    count, line, lanes = len(form[0]), len(inner) + SPARE, lanes_of(state)
    begun = _begun(state, 0, given)
    for i in range(0, len(inner), lanes):
        first, scale = begun
        begun = _begun(state, min(i + lanes, len(inner) - lanes), given)  # its root takes long
        for c in range(count):
            start, own = place[0] + c * _fields(form) * line, c * line + i
            at, z = start + i, _multipliers(state, start + i, line, form)
            across, down, between = _moved(state, start, i, given) if c else first
            if len(form[1]):  # a plane is beyond the cache, in lines too short to be foreseen
                _fetch_next_row(state, start, i, line, place, form)
            if len(form[3]):
                across, down, between = across * scale, down * scale, between * scale
            else:
                across = maximum(minimum(across, weight), -weight)
                down = maximum(minimum(down, weight), -weight)
                between = maximum(minimum(between, weight), -weight)
            ahead = down + theta * (down - z[1])
            pull = load(carry, above[0] + own) - ahead
            store(carry, above[0] + own, ahead)
            store(state, at + ACROSS * line, across)
            store(state, at + DOWN * line, down)
            if len(form[1]):
                ahead = between + theta * (between - z[2])
                pull = pull * scales[0] + (load(carry, above[1] + own) - ahead) * scales[1]
                store(carry, above[1] + own, ahead)
                store(state, at + EXTRA * line, between)
            store(carry, SPARE + own, across + theta * (across - z[0]))
            store(carry, SPARE + count * line + own, pull)


@inline
def _update_x(
    state: Array, start: int, carry: Array, width: int, scales: Any, form: Form, tau: float
) -> None:
    count, line, step = len(form[0]), width + SPARE, splat(state, tau / (1 + tau))
    for c in range(count):
        for i in range(0, width, lanes_of(state)):
            at, own = start + c * _fields(form) * line + i, SPARE + c * line + i
            sideways = load(carry, own - 1) - load(carry, own)
            pull = load(carry, own + count * line) + (
                sideways * scales[2] if len(form[1]) else sideways
            )
            x, data = load(state, at), load(state, at + DATA * line)
            if len(form[2]):
                fidelity = load(state, at + EXTRA * line)
                store(state, at, x + tau * (fidelity * (data - x) - pull) / (fidelity * tau + 1))
            else:
                store(state, at, x + step * (data - x - pull))


@inline
def _measure_row(
    state: Array,
    place: Place,
    back: tuple[int, int],
    inner: Array,
    scales: Any,
    form: Form,
    weight: float,
) -> tuple[float, float, float]:
    """The row's share of the duality gap, of ½‖x − data‖², and of TV(x), at a fidelity of 1.

    `back` has the distances to the slab and the row before, or 0 where there is none.
    """
    line, zero = len(inner) + SPARE, splat(state, 0)
    gap = fit = variation = zero
    for i in range(0, len(inner), lanes_of(state)):
        size = slack = zero
        for c in range(len(form[0])):
            at = place[0] + c * _fields(form) * line + i
            d = _differences(state, at, place, load(inner, i), scales, form)
            z = _multipliers(state, at, line, form)
            if len(form[3]):
                size = _with_squares(size, d, form)
            else:
                size += absolute(d[0]) + absolute(d[1]) + absolute(d[2])
            sideways = load(state, at + ACROSS * line - 1) - z[0]
            upwards = (load(state, at + DOWN * line - back[0]) if back[0] else zero) - z[1]
            pull = sideways + upwards
            if len(form[1]):
                before = load(state, at + EXTRA * line - back[1]) if back[1] else zero
                pull = sideways * scales[2] + upwards * scales[0] + (before - z[2]) * scales[1]
                slack -= z[2] * d[2]
            misfit = load(state, at) - load(state, at + DATA * line)
            slack += (misfit + pull) * (misfit + pull) * 0.5 - z[0] * d[0] - z[1] * d[1]
            fit += misfit * misfit
        size = sqrt(size) if len(form[3]) else size
        gap += slack + size * weight
        variation += size
    return total(gap), 0.5 * total(fit), total(variation)


@kernel
def advance(
    state: Array,
    band: Band,
    carry: Array,
    inner: Array,
    inverse_spacing: Array,
    form: Form,
    weight: float,
    coefficients: Array,
    measure: bool,
) -> tuple[float, float, float]:
    """Run coefficients[iteration] = (ρ, τ, θ), and then measure if asked.

    Iteration t works one slab behind iteration t − 1, so each slab is fetched once for them all.
    """
    slabs, first, last, _ = band
    lines = (len(inner) + SPARE) * len(form[0])
    depth = len(coefficients)
    stride = len(state) // slabs
    apart = lines * _fields(form)
    rows = stride // apart if len(form[1]) else 1
    shared, own = SPARE + 2 * lines, lines * (rows + len(form[1]))
    scales = inverse_spacing[0], inverse_spacing[1], inverse_spacing[2]
    for i in range(0, shared + depth * own, lanes_of(carry)):
        store(carry, i, 0)
    gap = fit = variation = 0.0
    for front in range(slabs + depth):
        for t in range(max(0, front - slabs + 1), min(depth + measure, front + 1)):
            slab, base = front - t, shared + t * own
            if not first - (depth - t) - 1 <= slab <= last + (depth - t):
                continue  # this ghost can no longer reach the band's own slabs
            for row in range(rows):
                place = (
                    slab * stride + row * apart,
                    stride * (slab + 1 < slabs),
                    apart * (row + 1 < rows),
                )
                if t < depth:
                    above, c = (base + row * lines, base + rows * lines), coefficients[t]
                    given = place, inner, scales, form, c[0], weight
                    _update_multipliers(state, carry, above, given, c[2])
                    _update_x(state, place[0], carry, len(inner), scales, form, c[1])
                elif first <= slab < last:
                    back = stride * (slab > 0), apart * (row > 0)
                    shares = _measure_row(state, place, back, inner, scales, form, weight)
                    gap, fit, variation = gap + shares[0], fit + shares[1], variation + shares[2]
    return gap, fit, variation


@inline
def _copy(source: Array, target: Array, width: int) -> None:
    whole = width - width % lanes_of(source)
    for i in range(0, whole, lanes_of(source)):
        store(target, i, load(source, i))
    for i in range(whole, width):
        target[i] = source[i]


@kernel
def put(state: Array, band: Band, field: int, image: Array, fields: int) -> None:
    """Fill a field from (C, slabs, rows, W). FRESH fills the data and x, and clears the rest."""
    channels, _, rows, width = image.shape
    at, line = 0, len(state) // (band[0] * rows * channels * fields)
    for slab in range(band[3], band[3] + band[0]):
        for row in range(rows):
            for c in range(channels):
                if field == FRESH:
                    for i in range(at, at + fields * line, lanes_of(state)):
                        store(state, i, 0)
                    _copy(image[c, slab, row], state[at + DATA * line :], width)
                _copy(image[c, slab, row], state[at + max(field, X) * line :], width)
                at += fields * line


@kernel
def get(state: Array, band: Band, field: int, image: Array, fields: int) -> None:
    """Copy one field of the band's own slabs into (C, slabs, rows, W)."""
    (channels, _, rows, width), (slabs, first, last, top) = image.shape, band
    line = len(state) // (slabs * rows * channels * fields)
    at = first * (len(state) // slabs) + field * line
    for slab in range(top + first, top + last):
        for row in range(rows):
            for c in range(channels):
                _copy(state[at:], image[c, slab, row], width)
                at += fields * line
