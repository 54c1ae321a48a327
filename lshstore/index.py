"""The public Index. Each method checks its arguments, opens a transaction, and calls the engine."""

import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from os import PathLike, fsdecode
from pathlib import Path
from threading import get_ident
from typing import TYPE_CHECKING, Any, Self, TypeVar

from lshstore.common import inputs
from lshstore.common.lazy import LazyModule
from lshstore.common.limits import MAX_K
from lshstore.common.payloads import Id, plain_ids
from lshstore.common.settings import real, whole
from lshstore.engine.core import Engine, engine_of
from lshstore.engine.stats import statistics
from lshstore.errors import ClosedError, DuplicateIdError, InvalidInputError, ReadOnlyError
from lshstore.results import Hit, Hits, InsertResult, Item
from lshstore.storage.store import acquire
from lshstore.storage.system.interrupts import guarded, unmasked
from lshstore.storage.write_set import Draft, Reader

if TYPE_CHECKING:
    from lshstore.engine import integrity, joins, maintenance, read, search, write
else:  # these load the compiler, which `open`, `len` and `stats` do without
    integrity, joins, maintenance, read, search, write = (
        LazyModule(f"lshstore.engine.{name}", globals())
        for name in ("integrity", "joins", "maintenance", "read", "search", "write")
    )

T = TypeVar("T")
Where = Mapping[str, Any] | None
Among = Collection[Id] | None
StrPath = str | PathLike[str]


def folder_of(path: Any) -> Path:
    """The absolute path, so that changing directory does not lose the index."""
    if not isinstance(path, str | bytes | PathLike) or not fsdecode(path) or "\0" in fsdecode(path):
        raise InvalidInputError(f"The path of an index must be a str or a Path, not {path!r}.")
    return Path(fsdecode(path)).expanduser().absolute()


