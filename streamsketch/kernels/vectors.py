"""Vectors of floats that a kernel keeps in registers, with ``+ - * /`` lane by lane.

A loop over an array would store each running sum and load it again. Nothing is fused or reordered,
so the results are the same on every machine. Arrays are C-ordered, and indexed as if flat.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from streamsketch.kernels.intrinsics import address_of

LANES = 32  # enough registers to hide the latency of a sum, and few enough for any processor
FOLDED = 8  # the lanes that `add_folded` leaves
_DOUBLE, _I32, _I64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_FLOATS = ir.VectorType(_DOUBLE, LANES)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("Vector")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = _Vector()


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _VECTOR if a == b == _VECTOR else None)
    lower_builtin(operation, _Vector, _Vector)(
        lambda context, builder, signature, args: getattr(builder, instruction)(*args)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _place(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    """The address that the first two arguments, an array and an index, stand for."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return address_of(builder, data, args[1], kind)


def _picked(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_I32, len(lanes))([*lanes]))


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [vector])


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _place(context, builder, signature, args, _FLOATS)
        return builder.load(address, align=8, typ=_FLOATS)

    return _VECTOR(array, types.int64), build


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _place(context, builder, signature, args, _FLOATS), align=8)

    return types.void(array, types.int64, _VECTOR), build


@intrinsic
def add_folded(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """Add each half of a vector to the other until `FOLDED` lanes are left, and those to memory."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[2]
        while (size := total.type.count) > FOLDED:
            halves = range(size // 2), range(size // 2, size)
            total = builder.fadd(*(_picked(builder, total, total, half) for half in halves))
        address = _place(context, builder, signature, args, total.type)
        before = builder.load(address, align=8, typ=total.type)
        builder.store(builder.fadd(before, total), address, align=8)

    return types.void(array, types.int64, _VECTOR), build


@intrinsic
def store_transposed(typer: Any, array: Any, index: Any, rows: Any, first: Any, width: Any) -> Any:
    """Copy four columns of eight rows, from `rows[first]` on, to lines `LANES` apart in `array`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        four, eight = ir.VectorType(_DOUBLE, 4), ir.VectorType(_DOUBLE, 8)
        source = context.make_array(signature.args[2])(context, builder, args[2]).data
        starts = (builder.add(args[3], builder.mul(args[4], _I64(k))) for k in range(8))
        parts = [builder.load(address_of(builder, source, at, four), "", 8, four) for at in starts]
        # Each step pairs up vectors, as the butterflies of a transposition do.
        a, b, c, d = (_picked(builder, parts[k], parts[k + 2], range(8)) for k in (0, 1, 4, 5))
        for j in range(2):
            lanes = [j + k for k in (0, 8, 2, 10, 4, 12, 6, 14)]
            upper, lower = _picked(builder, a, b, lanes), _picked(builder, c, d, lanes)
            for half in 0, 2:
                column = _picked(
                    builder, upper, lower, [half + k for k in (0, 1, 4, 5, 8, 9, 12, 13)]
                )
                at = builder.add(args[1], _I64((j + half) * LANES))
                builder.store(column, _place(context, builder, signature, (args[0], at), eight), 8)

    return types.void(array, types.int64, rows, types.int64, types.int64), build


@intrinsic
def spread(typer: Any, number: Any) -> Any:
    """A number in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_FLOATS(None), args[0], _I32(0))
        return _picked(builder, first, first, [0] * LANES)

    return _VECTOR(types.float64), build


@intrinsic
def magnitudes(typer: Any, vector: Any) -> Any:
    return _VECTOR(_VECTOR), lambda context, builder, _, args: _call(builder, "fabs", args[0])


@intrinsic
def roots(typer: Any, vector: Any) -> Any:
    return _VECTOR(_VECTOR), lambda context, builder, _, args: _call(builder, "sqrt", args[0])


@intrinsic
def by_sign(typer: Any, vector: Any, if_negative: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], _FLOATS(None)), *args[1:])

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), build


@intrinsic
def at_most(typer: Any, left: Any, right: Any) -> Any:
    """A word whose bit k says whether ``left[k] <= right[k]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(LANES))
        return builder.zext(flags, _I64)

    return types.uint64(_VECTOR, _VECTOR), build
