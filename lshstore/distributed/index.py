"""The public ShardedIndex. Each method checks its arguments, asks the shards, and merges what they say."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Self

import dask
import numpy as np

from lshstore.common import filters
from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array
from lshstore.common.payloads import Id, plain_id, plain_ids
from lshstore.common.settings import Settings
from lshstore.distributed import health, items, partitions, placement, searches
from lshstore.distributed.merge import merged_replies, reply_of
from lshstore.distributed.router import Arguments, Router, on_all_workers
from lshstore.distributed.worker import on_engine, on_index, release
from lshstore.distributed.writer import Writer
from lshstore.engine import search
from lshstore.engine.answers import as_arrays
from lshstore.engine.arguments import BY_NAME, Among, Scope, Where, batch_of, effort_of, page_of, scope_of
from lshstore.engine.evaluate import Evaluation, evaluate
from lshstore.errors import ClosedError, ReadOnlyError
from lshstore.index import Index
from lshstore.results import Hit, Hits, Item


class ShardedIndex:
    """An open index on a Dask cluster, from `lshstore.distributed.create` or `open`. Threads may share it.

    Its methods mean what `Index`'s do, with the same recall and delta. But a write is atomic in each shard, not across
    them. A call that needs a shard that is missing raises a `ShardError` that names it.
    """

    def __init__(self, router: Router, settings: Settings, readonly: bool = False) -> None:
        self._writer, self._readonly, self._closed = Writer(router, settings), readonly, False

    @property
    def _router(self) -> Router:
        if self._closed:
            raise ClosedError(f"The index at {self._writer.router.layout.path} is closed.")
        return self._writer.router

    def _writable(self) -> Writer:
        path = self._router.layout.path
        if self._readonly:
            raise ReadOnlyError(f"The index at {path} was opened read-only.")
        return self._writer

    def close(self) -> None:
        """Have the workers let go of the shards. The client stays open. Closing twice does no harm."""
        with suppress(ClosedError):
            router, self._closed = self._router, True
            on_all_workers(router.node, release, router.layout.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        (path, shards, *_), metric = self._writer.router.layout, self._writer.engine.settings.metric
        return f"<lshstore.distributed.ShardedIndex {metric} at {path!r} in {shards} shards{' closed' * self._closed}>"

    def insert_many(self, points: Any, ids: Any = None, payloads: Any = None, *, replace: bool = False) -> list[Id]:
        """Store points under `ids`, which are required, and return the ids.

        A row that is already stored, with the same point and payload, is skipped, so a failed call can be repeated.
        A Dask array or data frame goes from worker to worker, and each of its partitions is a write of its own. Its
        `ids` and `payloads` may be Dask collections too, and a data frame's `ids` the name of a column.
        """
        if dask.is_dask_collection(points):
            return partitions.load(self._writable(), points, ids, payloads, replace)
        client = self._router.node
        ids, payloads = (client.compute(x, sync=True) if dask.is_dask_collection(x) else x for x in (ids, payloads))
        return self._writable().insert(points, ids, payloads, replace)

    def delete_many(self, ids: Iterable[Id], *, missing_ok: bool = False) -> None:
        """Remove points. An unknown id is an error, and then none is removed, unless `missing_ok`."""
        self._writable().delete(plain_ids(ids), missing_ok)

    def delete_where(self, where: Mapping[str, Any]) -> int:
        """Remove the points that match, and return how many. An empty filter is refused."""
        filters.require_condition(where)
        return sum(self._writable().call(Index.delete_where, self._router.everyone(where)))

    def set_payload(self, id: Id, payload: Any) -> None:
        """Give a point a new payload."""
        self._writable().call(Index.set_payload, self._at_shard_of(id, payload))

    def update_payload(self, id: Id, changes: Mapping[Any, Any]) -> None:
        """Merge top-level fields into a payload that is a dict or None. No other writer can come between."""
        plain = dict(changes) if isinstance(changes, Mapping) else changes
        self._writable().call(Index.update_payload, self._at_shard_of(id, plain))

    def _at_shard_of(self, id: Id, *arguments: Any) -> Arguments:
        [(number, own)] = placement.split(plain_ids([id]), self._router.layout.shards).items()
        return {number: (*own, *arguments)}

    def get(self, id: Id) -> Item:
        """A point as it is stored, with its id and payload."""
        return self.get_many([id])[0]

    def get_many(self, ids: Iterable[Id], *, missing_ok: bool = False) -> list[Item]:
        """`get` for each id. An unknown id is an error, or with `missing_ok` is left out."""
        wanted, router = plain_ids(ids), self._router
        parts = placement.split(wanted, router.layout.shards)
        asked = {number: (partial(Index.get_many, missing_ok=missing_ok), own) for number, own in parts.items()}
        found = {item.id: item for items in router.ask(on_index, asked).values() for item in items}
        return [found[id] for id in wanted if id in found]

    def __len__(self) -> int:
        return sum(self._router.ask_all(on_index, len))

    def __contains__(self, id: object) -> bool:
        try:
            [number] = placement.split([id := plain_id(id)], self._router.layout.shards)
        except ValueError:
            return False
        return bool(self._router.ask(on_index, {number: (Index.__contains__, id)})[number])

    def count(self, where: Where = None) -> int:
        """How many points match."""
        return sum(self._router.ask_all(on_index, Index.count, where))

    def items(self, where: Where = None, *, offset: int = 0, limit: int | None = None) -> Iterator[Item]:
        """The points that match, shard by shard. There is no snapshot: what is written meanwhile may be seen or not."""
        if where is not None:
            filters.parse(where)
        return items.items(self._router, where, *page_of(offset, limit))

    def _scopes(self, scope: Scope) -> dict[int, Scope]:
        """For each shard, which gets only its own ids."""
        count = self._router.layout.shards
        if scope.where is not None:
            filters.parse(scope.where)
        among, exclude = placement.split(scope.among or [], count), placement.split(scope.exclude, count)
        return {
            n: scope._replace(among=None if scope.among is None else among.get(n, []), exclude=exclude.get(n, []))
            for n in range(count)
        }

    def _search(self, call: Callable[..., Any], point: Any, scope: Scope, *arguments: Any) -> Iterable[Any]:
        sent = searches.sendable(point), *arguments
        asked = {number: (call, *sent, own) for number, own in self._scopes(scope).items()}
        return self._router.ask(on_engine, asked).values()

    def query(
        self,
        point: Any,
        k: int = 10,
        *,
        recall: float = 0.9,
        exact: bool = False,
        where: Where = None,
        among: Among = None,
        exclude: Among = None,
        points: bool = False,
    ) -> Hits:
        """The k nearest points in all the shards. It takes a round trip, so `query_many` is far quicker for many."""
        k, recall = effort_of(k, recall, exact)
        return _best(self._search(search.top, point, scope_of(where, among, exclude, points), k, recall), k)

    def similar(self, id: Id, k: int = 10, *, exclude: Among = None, **options: Any) -> Hits:
        """`query` with a stored point, which is itself left out. It takes the options of `query`."""
        item = self.get(id)
        return self.query(item.point, k, exclude=[*scope_of(None, None, exclude).exclude, item.id], **options)

    def query_many(
        self,
        queries: Any = BY_NAME,
        /,
        k: int = 10,
        *,
        threads: int | None = None,
        recall: float = 0.9,
        exact: bool = False,
        where: Where = None,
        among: Among = None,
        exclude: Among = None,
        points: Any = False,
    ) -> list[Hits]:
        """`query` for each point, in one round trip. `threads` is for each shard; by default, they share a worker's."""
        effort = effort_of(k, recall, exact)
        batch = batch_of(queries, effort, threads, points, where=where, among=among, exclude=exclude)
        queries = searches.gathered(batch.queries)
        if self._writer.engine.settings.dtype:
            queries = searches.narrowed(queries)
        asked = {n: (batch._replace(queries=queries, scope=own),) for n, own in self._scopes(batch.scope).items()}
        count = len(queries) if isinstance(queries, list) else queries.shape[0]
        return merged_replies(list(self._router.ask(searches.top_many, asked).values()), count, batch.k)

    def query_arrays(self, queries: Any = BY_NAME, /, k: int = 10, **options: Any) -> tuple[Array, ...]:
        """`query_many` as `(distances, ids)`, with a row for each query. It takes the same options."""
        if answers := self.query_many(queries, k, **options):
            return as_arrays(answers)
        options |= {"points": False} if queries is BY_NAME else {}  # with no query, only the shards know the shape
        each = self._router.ask_all(on_index, partial(Index.query_arrays, **options), [], k)
        return tuple(np.concatenate(arrays, axis=1)[:, :k] for arrays in zip(*each, strict=True))

    def evaluate(self, queries: Any, k: int = 10, *, recall: float = 0.9, where: Where = None) -> Evaluation:
        """Compare `query` with exact search on these queries: the recall that it gives them, and its time."""
        return evaluate(self, queries, k, recall, where)

    def calibrate(self, queries: Any) -> None:
        """`Index.calibrate` on every shard."""
        sample = None if queries is None else searches.gathered(queries)
        self._writable().call(Index.calibrate, self._router.everyone(sample))

    def near(self, point: Any, *, where: Where = None, among: Among = None) -> Hit | None:
        """The nearest of the shards' answers to `Index.near`, with its promise."""
        return _nearest(self._search(search.near, point, scope_of(where, among)))

    def within(
        self,
        point: Any,
        radius: float | None = None,
        *,
        where: Where = None,
        among: Among = None,
        exclude: Among = None,
        points: bool = False,
    ) -> Hits:
        """The points of all the shards within `radius` (default `r`), with the promise of `Index.within`."""
        return _best(self._search(search.within, point, scope_of(where, among, exclude, points), radius), MAX_K)

    def nearest(self, point: Any) -> Hit | None:
        """On a ladder: the nearest of the shards' answers to `Index.nearest`, with its promise."""
        return _nearest(self._router.ask_all(on_index, Index.nearest, searches.sendable(point)))

    def pairs(self, radius: float | None = None, *, exact: bool = False) -> Iterator[tuple[Id, Id, float]]:
        """Iterate `(id, id, distance)` for the pairs within `radius`, across shards too, each once.

        All are found before the first is given, so the loop's body may write.
        """
        return iter(searches.pairs(self._router, radius, exact))

    def stats(self) -> dict[str, Any]:
        """`Index.stats` in total, with the number of `shards`, and `by_shard`: each one's, its `worker` and `path`."""
        return health.stats(self._router)

    def check(self) -> list[str]:
        """Verify every shard, and that they fit together. Returns the problems found: a missing shard is one."""
        return health.problems(self._router)

    def compact(self) -> None:
        """Repack every shard. Searches go on meanwhile, and writes wait."""
        writer = self._writable()
        writer.agree("")
        writer.router.ask_all(on_index, Index.compact, slow=True)


def _best(answers: Iterable[Hits], k: int) -> Hits:
    return merged_replies([reply_of([hits]) for hits in answers], 1, k)[0]


def _nearest(answers: Iterable[Hit | None]) -> Hit | None:
    return min(filter(None, answers), key=lambda hit: hit.distance, default=None)
