"""An index's data file as one process's threads share it: reading from it, mapping it anew, following it to a new file.

Python can raise KeyboardInterrupt at any function call. So here and in store.py, the clean-up that must happen comes
first in its `finally`, as a `del` or an assignment if it can. system/locks.py says what each lock is for.
"""

import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import nullcontext, suppress
from itertools import islice
from pathlib import Path
from threading import get_ident
from typing import Any, TypeVar, cast

import lmdb

from lshstore.errors import ClosedError, IndexBusyError
from lshstore.storage.file import MappedFile, ReplacedError, Transaction
from lshstore.storage.snapshot import Snapshot
from lshstore.storage.system import forks
from lshstore.storage.system.failures import translated, translating
from lshstore.storage.system.interrupts import unmasked
from lshstore.storage.system.lock_file import RETIRING
from lshstore.storage.system.locks import Locks, moved_error
from lshstore.storage.write_set import Reader, WriteSet

T = TypeVar("T")

STALE = (lmdb.MapResizedError, lmdb.PanicError, lmdb.BadRslotError)  # only opening the file again helps


def snapshot_of(file: MappedFile, txn: Transaction, number: int) -> Snapshot:
    snapshot = file.snapshot
    if snapshot is None or snapshot.transaction != number:
        snapshot = file.snapshot = Snapshot(file, number, txn.get)
    return snapshot


class SharedMap:
    """The base class of `Store`: all that reading needs."""

    def __init__(self, identity: tuple[int, int], sync: bool) -> None:
        self.folder = Path()
        self.handles = 0
        self._identity, self._sync = identity, sync
        self._start()

    def _start(self) -> None:
        self._mapped: MappedFile | None = None
        self._file: MappedFile | None = None  # the same, except while it waits to be unmapped
        self._retired: dict[MappedFile, set[object]] = {}  # files to close once these reads have ended
        self._locks = Locks()
        self._locked: Locks | None = None  # those of the file that a writer has locked, or is waiting for
        self._readers: dict[object, int] = {}  # each call that is using a map, and its thread
        self._pins: dict[Any, MappedFile] = {}  # each open iterator's transaction, and the file that it reads
        self._writing, self._turnstile, self._opening = threading.RLock(), threading.RLock(), threading.RLock()

    def after_fork(self) -> None:
        for file in (self._mapped, *self._retired):
            if file:
                forks.abandon(file.env)
                file.locks.disown()
        self._locks.disown()
        self._start()

    def is_orphaned(self, path: Path) -> bool:
        """Whether the file was deleted, and another made, behind this store's back."""
        with self._opening:
            return self._locks.moved(path) and not (self._mapped and self._mapped.lock_file.content[RETIRING])

    def _is_reading(self) -> bool:
        """True in a user's generator or signal handler that runs in the middle of a read."""
        return get_ident() in self._readers.values()

    def _open(self, room: int = 0) -> MappedFile:
        """The file that now has the index's name. A call nested in a read skips `_turnstile`, or it would deadlock."""
        reading = self._is_reading()
        with nullcontext() if reading else self._turnstile, self._opening, translating(self.folder):
            if not (self.handles or reading):
                raise ClosedError("The index is closed.")
            if self._mapped and self._mapped.replaced():
                self._retire(self._mapped, Locks())
            if self._retired:
                self._close_retired()
            while not self._mapped:
                if self._locks.moved(self.folder):
                    if self._locks is self._locked:
                        raise moved_error(self.folder)
                    self._locks.close()
                self._locks.open(self.folder, self._identity)
                with suppress(lmdb.MapResizedError, ReplacedError):
                    self._mapped = MappedFile(self.folder, self._locks, self._sync, room)
            self._file, self._mapped.folder = self._mapped, self.folder
            return self._mapped

    def _retire(self, file: MappedFile, locks: Locks) -> None:
        """Give the file to no new call. It is closed once the calls and iterators that are using it have ended."""
        self._file = None  # first: a call that begins after the next line then cannot find it
        self._retired[file] = set(self._readers)
        self._mapped, self._locks = None, locks

    def _close_retired(self) -> None:
        with self._opening:
            for file, calls in list(self._retired.items()):
                replaced = file.locks is not self._locks
                in_use = not calls.isdisjoint(self._readers) or file in self._pins.values()
                if not in_use and not (replaced and file.locks is self._locked):
                    file.close()
                    if replaced:
                        file.locks.close()
                    self._retired.pop(file, None)

    def _unmap(self, force: bool = False) -> None:
        """Wait for the calls that are reading. The caller holds `_turnstile`, where new ones wait."""
        while True:
            with self._opening:
                if self._mapped in self._pins.values() and not force:
                    raise self._in_use()
                self._file = None
                if not self._readers and (force or self._mapped not in self._pins.values()):
                    if force:
                        self._pins.clear()
                    if self._mapped:
                        self._retire(self._mapped, self._locks)
                        self._retired = {file: set() for file in self._retired}  # a new call finds no file to use
                    self._close_retired()
                    return
            time.sleep(0.001)

    def _in_use(self) -> IndexBusyError:
        return IndexBusyError(f"The index at {self.folder} must be mapped anew, but an iterator is open. Close it.")

    def _reopen(self, old: MappedFile, room: int = 0) -> MappedFile:
        if self._is_reading():
            raise self._in_use()
        with self._writing, self._turnstile:
            if self._mapped is old and not old.replaced():
                old.locks.require_place(self.folder)
                self._unmap()
            return self._open(room)

    def read(self, work: Callable[[Snapshot], T]) -> T:
        """Run `work` on the latest commit. No transaction outlives the call."""
        call, readers = object(), self._readers
        while True:
            txn = stale = None
            readers[call] = get_ident()
            try:
                if (file := self._file) and not (file.lock_file.content[RETIRING] and file.replaced()):
                    txn = file.env.begin(None, None, False, True)  # buffers=True; keywords are slower to parse
                    snapshot = file.snapshot
                    if snapshot is None or snapshot.transaction != txn.id():
                        snapshot = snapshot_of(file, txn, txn.id())
                    return work(snapshot)
            except STALE:
                stale = file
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
                if self._retired:
                    self._close_retired()
            self._reopen(stale) if stale else self._open()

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
            file = cast(MappedFile, latest.file)
            txn = file.env.begin(buffers=True)
            pins[txn] = file
            return steps(writes.frozen() if writes else snapshot_of(file, txn, txn.id()))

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
            pins.pop(txn, None)
            if txn is not None and pins is self._pins:  # after a fork, it is the parent's
                txn.abort()
                if self._retired:
                    self._close_retired()
