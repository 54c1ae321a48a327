"""The thorough search: visit every cell of the first table, and measure each point that could still be among the best.

With CERTAIN bounds it is exact. With bounds some standard errors under the estimates, it is nearly exact and far
quicker, and needs no calibration: so it serves filters, and gives calibration its true answers.
"""

import math

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat import rerank as flat
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.rerank import Search, begin, report
from lshstore.ivf.candidates import (
    CERTAIN,
    ROUNDING,
    Candidates,
    Query,
    is_full,
    make_room,
    measure_pending,
    measure_screened,
    new_candidates,
    reach,
    rerank,
    scan,
)
from lshstore.ivf.prefetcher import expect, fetch_some
from lshstore.ivf.rabitq import quantize_query
from lshstore.ivf.rotation import Rotation, gap
from lshstore.ivf.rounded import centroid_gap, prefetch_centroid, round_query
from lshstore.ivf.router import Centroids, Part, cell_of, centroid_of, distance_of, tagged
from lshstore.native.jit import inner
from lshstore.native.memory import address, keep, read
from lshstore.native.record_types import at, local, nth, size_of
from lshstore.native.scratch import Scratch
from lshstore.storage.btree.lookup import damage, lookup, reading
from lshstore.storage.btree.paging import WHOLE, Request, add, announce_values, is_cold, send
from lshstore.storage.btree.view import View
from lshstore.storage.layout import CELL_BLOCK, CELL_ENTRIES, CELL_RADIUS_AT, PART_BITS, TABLES
from lshstore.storage.tables.cells import cell_part, cell_size, later_parts

_NEAREST_PARTS = 24  # scanned first, for a bound that spares most of the rest
_STEPS_OFF = 3  # by which a rounded centroid may seem farther than it is: seven standard errors
_LEAST_PATIENCE = 4096  # points
_ANNOUNCED = 512  # parts that the disk is asked for at once


