"""The quick search: probe the nearest cells in order, until the stopping rule says that little is left to find."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.rerank import begin, keep_best, report
from lshstore.ivf import router as routing
from lshstore.ivf.candidates import (
    Candidates,
    Query,
    is_full,
    larger_seen,
    make_room,
    mark_best,
    measure_likeliest,
    measure_pending,
    needs_larger_seen,
    new_candidates,
    rerank,
    scan,
)
from lshstore.ivf.prefetcher import expect, fetch_some
from lshstore.ivf.rabitq import quantize_query
from lshstore.ivf.rounded import round_query
from lshstore.ivf.router import (
    NO_CELL,
    Centroids,
    Router,
    cell_of,
    centroid_of,
    distance_of,
    guess_cell,
    new_router,
    nth_cell,
)
from lshstore.ivf.stopping import WATCHED, Probed, count_cell, score
from lshstore.native.boxing import as_bytes
from lshstore.native.jit import inline, inner
from lshstore.native.memory import address, copy, keep
from lshstore.native.record import Record
from lshstore.native.record_types import local
from lshstore.native.scratch import Scratch
from lshstore.storage.btree.lookup import lookup, prefetch_lookup, prefetch_value, reading
from lshstore.storage.btree.paging import WHOLE, announce_values, is_cold
from lshstore.storage.btree.view import View
from lshstore.storage.layout import CELL_ENTRIES, CELL_HEADER, PART_BITS, TABLES
from lshstore.storage.tables.cells import cell_part, cell_size, later_parts

_FIRST_ANNOUNCED = 12  # cells that the disk is asked for at once. Each later lot is half of those before it.
_IMPATIENCE = 16  # divides the budget where a filter's points lie elsewhere, since the search will most likely give up


class Plan(Record):
    """All that a search needs but the query. It holds for one state of the index."""

    model: Centroids
    allowed: RowBitmap
    k: int
    # An `Effort`.
    threshold: float
    least_cells: int
    z: float
    budget: int  # the entries after which it gives up


@inner
def _announce_cells(view: View, router: Router, first: int) -> int:
    """If the index is being read from disk, ask for the next lot of cells together. Returns where that lot ends."""
    tables, stop = router.model.rotation.tables, first + max(_FIRST_ANNOUNCED, first // 2)
    if is_cold(2 * tables * (stop - first)):
        parts = 1 + 2 * view.rows // (view.slots * CELL_ENTRIES)  # of a large cell; an absent key does no harm
        nth_cell(router, stop - 1)
        keys = np.empty((max(0, min(stop, router.listed) - first) * tables * parts, 2), np.int64)
        for i in range(len(keys)):
            cell = cell_of(nth_cell(router, first + i // (tables * parts)))
            keys[i, 0], keys[i, 1] = TABLES + i // parts % tables, cell << PART_BITS | i % parts
        announce_values(view, keys, len(keys), WHOLE)
    return stop


@inner
def _expect_cell(pool: Candidates, router: Router, number: int) -> int:
    """`nth_cell`. Reading a cell waits for its address, its page and its entries: so each is fetched a turn earlier."""
    found, view, tables = nth_cell(router, number), pool.search.snapshot, pool.estimator.rotation.tables
    second, third = guess_cell(router, number + 1), guess_cell(router, number + 2)
    for db in range(TABLES, TABLES + tables):
        prefetch_value(view, db, cell_of(found))
        prefetch_value(view, db, cell_of(second))
        prefetch_lookup(view, db, cell_of(third))
        prefetch_lookup(view, db, cell_of(guess_cell(router, number + 3)))
    for db in range(TABLES, TABLES + tables if found != NO_CELL else 0):
        head, size = lookup(view, db, cell_of(found))
        expect(pool.prefetcher, head + CELL_HEADER, size - CELL_HEADER)
    fetch_some(pool.prefetcher)
    return found


@inner
def _review(pool: Candidates, k: int) -> None:
    """Bring the best points up to date."""
    mark_best(pool, False)
    if is_full(pool):
        make_room(pool, k)
    else:
        measure_likeliest(pool)
    mark_best(pool, True)


@inline
def _may_stop(pool: Candidates, plan: Plan, probed: Probed) -> bool:
    search = pool.search
    if search.count < search.capacity or probed.cells < plan.least_cells:
        return False
    return score(probed, pool.estimator.rotation, search.bound, pool.found_twice / search.count) >= plan.threshold


@inline
def _is_barren(pool: Candidates) -> bool:
    """Whether a filter lets through less than half of its usual share of the entries near the query."""
    return 2 * pool.passed * pool.search.snapshot.rows < pool.tried * pool.search.allowed.count


@inner
def _probe(pool: Candidates, router: Router, plan: Plan) -> bool:
    """False if it gave up, as it does if a filter's points are few or lie away from the query."""
    search, rotation, view = pool.search, router.model.rotation, pool.search.snapshot
    probed, seen, next_review, announced = local(Probed), larger_seen(pool, 0), 1, _announce_cells(view, router, 0)
    found = _expect_cell(pool, router, 0)
    while found != NO_CELL:
        if probed.cells + 1 == announced:
            announced = _announce_cells(view, router, announced)
        cell, following = cell_of(found), _expect_cell(pool, router, probed.cells + 1)
        quantize_query(pool.estimator, centroid_of(router.model, cell), distance_of(found))
        for table in range(rotation.tables):
            head, size = lookup(view, TABLES + table, cell)
            for part in range(later_parts(cell_size(head, size)) + 1 if head else 0):
                blocks, entries = cell_part(view, table, cell, head, size, part, rotation.entry_words)
                if is_full(pool):
                    _review(pool, plan.k)
                if needs_larger_seen(pool, entries):
                    larger = larger_seen(pool, entries)
                    keep(seen)
                    seen = larger
                if view.damaged:
                    return True
                scan(pool, blocks, entries)
        count_cell(probed, view, rotation, found, following)
        found, search.buckets = following, search.buckets + rotation.tables
        if search.candidates > plan.budget // (_IMPATIENCE if _is_barren(pool) else 1):
            return False
        # The best points lag behind the scans, so a stop is decided only once they are up to date.
        due = probed.cells >= next_review and pool.count + search.count >= 3 * search.capacity
        if due or _may_stop(pool, plan, probed):
            _review(pool, plan.k)
            next_review = 2 * probed.cells + 1
            if _may_stop(pool, plan, probed):
                break
    rerank(pool, plan.k)
    keep(seen)
    return not _is_barren(pool)


