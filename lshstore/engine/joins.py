"""The searches about all points: `pairs`, `closest_pairs` and `clusters`."""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array, runs_of
from lshstore.common.payloads import Id
from lshstore.common.progress import report
from lshstore.engine.core import Engine
from lshstore.engine.crowds import Groups
from lshstore.engine.search import bound_for, radius_for
from lshstore.flat import union_find
from lshstore.flat.index import NO_ROWS, SMALL, Pairs
from lshstore.lsh.index import LshIndex
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader

Pair = tuple[Id, Id, float]

_ROWS_TOGETHER = 4096
# Every pair is measured, tables or not, where the planner's costs put that under a second. They allow for a cache
# miss at each point, so it takes less.
_CHEAP_NS = 1e9
_NS_FOR_BYTE = 2  # of a text or a set: about what cutting it into shingles and looking them up takes
_SIZED_POINTS = 64  # a sample that tells their mean size


def _warn_if_quadratic(reader: Reader, engine: Engine, radius: float) -> None:
    scans_by_choice = engine.settings.delta == 0 and radius <= engine.settings.radii[-1]
    if not (engine.method.covers(radius) or scans_by_choice) and reader.state.points > 1:
        advice = "" if engine.metric.embedded else " Make or rebuild the index with that `r` to avoid it."
        warnings.warn(
            f"The tables promise nothing at radius {radius:g}, so the search for pairs is exact, and may take time "
            f"quadratic in the number of points.{advice}",
            RuntimeWarning,
            stacklevel=_depth_of_caller(),
        )


def _depth_of_caller() -> int:
    """So that a warning points at the user's line, and Python shows it once for each such line."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lshstore."):
        frame, depth = frame.f_back, depth + 1
    return depth


def _measure_ns(reader: Reader, engine: Engine) -> float:
    """The metric's own figure, or more for long texts and sets."""
    if engine.metric.width or not reader.state.points:
        return engine.metric.measure_ns()
    some = point_store.points_of(reader, point_store.sample(reader, _SIZED_POINTS, np.random.default_rng(0)))
    return max(engine.metric.measure_ns(), _NS_FOR_BYTE * len(some.data) / some.size)


def _tables(reader: Reader, engine: Engine, radius: float, exact: bool) -> LshIndex | None:
    """The tables that a join goes through, or None if it searches exactly."""
    method = engine.method
    if not isinstance(method, LshIndex) or not method.covers(radius):
        return None
    if not method.miss_chance(radius):
        return method
    return None if exact or math.comb(reader.state.points, 2) * _measure_ns(reader, engine) <= _CHEAP_NS else method


def miss_chance(reader: Reader, engine: Engine, asked: Any, exact: bool = False) -> float:
    """The probability that `pairs` and `clusters` miss a given pair at the very radius. For closer ones it is less."""
    tables = _tables(reader, engine, radius := radius_for(engine, asked), exact)
    return tables.miss_chance(radius) if tables else 0.0


def _exact_pairs(reader: Reader, engine: Engine, rows: Array, bound: float, groups: Groups | None) -> Iterator[Pairs]:
    """For each of `rows`, all of its pairs with greater rows. It skips the followers in `groups`: see crowds.py."""
    method, queries = engine.method, engine.metric.as_queries(point_store.points_of(reader, rows))
    for row, query in zip(rows.tolist(), queries.strings(), strict=True):
        if groups and groups.array[row, union_find.EXCUSED]:
            continue
        if engine.settings.rotation:  # its cells rule out more than the earlier rows would
            hits = method.exact(reader, query, MAX_K, bound, None)
        else:
            hits = method.scan(reader, query, MAX_K, bound, None, row + 1)
        if len(hits) and (later := hits._rows() > row).any():
            yield np.full(later.sum(), row), hits._rows()[later], hits.distances[later]


def _blocks(reader: Reader) -> Iterator[Array]:
    done = 0
    for rows in point_store.blocks(reader, min(_ROWS_TOGETHER, point_store.block_rows(reader))):
        yield rows
        report("finding pairs", done := done + len(rows), reader.state.points)


