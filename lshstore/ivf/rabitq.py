"""Estimate distances from one bit a coordinate (RaBitQ: Gao and Long, 2024).

A point is its cell's centroid c plus a residual r. Its entry holds the signs s of r, which are its code; then a = |r|
and f = |r|²/⟨r, s⟩ as two bfloat16s in one word; then its row. After a random rotation, f·⟨q − c, s⟩ estimates
⟨q − c, r⟩ without bias, and so |q − x|² ≈ |q − c|² + a² − 2f·⟨q − c, s⟩, with a standard error that is known.

With q − c rounded to 4 bits a coordinate, each 4 bits of a code select one byte from a look-up table of 16. A CPU's
byte shuffle does that for many entries at once (fast scan: André, Kermarrec and Le Scouarnec, 2015).
"""

import math

import numpy as np

from lshstore.common.packed import Array
from lshstore.ivf.rotation import MOST_BITS, Rotated, Rotation, gap
from lshstore.ivf.rounded import RoundedQuery, bytes_of, gap_error
from lshstore.native.fast_scan import (
    TABLE_BYTES,
    TOP_LEVEL,
    entry_sums,
    look_up,
    store_tables,
    store_tables_of_shorts,
    transpose,
)
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import CACHE_LINE, address, bits_float, float_bits, pointer, read, stream, write
from lshstore.native.record import Address, Record
from lshstore.native.record_types import at, size_of
from lshstore.native.shorts import SHORTS, less_bytes
from lshstore.native.simd import (
    LANES,
    Vector,
    as_floats,
    as_ints,
    below,
    floats,
    high_bytes,
    ints,
    load_floats,
    load_ints,
    store,
    to_floats,
    total,
)
from lshstore.native.sorting import INT32_MAX
from lshstore.storage.tables.cells import Block

STEP = 4 * LANES  # bytes that one word of a block's entries takes
_LEVEL = 0.3352  # the step, in standard deviations, of the best 16-level rounding of a normal variable (Max, 1960)
_SHRINK = 0.9885  # by how much that rounding shrinks a product
_BFLOAT_ERROR = 0.003  # of a², as a share: a is rounded to 8 bits

Terms = tuple[Vector, Vector, Vector, Vector]


class Estimator(Record):
    """One query, made ready for the entries around one centroid at a time."""

    query: RoundedQuery
    rotation: Rotation
    words: int
    by_byte: bool
    exact_codes: bool
    tables: Address  # TABLE_BYTES for each word
    tables_ready: bool  # under inner products and for exact codes, the tables suit every centroid
    levels_per_unit: float  # for a residual of length 1
    unit_error: float  # the standard error of an estimate, where f and |q − c| are 1
    # An estimate is base + a² − f·(offset − slope·mismatch), less the a² under inner products.
    base: float
    offset: float
    slope: float
    error: float  # its standard error is base_error + f·error, and a little for the rounding of a
    base_error: float


@inline
def estimator_bytes(rotation: Rotation) -> int:
    return TABLE_BYTES * rotation.centroid_words + 2 * rotation.size + size_of(RoundedQuery)


@inline
def start_estimator(estimator: Estimator, rotation: Rotation, query: Rotated, room: Address, inner: bool) -> None:
    """Set up a zeroed one for the codes of centroids. It works in the `estimator_bytes` at `room`."""
    kept = min(rotation.size, MOST_BITS) / rotation.size
    shorts = room + TABLE_BYTES * rotation.centroid_words
    own = at(RoundedQuery, shorts + 2 * rotation.size)
    own.whole, own.size, own.inner_product, own.shorts, own.least_gap = query, rotation.size, inner, shorts, np.inf
    estimator.query, estimator.rotation, estimator.tables = own, rotation, room
    estimator.words, estimator.by_byte = rotation.centroid_words, True
    estimator.levels_per_unit = math.sqrt(rotation.size) / _LEVEL
    estimator.unit_error = 2 * math.sqrt(kept * (1 / _SHRINK - 2 / math.pi * kept))


@inner
def use_points_codes(estimator: Estimator, point: Address, size: int) -> None:
    """Turn it to the codes of points. If those are the points' own bits, so is the query at `point`."""
    rotation = estimator.rotation
    estimator.words, estimator.by_byte, estimator.exact_codes = rotation.words, rotation.by_byte, rotation.exact_codes
    if rotation.exact_codes:
        for word in range(rotation.words):
            levels, bits = estimator.tables + TABLE_BYTES * word, 0  # until the word's tables take their place
            for i in range(4 * word, min(4 * word + 4, size)):
                bits |= read(point + i, np.uint8) << 8 * (i & 3)
            for bit in range(32):
                pointer(levels, np.float32)[bit] = TOP_LEVEL * (bits >> bit & 1)
            store_tables(levels, load_floats(levels), load_floats(levels + STEP))
        if rotation.words & 1:  # words are read in pairs, and the rows that follow must add nothing
            store(estimator.tables + TABLE_BYTES * rotation.words, ints(np.int32(0)))
            store(estimator.tables + TABLE_BYTES * rotation.words + STEP, ints(np.int32(0)))
        estimator.tables_ready, estimator.slope = True, rotation.scale * rotation.scale / TOP_LEVEL


