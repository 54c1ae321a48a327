"""The byte shuffles of a fast scan, which looks up 64 table entries at once.

A vector holds one 32-bit word of 16 codes: first byte 0 of all 16, then byte 1, and so on. Each half of each byte has
a table of 16 bytes. It gives the *mismatch* of those 4 bits: the sum of |level − TOP_LEVEL × bit| over the query's
levels for them. Tables for the four low halves come first, then those for the high halves.
"""

from typing import Any

from llvmlite import ir
from numba import types

from lshstore.native.memory import I8, I16, I32, I64, call_llvm, intrinsic, load_at
from lshstore.native.simd import FLOATS, INTS, LANES, constant, shuffle

TOP_LEVEL = 15  # so that the mismatches of four tables add up within a byte
TABLE_BYTES = 128  # for one word

_BYTES, _WORDS = ir.VectorType(I8, 64), ir.VectorType(I32, LANES)
_X86_SHUFFLES = (
    ("+avx512bw", "llvm.x86.avx512.pshuf.b.512", 64),
    ("+avx2", "llvm.x86.avx2.pshuf.b", 32),
    ("+ssse3", "llvm.x86.ssse3.pshuf.b.128", 16),
)


def _features(context: Any) -> list[str]:
    return list(context.codegen().magic_tuple()[2].split(","))


def _joined(builder: Any, pieces: list[Any]) -> Any:
    while len(pieces) > 1:
        order = constant(I32, range(2 * pieces[0].type.count))
        pieces = [builder.shuffle_vector(a, b, order) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
    return pieces[0]


def _store(builder: Any, place: Any, offset: int, vector: Any) -> None:
    builder.store(vector, builder.inttoptr(builder.add(place, I64(offset)), vector.type.as_pointer()), align=1)


def _selected(context: Any, builder: Any, tables: Any, choices: Any) -> Any:
    """Byte i is byte `choices[i]` of table i ÷ 16. LLVM has no portable form of this instruction."""
    known = [(name, width) for feature, name, width in _X86_SHUFFLES if feature in _features(context)]
    if context.codegen().magic_tuple()[0].startswith(("aarch64", "arm64")):
        known = [("llvm.aarch64.neon.tbl1.v16i8", 16)]
    for name, width in known[:1]:
        spans = [range(start, start + width) for start in range(0, 64, width)]
        pairs = [[shuffle(builder, tables, span), shuffle(builder, choices, span)] for span in spans]
        return _joined(builder, [call_llvm(builder, name, pair[0].type, pair) for pair in pairs])
    result, places = choices, builder.add(choices, constant(I8, [i & -16 for i in range(64)]))
    for i in range(64):
        byte = builder.extract_element(tables, builder.extract_element(places, I32(i)))
        result = builder.insert_element(result, byte, I32(i))
    return result


@intrinsic
def look_up(_: Any, tables: Any, codes: Any) -> Any:
    """The mismatch of each byte of `codes`, as a byte."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        shorts = builder.bitcast(args[1], ir.VectorType(I16, 32))
        found = []
        for offset, half in (0, shorts), (64, builder.lshr(shorts, constant(I16, [4] * 32))):
            choices = builder.and_(builder.bitcast(half, _BYTES), constant(I8, [15] * 64))
            found.append(
                _selected(context, builder, load_at(builder, builder.add(args[0], I64(offset)), _BYTES), choices)
            )
        return builder.bitcast(builder.add(*found), _WORDS)

    return INTS(types.int64, INTS), generate


@intrinsic
def transpose(_: Any, words: Any) -> Any:
    """From 16 whole words to the order that `look_up` takes."""
    order = [4 * entry + byte for byte in range(4) for entry in range(LANES)]
    return INTS(INTS), lambda c, builder, s, args: builder.bitcast(
        shuffle(builder, builder.bitcast(args[0], _BYTES), order), _WORDS
    )


@intrinsic
def entry_sums(_: Any, even: Any, odd: Any) -> Any:
    """Each entry's total, from the 16-bit sums of the even and of the odd bytes of what `look_up` gave."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        folded = []
        for sums in args:
            sums = builder.bitcast(sums, ir.VectorType(I16, 32))
            for half in 16, 8:
                sums = builder.add(shuffle(builder, sums, range(half)), shuffle(builder, sums, range(half, 2 * half)))
            folded.append(sums)
        return builder.zext(
            builder.shuffle_vector(*folded, constant(I32, [i // 2 + i % 2 * 8 for i in range(16)])), _WORDS
        )

    return INTS(INTS, INTS), generate


@intrinsic
def store_levels(_: Any, place: Any, first: Any, second: Any) -> Any:
    """Store 32 numbers as bytes, rounded down and clipped to between 0 and TOP_LEVEL."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        numbers = _joined(builder, list(args[1:]))
        for comparison, edge in (">", 0.0), ("<", float(TOP_LEVEL)):
            edges = constant(ir.FloatType(), [edge] * 32)
            numbers = builder.select(builder.fcmp_ordered(comparison, numbers, edges), numbers, edges)
        _store(builder, args[0], 0, builder.fptosi(numbers, ir.VectorType(I8, 32)))
        return context.get_dummy_value()

    return types.none(types.int64, FLOATS, FLOATS), generate


@intrinsic
def store_tables(_: Any, tables: Any, levels: Any) -> Any:
    """Make one word's tables from the 32 levels at an address."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        for pair in range(2):  # of bytes of the code
            sixteen = load_at(builder, builder.add(args[1], I64(16 * pair)), ir.VectorType(I8, 16))
            for half in range(2):
                total = constant(I8, [0] * 32)
                for bit in range(4):
                    level = shuffle(builder, sixteen, [i // 16 * 8 + 4 * half + bit for i in range(32)])
                    flipped = builder.xor(level, constant(I8, [TOP_LEVEL * (i >> bit & 1) for i in range(32)]))
                    total = builder.add(total, flipped)
                _store(builder, args[0], 64 * half + 32 * pair, total)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64), generate
