"""The byte shuffles of a fast scan, which looks up 64 table entries at once.

A vector holds one 32-bit word of 16 codes: first byte 0 of all 16, then byte 1, and so on. Each half of each byte has
a table of 16 bytes. It gives the *mismatch* of those 4 bits: the sum of |level − TOP_LEVEL × bit| over the query's
levels for them. Tables for the four low halves come first, then those for the high halves.
"""

from typing import Any

from llvmlite import ir
from numba import types

from lshstore.native.memory import I8, I16, I32, I64, call_llvm, intrinsic, load_at
from lshstore.native.shorts import widened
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


def _picked(builder: Any, vector: Any, places: list[int]) -> Any:
    return shuffle(builder, vector, places + [16 + place for place in places])


def _store_tables(builder: Any, tables: Any, whole: Any) -> None:
    """No shuffle here crosses from one 16 bytes of a vector to the next, since those that do are slow with AVX2."""
    for comparison, edge in (">", 0), ("<", 255):
        edges = constant(whole.type.element, [edge] * 32)
        whole = builder.select(builder.icmp_signed(comparison, whole, edges), whole, edges)
    levels, top = builder.trunc(whole, ir.VectorType(I8, 32)), constant(I8, [TOP_LEVEL] * 32)
    levels = builder.select(builder.icmp_unsigned("<", levels, top), levels, top)
    for byte in range(2):  # each half of `levels` is for two bytes of the code
        # The mismatches of each pair of the byte's bits, for the pair's four values.
        flips = [constant(I8, [TOP_LEVEL * (i >> bit & 1) for i in range(32)]) for bit in range(2)]
        singles = [_picked(builder, levels, [8 * byte + i // 4 * 2 + bit for i in range(16)]) for bit in range(2)]
        pairs = builder.add(*map(builder.xor, singles, flips))
        for half in range(2):
            low = _picked(builder, pairs, [8 * half + i % 4 for i in range(16)])
            both = builder.add(low, _picked(builder, pairs, [8 * half + 4 + i // 4 for i in range(16)]))
            for side in range(2):
                table = shuffle(builder, both, range(16 * side, 16 * side + 16))
                place = builder.add(tables, I64(64 * half + 32 * side + 16 * byte))
                builder.store(table, builder.inttoptr(place, table.type.as_pointer()), align=1)


@intrinsic
def store_tables(_: Any, tables: Any, first: Any, second: Any) -> Any:
    """Make one word's tables from 32 numbers, which fit int32. Rounded down and clipped, they are the levels."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        _store_tables(builder, args[0], builder.fptosi(_joined(builder, list(args[1:])), ir.VectorType(I32, 32)))
        return context.get_dummy_value()

    return types.none(types.int64, FLOATS, FLOATS), generate


@intrinsic
def store_tables_of_shorts(_: Any, tables: Any, shorts: Any, scale: Any) -> Any:
    """`store_tables` for 32 int16s, times `scale` ÷ 2¹⁶, plus the middle level. `scale` fits int16."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.VectorType(I16, 32)
        scales = shuffle(builder, builder.insert_element(kind(None), builder.trunc(args[2], I16), I32(0)), [0] * 32)
        products = builder.mul(widened(builder, args[1]), widened(builder, scales))
        scaled = builder.trunc(builder.lshr(products, constant(I32, [16] * 32)), kind)
        _store_tables(builder, args[0], builder.add(scaled, constant(I16, [(TOP_LEVEL + 1) // 2] * 32)))
        return context.get_dummy_value()

    return types.none(types.int64, INTS, types.int64), generate
