"""The end of every search: measure candidates exactly, keep the best, and report them.

A search is one array of int64s, passed by its address: the fields below, then room for the addresses of the points
being fetched, a heap of the best so far (the worst on top), and the prepared query.
"""

import numpy as np

from lshstore import results
from lshstore.common.packed import Array
from lshstore.metrics.base import DISTANCE, PARAMETERS, PREPARE, prepared_size
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import (
    CACHE_LINE,
    Pointer,
    address,
    call,
    copy,
    keep,
    pointer,
    prefetch,
    read,
    stream,
    write,
)
from lshstore.results import REPORT_HEADER
from lshstore.storage.btree import view as v
from lshstore.storage.btree.lookup import damage, fields, lookup
from lshstore.storage.layout import LABEL_HEADER, POINTS
from lshstore.storage.records.columns import expect_label, expect_point, id_size, label_at, label_is_sound, point_at

# A search begins with the fields of its report.
COUNT, BUCKETS, CANDIDATES, MEASURED, SCANNED = range(results.SCANNED + 1)
VIEW, FUNCTION, PREPARED, ALLOWED, CAPACITY, BOUND, DISTANCES, ROWS = range(5, 13)
_PLACES = 16
_TOGETHER = 64  # points whose addresses are found before any is read
_HEAP = _PLACES + 2 * _TOGETHER
_PREFETCHED_BYTES = 3072  # ahead of the point being measured


