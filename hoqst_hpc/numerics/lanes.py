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
_intrinsic: Callable[[Any], Any] = extending.intrinsic  # it hides the first argument from callers


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Lanes{width}")
        self.width = width

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.width)


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: _Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), kind.vector.as_pointer())


def _broadcast(builder: Any, kind: _Lanes, number: Any) -> Any:
    lanes = ir.Constant(kind.vector, None)
    for index in range(kind.width):
        lanes = builder.insert_element(lanes, number, ir.IntType(32)(index))
    return lanes


def _sources(kind: _Lanes) -> tuple[Any, Any]:
    @_intrinsic
    def load(typing: Any, array: Any, start: Any) -> Any:
        """Return the doubles of a contiguous array from the flat place `start` on."""

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, signature, values, kind), align=8)

        return kind(array, types.intp), emit

    @_intrinsic
    def filled(typing: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _broadcast(builder, kind, values[0])

        return kind(types.float64), emit

    return load, filled


load, filled = _sources(_Lanes(LANES))
load_four, filled_four = _sources(_Lanes(4))


@_intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, lanes), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), emit


@_intrinsic
def lane_of(typing: Any, lanes: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(lanes, types.intp), emit


@_intrinsic
def outside(typing: Any, lanes: Any, low: Any, high: Any) -> Any:
    """Return an integer with one bit set for each lane that is not in [low, high)."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        below = builder.fcmp_unordered("<", values[0], _broadcast(builder, lanes, values[1]))
        above = builder.fcmp_unordered(">=", values[0], _broadcast(builder, lanes, values[2]))
        bits = builder.bitcast(builder.or_(below, above), ir.IntType(lanes.width))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(lanes, types.float64, types.float64), emit


@_intrinsic
def blended(typing: Any, bits: Any, chosen: Any, otherwise: Any) -> Any:
    """Return the lanes of `chosen` whose bits are set, and the rest from `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.trunc(values[0], ir.IntType(chosen.width))
        flags = builder.bitcast(mask, ir.VectorType(ir.IntType(1), chosen.width))
        return builder.select(flags, *values[1:])

    return chosen(types.int64, chosen, chosen), emit


def _shuffled(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(first, second, mask)


@_intrinsic
def times_i(typing: Any, lanes: Any) -> Any:
    """Multiply by i the complex numbers whose parts stand side by side in the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = lanes.width
        places = [lane - 1 if lane % 2 else width + lane + 1 for lane in range(width)]
        return _shuffled(builder, values[0], builder.fneg(values[0]), places)

    return lanes(lanes), emit


@_intrinsic
def total(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (sums,), width = values, lanes.width
        while width := width // 2:
            halves = ([*range(first, first + width)] for first in (0, width))
            sums = builder.fadd(*(_shuffled(builder, sums, sums, half) for half in halves))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(lanes), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract"])

        return left(left, left), emit

    @overload(operation)
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures
        alike = isinstance(left, _Lanes) and left == right
        return (lambda left, right: apply(left, right)) if alike else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
