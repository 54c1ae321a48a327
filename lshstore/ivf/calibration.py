"""Measure the recall of each number of cells to probe and each number of points to measure.

Stored points serve as queries, each left out. One traced search of each shows how many of its true k nearest every
pair of those two numbers would have found. The means are stored, and fade as the data changes.
"""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.progress import report
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.rerank import Search, begin, rank
from lshstore.ivf import quantizer as d
from lshstore.ivf import rabitq as s
from lshstore.ivf import rotation as e
from lshstore.ivf.bounded_scan import cell_groups, sweep_or_scan
from lshstore.ivf.quantizer import Directory, cell_of, route, route_room
from lshstore.ivf.rabitq import aim_bits, fields, restart
from lshstore.ivf.search import scan_cells, start_scan
from lshstore.metrics.base import Space
from lshstore.native.jit import inner
from lshstore.native.memory import Pointer, address, keep, pointer
from lshstore.native.record_types import at, local
from lshstore.native.simd import LANES
from lshstore.native.sorting import INT32_MAX, count_below
from lshstore.native.threads import in_parts
from lshstore.storage import layout
from lshstore.storage.btree.lookup import reading
from lshstore.storage.btree.view import View
from lshstore.storage.layout import new_stamp
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader, WriteSet

QUERIES = 1200  # for a calibration from nothing
FADING = 5  # a measurement's weight is exp(-FADING × the share of the points that have changed since)

KS = np.array([1, 2, 3, 4, 5, 7, 10, 14, 20, 28, 40, 55, 75, 100])
PROBES = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 34, 45, 64, 90, 128, 192, 288, 448, 768, 1280, 2304, 4096])
SHORTLISTS = np.array([1, 2, 4, 6, 10, 14, 20, 28, 40, 56, 80, 110, 150, 200, 280, 400, 600, 900, 1400, 2048])

_NEIGHBOURS = 128  # a few more than the largest k, since any point that ties with the k-th is as good
_TRUTH_HOPE = 1.8  # few neighbours lie at the very bound, so this finds all but one or two in a thousand
_TABLE = 1024
_TRACED_TOGETHER = 8
_KEY = layout.CALIBRATION << layout.PART_BITS


@inner
def _least_keys(scan: int, table: Array, own: int, keys: Array) -> None:
    """Each neighbour's least key in the shortlist. `table` maps a row's low bits to (row + 1, its place)."""
    work = fields(scan)
    listed, rows = pointer(work[s.KEYS], np.int32), pointer(work[s.ITEMS], np.int64)
    for i in range(len(keys)):
        keys[i] = INT32_MAX
    for i in range(work[s.COUNT]):
        slot = rows[i] % _TABLE
        while table[slot, 0] and table[slot, 0] != rows[i] + 1:
            slot = (slot + 1) % _TABLE
        if table[slot, 0]:
            keys[table[slot, 1]] = min(keys[table[slot, 1]], listed[i])
        if rows[i] == own:
            listed[i] = INT32_MAX
    for i in range(LANES):
        listed[work[s.COUNT] + i] = INT32_MAX


@inner
def _recalls(scan: int, keys: Array, good: Array, out: Array) -> int:
    """The recall for each of KS and SHORTLISTS. The first `good[i]` neighbours count for KS[i]. Returns those found."""
    work, hits, found, at = fields(scan), np.zeros(len(SHORTLISTS) + 1, np.int64), 0, 0
    for i in range(len(KS)):
        while at < good[i]:
            if keys[at] != INT32_MAX:
                ahead, first = count_below(work[s.KEYS], work[s.COUNT], keys[at]), 0
                for length in SHORTLISTS:
                    first += length <= ahead
                hits[first] += 1
                found += 1
            at += 1
        within = 0
        for j in range(len(SHORTLISTS)):
            within += hits[j]
            out[i, j] = min(within, KS[i]) / KS[i]
    return found


@inner
def _neighbours(search: Search, own: int, table: Array, good: Array) -> int:
    """Enter a finished search's hits, less the query itself, in `table` and `good`. Returns how many they are."""
    rank(search)
    rows, distances, count = pointer(search.rows, np.int64), pointer(search.distances, np.float64), 0
    for i in range(search.count):
        if rows[i] != own:
            slot = rows[i] % _TABLE
            while table[slot, 0]:
                slot = (slot + 1) % _TABLE
            table[slot, 0], table[slot, 1], distances[count] = rows[i] + 1, count, distances[i]
            count += 1
    for i in range(len(KS)):
        good[i] = min(KS[i], count)
        while good[i] < count and distances[good[i]] <= distances[good[i] - 1]:
            good[i] += 1
    return count


