"""The pointwise parts of a gate, forward and backward. A program takes BLOCK responses.

Responses are (N, F, pixels). Gradients of shared factors come out for each response, to be summed.
"""

import triton
import triton.language as tl
from triton.language import tensor

BLOCK = tl.constexpr(512)
_SIZES = ["count", "filters", "pixels"]


@triton.jit
def _place(count: tensor) -> tuple[tensor, ...]:
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return at, at < count


@triton.jit
def _gain(
    sharpness: tensor, local: tensor, at: tensor, inside: tensor, filters: tensor, pixels: tensor
) -> tensor:
    plane = at // pixels
    own = tl.load(local + plane // filters * pixels + at % pixels, inside, 0)
    return own * tl.load(sharpness + plane, inside, 0)


@triton.jit(do_not_specialize=_SIZES)
def energy(
    v: tensor,
    sharpness: tensor,
    local: tensor,
    e: tensor,
    count: tensor,
    filters: tensor,
    pixels: tensor,
) -> None:
    at, inside = _place(count)
    u = tl.load(v + at, inside, 0) * _gain(sharpness, local, at, inside, filters, pixels)
    tl.store(e + at, tl.log(1 + u * u) - 1, inside)


@triton.jit(do_not_specialize=_SIZES)
def energy_backward(
    v: tensor,
    sharpness: tensor,
    local: tensor,
    d_e: tensor,
    d_v: tensor,
    d_gain: tensor,
    count: tensor,
    filters: tensor,
    pixels: tensor,
) -> None:
    at, inside = _place(count)
    response = tl.load(v + at, inside, 0)
    gain = _gain(sharpness, local, at, inside, filters, pixels)
    u = response * gain
    d_u = tl.load(d_e + at, inside, 0) * 2 * u / (1 + u * u)
    tl.store(d_v + at, d_u * gain, inside)
    tl.store(d_gain + at, d_u * response, inside)


@triton.jit(do_not_specialize=_SIZES)
def removed(
    v: tensor,
    e: tensor,
    share: tensor,
    slope: tensor,
    out: tensor,
    count: tensor,
    filters: tensor,
    pixels: tensor,
) -> None:
    at, inside = _place(count)
    own, rise = tl.load(e + at, inside, 0), tl.load(slope + at // pixels % filters)
    factor = tl.exp(-(own + 1) / 2) * (tl.load(share + at, inside, 0) + rise * own)
    tl.store(out + at, tl.load(v + at, inside, 0) * factor, inside)


@triton.jit(do_not_specialize=_SIZES)
def removed_backward(
    v: tensor,
    e: tensor,
    share: tensor,
    slope: tensor,
    d_out: tensor,
    d_v: tensor,
    d_e: tensor,
    d_share: tensor,
    count: tensor,
    filters: tensor,
    pixels: tensor,
) -> None:
    at, inside = _place(count)
    own, rise = tl.load(e + at, inside, 0), tl.load(slope + at // pixels % filters)
    whole = tl.load(share + at, inside, 0) + rise * own
    damped = tl.load(d_out + at, inside, 0) * tl.exp(-(own + 1) / 2)
    through = damped * tl.load(v + at, inside, 0)
    tl.store(d_v + at, damped * whole, inside)
    tl.store(d_e + at, through * (rise - whole / 2), inside)
    tl.store(d_share + at, through, inside)
