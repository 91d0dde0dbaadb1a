"""Sixteen float32 numbers that a kernel treats as one, in the processor's vector registers.

Numba vectorises only a nest's innermost loop. With lanes, a loop over cones can lie inside the one over
nodes, and their coefficients never leave the registers. They take +, -, *, /, `min` and `max`, among
themselves and with a float32, so the shared formulas take them as they are.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_ORDER = ir.VectorType(ir.IntType(32), WIDTH)
_INDEX = ir.IntType(64)
_Typed = tuple[Any, Callable[..., Any]]  # an intrinsic's signature, and what writes its code


class _Lanes(types.Type):
    pass


_LANES = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@register_jitable
def rounded_up(count: int) -> int:
    """To whole lanes."""
    return -(-count // WIDTH) * WIDTH


def empty(*shape: int) -> np.ndarray:
    """An array that starts where a cache line does, so that no load of its lanes straddles two."""
    room = np.empty(math.prod(shape) + WIDTH, np.float32)
    first = -(room.ctypes.data // room.itemsize) % WIDTH
    return room[first : first - WIDTH].reshape(shape)


def _contiguous(values: Any) -> Any:
    """An array of another layout then fails to compile, instead of being misread."""
    return values.copy(layout="C")


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = _data(context, builder, signature, arguments)
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, values: Any, first: Any) -> _Typed:
    """From a contiguous array of any shape, taken as flat. Nothing checks the bounds."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LANES(types.Array(types.float32, values.ndim, "C"), types.intp), write


@intrinsic
def store(_: Any, values: Any, first: Any, lanes: Any) -> _Typed:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(types.Array(types.float32, values.ndim, "C"), types.intp, _LANES), write


@intrinsic
def load_first(_: Any, values: Any, first: Any, count: Any) -> _Typed:
    """Only the first `count` lanes, of numbers or of flags as 0 and 1. The others are 0."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.gep(_data(context, builder, signature, arguments), [arguments[1]])
        kind = ir.VectorType(context.get_data_type(values.dtype), WIDTH)
        found = cgutils.alloca_once_value(builder, kind(None))
        with builder.if_else(builder.icmp_signed(">=", arguments[2], _INDEX(WIDTH)), True) as (every, part):
            with every:
                builder.store(builder.load(builder.bitcast(data, kind.as_pointer()), align=1), found)
            with part, cgutils.for_range(builder, arguments[2]) as loop:
                value = builder.load(builder.gep(data, [loop.index]))
                builder.store(builder.insert_element(builder.load(found), value, loop.index), found)
        return (
            builder.uitofp(builder.load(found), _VECTOR)
            if values.dtype == types.boolean
            else builder.load(found)
        )

    return _LANES(_contiguous(values), types.intp, types.intp), write


@intrinsic
def store_first(_: Any, values: Any, first: Any, lanes: Any, count: Any) -> _Typed:
    """Only the first `count` lanes. An array of flags gets whether each is above zero."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = builder.gep(_data(context, builder, signature, arguments), [arguments[1]])
        stored = arguments[2]
        if values.dtype == types.boolean:
            stored = builder.fcmp_ordered(">", stored, _VECTOR(None))
            stored = builder.zext(stored, ir.VectorType(ir.IntType(8), WIDTH))
        with builder.if_else(builder.icmp_signed(">=", arguments[3], _INDEX(WIDTH)), True) as (every, part):
            with every:
                builder.store(stored, builder.bitcast(data, stored.type.as_pointer()), align=1)
            with part, cgutils.for_range(builder, arguments[3]) as loop:
                builder.store(builder.extract_element(stored, loop.index), builder.gep(data, [loop.index]))

    return types.void(_contiguous(values), types.intp, _LANES, types.intp), write


