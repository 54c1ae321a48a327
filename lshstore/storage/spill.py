"""A transaction that outgrows memory goes on in a private copy of the index's file, which its commit swaps in.

LMDB keeps a transaction's pages in memory, and shows each commit to readers at once. In a copy, a write set can be
committed piece by piece and still be all-or-nothing. The swap is that of `compact`.
"""

import logging
import math
import os
import shutil
import weakref
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Any, Protocol

from lshstore.errors import IndexBusyError, StorageError
from lshstore.storage.layout import DATA_FILE
from lshstore.storage.snapshot import Snapshot
from lshstore.storage.system import disk_room, folders
from lshstore.storage.system.failures import translating
from lshstore.storage.system.locks import stranger_error
from lshstore.storage.write_set import WriteSet

# A write set spills once it holds this share of the file's size, so copying costs at most 16 times what is written;
# but never below the least, where memory is no concern, and always at the most.
SHARE_OF_FILE = 16
LEAST_BYTES, _MOST_BYTES = 128 << 20, 1 << 30
_COPY_STEP = 256 << 20  # between chances for Ctrl-C


class Store(Protocol):
    """What a spill needs of store.py's `Store`: both the index's own, and a copy's."""

    folder: Path

    def read(self, work: Callable[[Snapshot], Snapshot]) -> Snapshot: ...
    def write(self, handle: object, sync: bool, in_pieces: bool) -> AbstractContextManager[WriteSet]: ...
    def has_strangers(self) -> bool: ...
    def swap(self, stage: Path) -> None: ...
    def release(self) -> None: ...


class _Lost:
    """Stands in for a write set's snapshot while its pages may be gone."""

    def __getattr__(self, _: str) -> Any:
        raise StorageError("This transaction has ended, or an error has cut one of its writes short. Begin it again.")


class Copy:
    """An open copy of the file. It is closed and deleted once no write set or savepoint refers to it."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.close = weakref.finalize(self, _discard, store, store.folder, os.getpid())
        self.close.atexit = False


def _discard(store: Store, folder: Path, process: int) -> None:
    if os.getpid() == process:
        with suppress(StorageError):
            store.release()
        shutil.rmtree(folder, ignore_errors=True)


def _copy_file(source: Path, target: Path) -> None:
    """Where the file system can share blocks between files, as XFS and Btrfs can, it takes no time or space."""
    try:
        with source.open("rb") as old, target.open("wb") as new:
            while os.copy_file_range(old.fileno(), new.fileno(), _COPY_STEP):
                pass
        if target.stat().st_size == source.stat().st_size:
            return
    except (AttributeError, OSError):
        pass
    shutil.copyfile(source, target)


class Spill:
    """One transaction's way out of memory. Its user holds the writer's lock, and ends with `close`."""

    def __init__(self, store: Store, acquire: Callable[[Path, bool], Store]) -> None:
        self._store, self._acquire = store, acquire
        self._exits: ExitStack | None = None
        self._stage: Path | None = None
        self._copies = 0

    def write_set(self, base: Snapshot) -> WriteSet:
        return WriteSet(base, self._flush, max(LEAST_BYTES, min(base.pages.size // SHARE_OF_FILE, _MOST_BYTES)))

    def _flush(self, writes: WriteSet) -> None:
        try:
            copy = self._own_copy(writes)
        except (IndexBusyError, StorageError) as error:
            logging.getLogger("lshstore").warning("A large write stays in memory. %s", error)
            writes.most_bytes = math.inf
            return
        self._write(writes, copy)

    def _own_copy(self, writes: WriteSet) -> Copy:
        """One that holds the write set's base, and that may change: no savepoint or iterator needs it as it is."""
        if isinstance(writes.copy, Copy) and not writes.base_is_shared:
            return writes.copy
        folder = self._store.folder
        if self._store.has_strangers():
            raise stranger_error(folder)
        disk_room.require(folder, writes.base.pages.size + writes.pending_bytes, "A copy of the index")
        if self._stage is None:
            self._exits = ExitStack()
            self._stage = self._exits.enter_context(folders.staging(folder))
        self._copies += 1
        place = self._stage / str(self._copies)
        try:
            with translating(folder):
                place.mkdir()
                _copy_file(writes.base.folder / DATA_FILE, place / DATA_FILE)
            return Copy(self._acquire(place, False))
        except BaseException:
            shutil.rmtree(place, ignore_errors=True)
            raise

    def _write(self, writes: WriteSet, copy: Copy) -> None:
        writes.copy = copy  # first: if this fails, the commit writes the same changes there again
        writes.lose_base(_Lost())
        with copy.store.write(self, sync=False, in_pieces=True) as piece:
            piece.state, piece.settings, piece.cleared = writes.state.copy(), writes.settings, writes.cleared
            # A commit empties its dicts, and a savepoint may need these.
            piece.changes = defaultdict(dict, {db: dict(changes) for db, changes in writes.changes.items()})
            piece.pending_bytes = writes.pending_bytes
        writes.settings = None
        writes.rebase(copy.store.read(lambda snapshot: snapshot))  # it holds, since nothing else writes to the copy

    def publish(self, writes: WriteSet) -> None:
        """Commit a write set that has spilled."""
        copy, store = self._own_copy(writes), self._store
        self._write(writes, copy)
        writes.lose_base(_Lost())
        copy.close.detach()
        copy.store.release()
        store.swap(copy.store.folder)

    def close(self) -> None:
        if self._exits:
            self._exits.close()
