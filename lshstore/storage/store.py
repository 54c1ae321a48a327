"""An open index folder: transactions on it, shared by all of one process's handles and threads.

Ctrl-C may strike at any call. So each `finally` here takes its steps one to a `try`, with no call before the step.
"""

import os
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from threading import get_ident
from typing import Any, TypeVar
from weakref import WeakSet

import lmdb

from lshstore.errors import ClosedError, IndexBusyError, IndexNotFoundError, StorageError
from lshstore.storage import layout
from lshstore.storage.file import MappedFile, translated, translating
from lshstore.storage.snapshot import File, Snapshot
from lshstore.storage.system import forks
from lshstore.storage.system.interrupts import guarded, unmasked
from lshstore.storage.system.locks import Locks
from lshstore.storage.write_set import Reader, WriteSet

T = TypeVar("T")

_STALE = (lmdb.MapResizedError, lmdb.PanicError)  # only opening the file again helps

_stores: dict[tuple[int, int], "Store"] = {}  # by the folder's device and inode, however its path is spelled
_all_stores: WeakSet["Store"] = WeakSet()  # also those whose file has been deleted
_registry_lock = threading.RLock()  # never held while waiting for anything


def acquire(path: Path, sync: bool) -> "Store":
    """The process's store for a folder. Each call is paired with one of `Store.release`."""
    if not os.path.isfile(path / layout.DATA_FILE):
        with translating(path), suppress(FileNotFoundError, NotADirectoryError):
            os.stat(path / layout.DATA_FILE)  # perhaps it is there, but out of reach
        what = "holds no index" if path.is_dir() else "is a file, not an index" if path.exists() else "does not exist"
        raise IndexNotFoundError(f"{path} {what}.")
    with translating(path):
        path = path.resolve()  # a link may later be pointed elsewhere
        folder = os.stat(path)
        key = folder.st_dev, folder.st_ino
        stale = known if (known := _stores.get(key)) and known.replaced(path) else None
    counted = None
    try:
        with _registry_lock:
            known = _stores.get(key)
            store = counted = known if known and known is not stale else Store(key, sync)
            store.handles += 1
            store.folder, _stores[key] = path, store
        store.read(lambda _: None)
    except BaseException:
        if counted:
            counted.release()
        raise
    return store


