"""The searches about one point. Each takes a snapshot, or the write set of the transaction that it runs in."""

import math
from functools import partial
from typing import Any

from lshstore.common import inputs
from lshstore.common.settings import real
from lshstore.engine.core import Engine
from lshstore.engine.row_filter import filter_for
from lshstore.errors import UnsupportedError
from lshstore.flat.bitmap import RowBitmap
from lshstore.metrics.base import Block
from lshstore.native.threads import in_shrinking_parts
from lshstore.results import Hit, Hits
from lshstore.storage.write_set import Reader, WriteSet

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


def top(reader: Reader, engine: Engine, point: Any, k: int, recall: float, where: Any, among: Any) -> Hits:
    """A recall of 1 asks for the exact answer."""
    if not engine.has_shape:
        return _NOTHING
    query, method = engine.metric.query(point), engine.method
    if where is None and among is None and recall < 1:
        return method.nearest(reader, query, k, recall, None)

    search = partial(_search, reader, engine, query, recall)
    if where is None and among is None:
        return search(k, None)
    chosen = filter_for(reader, engine.settings.filterable, where, among)
    fetched, allowed = chosen.first_search(reader, k)
    hits = search(fetched, allowed)
    return hits if fetched == k else chosen.best(reader, k, hits, search)


def _search(reader: Reader, engine: Engine, query: bytes, recall: float, k: int, allowed: RowBitmap | None) -> Hits:
    if recall == 1:
        return engine.method.exact(reader, query, k, math.inf, allowed)
    return engine.method.nearest(reader, query, k, recall, allowed)


def top_many(
    reader: Reader,
    engine: Engine,
    points: Any,
    k: int,
    recall: float,
    where: Any,
    among: Any,
    threads: int | None,
    share: float,
) -> list[Hits]:
    chosen = filter_for(reader, engine.settings.filterable, where, among)
    fetched, allowed = chosen.first_search(reader, k)
    if isinstance(reader, WriteSet):
        reader.view()  # made here, so that the threads only read it
    answers: list[Hits] = []

    def answer(block: Block, first: int, start: int, stop: int) -> list[Hits]:
        if not engine.has_shape:
            return [_NOTHING] * (stop - start)
        queries = engine.metric.encode(block[start:stop], first + start, stored=False)
        if recall < 1:
            found = engine.method.nearest_many(reader, queries, fetched, recall, allowed, share)
        else:
            found = [engine.method.exact(reader, query, fetched, math.inf, allowed) for query in queries.strings()]
        if fetched == k:
            return found
        searches = (partial(_search, reader, engine, query, recall) for query in queries.strings())
        return [chosen.best(reader, k, hits, search) for hits, search in zip(found, searches, strict=True)]

    for block in inputs.blocks(points):
        for part in in_shrinking_parts(partial(answer, block, len(answers)), len(block), _QUERIES_TOGETHER, threads):
            answers += part
    return answers


def within(reader: Reader, engine: Engine, point: Any, radius: Any, where: Any, among: Any) -> Hits:
    radius = radius_for(engine, radius)
    return _around(reader, engine, point, radius, radius, where, among, False)


def near(reader: Reader, engine: Engine, point: Any, where: Any, among: Any) -> Hit | None:
    if (radius := engine.settings.r) is None:
        raise UnsupportedError("`near` needs an index made with `r`. Use `query`, or `within` with a `radius`.")
    hits = _around(reader, engine, point, radius, engine.settings.c * radius, where, among, True)
    return hits[0] if hits else None


def _around(
    reader: Reader, engine: Engine, point: Any, radius: float, reach: float, where: Any, among: Any, one: bool
) -> Hits:
    if not engine.has_shape:
        return _NOTHING
    query, bound = engine.metric.query(point), bound_for(reach)
    if where is None and among is None:
        return engine.method.within(reader, query, radius, bound, None, one)
    chosen = filter_for(reader, engine.settings.filterable, where, among)
    hits = engine.method.within(reader, query, radius, bound, chosen.allowed, one and not chosen.rest)
    return chosen.matching(reader, hits, len(hits)) if chosen.rest else hits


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