@inner
def begin(view: int, space: int, point: int, size: int, k: int, radius: float, allowed: int) -> Array:
    """A search for the `k` best within `radius`. `allowed` is the address of a bitmap of rows, or 0 for all."""
    capacity = max(1, min(k, fields(view)[v.ROWS]))
    work = np.empty(_HEAP + 2 * capacity + 9 + prepared_size(space, point, size) // 8, np.int64)
    for field in range(SCANNED + 1):
        work[field] = 0
    metric = pointer(space, np.int64)
    work[VIEW], work[FUNCTION], work[ALLOWED], work[CAPACITY] = view, metric[DISTANCE], allowed, capacity
    work[DISTANCES] = address(work) + 8 * _HEAP
    work[ROWS] = work[DISTANCES] + 8 * capacity
    work[PREPARED] = (work[ROWS] + 8 * capacity + CACHE_LINE - 1) & -CACHE_LINE
    write(address(work) + 8 * BOUND, np.float64, radius)
    call(metric[PREPARE], metric[PARAMETERS], point, size, work[PREPARED])
    return work


@inline
def bound_of(search: int) -> float:
    """No point farther than this can be among the best."""
    bound: float = read(search + 8 * BOUND, np.float64)
    return bound


@inline
def is_allowed(allowed: int, row: int, rows: int) -> bool:
    return allowed == 0 or (row < rows and bool((read(allowed + (row >> 3), np.uint8) >> (row & 7)) & 1))


@inline
def _worse(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    return (distance > other_distance) | ((distance == other_distance) & (row > other_row))


@inline
def _sink(distances: Pointer, rows: Pointer, count: int, distance: float, row: int) -> None:
    """Put a point in place of the heap's top."""
    at, child = 0, 1
    while child < count:
        if child + 1 < count:
            child += _worse(distances[child + 1], rows[child + 1], distances[child], rows[child])
        if not _worse(distances[child], rows[child], distance, row):
            break
        distances[at], rows[at] = distances[child], rows[child]
        at, child = child, 2 * child + 1
    distances[at], rows[at] = distance, row


@inner
def offer(search: int, distance: float, row: int) -> None:
    """Take a point that is within the bound, and not yet among the best."""
    s = fields(search)
    distances, rows = pointer(s[DISTANCES], np.float64), pointer(s[ROWS], np.int64)
    if s[COUNT] < s[CAPACITY]:
        at = s[COUNT]
        s[COUNT] += 1
        while at and _worse(distance, row, distances[(at - 1) >> 1], rows[(at - 1) >> 1]):
            distances[at], rows[at] = distances[(at - 1) >> 1], rows[(at - 1) >> 1]
            at = (at - 1) >> 1
        distances[at], rows[at] = distance, row
    elif _worse(distances[0], rows[0], distance, row):
        _sink(distances, rows, s[COUNT], distance, row)
    if s[COUNT] == s[CAPACITY]:
        write(search + 8 * BOUND, np.float64, distances[0])


@inner
def distinct(rows: Pointer, count: int) -> int:
    """Drop repeats in place, keeping the order. Returns how many remain."""
    size = 16
    while size < 3 * count:
        size *= 2
    seen, kept = np.zeros(size, np.uint32), 0
    for i in range(count):
        mark = rows[i] + 1
        slot = (rows[i] * 0x61C88647 >> 24) & (size - 1)
        while seen[slot] and seen[slot] != mark:
            slot = (slot + 1) & (size - 1)
        rows[kept] = mark - 1
        kept += seen[slot] == 0
        seen[slot] = mark
    return kept


@inline
def _fetch(place: int, size: int) -> None:
    for line in range(place & -CACHE_LINE, place + min(size, _PREFETCHED_BYTES), CACHE_LINE):
        stream(line)


@inner
def measure(search: int, rows: Pointer, count: int, until_found: bool) -> None:
    """Measure different rows that are in use. Their cache misses overlap: that, not arithmetic, is the cost."""
    s = fields(search)
    view, places = s[VIEW], fields(search + 8 * _PLACES)
    ahead = _PREFETCHED_BYTES // (fields(view)[v.WIDTH] or 256) + 1
    for start in range(0, count, _TOGETHER):
        part = min(_TOGETHER, count - start)
        for i in range(part):
            expect_point(view, rows[start + i])
        for i in range(part):
            places[2 * i], places[2 * i + 1] = point_at(view, rows[start + i])
            _fetch(places[2 * i], places[2 * i + 1] if i < ahead else 1)
        for i in range(part):
            if i + ahead < part:
                _fetch(places[2 * (i + ahead)], places[2 * (i + ahead) + 1])
            if not places[2 * i + 1]:
                damage(view)
                continue
            s[MEASURED] += 1
            distance = call(s[FUNCTION], s[PREPARED], places[2 * i], places[2 * i + 1], bound_of(search))
            if distance <= bound_of(search):
                offer(search, distance, rows[start + i])
                if until_found:
                    return


@inner
def scan(search: int, start: int, stop: int) -> None:
    """Measure every row of a range, in the order that they are stored."""
    s = fields(search)
    view, function, prepared, allowed, measured = s[VIEW], s[FUNCTION], s[PREPARED], s[ALLOWED], 0
    width, run_rows = fields(view)[v.WIDTH], fields(view)[v.RUN_ROWS]
    stop = min(stop, fields(view)[v.ROWS])
    for number in range(start // run_rows, (stop + run_rows - 1) // run_rows):
        run, run_size = lookup(view, POINTS, number)
        first = number * run_rows
        for row in range(max(start, first), min(stop, first + (run_size // width if width else run_rows))):
            if is_allowed(allowed, row, stop):
                place, size = (run + (row - first) * width, width) if width else point_at(view, row)
                if size:
                    measured += 1
                    distance = call(function, prepared, place, size, bound_of(search))
                    if distance <= bound_of(search) and label_at(view, row)[1]:
                        offer(search, distance, row)
    s[MEASURED] += measured
    s[CANDIDATES] += measured
    s[SCANNED] = 1


@inner
def rank(search: int) -> None:
    """Turn the heap into a list, nearest first."""
    s = fields(search)
    distances, rows = pointer(s[DISTANCES], np.float64), pointer(s[ROWS], np.int64)
    for last in range(s[COUNT] - 1, 0, -1):
        distance, row = distances[last], rows[last]
        distances[last], rows[last] = distances[0], rows[0]
        _sink(distances, rows, last, distance, row)


@inline
def _list_header(place: int, count: int) -> int:
    write(place, np.uint8, 0xDD)
    for i in range(4):
        write(place + 1 + i, np.uint8, count >> (24 - 8 * i))
    return place + 5


@inner
def report(work: Array) -> Array:
    """The bytes behind `Hits`, or none if the index is damaged."""
    search, view, count = address(work), work[VIEW], work[COUNT]
    rows = pointer(work[ROWS], np.int64)
    for i in range(count):
        expect_label(view, rows[i])
    rank(search)
    labels, size = np.empty((count, 2), np.int64), REPORT_HEADER + 16 * count + 10
    for i in range(count):
        labels[i, 0], labels[i, 1] = label_at(view, rows[i])
        prefetch(labels[i, 0])
    for i in range(count):
        size += labels[i, 1] - LABEL_HEADER
        if not label_is_sound(rows[i], labels[i, 0], labels[i, 1]):
            damage(view)
    if fields(view)[v.DAMAGED]:
        return np.empty(0, np.uint8)
    out = np.empty(size, np.uint8)
    copy(address(out), search, 8 * (SCANNED + 1))
    copy(address(out) + REPORT_HEADER, work[DISTANCES], 8 * count)
    copy(address(out) + REPORT_HEADER + 8 * count, work[ROWS], 8 * count)
    at = address(out) + REPORT_HEADER + 16 * count
    for end in (results.IDS_END, results.END):
        at = _list_header(at, count)
        for i in range(count):
            middle = LABEL_HEADER + id_size(labels[i, 0], labels[i, 1])
            start, stop = (LABEL_HEADER, middle) if end == results.IDS_END else (middle, labels[i, 1])
            copy(at, labels[i, 0] + start, stop - start)
            at += stop - start
        write(address(out) + 8 * end, np.int64, at - address(out))
    keep(work)
    return out


@kernel
def search_rows(view: int, space: int, query: bytes, k: int, radius: float, rows: Array, span: Array) -> Array:
    """Measure `rows`, then scan the range `span[:2]` under the bitmap at `span[2]`."""
    work = begin(view, space, address(query), len(query), k, radius, span[2])
    work[CANDIDATES] = len(rows)
    measure(address(work), pointer(address(rows), np.int64), len(rows), False)
    if span[0] < span[1]:
        scan(address(work), span[0], span[1])
    return report(work)