@inner
def _unvisited(cells: Pointer, count: int, visited: Array) -> int:
    kept = 0
    for i in range(count):
        cell = cell_of(cells[i])
        cells[kept] = cells[i]
        kept += visited[cell] == 0
        visited[cell] = 1
    return kept


@reading
def trace(view: View, model: int, groups: Array, rows: Array, points: Array, vectors: Array) -> tuple[Array, Array]:
    """Over stored points as queries: the sums of the recalls and of their squares; and of the entries scanned."""
    family = fields(model)
    sums, entries = np.zeros((2, len(PROBES), len(KS), len(SHORTLISTS))), np.zeros(len(PROBES))
    recalls, good = np.empty((len(KS), len(SHORTLISTS))), np.empty(len(KS), np.int64)
    cells = np.empty(PROBES[-1], np.int64)
    found = pointer(address(cells), np.int64)
    for q in range(len(rows)):
        size = points.shape[1]
        point, vector = address(points) + q * size, address(vectors) + q * vectors.shape[1]
        search, memory = begin(
            view, at(Space, family[e.SPACE]), (point, size), _NEIGHBOURS + 1, np.inf, local(RowBitmap)
        )
        sweep_or_scan(search, model, point, size, vector, groups, _TRUTH_HOPE)
        table = np.zeros((_TABLE, 2), np.int64)
        keys = np.empty(_neighbours(search, rows[q], table, good), np.int64)
        router, _ = start_scan(view, model, vector, route_room(PROBES[-1]), local(RowBitmap))
        work, _ = start_scan(view, model, vector, 2 * SHORTLISTS[-1], local(RowBitmap))
        restart(address(work), SHORTLISTS[-1] + 2)
        visited, probed, finished = np.zeros(view.slots, np.uint8), 0, False
        for j in range(len(PROBES)):
            if not finished:
                probed = route(address(router), PROBES[j], found)
                if family[e.OWN]:
                    aim_bits(address(work), point, size)
                scan_cells(view, address(work), found, _unvisited(found, probed, visited), 1.0)
                _least_keys(address(work), table, rows[q], keys)
                finished = _recalls(address(work), keys, good, recalls) == good[-1] or probed == family[d.CELLS]
            entries[j] += work[s.SEEN] * min(PROBES[j], family[d.CELLS]) / max(probed, 1)
            for i in range(len(KS)):
                for r in range(len(SHORTLISTS)):
                    sums[0, j, i, r] += recalls[i, r]
                    sums[1, j, i, r] += recalls[i, r] ** 2
        keep((router, work, memory))
    keep(cells)
    return sums, entries


def blended(old: dict[str, Any] | None, weight: float, traces: list[tuple[Array, Array]], count: int) -> dict[str, Any]:
    """What is stored: the traces of `count` new queries, with the old means at `weight`."""
    moments, entries = (sum(column) / count for column in zip(*traces, strict=True))
    queries = float(count)
    if old:
        moments, entries = (
            w * weight + new * (1 - weight) for w, new in ((old["moments"], moments), (old["entries"], entries))
        )
        queries = 1 / (weight**2 / old["queries"] + (1 - weight) ** 2 / count)
    axes = {"probes": PROBES, "ks": KS, "shortlists": SHORTLISTS}
    return axes | {"moments": np.float32(moments), "entries": np.float32(entries), "queries": queries}


def stored(reader: Reader) -> Any:
    return layout.unseal(reader.get(layout.LEARNED, _KEY), "its calibration")


def calibrate(writes: WriteSet, directory: Directory, seed: int) -> None:
    """Trace as many queries as keep the blend with the faded old ones as precise as QUERIES new ones."""
    state, embedding = writes.state, directory.embedding
    old = stored(writes) if state.calibration_stamp else None
    weight = math.exp(-FADING * state.uncalibrated / state.points) if old else 0.0
    rng = np.random.default_rng([seed, state.points, state.serial])
    rows = point_store.sample(writes, math.ceil(QUERIES * (1 - weight) / (1 + weight)), rng)
    queries = embedding.metric.as_queries(point_store.points_of(writes, rows))
    points, vectors, view = queries.matrix(), embedding.inputs(queries), writes.view(len(rows))
    groups = cell_groups(view, directory.model)

    def part(a: int, b: int) -> tuple[Array, Array]:
        report("calibrating", a, len(rows))
        return trace(view, directory.model, groups, rows[a:b], points[a:b], vectors[a:b])

    traces = in_parts(part, len(rows), _TRACED_TOGETHER)
    writes.put(layout.LEARNED, _KEY, layout.seal(blended(old, weight, traces, len(rows))))
    state.uncalibrated, state.calibration_stamp = 0, new_stamp()
