"""Scan entries, and rerank those whose estimates leave them a real chance of being among the best.

An entry is measured if its estimate, less z standard errors, is under the distance to beat. The error comes from the
random rotation, not from the data, so neither copies nor queries of an unusual kind can fool it.
"""

import math

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.bitmap import is_allowed
from lshstore.flat.rerank import Search, measure
from lshstore.ivf.fine_codes import FineQuery, fine_query_bytes, least_gaps, start_fine_query
from lshstore.ivf.prefetcher import RING_BYTES, Prefetcher, fetch_some, next_block
from lshstore.ivf.rabitq import (
    STEP,
    Estimator,
    estimator_bytes,
    lower_bounds,
    lowered,
    mismatches,
    standard_error,
    start_estimator,
    terms_for,
    use_points_codes,
)
from lshstore.ivf.rotation import LARGEST, Rotated, Rotation, gap, gap_within, rotate_query
from lshstore.native.jit import inline, inner
from lshstore.native.memory import CACHE_LINE, address, keep, plus, pointer, read, stream, trailing_zeros, write
from lshstore.native.record import Address, Record
from lshstore.native.record_types import at, size_of
from lshstore.native.rough_math import exp, log
from lshstore.native.scratch import Scratch, borrow
from lshstore.native.simd import LANES, below, floats, load_floats, store
from lshstore.native.sorting import limit_for
from lshstore.storage.layout import CELL_ENTRIES
from lshstore.storage.tables.cells import Block

CERTAIN = math.inf  # as z: skip only what the triangle inequality rules out
ROUNDING = 2e-5  # of float32 arithmetic in the rotation, as a share of the lengths involved
_FIRST_SLOTS = 2048
_TWICE, _BEST, _FLAG_BITS = 1, 2, 2  # a slot of `seen` is a row plus 1, then these flags
_PASSING = STEP + 8  # bytes for a block in `passing`


class Query(Record):
    point: Address  # as the metric encodes it
    size: int
    vector: Address  # see `Metric.vector`


class Candidates(Record):
    search: Search
    estimator: Estimator
    fine: FineQuery
    prefetcher: Prefetcher
    scratch: Scratch
    z: float
    length: float  # what the query was divided by
    extent: float  # its length after that, or more: rounding errors grow with it
    limit: float  # the `gap` to beat
    # The pool of entries that have passed, and wait to be measured. One that has been has an infinite estimate.
    count: int
    room: int
    estimates: Address  # float32s
    errors: Address
    keys: Address
    rows: Address  # int64s
    chosen: Address
    passing: Address  # for each block of a scan: its lowered estimates, and a bit for each lane that passes
    # A hash table of the rows that have entered the pool. Without it (NULL), each row must come only once.
    seen: Address
    seen_slots: int
    seen_count: int
    found_twice: int  # how many of the best points so far have been met in both tables
    tried: int  # rows tested against the filter
    passed: int


