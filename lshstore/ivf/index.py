"""An index of the adaptive family: which search answers which question, and when upkeep is due."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.flat.bitmap import ALL_ROWS, RowBitmap
from lshstore.flat.index import NO_ROWS, FlatIndex
from lshstore.ivf import assign, calibration, fine_codes, rebalance
from lshstore.ivf.bounded_scan import cell_parts, search_listed, search_parts
from lshstore.ivf.candidates import CERTAIN
from lshstore.ivf.check import cell_problems, fine_code_problems
from lshstore.ivf.effort import Efforts, z_for
from lshstore.ivf.filtered_parts import filtered_parts
from lshstore.ivf.quantizer import Quantizer
from lshstore.ivf.rotation import Rotation
from lshstore.ivf.search import Plan, search_cells, search_cells_many
from lshstore.metrics.base import Metric
from lshstore.native.scratch import thread_scratch
from lshstore.results import Hits
from lshstore.storage import layout
from lshstore.storage.records import point_store
from lshstore.storage.tables import cell_edits, cells
from lshstore.storage.write_set import Reader, WriteSet

T = TypeVar("T")

_CALIBRATE_EVERY = 0.01  # as a share of the points changed
_SPLIT_ROUNDS = 4
_MOST_PENDING, _PENDING_BYTES = 64, 64 << 10  # measuring that many adds a few microseconds to a search
_PROBED_FOR_HIT = 25  # the fewest entries that probing scans for each hit, on real data
_WORD_NS = 0.3  # to scan one word of an entry, beside `Metric.measure_ns`
_SCREENING = 0.25  # of the time of measuring a point
_FEW = 256  # matching points that are simply measured
_MOST_COPIED = 64 << 20  # bytes of one filter's entries


def _recent(kept: dict[int, T], stamp: int, load: Callable[[], T]) -> T:
    """A small cache by stamp: a writer and its readers may be a commit apart."""
    if (found := kept.get(stamp)) is None:
        found = kept[stamp] = load()
        for old in list(kept)[:-2]:
            kept.pop(old, None)
    return found


class IvfIndex(FlatIndex):
    def __init__(self, settings: Settings, metric: Metric) -> None:
        super().__init__(settings, metric)
        self.rotation = Rotation(metric, **(settings.rotation or {}))
        self._most_pending = min(_MOST_PENDING, _PENDING_BYTES // metric.width)
        # How many entries can be scanned in the time that it takes to screen or measure one point.
        point_ns = metric.measure_ns() * (_SCREENING if self.rotation.fine_bytes else 1)
        self._entries_a_point = math.ceil(point_ns / (_WORD_NS * self.rotation.entry_words))
        self._quantizers: dict[int, Quantizer] = {}
        self._efforts: dict[int, Efforts] = {}

    def quantizer(self, reader: Reader) -> Quantizer:
        stamp = reader.state.centres_stamp
        return _recent(self._quantizers, stamp, lambda: Quantizer(self.rotation, *cells.read_centroids(reader)))

    def remember(self, writes: WriteSet, quantizer: Quantizer) -> None:
        _recent(self._quantizers, writes.state.centres_stamp, lambda: quantizer)

    # Writing.

    def add(self, writes: WriteSet, rows: Array, points: Packed) -> None:
        """A few points are left pending: assigning many together shares the work, and the pages that are written."""
        state = writes.state
        if len(state.pending) // 4 + len(rows) <= self._most_pending:
            state.pending += rows.astype(np.uint32).tobytes()
        else:
            self._assign(writes, rows, points)

    def _assign(self, writes: WriteSet, rows: Array, points: Packed | None) -> None:
        """Put the pending rows, and `rows`, into cells."""
        pending = len(writes.state.pending) // 4
        if points is None or pending:
            rows, writes.state.pending = np.sort(np.concatenate([assign.pending(writes), rows])), b""
            points = point_store.points_of(writes, rows)
        rotation, quantizer, crowded = self.rotation, self.quantizer(writes), []
        vectors = rotation(points)
        places = quantizer.assign(vectors, rotation.tables)
        assign.record_places(writes, rows, places)
        fine_codes.record(writes, rotation, rows, vectors)
        for table, owners in enumerate(places.T):
            entries, lengths = assign.entries_of(rotation, rows, points, vectors, quantizer.centroids, owners)
            crowded += assign.enter(writes, rotation.cells, table, owners, entries, lengths)
        self._count(writes, len(rows))
        # A single insert rebalances a third as much as a batched one, to keep its commit short.
        writes.state.untended -= pending - pending // 3
        self._rebalance(writes, crowded)

    def remove(self, writes: WriteSet, rows: Array) -> None:
        if len(pending := assign.pending(writes)):
            writes.state.pending = pending[~np.isin(pending, rows)].astype(np.uint32).tobytes()
            if not len(rows := rows[~np.isin(rows, pending)]):
                return
        for table, owners in enumerate(assign.places_of(writes, rows).T):
            cell_edits.remove(writes, self.rotation.cells, table, owners, rows)
        point_store.erase(writes, layout.PLACES, rows, 4 * self.rotation.tables)
        fine_codes.erase(writes, self.rotation, rows)
        self._count(writes, len(rows))

    def _count(self, writes: WriteSet, changes: int) -> None:
        writes.state.untended += changes
        writes.state.uncalibrated += changes

    def _rebalance(self, writes: WriteSet, chosen: list[int]) -> None:
        done: set[int] = set()
        for _ in range(_SPLIT_ROUNDS):
            if not chosen:
                return
            done.update(chosen)
            quantizer, crowded = rebalance.rebalance(writes, self.quantizer(writes), chosen)
            self.remember(writes, quantizer)
            chosen = [cell for cell in crowded if cell not in done]

    def settle(self, writes: WriteSet) -> None:
        state = writes.state
        if state.untended >= rebalance.EVERY:
            self._rebalance(writes, rebalance.in_turn(writes, self.quantizer(writes)))
        if state.uncalibrated >= max(_CALIBRATE_EVERY * state.points, rebalance.EVERY):
            self.recalibrate(writes)

    def recalibrate(self, writes: WriteSet) -> None:
        if writes.state.pending:  # they would count as missed
            self._assign(writes, NO_ROWS, None)
        calibration.refresh(writes, self.quantizer(writes), self.settings.seed or 0)

    def calibrate(self, writes: WriteSet, queries: Packed | None) -> None:
        super().calibrate(writes, queries)
        if writes.state.format > 1:
            if writes.state.pending:
                self._assign(writes, NO_ROWS, None)
            calibration.measure_sample(writes, self.quantizer(writes))

    def problems(self, reader: Reader) -> Iterator[str]:
        calibration.stored(reader)
        quantizer = Quantizer(self.rotation, *cells.read_centroids(reader))
        for table in range(self.rotation.tables):
            yield from cell_problems(reader, quantizer, table)
        yield from fine_code_problems(reader, self.rotation)

    # Searching.

    def _plan(self, reader: Reader, k: int, recall: float, like: float, allowed: RowBitmap) -> Plan | None:
        """For k hits that are as hard to find as the `like` nearest of all. None where only a bounded scan will do."""
        state = reader.state
        efforts = _recent(self._efforts, state.calibration_stamp, lambda: Efforts(calibration.stored(reader)))
        if (
            _PROBED_FOR_HIT * like >= state.points
            or 8 * k > state.points
            or not (effort := efforts.needed(like, recall))
        ):
            return None
        plan = Plan(model=self.quantizer(reader).model, allowed=allowed)
        plan.k, (plan.threshold, plan.least_cells, plan.z) = k, effort
        plan.budget = min(state.rows // 2, self._entries_a_point * allowed.count) if allowed.bits else 2 * state.rows
        return plan

    def _bounded_scan(self, reader: Reader, query: bytes, k: int, radius: float, allowed: RowBitmap, z: float) -> Hits:
        quantizer, vector, view = self.quantizer(reader), self.metric.vector(query), reader.view()
        if (kept := reader.memo.get("cell parts", (None,)))[0] is not quantizer:
            kept = reader.memo["cell parts"] = quantizer, cell_parts(view, quantizer.model)

        def scan(parts: Array) -> bytes:
            goal = k, float(radius), z
            return search_parts(view, quantizer.model, query, vector, goal, allowed, parts, thread_scratch())

        if not allowed.bits or z == CERTAIN:
            return Hits(scan(kept[1]))
        # A filter that wastes a long scan, and then comes again, gets a copy of its own entries.
        last_filter, last_parts, copy = reader.memo.get("wasteful filter", (None, None, None))
        if last_filter is allowed and last_parts is kept[1]:
            copy = copy or filtered_parts(view, self.rotation, kept[1], allowed)
            reader.memo["wasteful filter"] = allowed, kept[1], copy
            return Hits(scan(copy[0]))
        hits, size = Hits(scan(kept[1])), 4 * self.rotation.entry_words * allowed.count
        if hits.stats.candidates >= max(2 * allowed.count, allowed.size // 2) and size <= _MOST_COPIED:
            reader.memo["wasteful filter"] = allowed, kept[1], None
        return hits

    def exact(self, reader: Reader, query: bytes, k: int, radius: float, allowed: RowBitmap | None) -> Hits:
        if allowed and 32 * allowed.count < reader.state.rows:
            return super().exact(reader, query, k, radius, allowed)
        return self._bounded_scan(reader, query, k, radius, allowed or ALL_ROWS, CERTAIN)

    def nearest(self, reader: Reader, query: bytes, k: int, recall: float, allowed: RowBitmap | None) -> Hits:
        if allowed:
            return self._filtered(reader, query, k, recall, allowed)
        last = reader.memo.get("last plan")
        if last is None or last[0] != k or last[1] != recall:
            last = reader.memo["last plan"] = k, recall, self._plan(reader, k, recall, k, ALL_ROWS)
        if found := self._quick_search(reader, last[2], query):
            return Hits(found)
        return self._bounded_scan(reader, query, k, math.inf, ALL_ROWS, z_for((1 - recall) / 2))

    def _quick_search(self, reader: Reader, plan: Plan | None, query: bytes) -> bytes:
        """The report, which is empty if there is no plan or the search gave up."""
        if plan is None:
            return b""
        return search_cells(reader.view(), plan, query, self.metric.vector(query), thread_scratch())

    def _filtered(self, reader: Reader, query: bytes, k: int, recall: float, allowed: RowBitmap) -> Hits:
        """Take the cheapest way. Costs are counted in entries scanned."""
        count, points = allowed.count, reader.state.points
        if count <= max(_FEW, 4 * k):
            return self.measure(reader, query, k, math.inf, allowed.rows)
        # The k nearest that match are about as hard to find as the k / share nearest of all. That is rounded up, so
        # that few efforts need to be worked out.
        like, measuring = 2 ** (math.ceil(2 * math.log2(k * points / count)) / 2), count * self._entries_a_point
        plan = self._plan(reader, k, recall, like, allowed) if 2 * _PROBED_FOR_HIT * like < measuring else None
        if found := self._quick_search(reader, plan, query):
            return Hits(found)
        z = z_for((1 - recall) / 2)
        if measuring < points:
            view, vector = reader.view(), self.metric.vector(query)
            return Hits(search_listed(view, self.rotation, query, vector, (k, z), allowed.rows, thread_scratch()))
        return self._bounded_scan(reader, query, k, math.inf, allowed, z)

    def nearest_many(
        self, reader: Reader, queries: Packed, k: int, recall: float, allowed: RowBitmap | None, share: float = 1.0
    ) -> list[Hits]:
        # On average the k nearest of all have (k + 1) / 2 points as near, and this shard has its share of those.
        plan = None if allowed else self._plan(reader, k, recall, max(1, (k + 1) * share - 1), ALL_ROWS)
        if plan is None:
            return super().nearest_many(reader, queries, k, recall, allowed)
        points = queries.matrix()
        found = search_cells_many(reader.view(queries.size), plan, points, self.rotation.inputs(queries))
        answers = list(map(Hits, Packed(*found).strings()))
        for i in np.flatnonzero(np.diff(found[1]) == 0).tolist():  # the quick search gave up
            answers[i] = self.nearest(reader, points[i].tobytes(), k, recall, None)
        return answers
