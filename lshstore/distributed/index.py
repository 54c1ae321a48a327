"""The public ShardedIndex. Each method checks its arguments, asks the shards, and merges what they say."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, Self

import dask

from lshstore.common import filters
from lshstore.common.limits import MAX_K
from lshstore.common.payloads import Id, plain_id, plain_ids
from lshstore.common.settings import Settings, whole
from lshstore.distributed import inspecting, loading, placing, searching, serving
from lshstore.distributed.merging import joined, merged
from lshstore.distributed.routing import Arguments, Router, on_all_workers
from lshstore.distributed.writing import Writer
from lshstore.errors import ClosedError, ReadOnlyError
from lshstore.index import Among, Index, Where, _effort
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
            on_all_workers(router.node, serving.release, router.layout.path)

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
            return loading.load(self._writable(), points, ids, payloads, replace)
        client = self._router.node
        ids, payloads = (client.compute(x, sync=True) if dask.is_dask_collection(x) else x for x in (ids, payloads))
        return self._writable().insert(points, ids, payloads, replace)

    def delete_many(self, ids: Iterable[Id], *, missing_ok: bool = False) -> None:
        """Remove points. An unknown id is an error, and then none is removed, unless `missing_ok`."""
        self._writable().delete(plain_ids(ids), missing_ok)

    def get(self, id: Id) -> Item:
        """A point as it is stored, with its id and payload."""
        return self.get_many([id])[0]

    def get_many(self, ids: Iterable[Id]) -> list[Item]:
        """`get` for each id."""
        wanted, router = plain_ids(ids), self._router
        parts = placing.split(wanted, router.layout.shards)
        asked: Arguments = {number: (Index.get_many, (own,), {}) for number, own in parts.items()}
        found = {item.id: item for items in router.ask(searching.method, asked).values() for item in items}
        return [found[id] for id in wanted]

    def __len__(self) -> int:
        return sum(self._router.ask_all(searching.method, len, (), {}))

    def __contains__(self, id: object) -> bool:
        try:
            [number] = placing.split([id := plain_id(id)], self._router.layout.shards)
        except ValueError:
            return False
        return bool(self._router.ask(searching.method, {number: (Index.__contains__, (id,), {})})[number])

    def _filters(self, where: Where, among: Among) -> dict[int, dict[str, Any]]:
        """`where` and `among` for each shard, which gets only its own ids."""
        count = self._router.layout.shards
        if where is not None:
            filters.parse(where)
        own = None if among is None else placing.split(plain_ids(among), count)
        return {n: {"where": where, "among": None if own is None else own.get(n, [])} for n in range(count)}

    def _search(
        self, call: Callable[..., Any], point: Any, where: Where, among: Among, **options: Any
    ) -> Iterable[Any]:
        sent = (searching.sendable(point),)
        asked = {number: (call, sent, options | own) for number, own in self._filters(where, among).items()}
        return self._router.ask(searching.method, asked).values()

    def query(
        self,
        point: Any,
        k: int = 10,
        *,
        recall: float = 0.9,
        exact: bool = False,
        where: Where = None,
        among: Among = None,
    ) -> Hits:
        """The k nearest points in all the shards. It takes a round trip, so `query_many` is far quicker for many."""
        k, recall = _effort(k, recall)
        return _best(self._search(Index.query, point, where, among, k=k, recall=recall, exact=exact), k)

    def query_many(
        self,
        points: Any,
        k: int = 10,
        *,
        threads: int | None = None,
        recall: float = 0.9,
        exact: bool = False,
        where: Where = None,
        among: Among = None,
    ) -> list[Hits]:
        """`query` for each point, in one round trip. `threads` is for each shard; by default, they share a worker's."""
        k, recall = _effort(k, recall)
        threads = None if threads is None else whole("threads", threads, 1, 4096)
        queries = searching.gathered(points)
        if self._writer.engine.settings.dtype:
            queries = searching.narrowed(queries)
        common = queries, k, 1.0 if exact else recall, threads
        asked = {number: (*common, own["where"], own["among"]) for number, own in self._filters(where, among).items()}
        return merged(list(self._router.ask(searching.top_many, asked).values()), len(queries), k)

    def near(self, point: Any, *, where: Where = None, among: Among = None) -> Hit | None:
        """The nearest of the shards' answers to `Index.near`, with its promise."""
        return _nearest(self._search(Index.near, point, where, among))

    def within(self, point: Any, radius: float | None = None, *, where: Where = None, among: Among = None) -> Hits:
        """The points of all the shards within `radius` (default `r`), with the promise of `Index.within`."""
        return _best(self._search(Index.within, point, where, among, radius=radius), MAX_K)

    def nearest(self, point: Any) -> Hit | None:
        """On a ladder: the nearest of the shards' answers to `Index.nearest`, with its promise."""
        return _nearest(self._router.ask_all(searching.method, Index.nearest, (searching.sendable(point),), {}))

    def pairs(self, radius: float | None = None, *, exact: bool = False) -> Iterator[tuple[Id, Id, float]]:
        """Iterate `(id, id, distance)` for the pairs within `radius`, across shards too, each once.

        All are found before the first is given, so the loop's body may write.
        """
        return iter(searching.pairs(self._router, radius, exact))

    def stats(self) -> dict[str, Any]:
        """`Index.stats` in total, with the number of `shards`, and `by_shard`: each one's, its `worker` and `path`."""
        return inspecting.stats(self._router)

    def check(self) -> list[str]:
        """Verify every shard, and that they fit together. Returns the problems found: a missing shard is one."""
        return inspecting.problems(self._router)

    def compact(self) -> None:
        """Repack every shard. No other call may be using them, and no other program may have them open."""
        writer = self._writable()
        writer.agree("")
        on_all_workers(writer.router.node, serving.release, writer.router.layout.path)
        writer.router.ask_all(searching.method, Index.compact, (), {}, slow=True)


def _best(answers: Iterable[Hits], k: int) -> Hits:
    return merged([joined([hits]) for hits in answers], 1, k)[0]


def _nearest(answers: Iterable[Hit | None]) -> Hit | None:
    return min(filter(None, answers), key=lambda hit: hit.distance, default=None)
