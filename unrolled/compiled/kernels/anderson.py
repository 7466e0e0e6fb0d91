"""Anderson's acceleration, with the weights that `accelerations.Anderson` finds."""

from typing import Any, NamedTuple

from unrolled._native.lanes import (
    in_every_row,
    load_row,
    load_rows,
    rows_at_once,
    store_rows,
    sum_of_rows,
    zero_row,
    zero_rows,
)
from unrolled._native.runtime import Array, inline
from unrolled._native.simd import if_above, sqrt


class History(NamedTuple):
    """The differences of consecutive results and residuals, in rings, with the last of each."""

    memory: int
    length: int
    """Of a result, padded."""
    width: int
    """Of a residual, padded."""
    results: Array
    residuals: Array
    gram: Array
    system: Array
    known: Array
    """How many earlier results each sample has."""


def history_size(memory: int, length: int, width: int) -> int:
    return (memory + 1) * (length + width + 2 * memory + 4) + 16


@inline
def history_in(work: Array, memory: int, length: int, width: int, lanes: Any) -> History:
    residuals = work[(memory + 1) * length * len(lanes) :]
    gram = residuals[(memory + 1) * width * len(lanes) :]
    system = gram[memory * memory * len(lanes) :]
    known = system[memory * (memory + 3) * len(lanes) :]
    return History(memory, length, width, work, residuals, gram, system, known)


@inline
def accelerate(
    h: History, result: Array, residual: Array, tick: int, ridge: Any, lanes: Any
) -> None:
    """Replaces `result` by the combination of least residual. `tick` counts the calls."""
    M, step = h.memory, rows_at_once(result, lanes)
    newest, used, known = tick % M, min(tick, M), load_row(h.known, 0, lanes)
    _remember(h.results, result, newest * h.length, M * h.length, h.length, lanes)
    _remember(h.residuals, residual, newest * h.width, M * h.width, h.width, lanes)
    overlaps, weights = M * M, M * M + M  # their rows in `system`; the scales follow
    for age in range(used):
        slot, product, overlap = (
            (tick - age) % M,
            zero_rows(result, lanes),
            zero_rows(result, lanes),
        )
        for i in range(0, h.width, step):
            old = load_rows(h.residuals, slot * h.width + i, lanes)
            product += old * load_rows(h.residuals, newest * h.width + i, lanes)
            overlap += old * load_rows(residual, i, lanes)
        store_rows(h.gram, slot * M + newest, sum_of_rows(product, lanes), lanes)
        store_rows(h.gram, newest * M + slot, sum_of_rows(product, lanes), lanes)
        store_rows(h.system, overlaps + age, sum_of_rows(overlap, lanes), lanes)
    _pose(h, tick, used, known, ridge, lanes)
    _solve(h.system, M, used, lanes)
    weight = zero_row(result, lanes)
    for age in range(used - 1, -1, -1):
        weight += load_row(h.system, weights + age, lanes) * load_row(
            h.system, weights + M + age, lanes
        )
        factor, at = in_every_row(weight, lanes), (tick - age) % M * h.length
        for i in range(0, h.length, step):
            moved = load_rows(result, i, lanes) - factor * load_rows(h.results, at + i, lanes)
            store_rows(result, i, moved, lanes)
    store_rows(h.known, 0, known + 1.0, lanes)


@inline
def _remember(ring: Array, new: Array, slot: int, last: int, length: int, lanes: Any) -> None:
    for i in range(0, length, rows_at_once(new, lanes)):
        value = load_rows(new, i, lanes)
        store_rows(ring, slot + i, value - load_rows(ring, last + i, lanes), lanes)
        store_rows(ring, last + i, value, lanes)


@inline
def _pose(h: History, tick: int, used: int, known: Any, ridge: Any, lanes: Any) -> None:
    """The normal equations in the differences from the newest residual, with a unit diagonal."""
    M, system, overlap = h.memory, h.system, zero_row(h.system, lanes)
    for a in range(used):
        running = zero_row(system, lanes)
        for b in range(used):
            running += load_row(h.gram, (tick - a) % M * M + (tick - b) % M, lanes)
            above = load_row(system, (a - 1) * M + b, lanes) if a else zero_row(system, lanes)
            store_rows(system, a * M + b, running + above, lanes)
        square = load_row(system, a * M + a, lanes)
        scale = if_above(known, a, if_above(square, 0.0, 1.0 / sqrt(square), 0.0), 0.0)
        overlap += load_row(system, M * M + a, lanes)
        store_rows(system, M * M + M + a, if_above(scale, 0.0, overlap * scale, 0.0), lanes)
        store_rows(system, M * M + 2 * M + a, scale, lanes)
    for a in range(used):
        for b in range(used):
            scale = load_row(system, M * (M + 2) + a, lanes) * load_row(
                system, M * (M + 2) + b, lanes
            )
            entry = if_above(scale, 0.0, load_row(system, a * M + b, lanes) * scale, 0.0)
            store_rows(system, a * M + b, entry + ridge * (a == b), lanes)


@inline
def _solve(system: Array, M: int, used: int, lanes: Any) -> None:
    rhs = M * M + M
    for a in range(used):
        inverse = 1.0 / load_row(system, a * M + a, lanes)
        for b in range(a + 1, used):
            ratio = load_row(system, a * M + b, lanes) * inverse
            for c in range(b, used):
                _subtract(system, b * M + c, ratio, a * M + c, lanes)
            _subtract(system, rhs + b, ratio, rhs + a, lanes)
    for a in range(used - 1, -1, -1):
        for b in range(a + 1, used):
            _subtract(system, rhs + a, load_row(system, a * M + b, lanes), rhs + b, lanes)
        solved = load_row(system, rhs + a, lanes) / load_row(system, a * M + a, lanes)
        store_rows(system, rhs + a, solved, lanes)


@inline
def _subtract(system: Array, target: int, factor: Any, source: int, lanes: Any) -> None:
    value = load_row(system, target, lanes) - factor * load_row(system, source, lanes)
    store_rows(system, target, value, lanes)
