"""Sums of products of 16-bit integers, which take a third of the instructions that float32s do.

A vector of 16 int32s is read here as 32 int16s. Integer sums are exact, so they are the same on every CPU.
"""

from typing import Any

from llvmlite import ir
from numba import types

from lshstore.native.memory import I8, I16, I32, intrinsic, load_at
from lshstore.native.simd import FLOATS, INTS, LANES, constant, shuffle

SHORTS = 2 * LANES

_SHORTS, _WIDE, _WORDS = ir.VectorType(I16, SHORTS), ir.VectorType(I32, SHORTS), ir.VectorType(I32, LANES)


def widened(builder: Any, vector: Any) -> Any:
    return builder.sext(builder.bitcast(vector, _SHORTS), _WIDE)


def _rounded(builder: Any, numbers: Any) -> Any:
    """Adding 1.5 × 2²³ to a float32 leaves the nearest integer in its low bits."""
    shifted = builder.fadd(numbers, constant(ir.FloatType(), [1.5 * 2**23] * LANES))
    return builder.trunc(builder.bitcast(shifted, _WORDS), ir.VectorType(I16, LANES))


@intrinsic
def rounded_pairs(_: Any, low: Any, high: Any) -> Any:
    """The halves of each int32 are the nearest int16s to a float32 of `low` and one of `high`."""
    order = constant(I32, [i // 2 + i % 2 * LANES for i in range(SHORTS)])
    return INTS(FLOATS, FLOATS), lambda c, builder, s, args: builder.bitcast(
        builder.shuffle_vector(_rounded(builder, args[0]), _rounded(builder, args[1]), order), _WORDS
    )


@intrinsic
def store_shorts(_: Any, place: Any, numbers: Any) -> Any:
    """Store 16 float32s that fit int16, rounded to the nearest."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        shorts = _rounded(builder, args[1])
        builder.store(shorts, builder.inttoptr(args[0], shorts.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(types.int64, FLOATS), generate


@intrinsic
def less_bytes(_: Any, shorts: Any, place: Any) -> Any:
    """Subtract the 32 int8s at an address."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        others = builder.sext(load_at(builder, args[1], ir.VectorType(I8, SHORTS)), _SHORTS)
        return builder.bitcast(builder.sub(builder.bitcast(args[0], _SHORTS), others), _WORDS)

    return INTS(INTS, types.int64), generate


@intrinsic
def pair_products(_: Any, a: Any, b: Any) -> Any:
    """Each int32 is the sum of the products of its two int16s. LLVM makes one instruction of this."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        products = builder.mul(widened(builder, args[0]), widened(builder, args[1]))
        return builder.add(*(shuffle(builder, products, range(first, SHORTS, 2)) for first in (0, 1)))

    return INTS(INTS, INTS), generate


@intrinsic
def top_nibbles(_: Any, shorts: Any) -> Any:
    """The top 4 bits of each int16, as a number from −8 to 7."""
    return INTS(INTS), lambda c, builder, s, args: builder.bitcast(
        builder.ashr(builder.bitcast(args[0], _SHORTS), constant(I16, [12] * SHORTS)), _WORDS
    )