@reading
def cell_parts(view: View, model: Centroids) -> Array:
    """A `Part` for each part of each cell of the first table, as rows of its fields. They hold while the view does."""
    parts, count = np.empty((view.slots + view.rows // CELL_ENTRIES, size_of(Part) // 8), np.int64), 0
    keys = np.full((_ANNOUNCED, 2), TABLES)
    for cell in range(view.slots):
        if cell % _ANNOUNCED == 0 and is_cold(2 * _ANNOUNCED):
            for i in range(_ANNOUNCED):
                keys[i, 1] = (cell + i) << PART_BITS
            announce_values(view, keys, min(_ANNOUNCED, view.slots - cell), WHOLE)
        head, size = lookup(view, TABLES, cell)
        for number in range(later_parts(cell_size(head, size)) + 1 if head else 0):
            blocks, entries = cell_part(view, 0, cell, head, size, number, model.rotation.entry_words)
            if not blocks or count == len(parts):
                damage(view)
                break
            part = nth(at(Part, address(parts)), count)
            part.centroid, part.blocks, part.entries = centroid_of(model, cell), blocks, entries
            part.radius = read(head + CELL_RADIUS_AT, np.float32)
            count += 1
    return parts[:count]


@inner
def _limit_in(pool: Candidates, part: Part, distance: float) -> float:
    """The `gap` that a point of this part must beat, for certain; NaN if its radius shows that none can."""
    rotation, query, bound = pool.estimator.rotation, pool.estimator.query, pool.search.bound
    if rotation.inner_product:
        limit = reach(
            pool, rotation, bound, part.radius + math.sqrt(gap(part.centroid, rotation.zeros, rotation.size, False))
        )
        return limit if distance - 2 * part.radius <= limit else np.nan
    extent = part.radius + math.sqrt(distance)
    limit = reach(pool, rotation, bound, extent)
    slack = ROUNDING * extent + (_STEPS_OFF * query.step if distance > query.least_gap else 0.0)
    return limit if math.sqrt(distance) - part.radius <= math.sqrt(max(limit, 0.0)) + slack else np.nan


@inner
def _nearest_first(pool: Candidates, parts: Part, count: int) -> Array:
    """The parts, tagged with their centroids' gaps. Only the first few are the nearest, in order."""
    query, order = pool.estimator.query, np.empty(count, np.int64)
    for i in range(count):
        order[i] = found = tagged(centroid_gap(query, nth(parts, i).centroid), i)
        place = min(i, _NEAREST_PARTS - 1)
        if found < order[place] or place == i:
            order[i] = order[place]
            while place and order[place - 1] > found:
                order[place] = order[place - 1]
                place -= 1
            order[place] = found
    return order


@inner
def _visit(pool: Candidates, parts: Part, order: Array) -> bool:
    """Scan the parts that are within reach. False once a plain scan would have been quicker."""
    search, kept, entries, words = pool.search, 0, 0, pool.estimator.rotation.entry_words
    for found in order:
        if not np.isnan(_limit_in(pool, nth(parts, cell_of(found)), distance_of(found))):
            order[kept], kept, entries = found, kept + 1, entries + nth(parts, cell_of(found)).entries
    by_bounds, request = pool.z == CERTAIN and not pool.estimator.exact_codes, local(Request)
    if by_bounds and 3 * entries > 2 * search.snapshot.rows + _LEAST_PATIENCE:
        return False
    for i in range(-2, kept):
        if (i + 2) % _ANNOUNCED == 0 and is_cold(2 * _ANNOUNCED):
            for found in order[i + 2 : min(kept, i + 2 + _ANNOUNCED)]:
                coming = nth(parts, cell_of(found))
                add(search.snapshot, request, coming.blocks, 4 * words * (coming.entries + CELL_BLOCK))
            send(request)
        if i + 2 < kept:
            coming = nth(parts, cell_of(order[i + 2]))
            expect(pool.prefetcher, coming.blocks, 4 * words * coming.entries)
            if coming.entries and not (by_bounds or pool.estimator.tables_ready):
                prefetch_centroid(pool.estimator.query, coming.centroid)
        fetch_some(pool.prefetcher)
        if i < 0:
            continue
        part, distance = nth(parts, cell_of(order[i])), distance_of(order[i])
        limit = _limit_in(pool, part, distance)
        if part.entries and not np.isnan(limit):
            pool.limit = limit if pool.z == CERTAIN else pool.limit
            pool.estimator.base = distance
            if not by_bounds:
                quantize_query(pool.estimator, part.centroid, distance)
            scan(pool, part.blocks, part.entries)
            search.buckets += 1
        if pool.z == CERTAIN and pool.count:
            rerank(pool, search.capacity)
        elif pool.z != CERTAIN and (is_full(pool) or i + 1 == kept):
            make_room(pool, search.capacity)
        if search.measured > _LEAST_PATIENCE + search.snapshot.rows // 8:
            return False
    return True


@inner
def bounded_scan(search: Search, model: Centroids, query: Query, parts: Array, z: float, scratch: Scratch) -> None:
    """Fill a search from the `cell_parts`."""
    rotated = np.empty(model.rotation.size, np.float32)
    pool, memory = new_candidates(search, model.rotation, query, address(rotated), z, scratch)
    if z != CERTAIN:
        round_query(pool.estimator.query, model.centroids)
    first = at(Part, address(parts))
    order = _nearest_first(pool, first, len(parts))
    if _visit(pool, first, order[:_NEAREST_PARTS]) and _visit(pool, first, order[_NEAREST_PARTS:]):
        rerank(pool, search.capacity)
        measure_pending(search)
    else:
        search.count = 0  # the bound still holds, and the scan finds those points again
        flat.scan(search, 0, search.snapshot.rows)
    keep((rotated, memory))


@reading
def search_parts(
    view: View,
    model: Centroids,
    point: bytes,
    vector: bytes,
    goal: tuple[int, float, float],
    allowed: RowBitmap,
    parts: Array,
    scratch: Scratch,
) -> bytes:
    """`goal` is (k, radius, z)."""
    query = local(Query)
    query.point, query.size, query.vector = address(point), len(point), address(vector)
    search, memory = begin(view, model.rotation.space, (query.point, query.size), goal[0], goal[1], allowed)
    bounded_scan(search, model, query, parts, goal[2], scratch)
    return report(search, memory)


@reading
def search_listed(
    view: View, rotation: Rotation, point: bytes, vector: bytes, goal: tuple[int, float], rows: Array, scratch: Scratch
) -> bytes:
    """The nearest of these rows, with no use of the cells. `goal` is (k, z)."""
    query, rotated, listed = local(Query), np.empty(rotation.size, np.float32), rows.copy()
    query.point, query.size, query.vector = address(point), len(point), address(vector)
    search, memory = begin(view, rotation.space, (query.point, query.size), goal[0], np.inf, local(RowBitmap))
    pool, pooled = new_candidates(search, rotation, query, address(rotated), goal[1], scratch)
    search.candidates = len(rows)
    measure_screened(pool, address(listed), len(listed))
    keep((rotated, pooled, listed))
    return report(search, memory)
