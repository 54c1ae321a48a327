"""The arguments of searches, checked. One index and a sharded one take the same."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lshstore.common.limits import MAX_K
from lshstore.common.payloads import Id, plain_ids
from lshstore.common.settings import real, whole

Where = Mapping[str, Any] | None
Among = Collection[Id] | None

BY_NAME: Any = object()  # stands for the queries of a batch when they are given as `points=`

_MOST_THREADS = 4096


class Scope(NamedTuple):
    """Which points a search may return, and whether it returns the `points` themselves."""

    where: Where = None
    among: list[Id] | None = None
    exclude: Sequence[Id] = ()
    points: bool = False


EVERYTHING = Scope()


class Batch(NamedTuple):
    """Many queries for the k nearest."""

    queries: Any
    k: int
    recall: float  # 1 asks for the exact answer
    scope: Scope
    threads: int | None
    share: float = 1.0  # on a shard: its share of the points, so that it spends the effort that the merged answer needs


def scope_of(where: Where, among: Among, exclude: Among = None, points: Any = False) -> Scope:
    if where is None and among is None and exclude is None and points is False:
        return EVERYTHING
    if not isinstance(points, bool | np.bool_):
        raise TypeError(f"`points` must be True or False when the query is given, not a {type(points).__name__}.")
    ids = None if among is None else plain_ids(among), () if exclude is None else plain_ids(exclude)
    return Scope(where, *ids, bool(points))


def effort_of(k: Any, recall: Any, exact: Any) -> tuple[int, float]:
    k, recall = whole("k", k, 1, MAX_K), real("recall", recall, 0, 1, ends="(]")
    return k, 1.0 if exact else recall


def batch_of(queries: Any, effort: tuple[int, float], threads: Any, points: Any, **filters: Any) -> Batch:
    """`points` holds the queries, unless those came by position. `filters` are the other arguments of `scope_of`."""
    if queries is BY_NAME:
        if isinstance(points, bool):
            raise TypeError("The call needs the points to search for, as its first argument.")
        queries, points = points, False
    threads = None if threads is None else whole("threads", threads, 1, _MOST_THREADS)
    return Batch(queries, *effort, scope_of(points=points, **filters), threads)


def page_of(offset: Any, limit: Any) -> tuple[int, int]:
    """Where a listing starts, and the most items that it has."""
    most = np.iinfo(np.int64).max
    return whole("offset", offset, 0, most), most if limit is None else whole("limit", limit, 0, most)
