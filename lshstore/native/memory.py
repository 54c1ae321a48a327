"""Raw memory, for kernels. Nothing here checks a bound: storage/btree/lookup.py hands out addresses with their lengths.

Pointers, unlike arrays, carry no reference count and no test for a negative index, which matters in hot loops.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

Pointer = Any

I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
CACHE_LINE = 64


def intrinsic(definition: Callable[..., Any]) -> Any:
    """A function written in LLVM: `definition` takes its arguments' types, and returns (signature, generator)."""
    return _intrinsic(definition)


def call_llvm(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def load_at(builder: Any, place: Any, kind: Any) -> Any:
    """An unaligned load from an address held as an integer."""
    return builder.load(builder.inttoptr(place, kind.as_pointer()), align=1)


@intrinsic
def address(_: Any, holder: Any) -> Any:
    """Where an array's or a `bytes`' data, a pointer's target or a record is. The caller keeps the holder alive."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        if isinstance(holder, types.CPointer):
            return builder.ptrtoint(args[0], I64)
        if args[0].type == I64:
            return args[0]
        return builder.ptrtoint(context.make_array(holder)(context, builder, args[0]).data, I64)

    return types.int64(holder), generate


@intrinsic
def keep(_: Any, holder: Any) -> Any:
    """Keep an array, or a tuple of them, alive up to here. Numba frees one after the last use of its name."""
    return types.none(holder), lambda context, *_: context.get_dummy_value()


@intrinsic
def pointer(_: Any, place: Any, dtype: Any) -> Any:
    """`pointer(address, np.float32)[i]`. The address must be aligned for the type; `read` needs no alignment."""
    kind = types.CPointer(dtype.instance_type)
    return kind(types.int64, dtype), lambda context, builder, _, args: builder.inttoptr(
        args[0], context.get_value_type(kind)
    )


def _widened(dtype: Any) -> Any:
    """Integers are read as int64, so that arithmetic on them never turns to floats."""
    return types.int64 if isinstance(dtype.instance_type, types.Integer) else dtype.instance_type


def _load(context: Any, builder: Any, dtype: Any, place: Any, index: Any) -> Any:
    first = builder.inttoptr(place, context.get_value_type(dtype.instance_type).as_pointer())
    number = builder.load(builder.gep(first, [index]), align=1)
    return context.cast(builder, number, dtype.instance_type, _widened(dtype))


@intrinsic
def read(_: Any, place: Any, dtype: Any) -> Any:
    """The number at an address."""
    signature = _widened(dtype)(types.int64, dtype)
    return signature, lambda context, builder, _, args: _load(context, builder, dtype, args[0], I64(0))


@intrinsic
def element(_: Any, place: Any, dtype: Any, index: Any) -> Any:
    """`read`, for a loop. LLVM cannot see that computed addresses are adjacent, and would gather them one by one."""
    signature = _widened(dtype)(types.int64, dtype, types.int64)
    return signature, lambda context, builder, _, args: _load(context, builder, dtype, args[0], args[2])


@intrinsic
def write(_: Any, place: Any, dtype: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[2], builder.inttoptr(args[0], args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(types.int64, dtype, dtype.instance_type), generate


@intrinsic
def copy(_: Any, target: Any, source: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        cgutils.raw_memcpy(builder, *(builder.inttoptr(a, I8.as_pointer()) for a in args[:2]), args[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), generate


def _prefetcher(locality: int) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        line = builder.inttoptr(args[0], I8.as_pointer())
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [line, I32(0), I32(locality), I32(1)])
        return context.get_dummy_value()

    return intrinsic(lambda _, place: (types.none(types.int64), generate))


# Start loading a cache line; any address is safe. `stream` stops at the second cache, which takes more at once.
prefetch, stream = _prefetcher(3), _prefetcher(2)


@intrinsic
def call(_: Any, function: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Call an `entry_point` that takes three int64s and an int64 or a float64, and returns a float64."""
    last = types.float64 if isinstance(d, types.Float) else types.int64

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [value.type for value in args[1:]])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.float64(types.int64, types.int64, types.int64, types.int64, last), generate


def _on_word(operation: Callable[[Any, Any], Any]) -> Any:
    return intrinsic(lambda _, word: (types.int64(types.int64), lambda c, builder, s, args: operation(builder, *args)))


popcount = _on_word(lambda builder, word: builder.ctpop(word))
trailing_zeros = _on_word(lambda builder, word: builder.cttz(word, ir.IntType(1)(0)))
leading_zeros = _on_word(lambda builder, word: builder.ctlz(word, ir.IntType(1)(0)))
swap_bytes = _on_word(lambda builder, word: builder.bswap(word))


@intrinsic
def shift_right(_: Any, word: Any, bits: Any) -> Any:
    """`word >> bits` with zeros shifted in."""
    return types.int64(types.int64, types.int64), lambda c, builder, s, args: builder.lshr(*args)


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    """`a * b` modulo 2⁶⁴. Numba's own signed product is undefined when it overflows."""
    return types.int64(types.int64, types.int64), lambda c, builder, s, args: builder.mul(*args)


@intrinsic
def plus(_: Any, a: Any, b: Any) -> Any:
    """`a + b` modulo 2⁶⁴."""
    return types.int64(types.int64, types.int64), lambda c, builder, s, args: builder.add(*args)


@intrinsic
def float_bits(_: Any, number: Any) -> Any:
    """A float32's bits, sign-extended."""
    return types.int64(types.float32), lambda c, builder, s, args: builder.sext(builder.bitcast(args[0], I32), I64)


@intrinsic
def bits_float(_: Any, bits: Any) -> Any:
    """The float32 whose bits are the low 32 of these."""
    return types.float32(types.int64), lambda c, builder, s, args: builder.bitcast(
        builder.trunc(args[0], I32), ir.FloatType()
    )
