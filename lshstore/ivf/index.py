"""An index of the adaptive family: which search answers which question, and when upkeep is due."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np

from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.flat.bitmap import ALL_ROWS, RowBitmap
from lshstore.flat.index import NO_ROWS, FlatIndex
from lshstore.flat.rerank import hits_of
from lshstore.ivf import assign, calibration, rebalance
from lshstore.ivf.bounded_scan import CERTAIN, cell_groups, search_groups
from lshstore.ivf.check import cell_problems
from lshstore.ivf.effort import Effort, Efforts
from lshstore.ivf.quantizer import Directory
from lshstore.ivf.rotation import Embedding
from lshstore.ivf.search import search_cells, search_cells_many
from lshstore.metrics.base import Metric
from lshstore.results import Hits
from lshstore.storage import layout
from lshstore.storage.records import point_store
from lshstore.storage.tables import cells
from lshstore.storage.write_set import Reader, WriteSet

T = TypeVar("T")

_CALIBRATE_EVERY = 0.02  # as a share of the points changed
_SPLIT_ROUNDS = 4
_MOST_WAITING, _WAITING_BYTES = 64, 64 << 10  # measuring that many adds a few microseconds to a search
_MOST_PROBED = 0.7  # of the cells. Past that, a sweep of one table is no slower.
_FEW = 256  # matching points that are simply measured


def _recent(kept: dict[Any, T], stamp: Hashable, load: Callable[[], T]) -> T:
    """A small cache by stamp: a writer and its readers may be a commit apart."""
    if (found := kept.get(stamp)) is None:
        found = kept[stamp] = load()
        for old in list(kept)[:-2]:
            kept.pop(old, None)
    return found


class IvfIndex(FlatIndex):
    def __init__(self, settings: Settings, metric: Metric) -> None:
        super().__init__(settings, metric)
        self.embedding = Embedding(metric, **(settings.rotation or {}))
        self._most_waiting = min(_MOST_WAITING, _WAITING_BYTES // metric.width)
        self._directories: dict[int, Directory] = {}
        self._efforts: dict[tuple[int, float], Efforts] = {}

    def directory(self, reader: Reader) -> Directory:
        stamp = reader.state.centres_stamp
        return self._directories.get(stamp) or _recent(
            self._directories, stamp, lambda: Directory(self.embedding, *cells.read_centres(reader))
        )

    def remember(self, writes: WriteSet, directory: Directory) -> None:
        _recent(self._directories, writes.state.centres_stamp, lambda: directory)

    def add(self, writes: WriteSet, rows: Array, points: Packed) -> None:
        """A few points only wait: filing many together shares the work, and the pages that a commit must write."""
        state = writes.state
        if len(state.pending) // 4 + len(rows) <= self._most_waiting:
            state.pending += rows.astype(np.uint32).tobytes()
        else:
            self._file(writes, rows, points)

    def _file(self, writes: WriteSet, rows: Array, points: Packed | None) -> None:
        """File the waiting rows, and `rows`."""
        waited = len(writes.state.pending) // 4
        if points is None or waited:
            rows, writes.state.pending = np.sort(np.concatenate([assign.waiting(writes), rows])), b""
            points = point_store.points_of(writes, rows)
        embedding, directory, crowded = self.embedding, self.directory(writes), []
        vectors = embedding(points)
        places = directory.assign(vectors, embedding.tables)
        assign.record_places(writes, rows, places)
        for table, owners in enumerate(places.T):
            entries, lengths = assign.entries_of(embedding, rows, points, vectors, directory.centres, owners)
            crowded += assign.enter(writes, table, owners, entries, lengths)
        self._count(writes, len(rows))
        writes.state.untended -= waited - waited // rebalance.REVISITS  # a lone insert pays for one revisit
        self._tend(writes, crowded)

    def remove(self, writes: WriteSet, rows: Array) -> None:
        if len(waiting := assign.waiting(writes)):
            writes.state.pending = waiting[~np.isin(waiting, rows)].astype(np.uint32).tobytes()
            if not len(rows := rows[~np.isin(rows, waiting)]):
                return
        for table, owners in enumerate(assign.places_of(writes, rows).T):
            assign.withdraw(writes, table, owners, rows, self.embedding.entry_words)
        point_store.erase(writes, layout.PLACES, rows, 4 * self.embedding.tables)
        self._count(writes, len(rows))

    def _count(self, writes: WriteSet, changes: int) -> None:
        writes.state.untended += changes
        writes.state.uncalibrated += changes

    def _tend(self, writes: WriteSet, chosen: list[int]) -> None:
        tended: set[int] = set()
        for _ in range(_SPLIT_ROUNDS):
            if not chosen:
                return
            tended.update(chosen)
            directory, crowded = rebalance.tend(writes, self.directory(writes), chosen)
            self.remember(writes, directory)
            chosen = [cell for cell in crowded if cell not in tended]

    def settle(self, writes: WriteSet) -> None:
        state = writes.state
        if state.untended >= rebalance.TEND_EVERY:
            self._tend(writes, rebalance.in_rotation(writes, self.directory(writes)))
        if state.uncalibrated >= max(_CALIBRATE_EVERY * state.points, rebalance.TEND_EVERY):
            self.calibrate(writes)

    def calibrate(self, writes: WriteSet) -> None:
        if writes.state.pending:  # they would count as missed
            self._file(writes, NO_ROWS, None)
        calibration.calibrate(writes, self.directory(writes), self.settings.seed or 0)

    def problems(self, reader: Reader) -> Iterator[str]:
        calibration.stored(reader)
        directory = Directory(self.embedding, *cells.read_centres(reader))
        for table in range(self.embedding.tables):
            yield from cell_problems(reader, directory, table)

    def _calibrated(self, reader: Reader, share: float = 1.0) -> Efforts:
        key = reader.state.calibration_stamp, share
        return _recent(self._efforts, key, lambda: Efforts(self.embedding, calibration.stored(reader), share))

    def _effort(self, reader: Reader, k: float, recall: float, share: float = 1.0) -> Effort | None:
        """None where a sweep is needed, or no slower."""
        state = reader.state
        efforts = self._efforts.get((state.calibration_stamp, share)) or self._calibrated(reader, share)
        effort = efforts.needed(k, recall)
        return effort if effort and effort.probes < _MOST_PROBED * state.slots and 8 * k < state.points else None

    def _probe(self, reader: Reader, query: bytes, k: int, effort: Effort, allowed: RowBitmap) -> Hits | None:
        """None if the quick search gave up, or met damage."""
        directory, (probes, shortlist) = self.directory(reader), effort
        vector = self.metric.vector(query)
        found = search_cells(reader.view(), directory.model, query, vector, k, probes, shortlist, allowed)
        return Hits(found.tobytes()) if len(found) > 1 else None

    def _sweep(
        self,
        reader: Reader,
        query: bytes,
        k: int,
        radius: float,
        allowed: RowBitmap,
        hope: float,
        groups: Array | None = None,
    ) -> Hits:
        directory, vector, view = self.directory(reader), self.metric.vector(query), reader.view()
        if groups is None and (kept := reader.memo.get("groups", (None,)))[0] is directory:
            groups = kept[1]
        elif groups is None:
            groups = cell_groups(view, directory.model)
            reader.memo["groups"] = directory, groups
        return hits_of(search_groups(view, directory.model, query, vector, k, radius, allowed, groups, hope))

    def exact(self, reader: Reader, query: bytes, k: int, radius: float, allowed: RowBitmap | None) -> Hits:
        if allowed and 32 * allowed.count < reader.state.rows:
            return super().exact(reader, query, k, radius, allowed)
        return self._sweep(reader, query, k, radius, allowed or ALL_ROWS, CERTAIN)

    def _later(self, reader: Reader, query: bytes, row: int, bound: float) -> Hits:
        return self.exact(reader, query, MAX_K, bound, None)

    def nearest(self, reader: Reader, query: bytes, k: int, recall: float, allowed: RowBitmap | None) -> Hits:
        if allowed:
            return self._filtered(reader, query, k, recall, allowed)
        effort = self._effort(reader, k, recall)
        hits = effort and self._probe(reader, query, k, effort, ALL_ROWS)
        return self._sweep(reader, query, k, math.inf, ALL_ROWS, _hope_for(recall)) if hits is None else hits

    def _filtered(self, reader: Reader, query: bytes, k: int, recall: float, allowed: RowBitmap) -> Hits:
        """Take the cheapest way."""
        count, points, hope = allowed.count, reader.state.points, _hope_for(recall)
        if count <= max(_FEW, 4 * k):
            return self.measure(reader, query, k, math.inf, allowed.rows)
        # The k nearest that match are about as hard to find as the k / share nearest of all.
        efforts, share = self._calibrated(reader), count / points
        effort = self._effort(reader, round(k / share), recall + (1 - recall) / 8)
        effort = effort and Effort(effort.probes, max(2 * k, math.ceil(1.25 * effort.shortlist * share)))
        costs, probing = efforts.costs, efforts.cost(effort) if effort else math.inf
        measuring, sweeping = count * costs.point, points * costs.entry + reader.state.slots * costs.cell / 2
        hits = None
        if effort and probing <= min(measuring, sweeping):
            hits = self._probe(reader, query, k, effort, allowed)
        if hits is not None:
            return hits
        if measuring < sweeping:
            return self.measure(reader, query, k, math.inf, allowed.rows)
        return self._sweep(reader, query, k, math.inf, allowed, hope)

    def nearest_many(
        self, reader: Reader, queries: Packed, k: int, recall: float, allowed: RowBitmap | None, share: float = 1.0
    ) -> list[Hits]:
        # On average the k nearest of all have (k + 1) / 2 points as near, and this shard has its share of those.
        own_k = max(1, (k + 1) * share - 1)
        effort = None if allowed or 8 * k > reader.state.points else self._effort(reader, own_k, recall, share)
        if effort is None:
            return super().nearest_many(reader, queries, k, recall, allowed)
        directory, view = self.directory(reader), reader.view(queries.size)
        points, vectors = queries.matrix(), self.embedding.inputs(queries)
        shortlist = max(effort.shortlist, self.embedding.tables * k)
        found = search_cells_many(view, directory.model, points, vectors, k, effort.probes, shortlist)
        answers = list(map(Hits, Packed(*found).strings()))
        for i in np.flatnonzero(np.diff(found[1]) <= 1).tolist():  # the quick search gave up
            answers[i] = self.nearest(reader, points[i].tobytes(), k, recall, None)
        return answers


@lru_cache
def _hope_for(recall: float) -> float:
    """The standard errors that leave even a point at the very bound the chance `recall`."""
    return max(0.0, NormalDist().inv_cdf(min(recall, 1 - 1e-9)))
