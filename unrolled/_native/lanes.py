"""Loops that are written once, for one sample or for several that ride side by side.

`lanes` is a tuple with an item for each sample, whose length is known when a kernel is compiled. An
array holds row i of every sample together, at i·len(lanes). For several samples a vector is one
row. For one sample it is a run of rows, except in the functions that say "row".
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unrolled._native.registers import BYTES
from unrolled._native.simd import Vector, _define, _Emitter

ONE = (0,)
SEVERAL = (0,) * (2 * BYTES // 8)  # two registers of float64 hide the wait for each product


def _row(array: Any, lanes: Any) -> Vector:
    return Vector(array.dtype, lanes=len(lanes))


def _rows(array: Any, lanes: Any) -> Vector:
    return Vector(array.dtype) if len(lanes) == 1 else _row(array, lanes)


def _at_row(e: _Emitter, lanes: Any) -> _Emitter:
    """The second argument is a row, which becomes an index."""
    row = e.context.cast(e.builder, e.values[1], e.types[1], types.intp)
    e.values = (e.values[0], e.builder.mul(row, row.type(len(lanes))), *e.values[2:])
    e.types = (e.types[0], types.intp, *e.types[2:])
    return e


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """array[index], with no test for a negative index. An integer is widened."""
    result = types.intp if isinstance(array.dtype, types.Integer) else array.dtype

    def emit(e: _Emitter) -> Any:
        return e.context.cast(e.builder, e.builder.load(e.address(0)), array.dtype, result)

    return _define(emit, array, index, result=result)


@intrinsic
def rows_at_once(_: Any, like: Any, lanes: Any) -> Any:
    count = _rows(like, lanes).lanes // len(lanes)
    return _define(lambda e: ir.IntType(64)(count), like, lanes, result=types.int64)


@intrinsic
def load_rows(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    kind = _rows(array, lanes)
    return _define(lambda e: _at_row(e, lanes).load(0), array, row, lanes, result=kind)


@intrinsic
def load_row(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    kind = _row(array, lanes)
    return _define(lambda e: _at_row(e, lanes).load(0), array, row, lanes, result=kind)


@intrinsic
def load_shared(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    """As `load_rows`, from an array that has one value in a row, for every sample."""

    def emit(e: _Emitter) -> Any:
        return e.load(0) if len(lanes) == 1 else e.broadcast(e.builder.load(e.address(0)))

    return _define(emit, array, row, lanes, result=_rows(array, lanes))


@intrinsic
def store_rows(_: Any, array: Any, row: Any, value: Any, lanes: Any) -> Any:
    """The `value` may be one row."""

    def emit(e: _Emitter) -> Any:
        return _at_row(e, lanes).store(e.operand(2), 0)

    return _define(emit, array, row, value, lanes, result=types.none)


@intrinsic
def zero_rows(_: Any, like: Any, lanes: Any) -> Any:
    return _define(lambda e: e.llvm(None), like, lanes, result=_rows(like, lanes))


@intrinsic
def zero_row(_: Any, like: Any, lanes: Any) -> Any:
    return _define(lambda e: e.llvm(None), like, lanes, result=_row(like, lanes))


@intrinsic
def in_every_row(_: Any, row: Any, lanes: Any) -> Any:
    def emit(e: _Emitter) -> Any:
        return e.shuffle(e.values[0], e.values[0], [i % len(lanes) for i in range(e.vector.lanes)])

    return _define(emit, row, lanes, result=_rows(row, lanes))


def _reduction(join: Any) -> Any:
    @intrinsic
    def reduce(_: Any, rows: Any, lanes: Any) -> Any:
        def emit(e: _Emitter) -> Any:
            value, count = e.values[0], rows.lanes
            while count > len(lanes):
                count //= 2
                order = ir.VectorType(ir.IntType(32), count)
                halves = (order(list(range(first, first + count))) for first in (0, count))
                value = join(e, *(e.builder.shuffle_vector(value, value, x) for x in halves))
            return value

        return _define(emit, rows, lanes, result=_row(rows, lanes))

    return reduce


sum_of_rows = _reduction(lambda e, a, b: e.builder.fadd(a, b))
largest_row = _reduction(lambda e, a, b: e.select(">", a, b, a, b))