class Index:
    """An open index, from `lshstore.create` or `lshstore.open`.

    Threads may share it, and it pickles as its path. A write is on disk when its call returns, and every later
    read, in any process, sees it. A call that raises has changed nothing.
    """

    def __init__(self, path: StrPath, readonly: bool = False, sync: bool = True) -> None:
        self._path, self._readonly, self._sync = folder_of(path), bool(readonly), bool(sync)
        self._store = store = acquire(self._path, self._sync)
        self._release = weakref.finalize(self, store.release)
        self._release.atexit = False  # it would wait for daemon threads, and close under the user's exit handlers
        self._closed = False
        try:
            self._engine = store.read(engine_of)
        except BaseException:
            self.close()
            raise

    @property
    def path(self) -> Path:
        """The index's folder."""
        return self._path

    def close(self) -> None:
        """Let go of the index, once other threads' calls have ended. Closing twice does no harm."""
        self._closed = True
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Index, (self._path, self._readonly, self._sync)

    def __repr__(self) -> str:
        return f"<lshstore.Index {self._engine.settings.metric} at {str(self._path)!r}{' closed' * self._closed}>"

    def _draft(self) -> Draft | None:
        """This thread's open transaction on this handle."""
        if self._closed:
            raise ClosedError(f"The index at {self._path} is closed.")
        handle, draft = self._store.drafts.get(get_ident(), (None, None))
        return draft if handle is self else None

    def _current(self, reader: Reader) -> Engine:
        engine = self._engine
        if engine.stamp != reader.state.settings_stamp:
            engine = self._engine = engine_of(reader)
        return engine

    def _run(self, reader: Reader, work: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        engine = self._engine
        return work(
            reader, engine if engine.stamp == reader.state.settings_stamp else self._current(reader), *arguments
        )

    def _read(self, work: Callable[..., T], *arguments: Any) -> T:
        """`work(reader, engine, *arguments)`, on this thread's transaction or the latest commit."""
        if (self._closed or self._store.drafts) and (draft := self._draft()):
            try:
                return self._run(draft, work, arguments)
            except SystemError as error:
                raise unmasked(error) from None
        result: T = self._store.read(self._run, work, arguments)
        return result

    def _stream(self, steps: Callable[..., Iterator[list[T]]], *arguments: Any) -> Iterator[T]:
        """The items of `steps(reader, engine, *arguments)`, from the index as it is at this call."""

        def items() -> Iterator[Any]:
            stream = self._store.stream(lambda reader: self._run(reader, steps, arguments), self._draft())
            try:
                yield next(stream)
                for step in stream:
                    for item in step or ():
                        if self._closed:
                            self._draft()
                        yield item
            finally:
                stream.close()

        next(running := items())
        return running

    def _require_writable(self) -> None:
        self._draft()
        if self._readonly:
            raise ReadOnlyError(f"The index at {self._path} was opened read-only.")

    def _write(self, work: Callable[..., T], *arguments: Any) -> T:
        self._require_writable()
        with self._store.write(self, self._sync) as draft:
            result = self._run(draft, work, arguments)
            self._current(draft)
            return result

    def transaction(self) -> AbstractContextManager[Self]:
        """A `with` block whose calls commit together, see one another, and roll back on an exception.

        It belongs to its thread; other writers wait for it. A nested block, or a call that fails, undoes only itself.
        """

        @guarded
        def block() -> Iterator[Self]:
            self._require_writable()
            with self._store.write(self, self._sync):
                yield self
                self._draft()

        return block()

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
            return self._write(write.insert, blocks, ids, payloads, replace)
        except (InvalidInputError, DuplicateIdError) as error:
            error.args = (f"{error} Nothing was inserted.",)
            raise

    def insert_if_new(
        self, point: Any, id: Id | None = None, payload: Any = None, *, radius: float | None = None
    ) -> InsertResult:
        """Insert the point unless `within` finds a match. Of processes that race with it, only one inserts."""
        point = list(point) if isinstance(point, Iterator) else point  # it is read twice
        with self.transaction():
            if match := self._read(search.match, point, radius):
                return InsertResult(False, match.id, match)
            return InsertResult(True, self.insert(point, id, payload), None)

    def delete(self, id: Id, *, missing_ok: bool = False) -> None:
        """Remove a point. An unknown id is an error, unless `missing_ok`."""
        self.delete_many([id], missing_ok=missing_ok)

    def delete_many(self, ids: Iterable[Id], *, missing_ok: bool = False) -> None:
        """Remove points, all or none. An unknown id is an error, unless `missing_ok`."""
        self._write(write.delete, plain_ids(ids), missing_ok)

    def set_payload(self, id: Id, payload: Any) -> None:
        """Give a point a new payload."""
        self._write(write.set_payload, plain_ids([id])[0], payload)

    def get(self, id: Id) -> Item:
        """A point as it is stored, with its id and payload."""
        return self.get_many([id])[0]

    def get_many(self, ids: Iterable[Id]) -> list[Item]:
        """`get` for each id, from one snapshot."""
        return self._read(read.get, plain_ids(ids))

    def __len__(self) -> int:
        return self._read(lambda reader, _: int(reader.state.points))

    def __contains__(self, id: object) -> bool:
        return self._read(read.contains, id)

    def __iter__(self) -> Iterator[Id]:
        return self._stream(read.ids)

    def _items(self) -> Iterator[Item]:
        return self._stream(read.items)

    def _options(self) -> dict[str, Any]:
        return self._read(lambda _, engine: dict(engine.settings.options()))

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
        """The k nearest points, or all that match if there are fewer.

        On average at least the share `recall` of them are the true ones; with `exact`, all are. `where` is a dict of
        conditions on payloads, such as `{"year": {"$gte": 2020}}`, and `among` a collection of ids.
        """
        if not (type(k) is int and type(recall) is float and 0 < k <= MAX_K and 0 < recall <= 1):
            k, recall = _effort(k, recall)
        return self._read(search.top, point, k, 1.0 if exact else recall, where, among)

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
        """`query` for each point, from one snapshot, on all cores unless `threads` says otherwise."""
        return self._query_share(
            points, k, 1.0, recall=1.0 if exact else recall, threads=threads, where=where, among=among
        )

    def _query_share(
        self,
        points: Any,
        k: int,
        share: float,
        *,
        recall: float = 0.9,
        threads: int | None = None,
        where: Where = None,
        among: Among = None,
    ) -> list[Hits]:
        """`query_many` on a shard with that share of the points, with the effort that the merged answer needs."""
        k, recall = _effort(k, recall)
        threads = None if threads is None else whole("threads", threads, 1, 4096)
        return self._read(search.top_many, points, k, recall, where, among, threads, share)

    def near(self, point: Any, *, where: Where = None, among: Among = None) -> Hit | None:
        """A point within c·r, or None. If one lies within r, None has probability at most `delta`."""
        return self._read(search.near, point, where, among)

    def within(self, point: Any, radius: float | None = None, *, where: Where = None, among: Among = None) -> Hits:
        """The points within `radius` (default `r`), each with probability at least 1 − `delta`."""
        return self._read(search.within, point, radius, where, among)

    def nearest(self, point: Any) -> Hit | None:
        """On a ladder: with probability 1 − `delta`, a point within c·r, or at most 2c times as far as the nearest."""
        return self._read(search.climb, point)

    def pairs(self, radius: float | None = None) -> Iterator[tuple[Id, Id, float]]:
        """Iterate `(id, id, distance)` for the pairs within `radius`, each once, with the promise of `within`."""
        return self._stream(joins.pairs, radius)

    def closest_pairs(self, k: int = 1) -> list[tuple[Id, Id, float]]:
        """The k closest pairs, closest first, each with the promise of `within`."""
        return self._read(joins.closest_pairs, whole("k", k, 1, MAX_K - 1))

    def clusters(self, radius: float | None = None) -> list[list[Id]]:
        """The groups of two or more ids that `pairs` connects."""
        return self._read(joins.clusters, radius)

    def stats(self) -> dict[str, Any]:
        """The index's settings, its promise, and where its bytes go."""
        return self._read(lambda reader, engine: statistics(reader, engine.settings))

    def check(self) -> list[str]:
        """Verify all of the index. Returns the problems found, as sentences: none if it is sound."""
        return self._read(lambda reader, _: integrity.problems(reader))

    def rebuild(self, **settings: Any) -> None:
        """Make new tables from the stored points, atomically, with any of `create`'s options changed."""
        self._require_writable()
        maintenance.rebuild(self._store, self, self._sync, settings)

    def compact(self) -> None:
        """Repack the index, and return its free space to the file system. No other handle may have it open."""
        self._require_writable()
        maintenance.compact(self._store)

    def backup(self, path: StrPath) -> None:
        """Copy the last commit to a new index at `path`. Others may go on writing."""
        self._draft()
        self._store.read(maintenance.backup, folder_of(path))


def _effort(k: Any, recall: Any) -> tuple[int, float]:
    return whole("k", k, 1, MAX_K), real("recall", recall, 0, 1, ends="(]")