@inner
def _search(view: View, plan: Plan, query: Query, scratch: Scratch) -> bytes:
    """The report, which is empty if the search gave up."""
    rotation, watched = plan.model.rotation, max(plan.k, WATCHED)
    search, memory = begin(view, rotation.space, (query.point, query.size), watched, np.inf, plan.allowed)
    router, routes = new_router(plan.model, scratch)
    pool, pooled = new_candidates(search, rotation, query, router.estimator.query.whole, plan.z, scratch)
    routing.start(router, rotation.inner_product)
    round_query(pool.estimator.query, plan.model.centroids)
    finished = _probe(pool, router, plan)
    keep((routes, pooled))
    measure_pending(search)
    keep_best(search, plan.k)
    return report(search, memory) if finished and search.count == plan.k else as_bytes(np.empty(0, np.uint8))


@reading
def search_cells(view: View, plan: Plan, point: bytes, vector: bytes, scratch: Scratch) -> bytes:
    query = local(Query)
    query.point, query.size, query.vector = address(point), len(point), address(vector)
    return _search(view, plan, query, scratch)


@reading
def search_cells_many(view: View, plan: Plan, points: Array, vectors: Array) -> tuple[Array, Array]:
    """The reports of queries and their vectors, both as rows of bytes, laid end to end."""
    data, offsets = np.empty(len(points) * (128 + 24 * plan.k), np.uint8), np.zeros(len(points) + 1, np.int64)
    query, scratch, memory = local(Query), local(Scratch), np.empty(0, np.uint8)
    for i in range(len(points)):
        if scratch.asked > scratch.size:  # the batch has its own, since its threads last no longer than it does
            memory = np.empty(scratch.asked, np.uint8)
            scratch.start, scratch.size = address(memory), len(memory)
        scratch.asked = 0
        query.point, query.size = address(points) + i * points.shape[1], points.shape[1]
        query.vector = address(vectors) + i * vectors.shape[1]
        found = _search(view, plan, query, scratch)
        offsets[i + 1] = offsets[i] + len(found)
        if offsets[i + 1] > len(data):
            larger = np.empty(2 * offsets[i + 1], np.uint8)
            copy(address(larger), address(data), offsets[i])
            keep(data)
            data = larger
        copy(address(data) + offsets[i], address(found), len(found))
        keep((found, memory))
    return data[: offsets[len(points)]], offsets
