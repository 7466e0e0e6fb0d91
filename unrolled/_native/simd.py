"""Explicit vectors for Numba, each as wide as a register.

Its automatic vectoriser gives up on loops with this many arrays, and cannot keep a tile of
sums in registers. Arrays are flat and indices are unchecked. A tile is a tuple of vectors.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from unrolled._native.registers import BYTES

LANES = BYTES // 4
"""Of float32. A tile of this many vectors fills half of the registers."""
_INDEX = ir.IntType(32)
# log(1 + t)/t between 1/√2 − 1 and √2 − 1, lowest power first.
_LOG_SERIES = (
    np.polynomial.Chebyshev.interpolate(lambda t: np.log1p(t) / t, 6, [0.5**0.5 - 1, 2**0.5 - 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, registers: int = 1, lanes: int | None = None) -> None:
        self.dtype, self.lanes = dtype, lanes or registers * 8 * BYTES // dtype.bitwidth
        super().__init__(f"Vector({dtype}, {self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


class _Emitter:
    """Builds the instructions of one intrinsic. Scalar operands are broadcast."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any, vector: Vector):
        self.context, self.builder, self.vector = context, builder, vector
        self.types, self.values, self.result = signature.args, values, signature.return_type
        self.llvm = context.get_value_type(vector)

    def operand(self, position: int) -> Any:
        value, kind = self.values[position], self.types[position]
        if isinstance(kind, Vector):
            return value
        return self.broadcast(self.context.cast(self.builder, value, kind, self.vector.dtype))

    def broadcast(self, scalar: Any) -> Any:
        first = self.builder.insert_element(self.llvm(ir.Undefined), scalar, _INDEX(0))
        return self.shuffle(first, first, [0] * self.vector.lanes)

    def shuffle(self, a: Any, b: Any, lanes: Any) -> Any:
        order = ir.VectorType(_INDEX, self.vector.lanes)(list(lanes))
        return self.builder.shuffle_vector(a, b, order)

    def address(self, array: int, offset: int = 0) -> Any:
        """Where element `index + offset` is; the index is the argument after the array."""
        data = self.context.make_array(self.types[array])(
            self.context, self.builder, self.values[array]
        ).data
        index = self.context.cast(
            self.builder, self.values[array + 1], self.types[array + 1], types.intp
        )
        return self.builder.gep(self.builder.gep(data, [index]), [index.type(offset)])

    def load(self, array: int, offset: int = 0) -> Any:
        pointer = self.builder.bitcast(self.address(array, offset), self.llvm.as_pointer())
        return self.builder.load(pointer, align=1)

    def store(self, value: Any, array: int, offset: int = 0) -> Any:
        pointer = self.builder.bitcast(self.address(array, offset), self.llvm.as_pointer())
        self.builder.store(value, pointer, align=1)
        return self.context.get_dummy_value()

    def call(self, name: str, *operands: Any, flags: tuple[str, ...] = ()) -> Any:
        kind = ir.FunctionType(self.llvm, [self.llvm] * len(operands))
        suffix = f"v{self.vector.lanes}f{self.vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"{name}.{suffix}")
        return self.builder.call(function, operands, fastmath=flags)

    def select(self, comparison: str, *operands: Any) -> Any:
        holds = self.builder.fcmp_ordered(comparison, operands[0], operands[1])
        return self.builder.select(holds, operands[2], operands[3])

    def total(self, value: Any) -> Any:
        lanes = half = self.vector.lanes
        while half := half // 2:
            value = self.builder.fadd(value, self.shuffle(value, value, range(half, half + lanes)))
        return self.builder.extract_element(value, _INDEX(0))

    def tile(self, position: int) -> list[Any]:
        return list(cgutils.unpack_tuple(self.builder, self.values[position]))

    def pack(self, vectors: list[Any]) -> Any:
        return self.context.make_tuple(self.builder, self.result, vectors)


def _define(emit: Callable[[_Emitter], Any], *arguments: Any, result: Any = None) -> Any:
    """An intrinsic's signature and code. It returns a vector unless `result` says otherwise."""
    first = next(kind for kind in arguments if hasattr(kind, "dtype"))
    vector = first.dtype if isinstance(first.dtype, Vector) else Vector(first.dtype)
    vector = next((kind for kind in (result, *arguments) if isinstance(kind, Vector)), vector)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(_Emitter(context, builder, signature, values, vector))

    return (vector if result is None else result)(*arguments), generate