class Store:
    def __init__(self, key: tuple[int, int], sync: bool) -> None:
        self.folder = Path()
        self.handles = 0
        self._key, self._sync = key, sync
        self._start()
        _all_stores.add(self)

    def _start(self) -> None:
        self._mapped: MappedFile | None = None
        self._file: MappedFile | None = None  # the same, except while it waits to be unmapped
        self._locks = Locks()
        self._snapshot: Snapshot | None = None
        self._readers: dict[object, int] = {}  # each call that is using the map, and its thread
        self._pins: set[Any] = set()  # iterators' transactions
        self._opening = threading.RLock()
        self._writing = threading.RLock()
        self._writer = 0  # the thread that has the writer's lock
        self._txn: Any = None  # nothing is put in it before the commit
        self._unsynced = False
        self.write_sets: dict[int, tuple[object, WriteSet]] = {}  # by the writing thread, with its handle

    def replaced(self, path: Path) -> bool:
        """Whether the file was deleted, and another made, behind this store's back."""
        if self._is_reading():  # it may not wait for a thread that waits for it
            return self._locks.moved(path)
        with self._opening:
            return self._locks.moved(path)

    def _is_reading(self) -> bool:
        """True in a user's generator or signal handler that runs in the middle of a read."""
        return get_ident() in self._readers.values()

    def release(self) -> None:
        with _registry_lock:
            self.handles -= 1
        if not self.handles and (self._writer == get_ident() or self._is_reading()):
            threading.Thread(target=self._shut, daemon=True).start()  # this thread's own call has to end first
        elif not self.handles:
            self._shut()

    def _shut(self) -> None:
        with self._writing, self._opening:
            self._file = None  # first, so that a handle that is opened from now on waits for the outcome
            if self.handles:
                return
            try:
                self.flush()
            finally:
                self._unmap(force=True)
                self._locks.close()
                with _registry_lock:
                    if not self.handles and _stores.get(self._key) is self:
                        del _stores[self._key]

    def flush(self) -> None:
        """Put on disk what was committed without waiting for it."""
        if self._mapped and self._unsynced:
            with translating(self.folder):
                self._mapped.env.sync(True)
            self._unsynced = False

    def _open(self, room: int = 0) -> MappedFile:
        if self._mapped and self._is_reading():  # whoever would unmap it waits for this thread, so go on using it
            self._file = self._mapped
            return self._mapped
        with self._opening, translating(self.folder):
            if not self.handles:
                raise ClosedError("The index is closed.")
            while not self._mapped:
                self._locks.open(self.folder, self._key)
                with suppress(lmdb.MapResizedError):
                    self._mapped = MappedFile(self.folder, self._locks.data, self._sync, room)
            self._file, self._mapped.folder = self._mapped, self.folder
            return self._mapped

    def _unmap(self, force: bool = False) -> None:
        """Wait for the calls that are reading. New ones see no file, and wait for `_opening`."""
        if force:
            self._pins.clear()
        elif self._pins or self._is_reading():
            raise self._in_use()
        self._file = None
        while self._readers or self._file:
            self._file = None
            time.sleep(0.001)
        if self._pins and not force:
            raise self._in_use()
        self._pins.clear()
        file, self._mapped, self._snapshot = self._mapped, None, None
        if file:
            file.env.close()

    def _in_use(self) -> IndexBusyError:
        return IndexBusyError(f"The index at {self.folder} must be mapped anew, but an iterator is open. Close it.")

    def _reopen(self, old: MappedFile, room: int = 0) -> MappedFile:
        if self._is_reading():
            raise self._in_use()
        with self._writing, self._opening:
            if self._mapped is old:
                self._unmap()
            return self._open(room)

    def _snapshot_of(self, file: File, txn: Any, number: int) -> Snapshot:
        snapshot = self._snapshot
        if snapshot is None or snapshot.transaction != number:
            snapshot = self._snapshot = Snapshot(file, number, txn.get)
        return snapshot

    def read(self, work: Callable[[Snapshot], T]) -> T:
        """Run `work` on the latest commit. No transaction outlives the call."""
        call, readers = object(), self._readers
        while True:
            txn = None
            readers[call] = get_ident()
            try:
                if file := self._file:
                    txn = file.env.begin(None, None, False, True)
                    snapshot = self._snapshot
                    if snapshot is None or snapshot.transaction != txn.id():
                        snapshot = self._snapshot_of(file, txn, txn.id())
                    return work(snapshot)
            except _STALE:
                pass
            except SystemError as error:
                raise unmasked(error) from None
            except lmdb.Error as error:
                if not (isinstance(error, lmdb.ReadersFullError) and file and file.env.reader_check()):
                    raise translated(error, self.folder) from error
                continue
            finally:
                del readers[call]
                if txn is not None:
                    txn.abort()
            self._reopen(file) if file else self._open()

    def stream(
        self, steps: Callable[[Reader], Iterator[T]], writes: WriteSet | None
    ) -> Generator[T | None, None, None]:
        """Run `steps` on one snapshot, or on `writes` as it is now, holding it until they end or are closed.

        It first yields None, once it has the snapshot.
        """
        pins, readers, call = self._pins, self._readers, object()
        txn: Any = None

        def begin(latest: Snapshot) -> Iterator[T]:
            nonlocal txn
            txn = latest.file.env.begin(buffers=True)
            pins.add(txn)
            return steps(writes.frozen() if writes else self._snapshot_of(latest.file, txn, txn.id()))

        try:
            running = self.read(begin)
            yield None
            while True:
                readers[call] = get_ident()
                try:
                    if txn not in self._pins:
                        raise ClosedError("The index was closed, or the process forked, under this iterator.")
                    found = list(islice(running, 1))
                except SystemError as error:
                    raise unmasked(error) from None
                finally:
                    del readers[call]
                if not found:
                    return
                yield found[0]
        finally:
            pins.discard(txn)
            if txn is not None and pins is self._pins:  # after a fork, it is the parent's
                txn.abort()

    @guarded
    def _writers_lock(self, sync: bool) -> Iterator[None]:
        me, locks = get_ident(), self._locks
        with self._writing:
            if self._writer == me:
                raise IndexBusyError("This thread has a transaction open on the index. End it first.")
            if (file := self._open()).readonly:
                raise StorageError(f"The index at {self.folder} cannot be written: its folder or file is read-only.")
            if sync and not file.sync:
                self._sync = True
                with suppress(IndexBusyError):  # then the commit is flushed after it is made
                    self._reopen(file)
            try:
                self._writer = me
                with locks.writing(self.folder):
                    yield
            finally:
                if locks is self._locks:
                    self._writer = 0

    def _begin(self) -> Snapshot:
        file = self._open()
        with translating(self.folder):
            file.env.reader_check()  # a killed reader would keep its pages from being reused for ever
            try:
                self._txn = file.env.begin(write=True, buffers=True)
            except _STALE:
                file = self._reopen(file)
                self._txn = file.env.begin(write=True, buffers=True)
            return self._snapshot_of(file, self._txn, self._txn.id() - 1)

    def _commit(self, writes: WriteSet, publish: bool = True) -> MappedFile:
        file = self._open()
        if room := file.room_for(writes):
            txn, self._txn = self._txn, None
            txn.abort()
            file = self._reopen(file, room)
            self._begin()
        self._unsynced |= not file.sync
        txn, self._txn = self._txn, None
        try:
            with translating(self.folder):
                file.commit(txn, writes, publish)
        finally:
            txn.abort()
        return file

    def _publish(self, writes: WriteSet) -> None:
        """Commit, and make the new snapshot while its pages are warm: the next call, read or write, needs it."""
        changed = {db: list(changes) for db, changes in writes.changes.items()}
        file, older = self._commit(writes), writes.base
        if writes.cleared or writes.settings or writes.state.tables != older.state.tables:
            return
        with suppress(lmdb.Error), file.env.begin(buffers=True) as txn:  # the commit stands, whatever happens here
            if txn.id() == older.transaction + 1:
                self._snapshot = older.successor(file, txn.get, writes.state.copy(), changed)

    def _commit_piece(self, writes: WriteSet) -> None:
        self._commit(writes, publish=False)
        base = self._begin()
        writes.rebase(Snapshot(base.file, base.transaction, self._txn.get, writes.state.copy()))

    @guarded
    def write(self, handle: object, sync: bool, in_pieces: bool = False) -> Iterator[WriteSet]:
        """A write set that is committed if the block ends well. Inside another of the handle's, it undoes only itself.

        `in_pieces` lets the write set's checkpoints commit it, all but its state: only for changes that readers
        cannot reach through the old state.
        """
        me, write_sets = get_ident(), self.write_sets
        if me in write_sets and write_sets[me][0] is handle and not in_pieces:
            writes = write_sets[me][1]
            depth = writes.depth
            try:
                writes.begin()
                yield writes
                writes.keep(depth)
            except BaseException:
                writes.undo(depth)
                raise
            return
        with self._writers_lock(sync):
            try:
                writes = WriteSet(self._begin(), self._commit_piece if in_pieces else None)
                write_sets[me] = handle, writes
                yield writes
                if self.write_sets is not write_sets:
                    raise ClosedError("The process forked inside this transaction, which stays its parent's.")
                writes.require_depth(0)
                if writes.touched or in_pieces:  # the last piece may have left only the state to store
                    self._publish(writes)
                    if sync:
                        self.flush()
            finally:
                if me in write_sets:
                    del write_sets[me]
                if self.write_sets is write_sets and self._txn is not None:
                    txn, self._txn = self._txn, None
                    txn.commit()  # it is empty, and `abort` would wait for another thread's backup

    @guarded
    def alone(self) -> Iterator[Callable[[Path], None]]:
        """Keep every other handle out. The block gets a function that puts another data file in this one's place."""

        def swap(new_file: Path) -> None:
            with self._opening, translating(self.folder):
                self._unmap()
                self._locks.swap(self.folder, new_file)

        with self._writers_lock(sync=False), self._locks.alone(self.folder, self.handles > 1 or bool(self._pins)):
            yield swap


def _after_fork() -> None:
    global _registry_lock
    _registry_lock = threading.RLock()
    for store in _all_stores:
        if store._mapped:
            forks.abandon(store._mapped.env)
        store._locks.disown()
        store._start()


os.register_at_fork(after_in_child=_after_fork)
