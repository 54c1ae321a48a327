"""An open index folder: transactions on it, shared by all of one process's handles, threads and tasks.

shared_map.py says how a `finally` here withstands Ctrl-C, and system/locks.py what each lock is for.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from threading import get_ident
from typing import Any, NamedTuple
from weakref import WeakSet

import lmdb

from lshstore.errors import ClosedError, IndexBusyError, IndexNotFoundError, LSHStoreError, StorageError
from lshstore.storage import layout
from lshstore.storage.file import MappedFile
from lshstore.storage.shared_map import STALE, SharedMap, snapshot_of
from lshstore.storage.snapshot import Snapshot
from lshstore.storage.spill import Spill
from lshstore.storage.system.failures import UNCHANGED, UNSYNCED, translating
from lshstore.storage.system.folders import full_sync_command, is_staged
from lshstore.storage.system.interrupts import guarded
from lshstore.storage.system.locks import stranger_error
from lshstore.storage.write_set import WriteSet

_stores: dict[tuple[int, int], "Store"] = {}  # by the folder's device and inode, however its path is spelled
_all_stores: WeakSet["Store"] = WeakSet()  # also those whose file has been deleted
_registry_lock = threading.RLock()

# The write blocks that the running code is inside. An asyncio task inherits those of the code that started it.
_inside: ContextVar[tuple[object, ...]] = ContextVar("lshstore_blocks", default=())


class Transaction(NamedTuple):
    handle: object
    writes: WriteSet
    blocks: list[object]  # a token for its own block, then one for each nested block that is open


def require_index(path: Path) -> None:
    if not os.path.isfile(path / layout.DATA_FILE):
        with translating(path), suppress(FileNotFoundError, NotADirectoryError):
            os.stat(path / layout.DATA_FILE)  # perhaps it is there, but out of reach
        what = "holds no index" if path.is_dir() else "is a file, not an index" if path.exists() else "does not exist"
        raise IndexNotFoundError(f"{path} {what}.")


def acquire(path: Path, sync: bool) -> "Store":
    """The process's store for a folder. Each call is paired with one of `Store.release`."""
    require_index(path)
    with translating(path):
        path = path.resolve()  # a link may later be pointed elsewhere
        folder = os.stat(path)
        key = folder.st_dev, folder.st_ino
        orphan = known if (known := _stores.get(key)) and known.is_orphaned(path) else None
    counted = None
    try:
        with _registry_lock:
            known = _stores.get(key)
            store = counted = known if known and known is not orphan else Store(key, sync)
            store.handles += 1
            store.folder, _stores[key] = path, store
            _all_stores.add(store)
        store.read(lambda _: None)
    except BaseException:
        if counted:
            counted.release()
        raise
    return store


