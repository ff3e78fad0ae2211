"""Explicit float32 vectors for numba kernels.

LLVM does not vectorise a filter whose length is known only at run time, and unrolling every
length takes minutes to compile. With these types the sums stay in registers for any length.
LLVM splits each vector into whatever registers the processor has.

Addresses count float32 values from a `pointer`. Nothing is bounds-checked, and a pointer does
not keep its array alive, so take pointers only to a kernel's arguments.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Four AVX2 registers: two such sums fill the eight slots of its multiply-add pipeline.
LANES = 32

# Callers see an intrinsic without its first argument, which a type checker cannot know.
intrinsic: Callable[..., Any] = extending.intrinsic

_FLOAT = ir.FloatType()
_INT = ir.IntType(32)
_POINTER = types.CPointer(types.float32)


class Vector(types.Type):
    """The numba type of `lanes` float32 values."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"float32x{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.lanes))


_WIDE = Vector(LANES)


def _primitive(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Return what `intrinsic` expects, for code that `emit(builder, *values)` generates."""
    return result(*arguments), lambda _context, builder, _signature, values: emit(builder, *values)


def _indices(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(_INT, len(values)), values)


def _address(builder: Any, base: Any, at: Any, lanes: int) -> Any:
    return builder.bitcast(builder.gep(base, [at]), ir.VectorType(_FLOAT, lanes).as_pointer())


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INT(0))
    return builder.shuffle_vector(single, single, _indices([0] * lanes))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _mask(builder: Any, count: Any) -> Any:
    limit = _broadcast(builder, builder.trunc(count, _INT), LANES)
    return builder.icmp_signed("<", _indices(range(LANES)), limit)


@intrinsic
def pointer(_typing: Any, array: Any) -> Any:
    """Return the address of an array's first value."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, _FLOAT.as_pointer())

    return _POINTER(array), generate


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """Return LANES copies of a number."""
    return _primitive(_WIDE, (types.float32,), lambda builder, x: _broadcast(builder, x, LANES))


@intrinsic
def load(_typing: Any, base: Any, at: Any, count: Any) -> Any:
    """Return LANES values, of which those past the first `count` are zero and not read."""

    def emit(builder: Any, base: Any, at: Any, count: Any) -> Any:
        address = _address(builder, base, at, LANES)
        kind = ir.VectorType(_FLOAT, LANES)
        result = cgutils.alloca_once(builder, kind)
        is_whole = builder.icmp_signed(">=", count, count.type(LANES))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=4), result)
            with part:
                operands = address, _INT(4), _mask(builder, count), kind(None)
                name = f"llvm.masked.load.v{LANES}f32.p0"
                builder.store(_call(builder, name, kind, *operands), result)
        return builder.load(result)

    return _primitive(_WIDE, (base, types.intp, types.intp), emit)


@intrinsic
def store(_typing: Any, base: Any, at: Any, count: Any, vector: Any) -> Any:
    """Write the first `count` values of a vector, at most LANES."""

    def emit(builder: Any, base: Any, at: Any, count: Any, vector: Any) -> None:
        address = _address(builder, base, at, LANES)
        is_whole = builder.icmp_signed(">=", count, count.type(LANES))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(vector, address, align=4)
            with part:
                # A masked store takes several times longer than this on AMD processors.
                spill = cgutils.alloca_once_value(builder, vector)
                some = builder.icmp_signed(">", count, count.type(0))
                length = builder.select(some, count, count.type(0))
                cgutils.raw_memcpy(builder, address, spill, length, 4)

    return _primitive(types.void, (base, types.intp, types.intp, vector), emit)


@intrinsic
def leading(_typing: Any, vector: Any, count: Any) -> Any:
    """Return a vector's first `count` values, followed by zeros."""

    def emit(builder: Any, vector: Any, count: Any) -> Any:
        return builder.select(_mask(builder, count), vector, vector.type(None))

    return _primitive(_WIDE, (vector, types.intp), emit)


@intrinsic
def prefetch(_typing: Any, base: Any, at: Any) -> Any:
    """Start bringing LANES values into the second-level cache; any address is safe."""

    def emit(builder: Any, base: Any, at: Any) -> None:
        for line in range(0, LANES, 16):
            address = builder.gep(base, [builder.add(at, at.type(line))])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))

    return _primitive(types.void, (base, types.intp), emit)