@intrinsic
def places_in(_: Any, values: Any, indices: Any) -> _Typed:
    """For gathers: where lanes of whole indices along the last axes lie in a contiguous array."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = cgutils.unpack_tuple(
            builder, context.make_array(values)(context, builder, arguments[0]).shape
        )
        places = _ORDER(None)
        for count, index in zip(
            shape[-len(indices) :], cgutils.unpack_tuple(builder, arguments[1]), strict=True
        ):
            places = builder.mul(places, _spread(builder, builder.trunc(count, _ORDER.element)))
            places = builder.add(places, builder.fptosi(index, _ORDER))
        return builder.bitcast(places, _VECTOR)

    return _LANES(values, indices), write


def _gathered(builder: Any, data: Any, places: Any, kind: Any) -> Any:
    """Plain loads: some processors' gather instructions are slower."""
    places, found = builder.bitcast(places, _ORDER), ir.VectorType(kind, WIDTH)(None)
    for lane in map(_INDEX, range(WIDTH)):
        address = builder.gep(data, [builder.zext(builder.extract_element(places, lane), _INDEX)])
        value = builder.load(builder.bitcast(address, kind.as_pointer()), align=1)
        found = builder.insert_element(found, value, lane)
    return found


@intrinsic
def gather(_: Any, values: Any, places: Any) -> _Typed:
    """Lanes of the numbers at some places, or of the flags as 0 and 1."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = _data(context, builder, signature, arguments)
        found = _gathered(builder, data, arguments[1], context.get_data_type(values.dtype))
        return builder.uitofp(found, _VECTOR) if values.dtype == types.boolean else found

    return _LANES(_contiguous(values), _LANES), write


@intrinsic
def gather_pairs(_: Any, values: Any, places: Any, offset: Any) -> _Typed:
    """Lanes of the numbers `offset` beyond some places, and lanes of the numbers that follow them."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.gep(_data(context, builder, signature, arguments), [arguments[2]])
        both = _gathered(builder, data, arguments[1], ir.DoubleType())
        both = builder.bitcast(both, ir.VectorType(ir.FloatType(), 2 * WIDTH))
        halves = [builder.shuffle_vector(both, both, _ORDER(list(range(n, 2 * WIDTH, 2)))) for n in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_LANES, 2)(types.Array(types.float32, values.ndim, "C"), _LANES, types.intp), write


@intrinsic
def floor(_: Any, lanes: Any) -> _Typed:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.floor.v{WIDTH}f32"), arguments
        )

    return _LANES(_LANES), write


@intrinsic
def negatives(_: Any, lanes: Any) -> _Typed:
    """A bit for each lane that is below zero."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", arguments[0], _VECTOR(None)), ir.IntType(WIDTH))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_LANES), write


@intrinsic
def lowest_bit(_: Any, bits: Any) -> _Typed:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), write


@register_jitable
def locate(position: Any, count: int) -> tuple[Any, Any]:
    """`formulas.locate` for lanes."""
    position = min(max(position, np.float32(0)), np.float32(count - 1))
    row = min(floor(position), np.float32(count - 2))
    return row, position - row


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INDEX(0))
    return builder.shuffle_vector(single, single, _ORDER(None))


def _define(function: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return instruction(builder, *(_spread(builder, value) for value in arguments))

    operands = [(_LANES, _LANES), (_LANES, types.float32), (types.float32, _LANES)]
    type_callable(function)(lambda _: lambda left, right: _LANES if (left, right) in operands else None)
    for pair in operands:
        lower_builtin(function, *pair)(write)


_FUSED = ("contract",)  # a product and a sum may become one instruction
_define(operator.add, lambda builder, *pair: builder.fadd(*pair, flags=_FUSED))
_define(operator.sub, lambda builder, *pair: builder.fsub(*pair, flags=_FUSED))
_define(operator.mul, lambda builder, *pair: builder.fmul(*pair, flags=_FUSED))
_define(operator.truediv, lambda builder, *pair: builder.fdiv(*pair))
_define(min, lambda builder, *pair: builder.select(builder.fcmp_ordered("<", *pair), *pair))
_define(max, lambda builder, *pair: builder.select(builder.fcmp_ordered(">", *pair), *pair))