def _arithmetic(python_operators: list[Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(e: _Emitter) -> Any:
            return getattr(e.builder, instruction)(e.operand(0), e.operand(1), flags=["contract"])

        return _define(emit, a, b)

    for python_operator in python_operators:

        @overload(python_operator, jit_options={"forceinline": True, "_nrt": False})
        def implement(a: Any, b: Any) -> Any:
            if isinstance(a, Vector) or isinstance(b, Vector):

                def implementation(a: Any, b: Any) -> Any:
                    return apply(a, b)

                return implementation
            return None


_arithmetic([operator.add, operator.iadd], "fadd")
_arithmetic([operator.sub, operator.isub], "fsub")
_arithmetic([operator.mul, operator.imul], "fmul")
_arithmetic([operator.truediv], "fdiv")


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    return _define(lambda e: e.load(0), array, index)


@intrinsic
def load_four(_: Any, array: Any, index: Any) -> Any:
    """Four vectors as one. Their long chains of operations then overlap, and share constants."""
    return _define(lambda e: e.load(0), array, index, result=Vector(array.dtype, 4))


@intrinsic
def zero_four(_: Any, like: Any) -> Any:
    return _define(lambda e: e.llvm(None), like, result=Vector(like.dtype, 4))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    return _define(lambda e: e.store(e.operand(2), 0), array, index, value, result=types.none)


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane of a vector with the dtype of the array `like`."""
    return _define(lambda e: e.operand(1), like, value)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _define(lambda e: e.select("<", *[e.operand(0), e.operand(1)] * 2), a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _define(lambda e: e.select(">", *[e.operand(0), e.operand(1)] * 2), a, b)


@intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _define(lambda e: e.select(">", *map(e.operand, range(4))), a, b, then, otherwise)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return _define(lambda e: e.call("llvm.fabs", e.operand(0)), a)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _define(lambda e: e.call("llvm.sqrt", e.operand(0)), a)


@intrinsic
def inverse_sqrt(_: Any, a: Any) -> Any:
    """To within two units in the last place, for a positive and finite argument."""

    def emit(e: _Emitter) -> Any:
        root = e.call("llvm.sqrt", e.operand(0), flags=("fast",))
        return e.builder.fdiv(e.llvm([1.0] * e.vector.lanes), root, flags=["fast"])

    return _define(emit, a)


@intrinsic
def logarithm(_: Any, a: Any) -> Any:
    """To within 1e-6, for a positive, normal and finite float32."""

    def emit(e: _Emitter) -> Any:
        builder, lanes = e.builder, e.vector.lanes
        words = ir.VectorType(_INDEX, lanes)
        bits, mantissa = builder.bitcast(e.operand(0), words), words([23] * lanes)
        lowest = int(np.float32(0.5**0.5).view(np.int32))
        exponent = builder.ashr(builder.sub(bits, words([lowest] * lanes)), mantissa)
        reduced = builder.bitcast(builder.sub(bits, builder.shl(exponent, mantissa)), e.llvm)
        t, series = builder.fsub(reduced, e.llvm([1.0] * lanes)), e.llvm([_LOG_SERIES[-1]] * lanes)
        for coefficient in reversed(_LOG_SERIES[:-1]):
            series = e.call("llvm.fmuladd", series, t, e.llvm([coefficient] * lanes))
        octaves = builder.fmul(builder.sitofp(exponent, e.llvm), e.llvm([math.log(2)] * lanes))
        return e.call("llvm.fmuladd", series, t, octaves)

    return _define(emit, a)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's items fill a vector."""
    return _define(lambda e: ir.IntType(64)(e.vector.lanes), array, result=types.int64)


@intrinsic
def tiny(_: Any, like: Any) -> Any:
    """The least normal number, in every lane."""
    value = float(np.finfo(like.dtype.name).tiny)
    return _define(lambda e: e.llvm([value] * e.vector.lanes), like)


@intrinsic
def total(_: Any, a: Any) -> Any:
    return _define(lambda e: e.total(e.operand(0)), a, result=a.dtype)


@intrinsic
def largest(_: Any, a: Any) -> Any:
    def emit(e: _Emitter) -> Any:
        value, half = e.operand(0), e.vector.lanes
        while half := half // 2:
            other = e.shuffle(value, value, range(half, half + e.vector.lanes))
            value = e.select(">", value, other, value, other)
        return e.builder.extract_element(value, _INDEX(0))

    return _define(emit, a, result=a.dtype)


@intrinsic
def lanes_above(_: Any, a: Any, b: Any) -> Any:
    """A bit for each lane in which a > b. Use `lowest_bit` to go through them."""

    def emit(e: _Emitter) -> Any:
        holds = e.builder.fcmp_ordered(">", e.operand(0), e.operand(1))
        return e.builder.zext(e.builder.bitcast(holds, ir.IntType(e.vector.lanes)), ir.IntType(64))

    return _define(emit, a, b, result=types.int64)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(bits), generate


@intrinsic
def zero_tile(_: Any, like: Any, length: Any) -> Any:
    """As many zero vectors as the tuple `length` has items."""
    tile = types.UniTuple(Vector(like.dtype), len(length))
    return _define(lambda e: e.pack([e.llvm(None)] * len(tile)), like, length, result=tile)


@intrinsic
def add_outer(_: Any, tile: Any, array: Any, index: Any, vector: Any) -> Any:
    """tile[j] + array[index + j]·vector, for every j."""

    def emit(e: _Emitter) -> Any:
        scalars = [e.broadcast(e.builder.load(e.address(1, j))) for j in range(len(tile))]
        pairs = zip(scalars, e.tile(0), strict=True)
        return e.pack(
            [e.call("llvm.fmuladd", scalar, e.operand(3), sum_) for scalar, sum_ in pairs]
        )

    return _define(emit, tile, array, index, vector, result=tile)


@intrinsic
def add_product(_: Any, tile: Any, array: Any, index: Any, row: Any, at: Any, count: Any) -> Any:
    """tile[j, i] + array[index + j]·(vector i of row[at:]), for as many i as `count` has items."""

    def emit(e: _Emitter) -> Any:
        sums, vectors = e.tile(0), [e.load(3, i * e.vector.lanes) for i in range(len(count))]
        for j in range(len(tile) // len(count)):
            scalar = e.broadcast(e.builder.load(e.address(1, j)))
            for i, vector in enumerate(vectors, j * len(count)):
                sums[i] = e.call("llvm.fmuladd", scalar, vector, sums[i])
        return e.pack(sums)

    return _define(emit, tile, array, index, row, at, count, result=tile)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring this item into the second cache. The index may lie beyond the array."""

    def emit(e: _Emitter) -> Any:
        address = e.builder.bitcast(e.address(0), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INDEX] * 3])
        function = cgutils.get_or_insert_function(e.builder.module, kind, "llvm.prefetch.p0")
        e.builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])
        return e.context.get_dummy_value()

    return _define(emit, array, index, result=types.none)


@intrinsic
def add_convolved(_: Any, tile: Any, row: Any, at: Any, weights: Any, first: Any, taps: Any) -> Any:
    """tile[j] + Σₜ weights[t]·row[j + last − t], all in vectors, for as many t as `taps` has."""

    def emit(e: _Emitter) -> Any:
        sums, last, lanes = e.tile(0), len(taps) - 1, e.vector.lanes
        kernel = [e.load(3, t * lanes) for t in range(len(taps))]
        for position in range(len(sums) + last):
            value = e.load(1, position * lanes)
            for t, weight in enumerate(kernel):
                if 0 <= (j := position - last + t) < len(sums):
                    sums[j] = e.call("llvm.fmuladd", value, weight, sums[j])
        return e.pack(sums)

    return _define(emit, tile, row, at, weights, first, taps, result=tile)


@intrinsic
def store_tile(_: Any, array: Any, index: Any, tile: Any) -> Any:
    def emit(e: _Emitter) -> Any:
        return [e.store(value, 0, j * e.vector.lanes) for j, value in enumerate(e.tile(2))][-1]

    return _define(emit, array, index, tile, result=types.none)


@intrinsic
def add_to_memory(_: Any, array: Any, index: Any, tile: Any) -> Any:
    """Add the tile to consecutive vectors of `array`."""

    def emit(e: _Emitter) -> Any:
        for j, value in enumerate(e.tile(2)):
            offset = j * e.vector.lanes
            done = e.store(e.builder.fadd(e.load(0, offset), value), 0, offset)
        return done

    return _define(emit, array, index, tile, result=types.none)


@intrinsic
def totals(_: Any, tile: Any) -> Any:
    """A vector whose lane j is the sum of the lanes of tile[j]."""

    def emit(e: _Emitter) -> Any:
        level, lanes = e.tile(0)[: e.vector.lanes], e.vector.lanes
        while len(level) > 1:
            level = [
                e.builder.fadd(*(e.shuffle(a, b, range(odd, 2 * lanes, 2)) for odd in (0, 1)))
                for a, b in zip(level[::2], level[1::2], strict=True)
            ]
        return level[0]

    return _define(emit, tile)
