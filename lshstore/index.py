"""The public Index. Each method checks its arguments, opens a transaction, and calls the engine."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from lshstore.common import filters, inputs
from lshstore.common.lazy import LazyModule
from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array
from lshstore.common.payloads import Id, plain_ids
from lshstore.common.settings import whole
from lshstore.engine.arguments import BY_NAME, EVERYTHING, Among, Where, batch_of, effort_of, page_of, scope_of
from lshstore.engine.evaluate import Evaluation, evaluate
from lshstore.engine.handle import Handle, StrPath, folder_of
from lshstore.engine.stats import statistics
from lshstore.errors import DuplicateIdError, InvalidInputError
from lshstore.results import Hit, Hits, InsertResult, Item

if TYPE_CHECKING:
    from lshstore.engine import calibrate, integrity, joins, maintenance, read, search, write
else:  # these load the compiler, which `open`, `len` and `stats` do without
    calibrate, integrity, joins, maintenance, read, search, write = (
        LazyModule(f"lshstore.engine.{name}", globals())
        for name in ("calibrate", "integrity", "joins", "maintenance", "read", "search", "write")
    )


class Index:
    """An open index, from `lshstore.create` or `lshstore.open`.

    Threads may share it, and it pickles as its path. A write is on disk when its call returns, and every later
    read, in any process, sees it. A call that raises has changed nothing.
    """

    def __init__(self, path: StrPath, readonly: bool = False, sync: bool = True) -> None:
        self._handle = Handle(path, readonly, sync)

    @property
    def path(self) -> Path:
        """The index's folder."""
        return self._handle.path

    def close(self) -> None:
        """Let go of the index, once other threads' calls have ended. Closing twice does no harm."""
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Index, (self.path, self._handle.readonly, self._handle.sync)

    def __repr__(self) -> str:
        handle = self._handle
        return f"<lshstore.Index {handle.engine.settings.metric} at {str(self.path)!r}{' closed' * handle.closed}>"

    def transaction(self) -> AbstractContextManager[Self]:
        """A `with` block whose calls commit together, see one another, and roll back on an exception.

        It belongs to its thread and, under asyncio, to its task and those started inside it. Other threads' writes wait
        for it. Other tasks' raise `IndexBusyError`. A nested block, or a call that fails, undoes only itself.
        """
        return self._handle.transaction(self)

    def insert(self, point: Any, id: Id | None = None, payload: Any = None, *, replace: bool = False) -> Id:
        """Store one point, and return its id. Ids left out count up from 0, and are never handed out twice."""
        return self._insert([[point]], None if id is None else [id], [payload], replace)[0]

    def insert_many(
        self,
        points: Any,
        ids: Iterable[Id | None] | None = None,
        payloads: Iterable[Any] | None = None,
        *,
        replace: bool = False,
    ) -> list[Id]:
        """Store an array or any iterable of points, all or none, and return their ids."""
        return self._insert(inputs.blocks(points), ids, payloads, replace)

    def _insert(self, blocks: Iterable[Any], ids: Any, payloads: Any, replace: bool) -> list[Id]:
        try:
            return self._handle.write(
                lambda writes, engine: write.insert(writes, engine, blocks, ids, payloads, replace)
            )
        except (InvalidInputError, DuplicateIdError) as error:
            error.args = (f"{error} Nothing was inserted.",)
            raise

    def insert_if_new(
        self, point: Any, id: Id | None = None, payload: Any = None, *, radius: float | None = None
    ) -> InsertResult:
        """Insert the point unless `within` finds a match. Of processes that race with it, only one inserts."""
        point = list(point) if isinstance(point, Iterator) else point  # it is read twice
        with self.transaction():
            if match := self._handle.read(lambda reader, engine: search.match(reader, engine, point, radius)):
                return InsertResult(False, match.id, match)
            return InsertResult(True, self.insert(point, id, payload), None)

    def delete(self, id: Id, *, missing_ok: bool = False) -> None:
        """Remove a point. An unknown id is an error, unless `missing_ok`."""
        self.delete_many([id], missing_ok=missing_ok)

    def delete_many(self, ids: Iterable[Id], *, missing_ok: bool = False) -> None:
        """Remove points, all or none. An unknown id is an error, unless `missing_ok`."""
        plain = plain_ids(ids)
        self._handle.write(lambda writes, engine: write.delete(writes, engine, plain, missing_ok))

    def delete_where(self, where: Mapping[str, Any]) -> int:
        """Remove the points that match, all or none, and return how many. An empty filter is refused."""
        filters.require_condition(where)
        return self._handle.write(lambda writes, engine: write.delete_where(writes, engine, where))

    def set_payload(self, id: Id, payload: Any) -> None:
        """Give a point a new payload."""
        [plain] = plain_ids([id])
        self._handle.write(lambda writes, engine: write.set_payload(writes, engine, plain, payload))

    def update_payload(self, id: Id, changes: Mapping[Any, Any]) -> None:
        """Merge top-level fields into a payload that is a dict or None. No other writer can come between."""
        [plain] = plain_ids([id])
        self._handle.write(lambda writes, engine: write.update_payload(writes, engine, plain, changes))

    def get(self, id: Id) -> Item:
        """A point as it is stored, with its id and payload."""
        return self.get_many([id])[0]

    def get_many(self, ids: Iterable[Id], *, missing_ok: bool = False) -> list[Item]:
        """`get` for each id, from one snapshot. An unknown id is an error, or with `missing_ok` is left out."""
        plain = plain_ids(ids)
        return self._handle.read(lambda reader, engine: read.get(reader, engine, plain, missing_ok))

    def __len__(self) -> int:
        return self._handle.read(lambda reader, _: int(reader.state.points))

    def __contains__(self, id: object) -> bool:
        return self._handle.read(lambda reader, engine: read.contains(reader, engine, id))

    def __iter__(self) -> Iterator[Id]:
        return self._handle.stream(read.ids)

    def count(self, where: Where = None) -> int:
        """How many points match."""
        return self._handle.read(lambda reader, engine: read.count(reader, engine, where))

    def items(self, where: Where = None, *, offset: int = 0, limit: int | None = None) -> Iterator[Item]:
        """The points that match, from one snapshot, in an order that only a write changes."""
        page = page_of(offset, limit)
        return self._handle.stream(lambda reader, engine: read.items(reader, engine, where, *page))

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
        """The k nearest points, or all that match if there are fewer.

        On average at least the share `recall` of them are the true ones; with `exact`, all are. `where` is a dict of
        conditions on payloads, such as `{"year": {"$gte": 2020}}`. `among` and `exclude` are collections of ids. With
        `points`, the result's `points` holds those of the hits.
        """
        if exact or not (type(k) is int and type(recall) is float and 0 < k <= MAX_K and 0 < recall <= 1):
            k, recall = effort_of(k, recall, exact)
        plain = where is None and among is None and exclude is None and points is False  # the usual case saves a call
        scope = EVERYTHING if plain else scope_of(where, among, exclude, points)
        return self._handle.read(lambda reader, engine: search.top(reader, engine, point, k, recall, scope))

    def similar(
        self,
        id: Id,
        k: int = 10,
        *,
        recall: float = 0.9,
        exact: bool = False,
        where: Where = None,
        among: Among = None,
        exclude: Among = None,
        points: bool = False,
    ) -> Hits:
        """`query` with a stored point, which is itself left out."""
        [plain], effort, scope = plain_ids([id]), effort_of(k, recall, exact), scope_of(where, among, exclude, points)
        return self._handle.read(lambda reader, engine: search.similar(reader, engine, plain, *effort, scope))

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
        """`query` for each of many points, from one snapshot, on all cores unless `threads` says otherwise.

        The queries come first; or, if that is left out, as `points`.
        """
        effort = effort_of(k, recall, exact)
        batch = batch_of(queries, effort, threads, points, where=where, among=among, exclude=exclude)
        return self._handle.read(lambda reader, engine: search.top_many(reader, engine, batch))

    def query_arrays(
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
    ) -> tuple[Array, ...]:
        """`query_many` as `(distances, ids)`, with a row for each query. With `points=True`, those come third.

        `ids` is of int64 if all are integers, and else of objects.
        """
        effort = effort_of(k, recall, exact)
        batch = batch_of(queries, effort, threads, points, where=where, among=among, exclude=exclude)
        return self._handle.read(lambda reader, engine: search.top_arrays(reader, engine, batch))

    def evaluate(self, queries: Any, k: int = 10, *, recall: float = 0.9, where: Where = None) -> Evaluation:
        """Compare `query` with exact search on these queries: the recall that it gives them, and its time."""
        return evaluate(self, queries, k, recall, where)

    def calibrate(self, queries: Any) -> None:
        """Store a sample of typical queries, so that `recall` holds for queries like them. None forgets the sample.

        It only ever makes a search do more, and a second call replaces the first.
        """
        self._handle.write(lambda writes, engine: calibrate.replace_sample(writes, engine, queries))

    def near(self, point: Any, *, where: Where = None, among: Among = None) -> Hit | None:
        """A point within c·r, or None. If one lies within r, None has probability at most `delta`."""
        scope = scope_of(where, among)
        return self._handle.read(lambda reader, engine: search.near(reader, engine, point, scope))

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
        """The points within `radius` (default `r`), each with probability at least 1 − `delta`."""
        scope = scope_of(where, among, exclude, points)
        return self._handle.read(lambda reader, engine: search.within(reader, engine, point, radius, scope))

    def nearest(self, point: Any) -> Hit | None:
        """On a ladder: with probability 1 − `delta`, a point within c·r, or at most 2c times as far as the nearest."""
        return self._handle.read(lambda reader, engine: search.climb(reader, engine, point))

    def pairs(self, radius: float | None = None, *, exact: bool = False) -> Iterator[tuple[Id, Id, float]]:
        """Iterate `(id, id, distance)` for the pairs within `radius`, each once, with the promise of `within`.

        With `exact`, and wherever measuring every pair takes under about a second, none is missed.
        """
        return self._handle.stream(lambda reader, engine: joins.pairs(reader, engine, radius, exact))

    def closest_pairs(self, k: int = 1) -> list[tuple[Id, Id, float]]:
        """The k closest pairs, closest first, each with the promise of `within`."""
        k = whole("k", k, 1, MAX_K - 1)
        return self._handle.read(lambda reader, engine: joins.closest_pairs(reader, engine, k))

    def clusters(self, radius: float | None = None, *, exact: bool = False) -> list[list[Id]]:
        """The groups of two or more ids that pairs within `radius` connect. `exact` is as for `pairs`."""
        return self._handle.read(lambda reader, engine: joins.clusters(reader, engine, radius, exact))

    def stats(self) -> dict[str, Any]:
        """The index's settings, its promise, and where its bytes go."""
        return self._handle.read(lambda reader, engine: statistics(reader, engine.settings))

    def check(self) -> list[str]:
        """Verify all of the index. Returns the problems found, as sentences: none if it is sound."""
        return self._handle.read(lambda reader, _: integrity.problems(reader))

    def rebuild(self, **settings: Any) -> None:
        """Make new tables from the stored points, atomically, with any of `create`'s options changed.

        It also moves a format 1 index to format 2, unless a process of the first release has it open.
        """
        self._handle.require_writable()
        maintenance.rebuild(self._handle.store, self._handle, self._handle.sync, settings)

    def compact(self) -> None:
        """Repack the index, and return its free space to the file system. Others may go on reading; writers wait."""
        self._handle.require_writable()
        maintenance.compact(self._handle.store)

    def backup(self, path: StrPath) -> None:
        """Copy the last commit to a new index at `path`. Others may go on writing."""
        self._handle.require_open()
        self._handle.store.read(lambda snapshot: maintenance.backup(snapshot, folder_of(path)))


def handle_of(index: Index) -> Handle:
    """For the package's own layers above `Index`: the way to its settings, notes and transactions."""
    return index._handle
