"""Small matrix products on a block of positions, which run along the vectors' lanes.

A matrix of positions is `Rows`: row k starts at `at + offsets[k]` in a flat array. With the right
offsets the rows are the taps of a convolution, so that no patches need be copied.
"""

from typing import NamedTuple

import numpy as np

from unrolled._native.registers import LINE
from unrolled._native.runtime import Array, helper, inline
from unrolled._native.simd import LANES, add_product, load, prefetch, store, totals, zero_tile

TILE = 4
"""Every count of rows is a multiple of this."""
_VECTORS = 4 if LANES == 16 else 3  # a tile of sums, these and one weight fit in the registers
_SPAN, _SUMS = (0,) * _VECTORS, (0,) * (TILE * _VECTORS)
BLOCK = 2 * _VECTORS * LANES
INNER_ROWS = LANES // TILE
_TILE = (0,) * TILE


class Rows(NamedTuple):
    array: Array
    at: int
    offsets: Array


def packed(matrices: Array) -> Array:
    """(scale, m, k) in the order in which `multiply` reads them."""
    count, _, depth = matrices.shape
    return np.ascontiguousarray(matrices.reshape(count, -1, TILE, depth).swapaxes(2, 3))


@inline
def multiply(weights: Array, source: Rows, target: Rows, add: bool) -> None:
    """target = weights·source, or that added to it."""
    multiply_fetching(weights, source, target, add, source.array, 0, 0)


@helper
def multiply_fetching(
    weights: Array, source: Rows, target: Rows, add: bool, later: Array, first: int, size: int
) -> None:
    """The same, while it fetches `size` values of `later`, as the memory is idle here."""
    tiles, depth, _ = weights.shape
    last = first + size if len(later) else first
    each = -(-size // (2 * tiles * LINE)) * LINE
    for column in range(0, BLOCK, _VECTORS * LANES):
        for tile in range(tiles):
            for line in range(first, min(first + each, last), LINE):
                prefetch(later, line)
            first, sums = first + each, zero_tile(weights, _SUMS)
            for k in range(depth):
                at = source.at + source.offsets[k] + column
                sums = add_product(
                    sums, weights, (tile * depth + k) * TILE, source.array, at, _SPAN
                )
            for j in range(TILE):
                at = target.at + target.offsets[np.uintp(tile * TILE + j)] + column
                for i in range(_VECTORS):
                    value, place = sums[j * _VECTORS + i], at + i * LANES
                    store(target.array, place, value + load(target.array, place) if add else value)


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
    """sums[m // r, k // 4, 4·(m % r) + k % 4] += <left[m], right[k]>, where r is `INNER_ROWS`."""
    for m in range(sums.shape[0]):
        own = left.offsets[m * INNER_ROWS :]
        for k in range(sums.shape[1]):
            starts = _starts(right, k * TILE)
            first = second = third = fourth = zero_tile(sums, _TILE)
            for column in range(0, BLOCK, LANES):
                b, at = _vectors(right.array, starts, column), left.at + column
                first = _add_scaled(first, b, load(left.array, at + own[0]))
                second = _add_scaled(second, b, load(left.array, at + own[1]))
                if INNER_ROWS > 2:
                    third = _add_scaled(third, b, load(left.array, at + own[2]))
                    fourth = _add_scaled(fourth, b, load(left.array, at + own[3]))
            at = (m * sums.shape[1] + k) * LANES
            store(sums, at, load(sums, at) + totals(first + second + third + fourth))
