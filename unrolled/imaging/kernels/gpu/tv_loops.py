"""A linearised TV iteration in two launches, and its gap in one.

x is (N, C, pixels), and z is (N, axes, C, pixels). A program takes BLOCK pixels of one sample,
with all their channels. `geometry` holds each axis's stride and size.
"""

import triton
import triton.language as tl
from triton.language import tensor

BLOCK = tl.constexpr(256)


@triton.jit
def _place(samples: tensor, pixels: tensor) -> tuple[tensor, ...]:
    blocks = tl.cdiv(pixels, BLOCK)
    sample = tl.load(samples + tl.program_id(0) // blocks).to(tl.int64)
    pixel = (tl.program_id(0) % blocks).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return sample, pixel, pixel < pixels


@triton.jit
def _difference(
    x: tensor, pixel: tensor, inside: tensor, geometry: tensor, scales: tensor, axis: tl.constexpr
) -> tensor:
    stride, size = tl.load(geometry + 2 * axis), tl.load(geometry + 2 * axis + 1)
    inner = inside & (pixel // stride % size < size - 1)
    return (tl.load(x + stride, inner, 0) - tl.load(x, inner, 0)) * tl.load(scales + axis)


@triton.jit
def _adjoint(
    z: tensor,
    pixel: tensor,
    inside: tensor,
    apart: tensor,
    geometry: tensor,
    scales: tensor,
    AXES: tl.constexpr,
) -> tensor:
    pull = tl.zeros((BLOCK,), scales.dtype.element_ty)
    for axis in tl.static_range(AXES):
        stride = tl.load(geometry + 2 * axis)  # the last multiplier along each axis is zero
        before = tl.load(z + axis * apart - stride, inside & (pixel >= stride), 0)
        pull += (before - tl.load(z + axis * apart, inside, 0)) * tl.load(scales + axis)
    return pull


@triton.jit(do_not_specialize=["pixels", "channels", "row", "rows"])
def dual(
    x: tensor,
    z: tensor,
    ahead: tensor,
    weights: tensor,
    table: tensor,
    samples: tensor,
    geometry: tensor,
    scales: tensor,
    pixels: tensor,
    channels: tensor,
    row: tensor,
    rows: tensor,
    AXES: tl.constexpr,
    ISOTROPIC: tl.constexpr,
) -> None:
    pixels, channels = pixels.to(tl.int64), channels.to(tl.int64)
    sample, pixel, inside = _place(samples, pixels)
    penalty, weight = tl.load(table + 3 * (sample * rows + row)), tl.load(weights + sample)
    theta = tl.load(table + 3 * (sample * rows + row) + 2)
    x += sample * channels * pixels + pixel
    first = sample * AXES * channels * pixels + pixel
    size = tl.zeros((BLOCK,), scales.dtype.element_ty)
    if ISOTROPIC:
        for c in range(channels):
            for axis in tl.static_range(AXES):
                at = first + (axis * channels + c) * pixels
                step = _difference(x + c * pixels, pixel, inside, geometry, scales, axis)
                moved = tl.load(z + at, inside, 0) + penalty * step
                size += moved * moved
        size = tl.sqrt(size)
    for c in range(channels):
        for axis in tl.static_range(AXES):
            at = first + (axis * channels + c) * pixels
            old = tl.load(z + at, inside, 0)
            moved = old + penalty * _difference(
                x + c * pixels, pixel, inside, geometry, scales, axis
            )
            length = size if ISOTROPIC else tl.abs(moved)
            moved *= tl.where(length > weight, weight / tl.where(length > 0, length, 1), 1)
            tl.store(z + at, moved, inside)
            tl.store(ahead + at, moved + theta * (moved - old), inside)


@triton.jit(do_not_specialize=["pixels", "channels", "row", "rows"])
def primal(
    x: tensor,
    ahead: tensor,
    image: tensor,
    fidelity: tensor,
    table: tensor,
    samples: tensor,
    geometry: tensor,
    scales: tensor,
    pixels: tensor,
    channels: tensor,
    row: tensor,
    rows: tensor,
    AXES: tl.constexpr,
    WEIGHTED: tl.constexpr,
) -> None:
    pixels, channels = pixels.to(tl.int64), channels.to(tl.int64)
    sample, pixel, inside = _place(samples, pixels)
    tau, apart = tl.load(table + 3 * (sample * rows + row) + 1), channels * pixels
    for c in range(channels):
        own = ahead + sample * AXES * apart + c * pixels + pixel
        pull = _adjoint(own, pixel, inside, apart, geometry, scales, AXES)
        at = sample * apart + c * pixels + pixel
        old = tl.load(x + at, inside, 0)
        trust = tl.load(fidelity + at, inside, 0) if WEIGHTED else 1.0
        change = tau * (trust * (tl.load(image + at, inside, 0) - old) - pull) / (1 + tau * trust)
        tl.store(x + at, old + change, inside)


@triton.jit(do_not_specialize=["pixels", "channels"])
def measure(
    x: tensor,
    z: tensor,
    image: tensor,
    weights: tensor,
    sums: tensor,
    samples: tensor,
    geometry: tensor,
    scales: tensor,
    pixels: tensor,
    channels: tensor,
    AXES: tl.constexpr,
    ISOTROPIC: tl.constexpr,
) -> None:
    """Each block's share of the gap, of ½‖x − image‖², and of TV(x)."""
    pixels, channels = pixels.to(tl.int64), channels.to(tl.int64)
    sample, pixel, inside = _place(samples, pixels)
    apart, blocks = channels * pixels, tl.cdiv(pixels, BLOCK)
    size = tl.zeros((BLOCK,), scales.dtype.element_ty)
    slack, fit = size, size
    for c in range(channels):
        at = sample * apart + c * pixels + pixel
        own = z + sample * AXES * apart + c * pixels + pixel
        misfit = tl.load(x + at, inside, 0) - tl.load(image + at, inside, 0)
        error = misfit + _adjoint(own, pixel, inside, apart, geometry, scales, AXES)
        slack += error * error / 2
        fit += misfit * misfit / 2
        for axis in tl.static_range(AXES):
            step = _difference(x + at, pixel, inside, geometry, scales, axis)
            size += step * step if ISOTROPIC else tl.abs(step)
            slack -= tl.load(own + axis * apart, inside, 0) * step
    size = tl.sqrt(size) if ISOTROPIC else size
    sums += 3 * (sample * blocks + tl.program_id(0) % blocks)
    tl.store(sums, tl.sum(slack + tl.load(weights + sample) * size))
    tl.store(sums + 1, tl.sum(fit))
    tl.store(sums + 2, tl.sum(size))
