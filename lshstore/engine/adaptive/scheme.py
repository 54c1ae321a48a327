"""An index of the adaptive family: which search answers which question, and when upkeep is due."""

import math
from collections.abc import Callable, Iterator
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from lshstore.engine.adaptive import calibration, filing, tending
from lshstore.engine.adaptive.calibration import Calibration, Effort
from lshstore.engine.adaptive.checking import cell_problems
from lshstore.engine.adaptive.probing import search_cells, search_cells_many
from lshstore.engine.adaptive.sweeping import CERTAIN, cell_groups, search_groups
from lshstore.engine.core import new_stamp
from lshstore.engine.scheme import Allowed, Scheme, hits_of
from lshstore.families.adaptive.directory import Directory, Groups
from lshstore.families.adaptive.embedding import Embedding
from lshstore.limits import MAX_K
from lshstore.metrics.base import Metric
from lshstore.native.threads import in_parts
from lshstore.packed import Array, Packed
from lshstore.progress import report
from lshstore.results import Hits
from lshstore.settings import Settings
from lshstore.storage import cells, layout
from lshstore.storage import rows as store
from lshstore.storage.draft import Draft, Reader

_CALIBRATE_EVERY = 0.02  # as a share of the points changed
_FEW = 256  # matching points that are simply measured
_GATHERED = 1 << 17  # the most matching points that get cells of their own
_GATHER_NS = 500  # for each of them
_SPLIT_ROUNDS = 4
_QUERIES_TOGETHER = 64
_CALIBRATION_KEY = layout.CALIBRATION << layout.PART_BITS


class _Subset(NamedTuple):
    """The points that match a filter, sketched by region, in memory."""

    groups: Groups
    directory: Directory  # keeps the regions' centres alive

    @property
    def nbytes(self) -> int:
        return self.groups.nbytes


def _recent(kept: dict[int, Any], stamp: int, load: Callable[[], Any]) -> Any:
    """A small cache by stamp: a writer and its readers may be a commit apart."""
    if (found := kept.get(stamp)) is None:
        found = kept[stamp] = load()
        for old in list(kept)[:-2]:
            kept.pop(old, None)
    return found


