"""Screen candidates by a code of 4 bits a coordinate, so that few points need to be read whole.

A search waits on memory, and a fine code is an eighth of a float32 point. Its record is two float32s, a scale and the
rotated point's squared length, and then the levels, from −8 to 7, in vectors of 128: bits 28 − 4j and up of word i hold
coordinate 16j + i. The point is about scale × (level + ½), and what that leaves out is at right angles to the point.
So the error of an estimate shrinks with the distance (as in extended RaBitQ: Gao et al., 2025).

A fine code is relative to the origin, not to a centroid, so rebalancing leaves it alone. A row that is pending or free
has zeros, or no record, and passes every screen.
"""

import math
from collections.abc import Iterator

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.ivf.rotation import FINE_HEADER, Rotated, Rotation, gap
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import CACHE_LINE, Pointer, address, keep, read, stream, write
from lshstore.native.record import Address
from lshstore.native.simd import (
    LANES,
    Vector,
    floats,
    greatest,
    ints,
    least,
    load_floats,
    load_ints,
    store,
    to_floats,
    to_ints,
    total,
)
from lshstore.storage.btree.lookup import prefetch_lookup
from lshstore.storage.btree.paging import is_cold
from lshstore.storage.btree.view import View
from lshstore.storage.layout import FINE_CODES
from lshstore.storage.records import columns, point_store
from lshstore.storage.records.columns import announce_records, fixed_record, run_of
from lshstore.storage.write_set import Reader, WriteSet

_STEP = 4 * LANES
_LEVEL = 0.3352  # as in rabitq.py
_ERROR = 0.11  # the length of what a code leaves out, as a share of the point's, where coordinates look normal
_ROUNDING = 2e-6  # of float32 sums, as a share of the squared lengths
_LARGEST_GAP = 3e38  # that float32 holds. A row with a larger estimate, or NaN, passes every screen.
_AHEAD_BYTES = 2048  # that prefetching runs ahead


@kernel
def _encode(rotation: Rotation, vectors: Array) -> Array:
    records, size = np.zeros((len(vectors), rotation.fine_bytes), np.uint8), rotation.size
    for i in range(len(vectors)):
        x, record = address(vectors) + 4 * size * i, address(records) + rotation.fine_bytes * i
        square, product = gap(x, rotation.zeros, size, False), floats(np.float32(0))
        if not square > 1e-30:
            continue
        per_unit = floats(np.float32(math.sqrt(size / square) / _LEVEL))
        for j in range(size // LANES):
            level = load_floats(x + _STEP * j) * per_unit + floats(np.float32(8))
            whole = to_ints(least(greatest(level, floats(np.float32(0))), floats(np.float32(15)))) - ints(np.int32(8))
            product = product + (to_floats(whole) + floats(np.float32(0.5))) * load_floats(x + _STEP * j)
            place = record + FINE_HEADER + _STEP * (j >> 3)
            store(place, load_ints(place) ^ (whole & ints(np.int32(15))) << ints(np.int32(28 - 4 * (j & 7))))
        write(record, np.float32, square / total(product))
        write(record + 4, np.float32, square)
    return records


def record(writes: WriteSet, rotation: Rotation, rows: Array, vectors: Array) -> None:
    """Store the fine codes of ascending rows, if this index has any."""
    if rotation.fine_bytes:
        columns.write_records(
            writes, FINE_CODES, rows, Packed.of_matrix(_encode(rotation, vectors)), rotation.fine_bytes
        )


def erase(writes: WriteSet, rotation: Rotation, rows: Array) -> None:
    if rotation.fine_bytes:
        point_store.erase(writes, FINE_CODES, rows, rotation.fine_bytes)


def problems(reader: Reader, rotation: Rotation, rows: Array, vectors: Array) -> Iterator[str]:
    """`rows` are not pending."""
    if rotation.fine_bytes:
        stored = columns.read_records(reader, FINE_CODES, rows, rotation.fine_bytes).matrix()
        if len(wrong := rows[(stored != _encode(rotation, vectors)).any(axis=1)]):
            yield f"The fine code of row {wrong[0]} is not the one that its point implies."


@inline
def _four(query: Rotated, word: Vector) -> Vector:
    """The query's products with the word's top four levels, times 2²⁸."""
    top, shift = ints(np.int32(-(1 << 28))), ints(np.int32(4))
    first = to_floats(word & top) * load_floats(query)
    second = to_floats((word << shift) & top) * load_floats(query + _STEP)
    third = to_floats((word << (shift + shift)) & top) * load_floats(query + 2 * _STEP)
    fourth = to_floats((word << (shift + shift + shift)) & top) * load_floats(query + 3 * _STEP)
    return (first + second) + (third + fourth)


@inline
def _product(query: Rotated, levels: Address, size: int) -> float:
    sums = floats(np.float32(0))
    for start in range(0, size, 8 * LANES):
        word = load_ints(levels + start // 2)
        sums = sums + _four(query + 4 * start, word)
        if start + 4 * LANES < size:
            sums = sums + _four(query + 4 * start + 4 * _STEP, word << ints(np.int32(16)))
    return float(total(sums)) / (1 << 28)


@inner
def least_gaps(view: View, rotation: Rotation, query: Rotated, rows: Pointer, count: int, z: float) -> Array:
    """Each row's estimated `gap`, less z standard errors. Infinities pad them to whole vectors."""
    size, width, run_rows = rotation.size, rotation.fine_bytes, rotation.fine_run_rows
    sums = floats(np.float32(0))
    for at in range(0, 4 * size, _STEP):
        sums = sums + load_floats(query + at)
    half_sum, own_square = total(sums) / 2, gap(query, rotation.zeros, size, False)
    margin = z * 2 * _ERROR / math.sqrt(size)
    if is_cold(count):
        announce_records(view, FINE_CODES, rows, count, width, run_rows)
    places, gaps = np.empty(count, np.int64), np.empty((count + LANES) & -LANES, np.float32)
    store(address(gaps) + 4 * len(gaps) - _STEP, floats(np.float32(np.inf)))
    ahead = _AHEAD_BYTES // width + 1
    for i in range(count):
        prefetch_lookup(view, FINE_CODES, run_of(rows[i], run_rows))
    for i in range(count + ahead):
        if i < count:
            places[i] = fixed_record(view, FINE_CODES, rows[i], width, run_rows)[0]
            for line in range(places[i] & -CACHE_LINE, places[i] + width, CACHE_LINE):
                stream(line)
        if i >= ahead:
            place, lowered = places[i - ahead], -np.inf
            square = read(place + 4, np.float32) if place else np.float32(0)
            if square:
                estimate = -2 * read(place, np.float32) * (_product(query, place + FINE_HEADER, size) + half_sum)
                estimate += 0.0 if rotation.inner_product else (own_square + square) * (1 - _ROUNDING)
                lowered = estimate - margin * math.sqrt(square * (1 if rotation.inner_product else max(estimate, 0)))
            gaps[i - ahead] = lowered if lowered < _LARGEST_GAP else -np.inf
    keep(places)
    return gaps
