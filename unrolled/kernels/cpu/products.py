"""Small matrix products on a block of positions, which run along the vectors' lanes.

A matrix of positions is `Rows`: row k starts at `at + offsets[k]` in a flat array. With the right
offsets the rows are the taps of a convolution, so that no patches need be copied.
"""

from typing import NamedTuple

from unrolled.kernels.cpu.runtime import Array, helper, inline
from unrolled.kernels.cpu.simd import (
    HAS_WIDE_REGISTERS,
    add_outer,
    load,
    store,
    totals,
    zero_tile,
)

LANES = 16
BLOCK = 128
TILE = 4
"""Every count of rows is a multiple of this."""
_TILE = (0,) * TILE
_SPAN = 4 * LANES if HAS_WIDE_REGISTERS else LANES  # as many sums as the registers hold


class Rows(NamedTuple):
    array: Array
    at: int
    offsets: Array


@inline
def _put(target: Rows, row: int, column: int, tile: tuple[Array, ...], add: bool) -> None:
    for j in range(TILE):
        at = target.at + target.offsets[row + j] + column
        store(target.array, at, tile[j] + load(target.array, at) if add else tile[j])


@helper
def multiply(weights: Array, source: Rows, target: Rows, add: bool) -> None:
    """target[m] = Σₖ weights[k, m]·source[k], or that added to it."""
    depth, rows = weights.shape
    for column in range(0, BLOCK, _SPAN):
        for row in range(0, rows, TILE):
            first = second = third = fourth = zero_tile(weights, _TILE)
            for k in range(depth):
                at, entry = source.at + source.offsets[k] + column, k * rows + row
                first = add_outer(first, weights, entry, load(source.array, at))
                if HAS_WIDE_REGISTERS:
                    second = add_outer(second, weights, entry, load(source.array, at + LANES))
                    third = add_outer(third, weights, entry, load(source.array, at + 2 * LANES))
                    fourth = add_outer(fourth, weights, entry, load(source.array, at + 3 * LANES))
            _put(target, row, column, first, add)
            if HAS_WIDE_REGISTERS:
                _put(target, row, column + LANES, second, add)
                _put(target, row, column + 2 * LANES, third, add)
                _put(target, row, column + 3 * LANES, fourth, add)


@inline
def _starts(rows: Rows, row: int) -> tuple[int, int, int, int]:
    at, offsets = rows.at, rows.offsets
    return at + offsets[row], at + offsets[row + 1], at + offsets[row + 2], at + offsets[row + 3]


@inline
def _vectors(array: Array, starts: tuple[int, ...], column: int) -> tuple[Array, ...]:
    a, b, c, d = starts
    return (
        load(array, a + column),
        load(array, b + column),
        load(array, c + column),
        load(array, d + column),
    )


@inline
def _add_scaled(tile: tuple[Array, ...], v: tuple[Array, ...], scale: Array) -> tuple[Array, ...]:
    return (
        tile[0] + v[0] * scale,
        tile[1] + v[1] * scale,
        tile[2] + v[2] * scale,
        tile[3] + v[3] * scale,
    )


@helper
def add_inner_products(sums: Array, left: Rows, right: Rows) -> None:
    """sums[m // 4, k // 4, 4·(m % 4) + k % 4] += <left[m], right[k]>."""
    for m in range(sums.shape[0]):
        left_starts = _starts(left, m * TILE)
        for k in range(sums.shape[1]):
            right_starts = _starts(right, k * TILE)
            first = second = third = fourth = zero_tile(sums, _TILE)
            for column in range(0, BLOCK, LANES):
                a = _vectors(left.array, left_starts, column)
                b = _vectors(right.array, right_starts, column)
                first, second = _add_scaled(first, b, a[0]), _add_scaled(second, b, a[1])
                third, fourth = _add_scaled(third, b, a[2]), _add_scaled(fourth, b, a[3])
            at = (m * sums.shape[1] + k) * LANES
            store(sums, at, load(sums, at) + totals(first + second + third + fourth))
