"""The searches about one point. Each takes a snapshot, or the write set of the transaction that it runs in."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lshstore.common import inputs
from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array, Packed
from lshstore.common.payloads import Id
from lshstore.common.settings import real
from lshstore.engine import answers
from lshstore.engine.arguments import EVERYTHING, Batch, Scope
from lshstore.engine.core import Engine
from lshstore.engine.read import rows_for
from lshstore.engine.row_filter import filter_for, rows_in_use, rows_with
from lshstore.errors import UnsupportedError
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.index import NO_ROWS
from lshstore.metrics.base import Block
from lshstore.native.threads import in_shrinking_parts
from lshstore.results import Hit, Hits, total_work
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader, WriteSet

T = TypeVar("T")

_NOTHING = Hits._of([], (0, 0, 0, 0))
_QUERIES_TOGETHER = 256
_TOLERANCE = 1 + 1e-6  # so that similarity 0.8 matches 4 members in 5, however 1 − 0.8 rounds


def bound_for(radius: float) -> float:
    return radius * _TOLERANCE


def radius_for(engine: Engine, radius: Any) -> float:
    """The radius that a call asks for, or else the index's own."""
    if not engine.metric.has_radius:
        raise UnsupportedError(f"The metric {engine.settings.metric} has no radius. Use `query`.")
    own = engine.settings.r
    if radius is None:
        if own is None:
            raise UnsupportedError("This index was made without `r`, so the call needs a `radius`.")
        return own
    radius = real("radius", radius, 0, ends="[]")
    return own if own is not None and own < radius <= own * (1 + 1e-12) else radius


class TopK:
    """One call's search for the k nearest, for one query or many. A recall of 1 asks for the exact answer."""

    def __init__(self, reader: Reader, engine: Engine, k: int, recall: float, scope: Scope) -> None:
        self._reader, self._engine, self._k, self._points = reader, engine, k, scope.points
        self._filter = filter_for(reader, engine.settings.filterable, scope.where, scope.among)
        self._dropped = self._barred = NO_ROWS
        if scope.exclude:
            # A few are fetched with the rest, and dropped. More are taken out of the rows that the search may return.
            rows = np.unique(rows_with(reader, scope.exclude))
            self._dropped, self._barred = (rows, NO_ROWS) if len(rows) <= k else (NO_ROWS, rows)
        self._wanted = min(k + len(self._dropped), MAX_K)
        # The dropped ones tend to be the nearest and easiest, so allow only as many misses as k alone would.
        self._recall = recall if self._wanted == k else 1 - (1 - recall) * k / self._wanted
        self._fetched, allowed = self._filter.first_search(reader, self._wanted)
        self._allowed = self._less_barred(allowed)

    def _less_barred(self, allowed: RowBitmap | None) -> RowBitmap | None:
        return (allowed or rows_in_use(self._reader)).without(self._barred) if len(self._barred) else allowed

    def _search(self, query: bytes, k: int, allowed: RowBitmap | None) -> Hits:
        if self._recall == 1:
            return self._engine.method.exact(self._reader, query, k, math.inf, allowed)
        return self._engine.method.nearest(self._reader, query, k, self._recall, allowed)

    def one(self, query: bytes) -> Hits:
        return self._finished(query, self._search(query, self._fetched, self._allowed))

    def many(self, queries: Packed, share: float) -> list[Hits]:
        method = self._engine.method
        if self._recall == 1:
            return list(map(self.one, queries.strings()))
        found = method.nearest_many(self._reader, queries, self._fetched, self._recall, self._allowed, share)
        if self._fetched == self._k and not self._points:
            return found
        return list(map(self._finished, queries.strings(), found))

    def _finished(self, query: bytes, hits: Hits) -> Hits:
        if self._fetched > self._wanted:
            hits = self._matching(query, hits)
        if len(self._dropped):
            hits = answers.subset(self._reader, hits, _others(hits, self._dropped)[: self._k])
        return answers.with_points(self._reader, self._engine, hits) if self._points else hits

    def _matching(self, query: bytes, hits: Hits) -> Hits:
        """The first hits that match. If too few do, it fetches more, and at last has every payload read."""
        reader, searches = self._reader, [hits]
        while len(places := self._filter.verdicts(reader, hits._rows()).nonzero()[0]) < self._wanted:
            if len(searches) > 1:
                return self._search(query, self._wanted, self._less_barred(self._filter.settled(reader)))
            searches.append(hits := self._search(query, 4 * self._fetched, self._allowed))
        return answers.subset(reader, hits, places[: self._wanted])._with_stats(total_work(searches))

    def width(self) -> int:
        """How many hits each query gets."""
        settled = (self._filter.settled(self._reader) or rows_in_use(self._reader)).without(self._barred)
        return min(self._k, settled.without(self._dropped).count)


def _others(hits: Hits, rows: Array) -> Array:
    """The places of the hits that are none of these ascending rows."""
    own = hits._rows()
    return np.flatnonzero(rows.take(rows.searchsorted(own), mode="clip") != own)


