"""List the cells in order of their centroids' nearness to a query, without measuring every centroid.

Centroids are grouped into regions as points are into cells, with the same codes. The router measures the regions'
centroids, estimates the cells of the nearer regions, and measures the best of those. It does each step only as far as
the cells asked for so far need, but the order depends on nothing except the query.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.ivf.rabitq import (
    STEP,
    Estimator,
    estimator_bytes,
    lowered,
    mismatches,
    quantize_query,
    start_estimator,
    terms_for,
)
from lshstore.ivf.rotation import Rotated, Rotation
from lshstore.ivf.rounded import Rounded, centroid_gap, prefetch_centroid, round_query
from lshstore.native.jit import inline, inner
from lshstore.native.memory import CACHE_LINE, pointer, read, trailing_zeros
from lshstore.native.record import Address, Record
from lshstore.native.record_types import at, nth, size_of
from lshstore.native.scratch import Scratch, borrow
from lshstore.native.simd import LANES, below, floats, load_floats, load_ints, store
from lshstore.native.sorting import limit_for, number_of, ordered, pop, push, sort_roughly
from lshstore.storage.tables.cells import Block

NO_CELL = -1
_CELL_BITS = 32
# How deep each step looks. On text embeddings, halving any of these costs about a point of recall.
_FIRST_QUEUED, _MOST_QUEUED = 24, 160
_LEAST_REGIONS, _ESTIMATED_FOR_QUEUED = 3, 24
_LEAST_MEASURED, _MEASURED_FOR_LISTED = 5, 2.5
_VAGUE = 16  # times the distances. On groups of points, measuring more paid only where errors were larger than that.


class Part(Record):
    """Some entries around one centroid: a part of a cell, or a region's cells."""

    centroid: Rotated
    blocks: Block
    entries: int
    radius: float  # no entry is farther from the centroid


class Centroids(Record):
    """What the router reads of a `Quantizer`."""

    rotation: Rotation
    centroids: Rounded  # one for each cell number, then the regions'
    cells: int  # those in use
    regions: Part
    region_count: int


class Router(Record):
    """Its lists hold *tagged* numbers, which sort by distance."""

    estimator: Estimator
    model: Centroids
    regions: Address  # tagged, nearest first
    regions_done: int
    estimated: int  # cells with an estimate, and padding
    keys: Address  # their estimates, as float32s; infinity once a cell is queued
    numbers: Address  # their numbers, as uint32s
    queued: int
    queue: Address  # tagged with estimates, in order
    measured: int  # the first that many of the queue have been measured
    heap: Address  # those that are measured, and not yet listed
    listed: int
    order: Address  # the result so far


@inline
def cell_of(found: int) -> int:
    return found & ((1 << _CELL_BITS) - 1)


@inline
def distance_of(found: int) -> float:
    return np.float64(number_of(found >> _CELL_BITS))  # one type, so that its takers are compiled once


@inline
def tagged(distance: float, cell: int) -> int:
    """One int64 that sorts by the distance."""
    return ordered(np.float32(distance)) << _CELL_BITS | cell


@inline
def centroid_of(model: Centroids, cell: int) -> Rotated:
    return model.centroids.whole + 4 * model.rotation.size * cell


@inner
def new_router(model: Centroids, scratch: Scratch) -> tuple[Router, Array]:
    """A router, and the array to keep with it. Write a query to its `estimator.query.whole`, and `start` it."""
    rotation, padded = model.rotation, (model.cells + LANES * (model.region_count + 1)) & -LANES
    head = size_of(Router) + size_of(Estimator)
    sized = 4 * rotation.size + estimator_bytes(rotation) + 8 * (padded + 3 * model.cells + model.region_count)
    first, memory = borrow(scratch, head + sized + CACHE_LINE, head)
    router = at(Router, first)
    router.model, router.estimator = model, at(Estimator, first + size_of(Router))
    query = (first + head + CACHE_LINE - 1) & -CACHE_LINE
    start_estimator(router.estimator, rotation, query, query + 4 * rotation.size, False)
    router.keys = router.estimator.tables + estimator_bytes(rotation)
    router.numbers = router.keys + 4 * padded
    router.regions = router.numbers + 4 * padded
    router.queue = router.regions + 8 * model.region_count
    router.heap = router.queue + 8 * model.cells
    router.order = router.heap + 8 * model.cells
    return router, memory


@inner
def start(router: Router, inner_product: bool) -> None:
    model, estimator, regions = router.model, router.estimator, pointer(router.regions, np.int64)
    estimator.query.inner_product, estimator.tables_ready = inner_product, False
    round_query(estimator.query, model.centroids)
    router.regions_done = router.estimated = router.queued = router.measured = router.listed = 0
    for i in range(model.region_count):
        regions[i] = tagged(centroid_gap(estimator.query, nth(model.regions, i).centroid), i)
    sort_roughly(regions, model.region_count)


