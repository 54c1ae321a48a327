"""Kernels that search a random family's tables."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.bitmap import RowBitmap, is_allowed
from lshstore.flat.rerank import begin, distinct, measure, report
from lshstore.flat.union_find import EXCUSED, root, unite
from lshstore.metrics.base import Space
from lshstore.native.jit import inline, inner
from lshstore.native.memory import CACHE_LINE, Pointer, address, call, copy, keep, pointer, prefetch, read
from lshstore.native.record import NULL
from lshstore.native.record_types import local
from lshstore.storage.btree.lookup import damage, lookup, prefetch_lookup, reading
from lshstore.storage.btree.paging import WHOLE, announce_values, is_cold
from lshstore.storage.btree.view import Value, View
from lshstore.storage.layout import ENTRY_BYTES, HASH_BITS, PART_BITS, SLOT_ENTRIES, SLOT_HEADER, TABLES
from lshstore.storage.records.columns import point_at
from lshstore.storage.tables.slots import entry_at, entry_of, later_part, row_bits, slot_of

_BUCKET = 2**HASH_BITS - 1
_PAIRS_TOGETHER = 1 << 16


@inline
def _collect(place: Value, size: int, wanted: int, mask: int, out: Pointer, count: int) -> int:
    """Add to `out` the rows of the `wanted` bucket among a slot's entries, and return its new count."""
    for entry in range(place, place + size - ENTRY_BYTES + 1, ENTRY_BYTES):
        out[count] = row = entry_at(entry) ^ wanted  # the bucket's bits cancel if they are the wanted ones
        count += row <= mask
    return count


@inner
def candidates(view: View, probes: Pointer, count: int, allowed: RowBitmap, least_row: int) -> Array:
    """The rows in the probed buckets, each once. It finds every slot before it reads any, so cache misses overlap."""
    slots, heads = view.slots, np.empty((count, 3), np.int64)  # a slot's number, and its first part's address and size
    for i in range(count):
        heads[i, 0] = slot_of(probes[i] & _BUCKET, slots)
        prefetch_lookup(view, TABLES + (probes[i] >> HASH_BITS), heads[i, 0])
    if is_cold(count):
        keys = np.empty((count, 2), np.int64)
        for i in range(count):
            keys[i, 0], keys[i, 1] = TABLES + (probes[i] >> HASH_BITS), heads[i, 0] << PART_BITS
        announce_values(view, keys, count, WHOLE)
    for i in range(count):
        heads[i, 1], heads[i, 2] = lookup(view, TABLES + (probes[i] >> HASH_BITS), heads[i, 0])
        for line in range(heads[i, 1] & -CACHE_LINE, heads[i, 1] + heads[i, 2], CACHE_LINE):
            prefetch(line)
    rows, found = np.empty(4 * SLOT_ENTRIES, np.int64), 0
    for i in range(count):
        slot, place, size = heads[i, 0], heads[i, 1], heads[i, 2]
        if size < SLOT_HEADER:
            continue
        wanted, mask = entry_of(probes[i] & _BUCKET, 0, slot), (1 << row_bits(slot)) - 1
        part, place, size = read(place, np.uint32), place + SLOT_HEADER, size - SLOT_HEADER
        while place:
            if found + size // ENTRY_BYTES >= len(rows):
                larger = np.empty(2 * len(rows) + size // ENTRY_BYTES, np.int64)
                copy(address(larger), address(rows), 8 * found)
                keep(rows)
                rows = larger
            found = _collect(place, size, wanted, mask, pointer(address(rows), np.int64), found)
            place, size = later_part(view, TABLES + (probes[i] >> HASH_BITS), slot, part) if part else (NULL, 0)
            part -= 1
    kept, end = 0, view.rows
    for i in range(found):
        row = rows[i]
        if row >= end:
            damage(view)
        rows[kept] = row
        kept += least_row <= row < end and is_allowed(allowed, row)
    return rows[: distinct(pointer(address(rows), np.int64), kept)]


@reading
def search_buckets(
    view: View, space: Space, query: bytes, bound: float, allowed: RowBitmap, probes: Array, one: bool
) -> bytes:
    """The probed buckets' points within `bound`; with `one`, the first that it finds."""
    rows = candidates(view, pointer(address(probes), np.int64), len(probes), allowed, 0)
    search, memory = begin(view, space, (address(query), len(query)), len(rows), bound, allowed)
    search.buckets, search.candidates = len(probes), len(rows)
    measure(search, pointer(address(rows), np.int64), len(rows), one)
    keep(rows)
    return report(search, memory)


@reading
def join_buckets(
    view: View, space: Space, rows: Array, probes: tuple[Array, Array], bound: float, groups: Array, most: int
) -> tuple[int, int, Array, Array]:
    """Pairs of one of `rows` and a greater row in its buckets, until there are enough for now, or `most` candidates.

    `probes` are as from `Family.all_probes`. Returns how many of `rows` are done, their candidates' number, the pairs,
    and their distances. With `groups`, it unites the pairs instead, and measures none that is already connected.
    """
    pairs, distances, count = np.empty((_PAIRS_TOGETHER, 2), np.int64), np.empty(_PAIRS_TOGETHER), 0
    everything, offsets, met = local(RowBitmap), probes[1], 0
    for i in range(len(rows)):
        row = rows[i]
        if met >= most:
            return i, met, pairs[:count], distances[:count]
        if len(groups) and groups[row, EXCUSED]:
            continue
        own = pointer(address(probes[0]) + 8 * offsets[i], np.int64)
        others = candidates(view, own, offsets[i + 1] - offsets[i], everything, row + 1)
        point, size = point_at(view, row)
        if not len(others) or not size:
            continue
        if count + len(others) > len(pairs):
            if count:
                return i, met, pairs[:count], distances[:count]
            pairs, distances = np.empty((len(others), 2), np.int64), np.empty(len(others))
        met += len(others)
        search, memory = begin(view, space, (point, size), len(others), bound, everything)
        if len(groups):
            for other in others:
                point, size = point_at(view, other) if root(groups, other) != root(groups, row) else (NULL, 0)
                distance = call(search.distance, search.prepared, point, size, bound) if size else np.nan
                if distance <= bound:
                    unite(groups, row, other, distance)
        else:
            measure(search, pointer(address(others), np.int64), len(others), False)
            for j in range(search.count):
                pairs[count, 0], pairs[count, 1] = row, read(search.rows + 8 * j, np.int64)
                distances[count] = read(search.distances + 8 * j, np.float64)
                count += 1
        keep((memory, others))
    return len(rows), met, pairs[:count], distances[:count]