def _nothing(reader: Reader, engine: Engine, scope: Scope) -> Hits:
    return answers.with_points(reader, engine, _NOTHING) if scope.points else _NOTHING


def top(reader: Reader, engine: Engine, point: Any, k: int, recall: float, scope: Scope) -> Hits:
    if not engine.has_shape:
        return _nothing(reader, engine, scope)
    query = engine.metric.query(point)
    if scope is EVERYTHING and recall < 1:
        return engine.method.nearest(reader, query, k, recall, None)
    return TopK(reader, engine, k, recall, scope).one(query)


def similar(reader: Reader, engine: Engine, id: Id, k: int, recall: float, scope: Scope) -> Hits:
    point = point_store.points_of(reader, rows_for(reader, [id]), checked=True)
    query = engine.metric.as_queries(point).data.tobytes()
    return TopK(reader, engine, k, recall, scope._replace(exclude=[*scope.exclude, id])).one(query)


def top_many(reader: Reader, engine: Engine, batch: Batch) -> list[Hits]:
    return [hits for part in _in_parts(reader, engine, batch, list[Hits]) for hits in part]


def top_arrays(reader: Reader, engine: Engine, batch: Batch) -> tuple[Array, ...]:
    if parts := _in_parts(reader, engine, batch, answers.as_arrays):
        return tuple(map(np.concatenate, zip(*parts, strict=True)))
    width = TopK(reader, engine, batch.k, batch.recall, batch.scope).width()
    blank = answers.as_arrays([_nothing(reader, engine, batch.scope)])
    return tuple(np.empty((0, width, *array.shape[2:]), array.dtype) for array in blank)


def _in_parts(reader: Reader, engine: Engine, batch: Batch, shaped: Callable[[list[Hits]], T]) -> list[T]:
    """The answers to each part of the batch, `shaped` by the thread that found them."""
    search, parts, first = TopK(reader, engine, batch.k, batch.recall, batch.scope), list[T](), 0
    if isinstance(reader, WriteSet):
        reader.view()  # made here, so that the threads only read it

    def answer(block: Block, first: int, start: int, stop: int) -> T:
        if not engine.has_shape:
            return shaped([_nothing(reader, engine, batch.scope)] * (stop - start))
        return shaped(search.many(engine.metric.encode(block[start:stop], first + start, stored=False), batch.share))

    for block in inputs.blocks(batch.queries):
        parts += in_shrinking_parts(partial(answer, block, first), len(block), _QUERIES_TOGETHER, batch.threads)
        first += len(block)
    return parts


def within(reader: Reader, engine: Engine, point: Any, radius: Any, scope: Scope) -> Hits:
    radius = radius_for(engine, radius)
    hits = _around(reader, engine, point, radius, scope, False)
    if scope.exclude and len(rows := np.unique(rows_with(reader, scope.exclude))):
        hits = answers.subset(reader, hits, _others(hits, rows))
    return answers.with_points(reader, engine, hits) if scope.points else hits


def near(reader: Reader, engine: Engine, point: Any, scope: Scope) -> Hit | None:
    if (radius := engine.settings.r) is None:
        raise UnsupportedError("`near` needs an index made with `r`. Use `query`, or `within` with a `radius`.")
    hits = _around(reader, engine, point, radius, scope, True)
    return hits[0] if hits else None


def _around(reader: Reader, engine: Engine, point: Any, radius: float, scope: Scope, one: bool) -> Hits:
    """The points within `radius`; or with `one`, any within c times that."""
    if not engine.has_shape:
        return _NOTHING
    query, bound = engine.metric.query(point), bound_for(engine.settings.c * radius if one else radius)
    if scope is EVERYTHING:
        return engine.method.within(reader, query, radius, bound, None, one)
    chosen = filter_for(reader, engine.settings.filterable, scope.where, scope.among)
    hits = engine.method.within(reader, query, radius, bound, chosen.allowed, one and not chosen.rest)
    return answers.subset(reader, hits, chosen.verdicts(reader, hits._rows()).nonzero()[0]) if chosen.rest else hits


def climb(reader: Reader, engine: Engine, point: Any) -> Hit | None:
    """Ask each rung of the ladder in turn for a point within c times its radius; past the last, search exactly."""
    settings, method = engine.settings, engine.method
    if settings.r_max is None:
        raise UnsupportedError("`nearest` needs a ladder: an index made with `r` and `r_max`. Use `query`.")
    if not engine.has_shape:
        return None
    query = engine.metric.query(point)
    for radius in filter(method.covers, settings.radii):
        if hits := method.within(reader, query, radius, bound_for(settings.c * radius), None):
            return hits[0]
    return next(iter(method.exact(reader, query, 1, math.inf, None)), None)


def match(reader: Reader, engine: Engine, point: Any, radius: Any) -> Hit | None:
    """The nearest that `within` finds for the point as it would be stored."""
    radius = radius_for(engine, radius)
    if not engine.has_shape:
        return None
    query = engine.metric.as_queries(engine.metric.encode([point])).data.tobytes()
    return next(iter(engine.method.within(reader, query, radius, bound_for(radius), None)), None)
