"""The end of every search: rerank candidates by their exact distances, keep the best, and report them."""

import numpy as np

from lshstore import results
from lshstore.common.packed import Array
from lshstore.flat.bitmap import RowBitmap, is_allowed
from lshstore.metrics.base import Function, Space, prepared_size
from lshstore.native.boxing import as_bytes
from lshstore.native.jit import inline, inner
from lshstore.native.memory import (
    CACHE_LINE,
    Pointer,
    address,
    call,
    copy,
    keep,
    pointer,
    prefetch,
    stream,
    write,
)
from lshstore.native.msgpack import begin_list
from lshstore.native.record import Address, Record
from lshstore.native.record_types import at, local, size_of
from lshstore.results import REPORT_HEADER
from lshstore.storage.btree.lookup import damage, lookup, reading
from lshstore.storage.btree.view import View
from lshstore.storage.layout import LABEL_HEADER, POINTS
from lshstore.storage.records.columns import (
    expect_labels,
    expect_points,
    id_size,
    label_at,
    label_is_sound,
    point_at,
    prefetch_label,
    prefetch_point,
    read_ahead,
)

_TOGETHER = 64  # points whose addresses are found before any is read
_ANNOUNCED = 1024  # points that the disk is asked for at once
_PREFETCHED_BYTES = 3072  # ahead of the point being measured. More gained nothing.


class Search(Record):
    """One query's best points so far. It begins with the fields of its report: see results.py."""

    count: int
    buckets: int
    candidates: int
    measured: int
    scanned: bool
    snapshot: View  # Numba reserves the attribute `view`
    distance: Function
    prepared: Address  # the query, as the metric has laid it out
    allowed: RowBitmap
    bound: float  # no point farther than this can be among the best
    capacity: int
    # A heap of `count` float64 distances and int64 rows, with the worst on top.
    distances: Address
    rows: Address
    places: Address  # room for the address and size of each point being fetched


