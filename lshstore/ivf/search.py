"""The quick search: scan the sketches of the nearest cells, and measure the best few exactly."""

import math

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.bitmap import RowBitmap, is_allowed
from lshstore.flat.rerank import Search, begin, distinct, measure, report
from lshstore.ivf import quantizer as d
from lshstore.ivf import rabitq as s
from lshstore.ivf import rotation as e
from lshstore.ivf.quantizer import cell_of, distance_of, route, route_room
from lshstore.ivf.rabitq import (
    aim,
    aim_bits,
    expect_stretches,
    fields,
    prune,
    restart,
    scan_bits,
    scan_sketches,
    scanner,
)
from lshstore.ivf.rotation import embed
from lshstore.metrics.base import Space
from lshstore.native.jit import inline, inner
from lshstore.native.memory import Pointer, address, copy, keep, pointer, prefetch, read
from lshstore.native.record import Address
from lshstore.native.record_types import at, local
from lshstore.storage.btree.lookup import lookup, prefetch_lookup, reading
from lshstore.storage.btree.view import View
from lshstore.storage.layout import TABLES
from lshstore.storage.tables.cells import cell_part, cell_size, later_parts

_HOPE = 0.5  # standard errors: an uncertain estimate is more likely to hide a near point


@inner
def start_scan(view: View, model: int, vector: int, room: int, allowed: RowBitmap) -> tuple[Array, float]:
    """A scanner for a query's `vector`, and that vector's length if only its direction was kept."""
    family, work = fields(model), scanner(model, room)
    unit = family[e.UNIT] != 0 or family[e.INNER] != 0
    length = embed(model, vector, family[e.BINARY] != 0, unit, work[s.X])
    work[s.INNER], work[s.ALLOWED], work[s.ROWS] = family[e.INNER], allowed.bits, allowed.size
    return work, length


@inline
def entry_words(model: int) -> int:
    words: int = fields(model)[e.WORDS] + 2 - fields(model)[e.OWN]
    return words


@inner
def scan_cells(view: View, scan: int, cells: Pointer, count: int, last_share: float) -> None:
    """Shortlist from tagged cells, in every table, but only from a share of the last."""
    model = fields(scan)[s.MODEL]
    family = fields(model)
    tables, words = family[e.TABLES], family[e.WORDS]
    heads = np.empty((count * tables + 1, 2), np.int64)
    for i in range(count * tables):
        prefetch_lookup(view, TABLES + i % tables, cell_of(cells[i // tables]))
    for i in range(count * tables):
        heads[i, 0], heads[i, 1] = lookup(view, TABLES + i % tables, cell_of(cells[i // tables]))
        prefetch(heads[i, 0])
    heads[count * tables, 0], heads[count * tables, 1] = 0, -1
    expect_stretches(scan, address(heads))
    for i in range(count):
        cell, distance, length = cell_of(cells[i]), distance_of(cells[i]), 0.0
        if not family[e.OWN]:
            length = aim(scan, family[d.CENTRES] + 4 * family[e.SIZE] * cell, distance, words)
        for table in range(tables):
            head, size = heads[i * tables + table, 0], heads[i * tables + table, 1]
            for part in range(later_parts(cell_size(head, size)) + 1 if head else 0):
                blocks, entries = cell_part(view, table, cell, head, size, part, entry_words(model))
                if not blocks:
                    break
                entries = entries if i + 1 < count else math.ceil(entries * last_share)
                if family[e.OWN]:
                    scan_bits(scan, blocks, entries, words)
                else:
                    scan_sketches(scan, blocks, entries, words, distance, length, _HOPE)
    expect_stretches(scan, 0)
    keep(heads)


@inner
def measure_waiting(search: Search) -> None:
    """Measure the allowed points that are in no cell yet."""
    view = search.snapshot
    if view.pending_count:
        rows, count = np.empty(view.pending_count, np.int64), 0
        for i in range(len(rows)):
            rows[count] = read(view.pending + 4 * i, np.uint32)
            count += is_allowed(search.allowed, rows[count])
        measure(search, pointer(address(rows), np.int64), count, False)
        keep(rows)


@inner
def _search(
    view: View,
    model: int,
    point: Address,
    size: int,
    vector: int,
    k: int,
    probes: float,
    shortlist: int,
    allowed: RowBitmap,
) -> Array:
    """The report; or, of a filtered search, one byte if the matching points lie away from the query."""
    family = fields(model)
    while True:
        count = min(math.ceil(probes), family[d.CELLS])
        work, _ = start_scan(view, model, vector, max(route_room(count), 2 * shortlist), allowed)
        scan, cells = address(work), np.empty(count, np.int64)
        count = route(scan, count, pointer(address(cells), np.int64))
        restart(scan, shortlist)
        if family[e.OWN]:
            aim_bits(scan, point, size)
        scan_cells(view, scan, pointer(address(cells), np.int64), count, min(1.0, probes - (count - 1)))
        keep(cells)
        if allowed.bits and 2 * work[s.PASSED] * view.rows < work[s.TRIED] * allowed.count:
            return np.zeros(1, np.uint8)
        prune(scan, 0)
        rows = pointer(work[s.ITEMS], np.int64)
        found = distinct(rows, work[s.COUNT])
        if found >= k:
            break
        if probes >= family[d.CELLS]:
            return np.zeros(1, np.uint8)
        probes = 1.5 * probes + 0.25
    search, memory = begin(view, at(Space, family[e.SPACE]), (point, size), k, np.inf, allowed)
    search.buckets, search.candidates = count * family[e.TABLES], work[s.SEEN]
    measure(search, rows, found, False)
    keep(work)
    measure_waiting(search)
    return report(search, memory)


@reading
def search_cells(
    view: View, model: int, query: bytes, vector: bytes, k: int, probes: float, shortlist: int, allowed: RowBitmap
) -> Array:
    return _search(view, model, address(query), len(query), address(vector), k, probes, shortlist, allowed)


@reading
def search_cells_many(
    view: View, model: int, queries: Array, vectors: Array, k: int, probes: float, shortlist: int
) -> tuple[Array, Array]:
    """The reports of queries and their vectors, both as rows of bytes, laid end to end."""
    data, offsets = np.empty(len(queries) * (128 + 24 * k), np.uint8), np.zeros(len(queries) + 1, np.int64)
    for i in range(len(queries)):
        point, vector = address(queries) + i * queries.shape[1], address(vectors) + i * vectors.shape[1]
        found = _search(view, model, point, queries.shape[1], vector, k, probes, shortlist, local(RowBitmap))
        offsets[i + 1] = offsets[i] + len(found)
        if offsets[i + 1] > len(data):
            larger = np.empty(2 * offsets[i + 1], np.uint8)
            copy(address(larger), address(data), offsets[i])
            keep(data)
            data = larger
        copy(address(data) + offsets[i], address(found), len(found))
        keep(found)
    return data[: offsets[len(queries)]], offsets
