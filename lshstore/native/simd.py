"""Vectors of 16 float32s or int32s, for kernels. LLVM lowers them to whatever the CPU has.

Arithmetic happens lane by lane in the written order, so a result is the same on every CPU.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from lshstore.common.packed import Array
from lshstore.native.memory import I16, I32, I64, call_llvm, intrinsic, load_at

Vector = Any

LANES = 16


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lshstore_lanes_{element}")


_FLOATS, _INTS = _Lanes(types.float32), _Lanes(types.int32)
_LLVM = {_FLOATS: ir.VectorType(ir.FloatType(), LANES), _INTS: ir.VectorType(I32, LANES)}


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _LLVM[kind])


register_model(_Lanes)(_Model)


def _constant(element: Any, values: Any) -> Any:
    return ir.Constant(ir.VectorType(element, len(values)), list(values))


def _shuffle(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, _constant(I32, order))


def _operator(symbol: Any, on_floats: str | None, on_ints: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: a if isinstance(a, _Lanes) and a == b else None)
    lower_builtin(symbol, _Lanes, _Lanes)(
        lambda _, builder, signature, args: getattr(
            builder, str(on_floats) if signature.return_type == _FLOATS else on_ints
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
        return _shuffle(builder, builder.insert_element(_LLVM[kind](ir.Undefined), value, I32(0)), [0] * LANES)

    return _unary(kind, kind.element, repeat)


load_floats, load_ints = _loader(_FLOATS), _loader(_INTS)
floats, ints = _repeater(_FLOATS), _repeater(_INTS)
to_floats = _unary(_FLOATS, _INTS, lambda builder, v: builder.sitofp(v, _LLVM[_FLOATS]))
to_ints = _unary(_INTS, _FLOATS, lambda builder, v: builder.fptosi(v, _LLVM[_INTS]))
as_floats = _unary(_FLOATS, _INTS, lambda builder, v: builder.bitcast(v, _LLVM[_FLOATS]))
as_ints = _unary(_INTS, _FLOATS, lambda builder, v: builder.bitcast(v, _LLVM[_INTS]))
popcounts = _unary(_INTS, _INTS, lambda builder, v: call_llvm(builder, "llvm.ctpop.v16i32", v.type, [v]))


@intrinsic
def store(_: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(types.int64, vector), generate


def _less(builder: Any, a: Any, b: Any) -> Any:
    return builder.icmp_signed("<", a, b) if a.type == _LLVM[_INTS] else builder.fcmp_ordered("<", a, b)


@intrinsic
def below(_: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i is set where lane i of `a` is less than that of `b`."""
    return types.int64(a, b), lambda c, builder, s, args: builder.zext(builder.bitcast(_less(builder, *args), I16), I64)


@intrinsic
def least(_: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair of lanes, and `b` where either is NaN."""
    return a(a, b), lambda c, builder, s, args: builder.select(_less(builder, *args), *args)


@intrinsic
def greatest(_: Any, a: Any, b: Any) -> Any:
    """The larger of each pair of lanes, and `b` where either is NaN."""
    return a(a, b), lambda c, builder, s, args: builder.select(_less(builder, args[1], args[0]), *args)


def _partners(builder: Any, vector: Any, distance: int) -> Any:
    return _shuffle(builder, vector, [lane ^ distance for lane in range(LANES)])


def _total(builder: Any, vector: Any) -> Any:
    for distance in (8, 4, 2, 1):
        vector = builder.fadd(vector, _partners(builder, vector, distance))
    return builder.extract_element(vector, I32(0))


def _hadamard(builder: Any, vector: Any) -> Any:
    for distance in (1, 2, 4, 8):
        signs = _constant(ir.FloatType(), [-1.0 if lane & distance else 1.0 for lane in range(LANES)])
        vector = builder.fadd(_partners(builder, vector, distance), builder.fmul(vector, signs))
    return vector


total = _unary(types.float32, _FLOATS, _total)
hadamard16 = _unary(_FLOATS, _FLOATS, _hadamard)  # unscaled


def in_blocks(records: Array) -> Array:
    """Rows of 32-bit words, laid out so that one vector holds the same word of 16 rows. Zeros fill the last block."""
    count, words = records.shape
    blocks = np.zeros((-(-count // LANES) * LANES, words), np.uint32)
    blocks[:count] = records
    return np.ascontiguousarray(blocks.reshape(-1, LANES, words).transpose(0, 2, 1))
