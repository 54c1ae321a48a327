"""An open index folder: transactions on it, shared by all of one process's handles and threads.

Two `flock`s order the processes. The folder's is shared while the index is open, and exclusive while its file is
swapped. The data file's is the writer's: unlike LMDB's own, it can span a rebuild's commits, and Ctrl-C ends the
wait for it.
"""

import fcntl
import os
import shutil
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from threading import get_ident
from typing import Any, TypeVar

import lmdb

from lshstore.errors import ClosedError, IndexBusyError, IndexNotFoundError, StorageError
from lshstore.storage import forks, layout
from lshstore.storage.draft import Draft, Reader
from lshstore.storage.file import MappedFile, translated, translating
from lshstore.storage.snapshot import Snapshot

T = TypeVar("T")

_stores: dict[tuple[int, int], "Store"] = {}  # by the folder's device and inode, however its path is spelled
_registry_lock = threading.RLock()


def acquire(path: Path, sync: bool) -> "Store":
    """The process's store for a folder. Each call is paired with one of `Store.release`."""
    if not os.path.isfile(path / layout.DATA_FILE):
        with translating(path), suppress(FileNotFoundError, NotADirectoryError):
            os.stat(path / layout.DATA_FILE)  # perhaps it is there, but out of reach
        what = "holds no index" if path.is_dir() else "is a file, not an index" if path.exists() else "does not exist"
        raise IndexNotFoundError(f"{path} {what}.")
    with _registry_lock, translating(path):
        folder = os.stat(path)
        key = folder.st_dev, folder.st_ino
        if key in _stores and _stores[key].replaced(path):
            del _stores[key]
        store = _stores.setdefault(key, Store(key, sync))
        store.folder = path
        store.handles += 1
    try:
        store.read(lambda _: None)
    except BaseException:
        store.release()
        raise
    return store


