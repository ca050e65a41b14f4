"""Vectors of doubles that a kernel can hold in registers. This imports numba, so import it late.

numba vectorises only an innermost loop, and keeps its sums in memory. That is several times slower
where many small systems are solved side by side, one in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

LANES = 8  # one register of AVX-512; the compiler splits it for narrower ones
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_intrinsic: Callable[[Any], Any] = extending.intrinsic  # it hides the first argument from callers


class _Lanes(types.Type):
    pass


_TYPE = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


@_intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """Return the doubles of a contiguous array from the flat place `start` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _TYPE(array, types.intp), emit


@_intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _TYPE), emit


@_intrinsic
def filled(typing: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            lanes = builder.insert_element(lanes, values[0], ir.IntType(32)(lane))
        return lanes

    return _TYPE(types.float64), emit


def _shuffled(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(first, second, mask)


@_intrinsic
def times_i(typing: Any, lanes: Any) -> Any:
    """Multiply by i the complex numbers whose parts stand side by side in the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = [lane - 1 if lane % 2 else LANES + lane + 1 for lane in range(LANES)]
        return _shuffled(builder, values[0], builder.fneg(values[0]), places)

    return _TYPE(_TYPE), emit


@_intrinsic
def total(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (sums,), width = values, LANES
        while width := width // 2:
            halves = ([*range(first, first + width)] for first in (0, width))
            sums = builder.fadd(*(_shuffled(builder, sums, sums, half) for half in halves))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(_TYPE), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract"])

        return _TYPE(_TYPE, _TYPE), emit

    @overload(operation)
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        return (lambda left, right: apply(left, right)) if left == right == _TYPE else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