@intrinsic
def store_unzipped(_typing: Any, base: Any, evens_at: Any, odds_at: Any, vector: Any) -> Any:
    """Write a vector's even lanes to one place and its odd lanes to another."""

    def emit(builder: Any, base: Any, evens_at: Any, odds_at: Any, vector: Any) -> None:
        for parity, at in enumerate((evens_at, odds_at)):
            half = builder.shuffle_vector(vector, vector, _indices(range(parity, LANES, 2)))
            builder.store(half, _address(builder, base, at, LANES // 2), align=4)

    return _primitive(types.void, (base, types.intp, types.intp, vector), emit)


def _zipper(start: int) -> Any:
    """Return an intrinsic that interleaves half of each of two vectors, from lane `start`."""
    order = [start + lane // 2 + LANES * (lane % 2) for lane in range(LANES)]

    @intrinsic
    def zip_half(_typing: Any, evens: Any, odds: Any) -> Any:
        def emit(builder: Any, evens: Any, odds: Any) -> Any:
            return builder.shuffle_vector(evens, odds, _indices(order))

        return _primitive(_WIDE, (evens, odds), emit)

    return zip_half


# The two halves of a[0], b[0], a[1], b[1], ...
zip_first = _zipper(0)
zip_second = _zipper(LANES // 2)


def _function(name: str) -> Any:
    """Return a lane-wise intrinsic: an LLVM instruction, or "<" or ">" for minimum or maximum."""

    @intrinsic
    def apply(_typing: Any, first: Any, second: Any) -> Any:
        def emit(builder: Any, first: Any, second: Any) -> Any:
            if name in ("fadd", "fsub", "fmul", "fdiv"):
                return getattr(builder, name)(first, second, flags=("contract",))
            return builder.select(builder.fcmp_ordered(name, first, second), first, second)

        return _primitive(first, (first, second), emit)

    return apply


minimum = _function("<")
maximum = _function(">")


def _define(symbol: Any, instruction: str) -> None:
    """Make the Python operator `symbol` apply an LLVM instruction to two vectors of one length."""
    apply = _function(instruction)

    @overload(symbol, jit_options={"forceinline": True})
    def _choose(first: Any, second: Any) -> Any:
        def combine(first: Any, second: Any) -> Any:
            return apply(first, second)

        return combine if isinstance(first, Vector) and first == second else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def sqrt(_typing: Any, vector: Any) -> Any:
    """Return the square root of each lane."""

    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, f"llvm.sqrt.v{vector.lanes}f32", value.type, value)

    return _primitive(vector, (vector,), emit)


@intrinsic
def pack(_typing: Any, numbers: Any) -> Any:
    """Return a short vector that holds a tuple of float32 values."""

    def emit(builder: Any, values: Any) -> Any:
        vector = ir.VectorType(_FLOAT, len(numbers))(None)
        for index, value in enumerate(cgutils.unpack_tuple(builder, values)):
            vector = builder.insert_element(vector, value, _INT(index))
        return vector

    return _primitive(Vector(len(numbers)), (numbers,), emit)


@intrinsic
def eight(_typing: Any, value: Any) -> Any:
    """Return eight copies of a number."""
    return _primitive(Vector(8), (types.float32,), lambda builder, x: _broadcast(builder, x, 8))


@intrinsic
def lane(_typing: Any, vector: Any, index: Any) -> Any:
    """Return one value of a vector."""
    return _primitive(types.float32, (vector, types.int32), ir.IRBuilder.extract_element)


@intrinsic
def load_like(_typing: Any, base: Any, at: Any, like: Any) -> Any:
    """Return a whole vector as long as `like`."""

    def emit(builder: Any, base: Any, at: Any, _like: Any) -> Any:
        return builder.load(_address(builder, base, at, like.lanes), align=4)

    return _primitive(like, (base, types.intp, like), emit)


@intrinsic
def store_whole(_typing: Any, base: Any, at: Any, vector: Any) -> Any:
    """Write a whole vector of any length."""

    def emit(builder: Any, base: Any, at: Any, value: Any) -> None:
        builder.store(value, _address(builder, base, at, vector.lanes), align=4)

    return _primitive(types.void, (base, types.intp, vector), emit)