@inner
def quantize_query(estimator: Estimator, centroid: Rotated, distance: float) -> None:
    """Prepare for the entries around a centroid whose `centroid_gap` is `distance`."""
    estimator.base = distance
    if estimator.tables_ready:
        return
    query, words, tables = estimator.query, estimator.words, estimator.tables
    length = 1.0 if query.inner_product else math.sqrt(distance)
    per_unit = estimator.levels_per_unit / max(length, 1e-22)
    if distance > query.least_gap:
        scale, own, shorts = int(per_unit * query.step * 2**16 + 0.5), bytes_of(query, centroid), query.shorts
        for word in range(words):
            offsets = less_bytes(load_ints(shorts + STEP * word), own + SHORTS * word)
            store_tables_of_shorts(tables + TABLE_BYTES * word, offsets, scale)
        level, estimator.base_error = query.step * 2**16 / (scale * _SHRINK), gap_error(query, length)
    else:
        whole, centroid = query.whole, estimator.rotation.zeros if query.inner_product else centroid
        scales, middle = floats(np.float32(per_unit)), floats(np.float32((TOP_LEVEL + 1) / 2))
        for word in range(words):
            i = 2 * STEP * word
            first = (load_floats(whole + i) - load_floats(centroid + i)) * scales + middle
            second = (load_floats(whole + i + STEP) - load_floats(centroid + i + STEP)) * scales + middle
            store_tables(tables + TABLE_BYTES * word, first, second)
        level, estimator.base_error = length / (estimator.levels_per_unit * _SHRINK), 0.0
    estimator.offset, estimator.slope = TOP_LEVEL * 32 * words * level, 2 * level
    estimator.error, estimator.tables_ready = length * estimator.unit_error, query.inner_product


@inline
def mismatches(tables: Address, words: int, by_byte: bool, block: Block, ahead: Address) -> Vector:
    """For each entry, how far the query's levels are from its code, where a set bit stands for the top level.

    It prefetches as much from `ahead` as it reads: spread out like this, the loads overlap the arithmetic.
    """
    sums = odd = ints(np.int32(0))
    if by_byte:
        for i in range(0, STEP * words, 2 * STEP):
            stream(ahead + i)
            stream(ahead + i + CACHE_LINE)
            pair = look_up(tables + 2 * i, load_ints(block + i))
            pair = pair + look_up(tables + 2 * i + TABLE_BYTES, load_ints(block + i + STEP))
            sums, odd = sums + pair, odd + high_bytes(pair)
    else:
        for i in range(0, STEP * words, 2 * STEP):
            stream(ahead + i)
            stream(ahead + i + CACHE_LINE)
            pair = look_up(tables + 2 * i, transpose(load_ints(block + i)))
            pair = pair + look_up(tables + 2 * i + TABLE_BYTES, transpose(load_ints(block + i + STEP)))
            sums, odd = sums + pair, odd + high_bytes(pair)
    return to_floats(entry_sums(sums - (odd << ints(np.int32(8))), odd))


@inline
def residual_lengths(block: Block, words: int) -> Vector:
    return as_floats(load_ints(block + STEP * words) & ints(np.int32(-65536)))


@inline
def terms_for(estimator: Estimator, z: float) -> Terms:
    """What `lowered` needs. A loop asks once, so that they stay in registers."""
    squares = 0.0 if estimator.query.inner_product else 1 - z * _BFLOAT_ERROR
    return (
        floats(np.float32(estimator.base - z * estimator.base_error)),
        floats(np.float32(squares)),
        floats(np.float32(estimator.offset + z * estimator.error)),
        floats(np.float32(estimator.slope)),
    )


@inline
def lowered(terms: Terms, mismatch: Vector, block: Block, words: int) -> Vector:
    """The estimated `gap`s of a block's entries, less z standard errors. Not for exact codes."""
    base, squares, offset, slope = terms
    a, f = residual_lengths(block, words), as_floats(load_ints(block + STEP * words) << ints(np.int32(16)))
    return base + a * a * squares - f * (offset - slope * mismatch)


@inline
def standard_error(estimator: Estimator, block: Block, lane: int) -> float:
    """Of one entry's estimate. Not for exact codes."""
    scalars = read(block + STEP * estimator.words + 4 * lane, np.uint32)
    a = 0.0 if estimator.query.inner_product else float(bits_float(scalars & -65536))
    return estimator.base_error + float(bits_float(scalars << 16)) * estimator.error + a * a * _BFLOAT_ERROR


@inline
def lower_bounds(estimator: Estimator, block: Block) -> Vector:
    """Bounds on the `gap`s that are certain: the triangle inequality, with room for the rounding of a."""
    a, inner_product = residual_lengths(block, estimator.words), estimator.query.inner_product
    twice = floats(np.float32(2.02 * (1.0 if inner_product else math.sqrt(estimator.base))))
    return floats(np.float32(estimator.base)) + a * (floats(np.float32(0 if inner_product else 0.98)) * a - twice)


@inline
def _bfloat16(number: np.float32) -> int:
    bits: int = (float_bits(number) + 0x8000) >> 16
    return bits


@kernel
def encode(vectors: Array, centroids: Array, cells: Array, words: int, entries: Array) -> Array:
    """Write each vector's `words` of signs and its scalars, if there are any words. Returns the residuals' lengths."""
    size, lengths = vectors.shape[1], np.empty(len(vectors), np.float32)
    zero, magnitude = floats(np.float32(0)), ints(np.int32(INT32_MAX))
    for i in range(len(vectors)):
        x, centroid = address(vectors) + 4 * size * i, address(centroids) + 4 * size * cells[i]
        entry, spread = address(entries) + 4 * entries.shape[1] * i, zero
        squared = gap(x, centroid, size, False)
        lengths[i] = np.sqrt(squared)
        for j in range(2 * words):
            residual = load_floats(x + STEP * j) - load_floats(centroid + STEP * j)
            write(entry + 2 * j, np.uint16, below(zero, residual))
            spread = spread + as_floats(as_ints(residual) & magnitude)
        if words:
            factor = squared / total(spread) if total(spread) > 0 else np.float32(0)
            write(entry + 4 * words, np.uint32, _bfloat16(lengths[i]) << 16 | _bfloat16(factor))
    return lengths