class Store(SharedMap):
    def _start(self) -> None:
        super()._start()
        self._writer = 0  # the thread that has the writer's lock
        self._txn: Any = None  # LMDB's write transaction. It stays empty until the commit, which fills it.
        self._unsynced = False
        self.transactions: dict[int, Transaction] = {}  # at most one, under its thread

    def release(self) -> None:
        with _registry_lock:
            self.handles -= 1
        if not self.handles and (self._writer == get_ident() or self._is_reading()):
            threading.Thread(target=self._shut, daemon=True).start()  # this thread's own call has to end first
        elif not self.handles:
            self._shut()

    def _shut(self) -> None:
        with self._writing, self._turnstile:
            self._file = None  # first, so that a handle that is opened from now on waits for the outcome
            if self.handles:
                return
            try:
                with self._opening:
                    self.flush()
            finally:
                self._unmap(force=True)
                self._locks.close()
                with _registry_lock:
                    if not self.handles and _stores.get(self._identity) is self:
                        del _stores[self._identity]

    def flush(self) -> None:
        """Put on disk what was committed without waiting for it."""
        if (file := self._mapped) and self._unsynced:
            with translating(self.folder, UNCHANGED if is_staged(self.folder) else UNSYNCED):
                file.env.sync(True)
                file.locks.sync_name()
            self._unsynced = False

    def write_set(self, handle: object) -> WriteSet | None:
        """The write set of the handle's open transaction, if the running code is inside it."""
        found = self.transactions.get(get_ident())
        return found.writes if found and found.handle is handle and found.blocks[0] in _inside.get() else None

    @guarded
    def _writers_lock(self, sync: bool) -> Iterator[None]:
        me, pins = get_ident(), self._pins
        with self._writing:
            if self._writer == me:
                raise IndexBusyError(
                    "This thread has a transaction open on the index, in another handle, task or block. End it first."
                )
            try:
                self._writer = me
                while True:
                    if (file := self._open()).readonly:
                        raise StorageError(
                            f"The index at {self.folder} cannot be written: its folder or file is read-only."
                        )
                    self._locked = file.locks
                    if file is self._mapped:  # otherwise a reader has moved on to a new file, and may have closed this
                        with file.locks.writing(self.folder):
                            if not file.replaced():  # otherwise this writer has waited for a `compact`
                                self._prepare(file, sync)
                                yield
                                return
            finally:
                if pins is self._pins:  # otherwise this is a forked child, whose state is new
                    self._writer, self._locked = 0, None
                    if self._retired:
                        self._close_retired()

    def _prepare(self, file: MappedFile, sync: bool) -> None:
        with translating(self.folder):
            file.locks.require_place(self.folder)  # a write to a deleted file would be acknowledged, and lost
            file.lock_file.mend(lambda: file.latest().transaction)
            if sync:
                file.locks.sync_name()
        if sync and not file.sync:
            self._sync = True
            with suppress(IndexBusyError):  # then the commit is flushed after it is made
                self._reopen(file)

    def _begin(self) -> Snapshot:
        file = self._open()
        with translating(self.folder):
            file.env.reader_check()  # a killed reader would keep its pages from being reused for ever
            try:
                self._txn = file.env.begin(write=True, buffers=True)
            except STALE:
                file = self._reopen(file)
                self._txn = file.env.begin(write=True, buffers=True)
            return snapshot_of(file, self._txn, self._txn.id() - 1)

    def _commit(self, writes: WriteSet, publish: bool = True) -> MappedFile:
        file = self._open()
        if room := file.room_for(writes):
            txn, self._txn = self._txn, None
            txn.abort()
            file = self._reopen(file, room)
            self._begin()
        # LMDB syncs a commit's pages fully, but writes its meta page with O_DSYNC alone.
        self._unsynced |= not file.sync or full_sync_command() is not None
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
                file.snapshot = older.successor(file, txn.get, writes.state.copy(), changed)

    def _commit_piece(self, writes: WriteSet) -> None:
        self._commit(writes, publish=False)
        base = self._begin()
        writes.rebase(Snapshot(base.file, base.transaction, self._txn.get, writes.state.copy()))

    @guarded
    def write(self, handle: object, sync: bool, in_pieces: bool = False) -> Iterator[WriteSet]:
        """A write set that is committed if the block ends well. Inside another of the handle's, it undoes only itself.

        Only code inside the innermost open block joins it: any other task's write would be rolled back with that block
        after it had returned. `in_pieces` lets the write set's checkpoints commit it, all but its state: only for
        changes that readers cannot reach through the old state.
        """
        block, inside, found = object(), _inside.get(), self.transactions.get(get_ident())
        try:
            _inside.set((*inside, block))
            if found and found.handle is handle and found.blocks[-1] in inside and not in_pieces:
                yield from self._nested(found, block)
            else:
                yield from self._outermost(handle, block, sync, in_pieces)
        finally:
            _inside.set(tuple([other for other in _inside.get() if other is not block]))

    def _nested(self, transaction: Transaction, block: object) -> Iterator[WriteSet]:
        writes, blocks = transaction.writes, transaction.blocks
        depth = writes.depth
        try:
            blocks.append(block)
            writes.begin()
            yield writes
            if self.transactions.get(get_ident()) is not transaction or block not in blocks:
                raise StorageError("The transaction around this block ended before it. Nothing was changed.")
            writes.keep(depth)
        except BaseException:
            if block in blocks:
                writes.undo(depth)
            raise
        finally:
            if block in blocks:
                del blocks[depth + 1 :]

    def _outermost(self, handle: object, block: object, sync: bool, in_pieces: bool) -> Iterator[WriteSet]:
        me, transactions, spill = get_ident(), self.transactions, Spill(self, acquire)
        with self._writers_lock(sync):
            try:
                writes = WriteSet(self._begin(), self._commit_piece) if in_pieces else spill.write_set(self._begin())
                transactions[me] = Transaction(handle, writes, [block])
                yield writes
                if self.transactions is not transactions:
                    raise ClosedError("The process forked inside this transaction, which stays its parent's.")
                writes.require_depth(0)
                if writes.copy:
                    spill.publish(writes)
                    with suppress(LSHStoreError):  # the commit stands
                        self._open()  # lets go of the old file
                elif writes.touched or in_pieces:  # the last piece may have left only the state to store
                    self._publish(writes)
                    if sync:
                        self.flush()
            finally:
                if me in transactions:
                    del transactions[me]
                try:
                    if self.transactions is transactions and self._txn is not None:
                        txn, self._txn = self._txn, None
                        txn.commit()  # it is empty, and `abort` would wait for another thread's backup
                finally:
                    if self.transactions is transactions:
                        spill.close()

    def has_strangers(self) -> bool:
        """Whether a process of the first release, or another program, has the index open. Only for the writer."""
        file = self._open()
        with translating(self.folder), file.lock_file.gate():
            return file.locks.has_strangers(file.lock_file)

    def swap(self, stage: Path) -> None:
        """Put the closed index in `stage` in this one's place. Only for the writer."""
        file = self._open()
        with translating(self.folder):
            file.locks.swap(self.folder, stage, file.lock_file)

    @guarded
    def replacing(self) -> Iterator[Callable[[Path], None]]:
        """Keep writers out. The block gets `swap`."""
        with self._writers_lock(sync=False):
            if self.has_strangers():
                raise stranger_error(self.folder)
            yield self.swap
        self._open()  # lets go of the old file


def _after_fork() -> None:
    global _registry_lock
    _registry_lock = threading.RLock()
    for store in _all_stores:
        store.after_fork()


os.register_at_fork(after_in_child=_after_fork)