@inner
def _estimate_region(router: Router) -> None:
    """Each estimate is lowered by a standard error: an uncertain one is more likely to hide a near centroid."""
    estimator, found = router.estimator, pointer(router.regions, np.int64)[router.regions_done]
    region, first = nth(router.model.regions, cell_of(found)), router.estimated
    quantize_query(estimator, region.centroid, distance_of(found))
    tables, words, terms = estimator.tables, estimator.words, terms_for(estimator, 1.0)
    block, stride, keys, numbers = region.blocks, STEP * (words + 2), router.keys, router.numbers
    for i in range(first, first + region.entries, LANES):
        store(keys + 4 * i, lowered(terms, mismatches(tables, words, True, block, block + 4 * stride), block, words))
        block += stride
        store(numbers + 4 * i, load_ints(block + -STEP))
    store(keys + 4 * (first + region.entries), floats(np.float32(np.inf)))
    router.estimated = (first + region.entries + LANES - 1) & -LANES
    router.regions_done += 1


@inner
def _queue_more(router: Router) -> None:
    """Queue about as many cells again, but no more than are quick to sort."""
    model, first = router.model, router.queued
    wanted = min(first + _FIRST_QUEUED, max(_MOST_QUEUED, model.cells // 32))
    enough = _LEAST_REGIONS * model.cells // model.region_count + _ESTIMATED_FOR_QUEUED * (first + wanted)
    while router.regions_done < model.region_count and router.estimated < enough:
        _estimate_region(router)
    keys, queue, count = pointer(router.keys, np.float32), pointer(router.queue, np.int64), first
    limit = floats(limit_for(router.keys, router.estimated, wanted, np.float32(np.inf)))
    for i in range(0, router.estimated, LANES):
        chosen = below(load_floats(router.keys + 4 * i), limit)
        while chosen:
            j = i + trailing_zeros(chosen)
            chosen &= chosen - 1
            queue[count], keys[j] = tagged(np.float64(keys[j]), read(router.numbers + 4 * j, np.uint32)), np.inf
            count += 1
    sort_roughly(pointer(router.queue + 8 * first, np.int64), count - first)
    router.queued = count
    for i in range(first, min(count, first + _ahead(model))):
        prefetch_centroid(router.estimator.query, centroid_of(model, cell_of(queue[i])))


@inline
def _ahead(model: Centroids) -> int:
    return 2048 // model.rotation.size + 1


@inline
def _is_vague(router: Router) -> bool:
    """Whether the last estimate's error dwarfs the distances measured, so that the queue's order says nothing.

    An error grows with its region's radius, so this happens where one region spans groups that lie far apart. The key
    of such an estimate, which is lowered by its error, falls far below 0.
    """
    key = distance_of(pointer(router.queue, np.int64)[router.measured - 1])
    return key < -_VAGUE * distance_of(pointer(router.heap, np.int64)[0]) and not router.estimator.query.inner_product


@inner
def _list_next(router: Router) -> bool:
    model, estimator = router.model, router.estimator
    queue, heap, ahead = pointer(router.queue, np.int64), pointer(router.heap, np.int64), _ahead(model)
    due = _LEAST_MEASURED + int(_MEASURED_FOR_LISTED * (router.listed + 1))
    while router.measured < model.cells and (router.measured < due or _is_vague(router)):
        if router.measured == router.queued:
            _queue_more(router)
            if router.measured == router.queued:  # the rest have no finite estimate
                break
        if router.measured + ahead < router.queued:
            prefetch_centroid(estimator.query, centroid_of(model, cell_of(queue[router.measured + ahead])))
        cell = cell_of(queue[router.measured])
        distance = centroid_gap(estimator.query, centroid_of(model, cell))
        push(heap, router.measured - router.listed, tagged(distance, cell))
        router.measured += 1
    if router.measured == router.listed:
        return False
    pointer(router.order, np.int64)[router.listed] = pop(heap, router.measured - router.listed)
    router.listed += 1
    return True


@inline
def nth_cell(router: Router, number: int) -> int:
    """The cell in that place of the order, tagged; or NO_CELL past the last."""
    while router.listed <= number:
        if not _list_next(router):
            return NO_CELL
    found: int = pointer(router.order, np.int64)[number]
    return found


@inline
def guess_cell(router: Router, number: int) -> int:
    """What `nth_cell` will probably be, without any work; or NO_CELL."""
    place = number - router.listed
    if place >= router.measured - router.listed:
        return NO_CELL
    found: int = pointer(router.order, np.int64)[number] if place < 0 else pointer(router.heap, np.int64)[place]
    return found
