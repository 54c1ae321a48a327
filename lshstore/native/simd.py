"""Vectors of 16 float32s or int32s, for kernels. LLVM lowers them to whatever the CPU has.

Arithmetic happens lane by lane in the written order, so a result is the same on every CPU.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from lshstore.native.memory import I16, I32, I64, intrinsic, load_at

Vector = Any

LANES = 16


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lshstore_lanes_{element}")


FLOATS, INTS = _Lanes(types.float32), _Lanes(types.int32)
_LLVM = {FLOATS: ir.VectorType(ir.FloatType(), LANES), INTS: ir.VectorType(I32, LANES)}


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _LLVM[kind])


register_model(_Lanes)(_Model)


def constant(element: Any, values: Any) -> Any:
    return ir.Constant(ir.VectorType(element, len(values)), list(values))


def shuffle(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, constant(I32, order))


def _operator(symbol: Any, on_floats: str | None, on_ints: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: a if isinstance(a, _Lanes) and a == b else None)
    lower_builtin(symbol, _Lanes, _Lanes)(
        lambda _, builder, signature, args: getattr(
            builder, str(on_floats) if signature.return_type == FLOATS else on_ints
        )(*args)
    )


_operator(operator.add, "fadd", "add")
_operator(operator.sub, "fsub", "sub")
_operator(operator.mul, "fmul", "mul")
_operator(operator.and_, None, "and_")
_operator(operator.xor, None, "xor")
_operator(operator.lshift, None, "shl")


def _unary(result: Any, argument: Any, operation: Callable[[Any, Any], Any]) -> Any:
    return intrinsic(lambda _, a: (result(argument), lambda c, builder, s, args: operation(builder, args[0])))


def _loader(kind: _Lanes) -> Any:
    return _unary(kind, types.int64, lambda builder, place: load_at(builder, place, _LLVM[kind]))


def _repeater(kind: _Lanes) -> Any:
    def repeat(builder: Any, value: Any) -> Any:
        return shuffle(builder, builder.insert_element(_LLVM[kind](ir.Undefined), value, I32(0)), [0] * LANES)

    return _unary(kind, kind.element, repeat)


load_floats, load_ints = _loader(FLOATS), _loader(INTS)
floats, ints = _repeater(FLOATS), _repeater(INTS)
to_floats = _unary(FLOATS, INTS, lambda builder, v: builder.sitofp(v, _LLVM[FLOATS]))
to_ints = _unary(INTS, FLOATS, lambda builder, v: builder.fptosi(v, _LLVM[INTS]))
as_floats = _unary(FLOATS, INTS, lambda builder, v: builder.bitcast(v, _LLVM[FLOATS]))
as_ints = _unary(INTS, FLOATS, lambda builder, v: builder.bitcast(v, _LLVM[INTS]))


def _high_bytes(builder: Any, vector: Any) -> Any:
    shorts = builder.bitcast(vector, ir.VectorType(I16, 2 * LANES))
    return builder.bitcast(builder.lshr(shorts, constant(I16, [8] * 2 * LANES)), vector.type)


high_bytes = _unary(INTS, INTS, _high_bytes)  # each 16-bit half of a lane, shifted right by 8


@intrinsic
def store(_: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(types.int64, vector), generate


def _less(builder: Any, a: Any, b: Any) -> Any:
    return builder.icmp_signed("<", a, b) if a.type == _LLVM[INTS] else builder.fcmp_ordered("<", a, b)


@intrinsic
def below(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i is set where lane i of `a` is less than that of `b`."""
    return types.int64(a, b), lambda c, builder, s, args: builder.zext(builder.bitcast(_less(builder, *args), I16), I64)


@intrinsic
def mask_below(_: Any, a: Any, b: Any) -> Any:
    """−1 in each lane where `a` is less than `b`, and 0 in the others."""
    return INTS(a, b), lambda c, builder, s, args: builder.sext(_less(builder, *args), _LLVM[INTS])


@intrinsic
def least(_: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair of lanes, and `b` where either is NaN."""
    return a(a, b), lambda c, builder, s, args: builder.select(_less(builder, *args), *args)


@intrinsic
def greatest(_: Any, a: Any, b: Any) -> Any:
    """The larger of each pair of lanes, and `b` where either is NaN."""
    return a(a, b), lambda c, builder, s, args: builder.select(_less(builder, args[1], args[0]), *args)


def _partners(builder: Any, vector: Any, distance: int) -> Any:
    return shuffle(builder, vector, [lane ^ distance for lane in range(LANES)])


def _reducer(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def reduce(builder: Any, vector: Any) -> Any:
        for distance in (8, 4, 2, 1):
            vector = combine(builder, vector, _partners(builder, vector, distance))
        return builder.extract_element(vector, I32(0))

    return _unary(types.float32, FLOATS, reduce)


def _hadamard(builder: Any, vector: Any) -> Any:
    for distance in (1, 2, 4, 8):
        signs = constant(ir.FloatType(), [-1.0 if lane & distance else 1.0 for lane in range(LANES)])
        vector = builder.fadd(_partners(builder, vector, distance), builder.fmul(vector, signs))
    return vector


total = _reducer(lambda builder, a, b: builder.fadd(a, b))
least_lane = _reducer(lambda builder, a, b: builder.select(_less(builder, a, b), a, b))
greatest_lane = _reducer(lambda builder, a, b: builder.select(_less(builder, a, b), b, a))
hadamard16 = _unary(FLOATS, FLOATS, _hadamard)  # unscaled