class Store:
    def __init__(self, key: tuple[int, int], sync: bool) -> None:
        self.folder = Path()
        self.handles = 0
        self._key, self._sync = key, sync
        self._start()

    def _start(self) -> None:
        self._file: MappedFile | None = None  # None also while it is being reopened
        self._descriptors: list[int] = []  # the folder's, then the data file's
        self._snapshot: Snapshot | None = None
        self._readers: set[int] = set()  # threads that are using the map
        self._pins: set[Any] = set()  # iterators' transactions
        self._opening = threading.RLock()
        self._writing = threading.RLock()
        self._txn: Any = None
        self._unsynced = False
        self.drafts: dict[int, tuple[object, Draft]] = {}  # the writing thread, if any: its handle and its draft

    def replaced(self, path: Path) -> bool:
        """Whether the file was deleted, and another made, behind this store's back."""
        with self._opening:
            return bool(self._descriptors) and not os.path.samestat(
                os.fstat(self._descriptors[1]), os.stat(path / layout.DATA_FILE)
            )

    def release(self) -> None:
        with _registry_lock:
            self.handles -= 1
            if self.handles:
                return
        with self._writing, _registry_lock, self._opening:
            if self.handles:
                return
            if _stores.get(self._key) is self:
                del _stores[self._key]
            try:
                self.flush()
            finally:
                self._close_file()
                self._close_descriptors()

    def flush(self) -> None:
        """Put on disk what was committed without waiting for it."""
        with self._opening, translating(self.folder):
            if self._file and self._unsynced:
                self._unsynced = False
                self._file.env.sync(True)

    def _open(self, room: int = 0) -> MappedFile:
        with self._opening, translating(self.folder):
            if not self.handles:
                raise ClosedError("The index is closed.")
            if not self._descriptors:
                with ExitStack() as undo:
                    undo.callback(self._close_descriptors)
                    self._descriptors.append(os.open(self.folder, os.O_RDONLY))
                    fcntl.flock(self._descriptors[0], fcntl.LOCK_SH)
                    self._descriptors.append(os.open(self.folder / layout.DATA_FILE, os.O_RDONLY))
                    undo.pop_all()
            if not self._file:
                self._file = MappedFile(self.folder, self._descriptors[1], self._sync, room)
            return self._file

    def _close_file(self) -> None:
        """Unmap, once no other thread is reading. New readers see no file, and wait for `_opening`."""
        file, self._file = self._file, None
        try:
            while self._readers - {get_ident()}:
                time.sleep(0.001)
        except BaseException:
            self._file = file
            raise
        self._snapshot = self._txn = None
        self._pins.clear()
        if file:
            file.env.close()

    def _close_descriptors(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.pop())

    def _reopen(self, room: int = 0) -> MappedFile:
        with self._writing, self._opening:
            if self._pins:
                raise IndexBusyError("The index has outgrown its map, and an open iterator keeps it from moving.")
            self._close_file()
            return self._open(room)

    def _snapshot_of(self, file: MappedFile, txn: Any, number: int) -> Snapshot:
        snapshot = self._snapshot
        if snapshot is None or snapshot.transaction != number:
            snapshot = self._snapshot = Snapshot(file, number, txn.get)
        return snapshot

    def read(self, work: Callable[..., T], *arguments: Any) -> T:
        """`work(snapshot, *arguments)` on the latest commit. No transaction outlives the call."""
        me, readers = get_ident(), self._readers
        while True:
            txn = None
            try:
                readers.add(me)
                if file := self._file:
                    txn = file.env.begin(None, None, False, True)
                    snapshot = self._snapshot
                    if snapshot is None or snapshot.transaction != txn.id():
                        snapshot = self._snapshot_of(file, txn, txn.id())
                    return work(snapshot, *arguments)
            except lmdb.MapResizedError:
                pass
            except lmdb.Error as error:
                if not (isinstance(error, lmdb.ReadersFullError) and file and file.env.reader_check()):
                    raise translated(error, self.folder) from error
                continue
            finally:
                if txn is not None:
                    txn.abort()
                readers.discard(me)
            self._reopen() if file else self._open()

    def stream(self, steps: Callable[[Reader], Iterator[T]], draft: Draft | None) -> Generator[T | None, None, None]:
        """Run `steps` on one snapshot, or on `draft` as it is now, holding it until they end or are closed.

        It first yields None, once it has the snapshot.
        """
        pins, process = self._pins, os.getpid()

        def pin(latest: Snapshot) -> tuple[Any, Reader]:
            file = latest.file
            txn = file.env.begin(buffers=True)
            pins.add(txn)
            return txn, draft.frozen() if draft else self._snapshot_of(file, txn, txn.id())

        def step(_: Snapshot) -> list[T]:
            if txn not in self._pins:
                raise ClosedError("The index was closed, or the process forked, under this iterator.")
            return list(islice(running, 1))

        txn, reader = self.read(pin)
        try:
            running = self.read(lambda _: steps(reader))
            yield None
            while found := self.read(step):
                yield found[0]
        finally:
            if os.getpid() == process:
                txn.abort()
            pins.discard(txn)

    @contextmanager
    def _writers_lock(self, sync: bool) -> Iterator[None]:
        with self._writing:
            if get_ident() in self.drafts:
                raise IndexBusyError("This thread has a transaction open on the index. End it first.")
            if self._open().readonly:
                raise StorageError(f"The index at {self.folder} cannot be written: its folder or file is read-only.")
            if sync and not self._sync and not self._pins:
                self._sync = True
                self._reopen()
            process = os.getpid()
            try:
                fcntl.flock(self._descriptors[1], fcntl.LOCK_EX)
                yield
            finally:
                if os.getpid() == process and self._descriptors:
                    fcntl.flock(self._descriptors[1], fcntl.LOCK_UN)

    def _begin(self) -> Snapshot:
        file = self._open()
        with translating(self.folder):
            file.env.reader_check()  # a killed reader would keep its pages from being reused for ever
            try:
                self._txn = file.env.begin(write=True, buffers=True)
            except lmdb.MapResizedError:
                file = self._reopen()
                self._txn = file.env.begin(write=True, buffers=True)
            return self._snapshot_of(file, self._txn, self._txn.id() - 1)

    def _commit(self, draft: Draft, publish: bool = True) -> None:
        file = self._open()
        if room := file.room_for(draft):
            self._txn.abort()
            file = self._reopen(room)
            self._begin()
        with translating(self.folder):
            file.commit(self._txn, draft, publish)
        self._unsynced = not file.sync

    def _commit_piece(self, draft: Draft) -> None:
        self._commit(draft, publish=False)
        base = self._begin()
        draft.rebase(Snapshot(base.file, base.transaction, self._txn.get, draft.state.copy()))

    @contextmanager
    def write(self, handle: object, sync: bool, in_pieces: bool = False) -> Iterator[Draft]:
        """A draft that is committed if the block ends well. Inside another of the handle's, it undoes only itself.

        `in_pieces` lets the draft's checkpoints commit it, all but its state: only for changes that readers
        cannot reach through the old state.
        """
        me = get_ident()
        if me in self.drafts and self.drafts[me][0] is handle and not in_pieces:
            draft = self.drafts[me][1]
            end = draft.savepoint()
            try:
                yield draft
            except BaseException:
                end(False)
                raise
            end(True)
            return
        drafts = self.drafts
        with self._writers_lock(sync):
            try:
                draft = Draft(self._begin(), self._commit_piece if in_pieces else None)
                drafts[me] = handle, draft
                yield draft
                if self.drafts is not drafts or self._txn is None:
                    raise ClosedError("The index was closed, or the process forked, inside a transaction.")
                if draft.touched:
                    self._commit(draft)
                    if sync:
                        self.flush()
            finally:
                drafts.pop(me, None)
                if self.drafts is drafts and self._txn is not None:
                    self._txn.abort()
                    self._txn = None

    @contextmanager
    def alone(self) -> Iterator[Callable[[Path], None]]:
        """Keep every other handle out. The block gets a function that puts another data file in this one's place."""

        def swap(new_file: Path) -> None:
            with self._opening, translating(self.folder):
                descriptor = os.open(new_file, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                    shutil.copymode(self.folder / layout.DATA_FILE, new_file)
                    self._close_file()
                    os.replace(new_file, self.folder / layout.DATA_FILE)
                    os.fsync(self._descriptors[0])
                finally:
                    if not new_file.exists():
                        descriptor, self._descriptors[1] = self._descriptors[1], descriptor
                    os.close(descriptor)

        with self._writers_lock(sync=False):  # so nobody else is between the two states of the folder's lock
            try:
                try:
                    if self.handles > 1 or self._pins:
                        raise BlockingIOError
                    fcntl.flock(self._descriptors[0], fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise IndexBusyError(
                        f"Another handle or an iterator has the index at {self.folder} open. Close it, and try again."
                    ) from None
                yield swap
            finally:
                fcntl.flock(self._descriptors[0], fcntl.LOCK_SH)


def _after_fork() -> None:
    global _registry_lock
    _registry_lock = threading.RLock()
    for store in _stores.values():
        if store._file:
            forks.abandon(store._file.env)
        store._close_descriptors()  # the locks on them stay the parent's
        store._start()


os.register_at_fork(after_in_child=_after_fork)
