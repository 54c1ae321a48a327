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
from lshstore.native.record import Address, Record
from lshstore.native.record_types import at
from lshstore.native.shorts import pair_products, rounded_pairs, top_nibbles
from lshstore.native.simd import (
    LANES,
    floats,
    greatest,
    greatest_lane,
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
_ROUNDING = 2e-5  # of the query to int16s, and of float32 sums, as a share of the squared lengths
_LARGEST_SHORT = 32_000  # at the most dimensions, a lane's sum of products still fits int32
_LARGEST_GAP = 3e38  # that float32 holds. A row with a larger estimate, or NaN, passes every screen.
_AHEAD_BYTES = 4 << 10  # that are prefetched before they are read


class FineQuery(Record):
    shorts: Address  # its coordinates as int16s, in the order in which shifting a code's words brings up their levels
    unit: float  # of those
    half_sum: float  # of its coordinates
    square: float  # of its length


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
def fine_query_bytes(rotation: Rotation) -> int:
    return 4 * max(0, rotation.fine_bytes - FINE_HEADER) + CACHE_LINE


@inner
def start_fine_query(rotation: Rotation, query: Rotated, room: Address) -> FineQuery:
    """It lives in the `fine_query_bytes` at `room`."""
    own, size = at(FineQuery, room + (fine_query_bytes(rotation) - CACHE_LINE)), rotation.size
    if not rotation.fine_bytes:
        return own
    sums = widest = zero = floats(np.float32(0))
    for i in range(0, 4 * size, _STEP):
        part = load_floats(query + i)
        sums, widest = sums + part, greatest(greatest(part, zero - part), widest)
    own.shorts, own.half_sum, own.square = room, total(sums) / 2, gap(query, rotation.zeros, size, False)
    own.unit = max(greatest_lane(widest), 1e-30) / _LARGEST_SHORT
    scale = floats(np.float32(1 / own.unit))
    for start in range(0, size, 8 * LANES):
        for j in range(start, start + 4 * LANES, LANES):
            low = load_floats(query + 4 * (j + 4 * LANES)) if j + 4 * LANES < size else zero
            store(room + 2 * start + 4 * (j - start), rounded_pairs(low * scale, load_floats(query + 4 * j) * scale))
    return own


@inline
def _product(shorts: Address, levels: Address, size: int) -> float:
    sums, shift = ints(np.int32(0)), ints(np.int32(4))
    for start in range(0, size, 8 * LANES):
        word = load_ints(levels + (start >> 1))
        for i in range(4):
            sums = sums + pair_products(top_nibbles(word), load_ints(shorts + 2 * start + _STEP * i))
            word = word << shift
    return float(total(to_floats(sums)))


@inner
def least_gaps(view: View, rotation: Rotation, query: FineQuery, rows: Pointer, count: int, z: float) -> Array:
    """Each row's estimated `gap`, less z standard errors. Infinities pad them to whole vectors."""
    size, width, run_rows = rotation.size, rotation.fine_bytes, rotation.fine_run_rows
    margin, ahead = z * 2 * _ERROR / math.sqrt(size), _AHEAD_BYTES // width + 1
    if is_cold(count):
        announce_records(view, FINE_CODES, rows, count, width, run_rows)
    places, gaps = np.empty(count, np.int64), np.empty((count + LANES) & -LANES, np.float32)
    store(address(gaps) + 4 * len(gaps) - _STEP, floats(np.float32(np.inf)))
    for i in range(count):
        prefetch_lookup(view, FINE_CODES, run_of(rows[i], run_rows))
    for i in range(count):
        places[i] = fixed_record(view, FINE_CODES, rows[i], width, run_rows)[0]
    # The first records are fetched a line of each in turn, so that the CPU looks up their pages together.
    for line in range(0, width + CACHE_LINE - 1, CACHE_LINE):
        for i in range(min(count, ahead)):
            stream(places[i] + min(line, width - 1))
    for i in range(count):
        if i + ahead < count:
            for line in range(places[i + ahead] & -CACHE_LINE, places[i + ahead] + width, CACHE_LINE):
                stream(line)
        place, lowered = places[i], -np.inf
        square = read(place + 4, np.float32) if place else np.float32(0)
        if square:
            product = query.unit * _product(query.shorts, place + FINE_HEADER, size) + query.half_sum
            estimate = -2 * read(place, np.float32) * product
            estimate += 0.0 if rotation.inner_product else (query.square + square) * (1 - _ROUNDING)
            lowered = estimate - margin * math.sqrt(square * (1 if rotation.inner_product else max(estimate, 0)))
        gaps[i] = lowered if lowered < _LARGEST_GAP else -np.inf
    keep(places)
    return gaps
