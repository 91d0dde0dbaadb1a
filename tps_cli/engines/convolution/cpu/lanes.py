"""Sixteen float32 numbers that a kernel treats as one, in the processor's vector registers.

Numba vectorises only a nest's innermost loop. With lanes, a loop over cones can lie inside the one over
nodes, and their coefficients never leave the registers. They add, subtract, multiply and divide, among
themselves and with a float32, so the shared formulas take them as they are.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable

WIDTH = 16
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_ORDER = ir.VectorType(ir.IntType(32), WIDTH)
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


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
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
def gather_pairs(_: Any, values: Any, places: Any, first: Any) -> _Typed:
    """Lanes of the values at the `places` from `first` on, and lanes of the values that follow them.

    Plain loads of two at once: some processors' gather instructions are slower.
    """

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, indices = (
            context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 1)
        )
        index, pair = ir.IntType(64), ir.DoubleType()
        pairs = ir.VectorType(pair, WIDTH)(None)
        for lane in range(WIDTH):
            place = builder.load(builder.gep(indices, [builder.add(arguments[2], index(lane))]))
            address = builder.bitcast(builder.gep(data, [builder.zext(place, index)]), pair.as_pointer())
            pairs = builder.insert_element(pairs, builder.load(address, align=4), index(lane))
        both = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * WIDTH))
        halves = [builder.shuffle_vector(both, both, _ORDER(list(range(n, 2 * WIDTH, 2)))) for n in (0, 1)]
        return context.make_tuple(builder, signature.return_type, halves)

    arrays = types.Array(types.float32, 1, "C"), types.Array(types.uint32, places.ndim, "C")
    return types.UniTuple(_LANES, 2)(*arrays, types.intp), write


@intrinsic
def least(_: Any, left: Any, right: Any) -> _Typed:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return _LANES(_LANES, _LANES), write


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


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    single = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, _ORDER(None))


def _define(function: Callable[..., Any], instruction: str) -> None:
    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in arguments))

    operands = [(_LANES, _LANES), (_LANES, types.float32), (types.float32, _LANES)]
    type_callable(function)(lambda _: lambda left, right: _LANES if (left, right) in operands else None)
    for pair in operands:
        lower_builtin(function, *pair)(write)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