class Adaptive(Scheme):
    def __init__(self, settings: Settings, metric: Metric) -> None:
        super().__init__(settings, metric)
        self.embedding = Embedding(metric, **(settings.rotation or {}))
        self._directories: dict[int, Directory] = {}
        self._efforts: dict[int, tuple[Calibration, dict[tuple[float, float], Effort | None]]] = {}

    def directory(self, reader: Reader) -> Directory:
        stamp = reader.state.centres_stamp
        found: Directory = self._directories.get(stamp) or _recent(
            self._directories, stamp, lambda: Directory(self.embedding, *cells.read_centres(reader))
        )
        return found

    def remember(self, draft: Draft, directory: Directory) -> None:
        _recent(self._directories, draft.state.centres_stamp, lambda: directory)

    def add(self, draft: Draft, rows: Array, points: Packed) -> None:
        embedding, directory, crowded = self.embedding, self.directory(draft), []
        vectors = embedding(points)
        places = directory.assign(vectors, embedding.tables)
        filing.record_places(draft, rows, places)
        for table, owners in enumerate(places.T):
            entries, lengths = filing.entries_of(embedding, rows, points, vectors, directory.centres, owners)
            crowded += filing.enter(draft, table, owners, entries, lengths)
        self._count(draft, len(rows))
        self._tend(draft, crowded)

    def remove(self, draft: Draft, rows: Array) -> None:
        for table, owners in enumerate(filing.places_of(draft, rows).T):
            filing.withdraw(draft, table, owners, rows, self.embedding.entry_words)
        store.erase(draft, layout.PLACES, rows, 4 * self.embedding.tables)
        self._count(draft, len(rows))

    def _count(self, draft: Draft, changes: int) -> None:
        draft.state.untended += changes
        draft.state.uncalibrated += changes

    def _tend(self, draft: Draft, chosen: list[int]) -> None:
        tended: set[int] = set()
        for _ in range(_SPLIT_ROUNDS):
            if not chosen:
                return
            tended.update(chosen)
            directory, crowded = tending.tend(draft, self.directory(draft), chosen)
            self.remember(draft, directory)
            chosen = [cell for cell in crowded if cell not in tended]

    def settle(self, draft: Draft) -> None:
        state = draft.state
        if state.untended >= tending.TEND_EVERY:
            self._tend(draft, tending.in_rotation(draft, self.directory(draft)))
        if state.uncalibrated >= max(_CALIBRATE_EVERY * state.points, tending.TEND_EVERY):
            self.calibrate(draft)

    def calibrate(self, draft: Draft) -> None:
        """Trace as many queries as make up for the weight that the old ones have lost."""
        state, directory = draft.state, self.directory(draft)
        old = self._stored_calibration(draft) if state.calibration_stamp else None
        weight = math.exp(-calibration.FADING * state.uncalibrated / state.points) if old else 0.0
        rng = np.random.default_rng([self.settings.seed or 0, state.points, state.serial])
        rows = store.sample(draft, math.ceil(calibration.QUERIES * (1 - weight)), rng)
        queries = self.metric.as_queries(store.points_of(draft, rows))
        points, vectors, groups = queries.matrix(), self._vectors(queries), self._groups(draft, directory)
        view = draft.view(len(rows))

        def trace(a: int, b: int) -> tuple[Array, Array]:
            report("calibrating", a, len(rows))
            return calibration.trace(view, directory.model, groups, rows[a:b], points[a:b], vectors[a:b])

        traces = in_parts(trace, len(rows), _QUERIES_TOGETHER // 2)
        draft.verify()
        draft.put(layout.LEARNED, _CALIBRATION_KEY, layout.seal(calibration.blended(old, weight, traces, len(rows))))
        state.uncalibrated, state.calibration_stamp = 0, new_stamp()

    def _stored_calibration(self, reader: Reader) -> Any:
        return layout.unseal(reader.get(layout.LEARNED, _CALIBRATION_KEY), "its calibration")

    def problems(self, reader: Reader) -> Iterator[str]:
        self._stored_calibration(reader)
        directory = Directory(self.embedding, *cells.read_centres(reader))
        for table in range(self.embedding.tables):
            yield from cell_problems(reader, directory, table)

    def _vectors(self, queries: Packed) -> Array:
        """`Metric.vector` of each query, as a row of bytes."""
        return queries.matrix() if self.metric.binary else self.metric.vectors(queries).view(np.uint8)

    def _groups(self, reader: Reader, directory: Directory) -> Array:
        kept = reader.memo.get("groups")
        if kept is None or kept[0] is not directory:
            kept = directory, cell_groups(reader.view(), directory.model)
            reader.verify()
            reader.memo["groups"] = kept
        groups: Array = kept[1]
        return groups

    def _calibrated(self, reader: Reader) -> tuple[Calibration, dict[tuple[float, float], Effort | None]]:
        stamp = reader.state.calibration_stamp
        return self._efforts.get(stamp) or _recent(  # type: ignore[no-any-return]
            self._efforts, stamp, lambda: (Calibration(self.embedding, self._stored_calibration(reader)), {})
        )

    def _effort(self, reader: Reader, k: float, recall: float) -> Effort | None:
        """None where a sweep is needed, or no slower."""
        measured, known = self._calibrated(reader)
        try:
            return known[k, recall]
        except KeyError:
            effort = measured.effort(k, recall) if 8 * k < reader.state.points else None
        if effort and effort.probes > reader.state.slots * 0.7:
            effort = None
        if len(known) > 4096:
            known.clear()
        return known.setdefault((k, recall), effort)

    def _sweep(
        self,
        reader: Reader,
        query: bytes,
        k: int,
        radius: float,
        allowed: int,
        hope: float,
        groups: Array | None = None,
    ) -> Hits:
        directory, vector = self.directory(reader), self.metric.vector(query)
        groups = self._groups(reader, directory) if groups is None else groups
        return hits_of(
            reader, search_groups(reader.view(), directory.model, query, vector, k, radius, allowed, groups, hope)
        )

    def exact(self, reader: Reader, query: bytes, k: int, radius: float, allowed: Allowed | None) -> Hits:
        if (allowed and 32 * allowed.count < reader.state.rows) or (self.metric.embedded and self._is_blurred(query)):
            return super().exact(reader, query, k, radius, allowed)
        return self._sweep(reader, query, k, radius, allowed.address if allowed else 0, CERTAIN)

    def _is_blurred(self, query: bytes) -> bool:
        """An embedded metric rounds a vector by a share of its length, but a sweep allows for its centred length."""
        vector = np.frombuffer(self.metric.vector(query), np.float32).astype(np.float64)
        return bool(np.linalg.norm(vector) > 16 * np.linalg.norm(vector - (self.settings.rotation or {})["origin"]))

    def _later(self, reader: Reader, query: bytes, row: int, bound: float) -> Hits:
        return self.exact(reader, query, MAX_K, bound, None)

    def nearest(self, reader: Reader, query: bytes, k: int, recall: float, allowed: Allowed | None) -> Hits:
        if allowed:
            return self._filtered(reader, query, k, recall, allowed)
        if effort := self._effort(reader, k, recall):
            directory, vector = self.directory(reader), self.metric.vector(query)
            found = search_cells(reader.view(), directory.model, query, vector, k, *effort, 0).tobytes()
            if len(found) > 1:
                return Hits(found)
        return self._sweep(reader, query, k, math.inf, 0, _hope_for(recall))

    def _filtered(self, reader: Reader, query: bytes, k: int, recall: float, allowed: Allowed) -> Hits:
        """Take the cheapest way. Once a filter's queries have cost as much as a subset of its own, it gets one."""
        if allowed.count <= max(_FEW, 4 * k):
            return self.measure(reader, query, k, math.inf, allowed.rows)
        if allowed.prepared:
            return self._sweep(reader, query, k, math.inf, 0, _hope_for(recall), allowed.prepared.groups.lines)
        directory, words = self.directory(reader), self.embedding.entry_words
        # The k nearest that match are about as hard to find as the k / share nearest of all.
        share = allowed.count / reader.state.points
        effort = self._effort(reader, round(k / share), recall + (1 - recall) / 8)
        effort = effort and Effort(effort.probes, max(2 * k, math.ceil(1.25 * effort.shortlist * share)))
        probing = self._calibrated(reader)[0].cost(effort) if effort else math.inf
        measuring = allowed.count * self.metric.measure_ns()
        sweeping = reader.state.points * words / 6 + directory.cells * self.embedding.size / 2
        hits = None
        if effort and probing <= min(measuring, sweeping):
            spec, vector = np.array((allowed.address, allowed.count)), self.metric.vector(query)
            found = search_cells(reader.view(), directory.model, query, vector, k, *effort, spec.ctypes.data)
            hits = Hits(found.tobytes()) if len(found) > 1 else None
        spent = probing if hits else min(measuring, sweeping)
        allowed.spent += max(0, spent - allowed.count * words / 3 - 100 * self.metric.measure_ns())
        if allowed.count <= _GATHERED and allowed.spent > allowed.count * _GATHER_NS:
            allowed.prepared = self._subset(reader, directory, allowed.rows)
        if hits:
            return hits
        if measuring < sweeping:
            return self.measure(reader, query, k, math.inf, allowed.rows)
        return self._sweep(reader, query, k, math.inf, allowed.address, _hope_for(recall))

    def _subset(self, reader: Reader, directory: Directory, rows: Array) -> _Subset:
        regions = directory.regions[filing.places_of(reader, rows)[:, 0]].clip(0)
        order = np.argsort(regions, kind="stable")
        rows, regions, centres = rows[order], regions[order], directory.region_centres

        def entries(a: int, b: int) -> tuple[Array, Array]:
            points = store.points_of(reader, rows[a:b])
            return filing.entries_of(self.embedding, rows[a:b], points, self.embedding(points), centres, regions[a:b])

        parts = zip(*in_parts(entries, len(rows), 256, threads=1), strict=True)
        return _Subset(Groups(*map(np.concatenate, parts), owners=regions, centres=centres), directory)

    def nearest_many(
        self,
        reader: Reader,
        queries: Packed,
        k: int,
        recall: float,
        allowed: Allowed | None,
        threads: int | None,
        share: float = 1.0,
    ) -> list[Hits]:
        effort = None if allowed or 8 * k > reader.state.points else self._effort(reader, _part_of(k, share), recall)
        if effort is None:
            return super().nearest_many(reader, queries, k, recall, allowed, threads)
        directory, view = self.directory(reader), reader.view(queries.size)
        points, vectors = queries.matrix(), self._vectors(queries)
        shortlist = max(effort.shortlist, self.embedding.tables * k)

        def answer(a: int, b: int) -> list[Hits]:
            found = search_cells_many(view, directory.model, points[a:b], vectors[a:b], k, effort.probes, shortlist)
            return [
                Hits(one) if len(one) > 1 else self.nearest(reader, points[a + i].tobytes(), k, recall, None)
                for i, one in enumerate(Packed(*found).strings())
            ]

        return [hits for part in in_parts(answer, queries.size, _QUERIES_TOGETHER, threads) for hits in part]


def _part_of(k: int, share: float) -> float:
    """The k to search a shard for. A hit of the merged answer has (k − 1) × share others beside it in its shard."""
    return 1 + (k - 1) * share


def _hope_for(recall: float) -> float:
    """The standard errors that leave even a point at the very bound a better chance than `recall`."""
    return max(0.0, NormalDist().inv_cdf(min(recall, 1 - 1e-9))) + 0.3