def _joined(reader: Reader, engine: Engine, radius: float, exact: bool) -> Iterator[Pairs]:
    tables, bound = _tables(reader, engine, radius, exact), bound_for(radius)
    for rows in _blocks(reader):
        if tables:
            yield from tables.pairs(reader, rows, radius, bound)
        else:
            yield from _exact_pairs(reader, engine, rows, bound, None)


def _roots(reader: Reader, engine: Engine, radius: float, exact: bool) -> Array:
    """The least row of each row's cluster."""
    tables, bound = _tables(reader, engine, radius, exact), bound_for(radius)
    groups = Groups(reader, engine, bound, _measure_ns(reader, engine))

    def unite(rows: Array) -> None:
        if not len(rows := rows[groups.array[rows, union_find.EXCUSED] == 0]):
            return
        if tables:
            tables.unite(reader, rows, radius, bound, groups)
            return
        for found in _exact_pairs(reader, engine, rows, bound, groups):
            union_find.unite_all(groups.array, *found)
            groups.spend(int(found[0][0]), len(found[0]), True)

    for rows in _blocks(reader):
        unite(rows)
    if len(released := groups.settle()):
        for rows in _blocks(reader):
            unite(released[np.searchsorted(released, rows[0]) : np.searchsorted(released, rows[-1], "right")])
    return union_find.roots(groups.array, np.arange(reader.state.rows))


def _named(reader: Reader, found: Pairs) -> list[Pair]:
    return list(
        zip(point_store.ids_of(reader, found[0]), point_store.ids_of(reader, found[1]), found[2].tolist(), strict=True)
    )


def pairs(reader: Reader, engine: Engine, asked: Any, exact: bool = False) -> Iterator[list[Pair]]:
    radius = radius_for(engine, asked)
    if not exact:
        _warn_if_quadratic(reader, engine, radius)
    return (_named(reader, found) for found in _joined(reader, engine, radius, exact))


def clusters(reader: Reader, engine: Engine, asked: Any, exact: bool = False) -> list[list[Id]]:
    radius = radius_for(engine, asked)
    if reader.state.points > SMALL and not exact:
        _warn_if_quadratic(reader, engine, radius)
    roots = _roots(reader, engine, radius, exact)
    rows = np.flatnonzero(np.bincount(roots, minlength=1)[roots] > 1)
    rows = rows[np.argsort(roots[rows], kind="stable")]
    ids = point_store.ids_of(reader, rows)
    return [ids[start:stop] for _, start, stop in runs_of(roots[rows])]


def closest_pairs(reader: Reader, engine: Engine, k: int) -> list[Pair]:
    """From the tables, if they find k pairs within a radius that they cover; otherwise by exact search."""
    radius_for(engine, 0)
    for radius in filter(engine.method.covers, engine.settings.radii):
        if len((best := _least(_joined(reader, engine, radius, False), k))[0]) == k:
            return _named(reader, best)
    if reader.state.points > SMALL:
        _warn_if_quadratic(reader, engine, math.inf)
    return _named(reader, _least(_each_nearest(reader, engine, k), k))


def _merged(parts: list[Pairs], k: int) -> Pairs:
    first, second, distances = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.lexsort((second, first, distances))[:k]
    return first[order], second[order], distances[order]


def _least(found: Iterator[Pairs], k: int) -> Pairs:
    parts, count = [(NO_ROWS, NO_ROWS, np.empty(0))], 0
    for part in found:
        parts.append(part)
        if (count := count + len(part[0])) >= 2 * k:
            parts, count = [_merged(parts, k)], k
            if parts[0][2][-1] == 0:  # none can be closer
                break
    return _merged(parts, k)


def _each_nearest(reader: Reader, engine: Engine, k: int) -> Iterator[Pairs]:
    """Each point's k nearest, within the k least distances so far. A pair among the k closest is in both lists."""
    least = np.empty(0)
    for rows in point_store.blocks(reader):
        for row, query in zip(rows.tolist(), point_store.points_of(reader, rows).strings(), strict=True):
            hits = engine.method.exact(reader, query, k + 1, least[-1] if len(least) == k else math.inf, None)
            if (later := hits._rows() > row).any():
                least = np.sort(np.concatenate([least, hits.distances[later]]))[:k]
                yield np.full(later.sum(), row), hits._rows()[later], hits.distances[later]