@inner
def begin(
    view: View, space: Space, query: tuple[Address, int], k: int, radius: float, allowed: RowBitmap
) -> tuple[Search, Array]:
    """A search for the `k` best within `radius`, and the array that it lives in, which `report` keeps alive."""
    capacity, (point, size) = max(1, min(k, view.rows)), query
    head = size_of(Search) // 8
    memory = np.empty(head + 2 * (_TOGETHER + capacity) + 9 + prepared_size(space, point, size) // 8, np.int64)
    search = at(Search, address(memory))
    search.count = search.buckets = search.candidates = search.measured = 0
    search.scanned, search.snapshot, search.distance, search.allowed = False, view, space.distance, allowed
    search.bound, search.capacity, search.places = radius, capacity, address(memory) + 8 * head
    search.distances = search.places + 16 * _TOGETHER
    search.rows = search.distances + 8 * capacity
    search.prepared = (search.rows + 8 * capacity + (CACHE_LINE - 1)) & -CACHE_LINE
    call(space.prepare, space.parameters, point, size, search.prepared)
    return search, memory


@inline
def _worse(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    return (distance > other_distance) | ((distance == other_distance) & (row > other_row))


@inline
def _sink(distances: Pointer, rows: Pointer, count: int, distance: float, row: int) -> None:
    """Put a point in place of the heap's top."""
    i, child = 0, 1
    while child < count:
        if child + 1 < count:
            child += _worse(distances[child + 1], rows[child + 1], distances[child], rows[child])
        if not _worse(distances[child], rows[child], distance, row):
            break
        distances[i], rows[i] = distances[child], rows[child]
        i, child = child, 2 * child + 1
    distances[i], rows[i] = distance, row


@inner
def offer(search: Search, distance: float, row: int) -> None:
    """Take a point that is within the bound, and not yet among the best."""
    distances, rows = pointer(search.distances, np.float64), pointer(search.rows, np.int64)
    if search.count < search.capacity:
        i = search.count
        search.count += 1
        while i and _worse(distance, row, distances[(i - 1) >> 1], rows[(i - 1) >> 1]):
            distances[i], rows[i] = distances[(i - 1) >> 1], rows[(i - 1) >> 1]
            i = (i - 1) >> 1
        distances[i], rows[i] = distance, row
    elif _worse(distances[0], rows[0], distance, row):
        _sink(distances, rows, search.count, distance, row)
    if search.count == search.capacity:
        search.bound = distances[0]


@inner
def keep_best(search: Search, k: int) -> None:
    distances, rows = pointer(search.distances, np.float64), pointer(search.rows, np.int64)
    while search.count > k:
        search.count -= 1
        _sink(distances, rows, search.count, distances[search.count], rows[search.count])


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
def _fetch(place: Address, size: int) -> None:
    for line in range(place & -CACHE_LINE, place + min(size, _PREFETCHED_BYTES), CACHE_LINE):
        stream(line)


@inner
def measure(search: Search, rows: Pointer, count: int, until_found: bool) -> None:
    """Measure different rows that are in use. Their cache misses overlap: that, not arithmetic, is the cost."""
    view, places = search.snapshot, pointer(search.places, np.int64)
    ahead = _PREFETCHED_BYTES // (view.width or 256) + 1
    for start in range(0, count, _TOGETHER):
        if not start % _ANNOUNCED:
            expect_points(view, pointer(address(rows) + 8 * start, np.int64), min(_ANNOUNCED, count - start))
        part = min(_TOGETHER, count - start)
        for i in range(part):
            prefetch_point(view, rows[start + i])
        for i in range(part):
            places[2 * i], places[2 * i + 1] = point_at(view, rows[start + i])
            _fetch(places[2 * i], places[2 * i + 1] if i < ahead else 1)
        for i in range(part):
            if i + ahead < part:
                _fetch(places[2 * (i + ahead)], places[2 * (i + ahead) + 1])
            if not places[2 * i + 1]:
                damage(view)
                continue
            search.measured += 1
            distance = call(search.distance, search.prepared, places[2 * i], places[2 * i + 1], search.bound)
            if distance <= search.bound:
                offer(search, distance, rows[start + i])
                if until_found:
                    return


@inner
def scan(search: Search, start: int, stop: int) -> None:
    """Measure every row of a range, in the order that they are stored."""
    view, function, prepared, allowed, measured = search.snapshot, search.distance, search.prepared, search.allowed, 0
    width, run_rows = view.width, view.run_rows
    stop, due = min(stop, view.rows), 0
    for number in range(start // run_rows, (stop + run_rows - 1) // run_rows):
        if number * run_rows >= due:
            due = read_ahead(view, number * run_rows, stop)
        run, run_size = lookup(view, POINTS, number)
        first = number * run_rows
        for row in range(max(start, first), min(stop, first + (run_size // width if width else run_rows))):
            if is_allowed(allowed, row):
                place, size = (run + (row - first) * width, width) if width else point_at(view, row)
                if size:
                    measured += 1
                    distance = call(function, prepared, place, size, search.bound)
                    if distance <= search.bound and label_at(view, row)[1]:
                        offer(search, distance, row)
    search.measured += measured
    search.candidates += measured
    search.scanned = True


@inner
def rank(search: Search) -> None:
    """Turn the heap into a list, nearest first."""
    distances, rows = pointer(search.distances, np.float64), pointer(search.rows, np.int64)
    for last in range(search.count - 1, 0, -1):
        distance, row = distances[last], rows[last]
        distances[last], rows[last] = distances[0], rows[0]
        _sink(distances, rows, last, distance, row)


@inner
def report(search: Search, memory: Array) -> bytes:
    """The bytes behind `Hits`."""
    view, count, rows = search.snapshot, search.count, pointer(search.rows, np.int64)
    expect_labels(view, rows, count)
    for i in range(count):
        prefetch_label(view, rows[i])
    rank(search)
    labels, size = np.empty((count, 2), np.int64), REPORT_HEADER + 16 * count + 10
    for i in range(count):
        labels[i, 0], labels[i, 1] = label_at(view, rows[i])
        prefetch(labels[i, 0])
    for i in range(count):
        size += labels[i, 1] - LABEL_HEADER
        if not label_is_sound(rows[i], labels[i, 0], labels[i, 1]):
            damage(view)
    if view.damaged:
        return as_bytes(np.empty(0, np.uint8))
    out = np.empty(size, np.uint8)
    copy(address(out), address(search), 8 * (results.SCANNED + 1))
    copy(address(out) + REPORT_HEADER, search.distances, 8 * count)
    copy(address(out) + REPORT_HEADER + 8 * count, search.rows, 8 * count)
    place = address(out) + REPORT_HEADER + 16 * count
    for end in (results.IDS_END, results.END):
        place = begin_list(place, count)
        for i in range(count):
            middle = LABEL_HEADER + id_size(labels[i, 0], labels[i, 1])
            start, stop = (LABEL_HEADER, middle) if end == results.IDS_END else (middle, labels[i, 1])
            copy(place, labels[i, 0] + start, stop - start)
            place += stop - start
        write(address(out) + 8 * end, np.int64, place - address(out))
    keep(memory)
    return as_bytes(out)


@reading
def search_rows(view: View, space: Space, query: bytes, k: int, radius: float, rows: Array) -> bytes:
    search, memory = begin(view, space, (address(query), len(query)), k, radius, local(RowBitmap))
    search.candidates = len(rows)
    measure(search, pointer(address(rows), np.int64), len(rows), False)
    return report(search, memory)


@reading
def scan_rows(
    view: View, space: Space, query: bytes, k: int, radius: float, allowed: RowBitmap, span: tuple[int, int]
) -> bytes:
    search, memory = begin(view, space, (address(query), len(query)), k, radius, allowed)
    if span[0] < span[1]:
        scan(search, span[0], span[1])
    return report(search, memory)