@inner
def new_candidates(
    search: Search, rotation: Rotation, query: Query, rotated: Rotated, z: float, scratch: Scratch
) -> tuple[Candidates, Array]:
    """Rotate the query to `rotated`, and start an empty pool. Also returns the array to keep with it."""
    head = size_of(Candidates) + size_of(Estimator) + size_of(Prefetcher)
    room = 4 * CELL_ENTRIES + 2 * LANES * min(search.capacity, 4096)
    passing = _PASSING * (CELL_ENTRIES // LANES)
    fixed = fine_query_bytes(rotation) + estimator_bytes(rotation) + passing + RING_BYTES
    first, memory = borrow(scratch, head + fixed + 28 * (room + LANES) + CACHE_LINE, head)
    pool, fine = at(Candidates, first), (first + head + CACHE_LINE - 1) & -CACHE_LINE
    pool.search, pool.estimator, pool.z, pool.scratch = search, at(Estimator, first + size_of(Candidates)), z, scratch
    tables = fine + fine_query_bytes(rotation)
    pool.room, pool.passing = room, tables + estimator_bytes(rotation)
    pool.prefetcher = at(Prefetcher, first + head - size_of(Prefetcher))
    pool.prefetcher.ring, pool.prefetcher.stride = pool.passing + passing, STEP * rotation.entry_words
    pool.estimates = fine + fixed
    pool.errors = pool.estimates + 4 * (room + LANES)
    pool.keys = pool.errors + 4 * (room + LANES)
    pool.rows = pool.keys + 4 * (room + LANES)
    pool.chosen = pool.rows + 8 * (room + LANES)
    pool.length = rotate_query(rotation, query.vector, rotated)
    pool.extent = math.sqrt(gap(rotated, rotation.zeros, rotation.size, False)) + rotation.blur
    pool.limit = reach(pool, rotation, search.bound, 0.0)
    pool.fine = start_fine_query(rotation, rotated, fine)
    start_estimator(pool.estimator, rotation, rotated, tables, rotation.inner_product)
    use_points_codes(pool.estimator, query.point, query.size)
    return pool, memory


@inner
def reach(pool: Candidates, rotation: Rotation, distance: float, extent: float) -> float:
    """`gap_within`, with room for rounding among vectors that are up to `extent` longer than the query."""
    if rotation.exact_codes:  # a tie matters only to an exact search, which orders ties by row
        return gap_within(rotation, distance + (0.5 if pool.z == CERTAIN else -0.5), 1.0)
    plain = gap_within(rotation, distance, pool.length)
    if rotation.inner_product:
        return plain + ROUNDING * (2 * extent + abs(plain)) + 1e-30 if extent < LARGEST / 2 else np.inf
    root = math.sqrt(plain)
    return (root + ROUNDING * (root + pool.extent + extent) + 1e-15) ** 2


@inline
def _slot_of(pool: Candidates, row: int) -> int:
    """The slot of `seen` that holds the row, or the free one that would."""
    seen, slot = pointer(pool.seen, np.int64), (row * 0x61C88647 >> 24) & (pool.seen_slots - 1)
    while seen[slot] and seen[slot] >> _FLAG_BITS != row + 1:
        slot = (slot + 1) & (pool.seen_slots - 1)
    return slot


@inline
def needs_larger_seen(pool: Candidates, entries: int) -> bool:
    return 4 * (pool.seen_count + entries) > 3 * pool.seen_slots


@inner
def larger_seen(pool: Candidates, entries: int) -> Array:
    """Move `seen` to a table with room for that many more rows. The caller keeps the old one alive until then."""
    old, old_slots, slots = pointer(pool.seen, np.int64), pool.seen_slots, max(_FIRST_SLOTS, 4 * pool.seen_slots)
    while slots < 2 * (pool.seen_count + entries):
        slots *= 2
    pool.seen, memory = borrow(pool.scratch, 8 * slots, 8 * slots)
    pool.seen_slots, table = slots, pointer(pool.seen, np.int64)
    for i in range(old_slots):
        if old[i]:
            table[_slot_of(pool, (old[i] >> _FLAG_BITS) - 1)] = old[i]
    return memory


@inner
def mark_best(pool: Candidates, marked: bool) -> None:
    """Flag the best points so far in `seen`, or clear their flags. While flagged, `found_twice` follows the scans."""
    seen, rows, twice = pointer(pool.seen, np.int64), pointer(pool.search.rows, np.int64), 0
    for i in range(pool.search.count):
        slot = _slot_of(pool, rows[i])
        seen[slot] = seen[slot] | _BEST if marked else seen[slot] & ~_BEST
        twice += seen[slot] & _TWICE
    pool.found_twice = twice


@inline
def _take(pool: Candidates, first: Block, blocks: int, z: float) -> None:
    """Add the entries that have passed a scan. `blocks` has a bit for each block that has any."""
    estimator, allowed, stride = pool.estimator, pool.search.allowed, pool.prefetcher.stride
    has_errors = pool.z != CERTAIN and not estimator.exact_codes
    kept, errors, rows = (
        pointer(pool.estimates, np.float32),
        pointer(pool.errors, np.float32),
        pointer(pool.rows, np.int64),
    )
    count, seen = pool.count, pointer(pool.seen, np.int64)
    while blocks:
        number = trailing_zeros(blocks)
        blocks &= plus(blocks, -1)
        block, passing = first + stride * number, pool.passing + _PASSING * number
        lanes = read(passing + STEP, np.int64)
        while lanes:
            lane = trailing_zeros(lanes)
            lanes &= lanes - 1
            row = read(block + (stride - STEP + 4 * lane), np.uint32)
            if allowed.bits:
                pool.tried += 1
                if not is_allowed(allowed, row):
                    continue
                pool.passed += 1
            error = standard_error(estimator, block, lane) if has_errors else 0.0
            kept[count], errors[count], rows[count] = read(passing + 4 * lane, np.float32) + z * error, error, row
            if pool.seen:
                slot = _slot_of(pool, row)
                old = seen[slot]
                seen[slot] = old | _TWICE if old else (row + 1) << _FLAG_BITS
                pool.found_twice += (old & (_TWICE | _BEST)) == _BEST
                pool.seen_count += old == 0
                count += old == 0
            else:
                count += 1
    pool.count = count


@inner
def scan(pool: Candidates, first: Block, count: int) -> None:
    """Pool what passes of up to CELL_ENTRIES entries, around the centroid that the estimator is ready for."""
    estimator, prefetcher, z = pool.estimator, pool.prefetcher, 0.0 if pool.z == CERTAIN else pool.z
    tables, words, by_byte, exact = estimator.tables, estimator.words, estimator.by_byte, estimator.exact_codes
    terms, limit = terms_for(estimator, z), floats(np.float32(pool.limit))
    stride, passing, by_bounds, blocks = prefetcher.stride, pool.passing, pool.z == CERTAIN and not exact, 0
    # This loop neither branches on what it finds nor lets that choose an address, so its turns overlap.
    for number in range((count + LANES - 1) // LANES):
        block = first + stride * number
        ahead = next_block(prefetcher, block)
        stream(ahead + (stride - 2 * STEP))  # its scalars and rows; `mismatches` fetches its codes
        stream(ahead + (stride - STEP))
        if by_bounds:
            keys = lower_bounds(estimator, block)
        else:
            mismatch = mismatches(tables, words, by_byte, block, ahead)
            keys = terms[3] * mismatch if exact else lowered(terms, mismatch, block, words)
        lanes = below(keys, limit) & ((1 << min(count - LANES * number, LANES)) - 1)
        store(passing + _PASSING * number, keys)
        write(passing + _PASSING * number + STEP, np.int64, lanes)
        blocks |= min(lanes, 1) << number
    fetch_some(prefetcher)
    pool.search.candidates += count
    _take(pool, first, blocks, z)


@inline
def is_full(pool: Candidates) -> bool:
    return pool.count + CELL_ENTRIES > pool.room


@inner
def measure_screened(pool: Candidates, rows: Address, count: int) -> None:
    """Measure those of a list of int64 rows that their fine codes do not rule out, the likeliest first."""
    search, rotation, listed = pool.search, pool.estimator.rotation, pointer(rows, np.int64)
    if not rotation.fine_bytes or pool.z == CERTAIN or count <= search.capacity - search.count:
        measure(search, listed, count, False)
        return
    gaps = least_gaps(search.snapshot, rotation, pool.fine, listed, count, pool.z + 0.5)
    lot, about = np.empty(count, np.int64), search.capacity
    while True:
        limit, size = np.float32(reach(pool, rotation, search.bound, 0.0)), 0
        own = limit_for(address(gaps), len(gaps), about, limit)
        for i in range(0, len(gaps), LANES):
            lanes = below(load_floats(address(gaps) + 4 * i), floats(own))
            while lanes:
                j = i + trailing_zeros(lanes)
                lanes &= lanes - 1
                lot[size], gaps[j] = listed[j], np.inf
                size += 1
        measure(search, pointer(address(lot), np.int64), size, False)
        about *= 2
        if not own < limit:
            break
    keep((gaps, lot))


@inner
def measure_best(pool: Candidates, z: float, limit: float, about: int) -> bool:
    """Measure about that many whose estimates, less z errors, are least and under `limit`. True if others are left."""
    padded, zs = (pool.count + LANES - 1) & -LANES, floats(np.float32(z))
    store(pool.estimates + 4 * pool.count, floats(np.float32(np.inf)))
    store(pool.errors + 4 * pool.count, floats(np.float32(0)))
    for i in range(0, 4 * padded, STEP):
        store(pool.keys + i, load_floats(pool.estimates + i) - zs * load_floats(pool.errors + i))
    own = limit_for(pool.keys, padded, about, np.float32(limit))
    rows, chosen, count = pointer(pool.rows, np.int64), pointer(pool.chosen, np.int64), 0
    for i in range(0, padded, LANES):
        lanes = below(load_floats(pool.keys + 4 * i), floats(own))
        while lanes:
            j = i + trailing_zeros(lanes)
            lanes &= lanes - 1
            chosen[count], pointer(pool.estimates, np.float32)[j] = rows[j], np.inf
            count += 1
    measure_screened(pool, pool.chosen, count)
    return bool(own < np.float32(limit))


@inner
def soft_limit(pool: Candidates, k: int) -> float:
    """The `gap` that a point must be able to beat, for each of the k best to have the chance of a miss that z gives.

    With the k-th best's own gap, only a point that far would be missed as often, and the nearer ones much less. A soft
    maximum of their gaps makes the *mean* chance right, since the normal tail falls about exponentially.
    """
    search, rotation = pool.search, pool.estimator.rotation
    if search.count < search.capacity or pool.z == CERTAIN:
        return reach(pool, rotation, search.bound, 0.0)
    distances, errors, error = pointer(search.distances, np.float64), pointer(pool.errors, np.float32), 0.0
    if k < search.count:
        distances = pointer(pool.passing, np.float64)
        for i in range(search.count):  # an insertion sort: this happens only for a k of a few
            j, distance = i, pointer(search.distances, np.float64)[i]
            while j and distances[j - 1] > distance:
                distances[j], j = distances[j - 1], j - 1
            distances[j] = distance
    kth = distances[k - 1] if k < search.count else search.bound
    if kth == 0 and not rotation.inner_product:
        return -np.inf
    recent = min(pool.count, LANES)
    for i in range(pool.count - recent, pool.count):
        error += errors[i] / recent
    top, width, weight = gap_within(rotation, kth, pool.length), error / (pool.z + 0.4), 0.0
    if not width > 0 or top == np.inf:
        return reach(pool, rotation, kth, 0.0)
    for i in range(k):
        weight += exp((gap_within(rotation, distances[i], pool.length) - top) / width)
    return reach(pool, rotation, kth, 0.0) + width * log(weight / k)


@inner
def rerank(pool: Candidates, k: int) -> None:
    """Empty the pool. The likeliest are measured first, so that the limit falls and spares the others."""
    z, about = 0.0 if pool.z == CERTAIN else pool.z, max(k, LANES)
    while measure_best(pool, z, max(soft_limit(pool, k), pool.limit if pool.z == CERTAIN else -np.inf), about):
        about *= 2
    pool.limit, pool.count = soft_limit(pool, pool.search.capacity), 0


@inner
def measure_likeliest(pool: Candidates) -> None:
    """Measure the entries whose estimates alone would put them among the best, which lowers the limit cheaply."""
    search = pool.search
    measure_best(pool, 0.0, gap_within(pool.estimator.rotation, search.bound, pool.length), search.capacity)
    pool.limit = soft_limit(pool, search.capacity)


@inner
def make_room(pool: Candidates, k: int) -> None:
    """Drop the entries that a lower limit rules out; or, if too few go, rerank."""
    measure_likeliest(pool)
    kept, errors, rows, count = (
        pointer(pool.estimates, np.float32),
        pointer(pool.errors, np.float32),
        pointer(pool.rows, np.int64),
        0,
    )
    for i in range(pool.count):
        kept[count], errors[count], rows[count] = kept[i], errors[i], rows[i]
        count += kept[i] - pool.z * errors[i] < pool.limit
    pool.count = count
    if 4 * (count + CELL_ENTRIES) > 3 * pool.room:
        rerank(pool, k)


@inner
def measure_pending(search: Search) -> None:
    """Measure the allowed points that are in no cell yet."""
    view = search.snapshot
    if view.pending_count:
        rows, count = np.empty(view.pending_count, np.int64), 0
        for i in range(len(rows)):
            rows[count] = read(view.pending + 4 * i, np.uint32)
            count += is_allowed(search.allowed, rows[count])
        measure(search, pointer(address(rows), np.int64), count, False)
        keep(rows)
