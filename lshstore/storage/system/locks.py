"""Every lock of an index, in the order in which they are taken. This module has those on its folder and data file.

| lock                   | among     | held                                                                            |
|------------------------|-----------|---------------------------------------------------------------------------------|
| `flock` on the folder  | processes | shared, while the index is open. The first release's `compact` needs it alone.  |
| `Store._writing`       | threads   | for a write, and to unmap the file                                              |
| `flock` on `data.mdb`  | processes | for a write. Unlike LMDB's, it spans a rebuild's commits, and yields to Ctrl-C. |
| `flock` on `.partial`  | processes | while a new file is made there (folders.py)                                     |
| `Store._turnstile`     | threads   | to keep new reads out, while those under way end and the file is unmapped       |
| `Store._opening`       | threads   | to open or close a file. Its holder never waits for a read.                     |
| the gate in `lock.mdb` | processes | to open the two files, or to replace them (lock_file.py)                        |
| LMDB's own             | processes | its writer's, inside ours; its readers', to take a slot in their table          |

`store._registry_lock` guards the process's table of stores, and `page_cache.Advice._lock` one map's advice. Neither is
held while waiting for another. A read takes no lock but its slot in LMDB's table of readers. `recover` reads without
LMDB, so it holds the `flock` on `data.mdb` shared, to keep writers out.

A stranger is a process that has the index open but cannot follow it to a new file or format: one of the first release,
or another program that uses LMDB.
"""

import fcntl
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lshstore.errors import IndexBusyError, IndexNotFoundError
from lshstore.storage.layout import DATA_FILE
from lshstore.storage.system import byte_locks, lock_file
from lshstore.storage.system.failures import UNSYNCED, translating
from lshstore.storage.system.folders import is_at, sync, sync_descriptor
from lshstore.storage.system.interrupts import guarded
from lshstore.storage.system.lock_file import LockFile

_NONE = -1
_LOOKS, _LOOK_SECONDS = 5, 0.01  # a holder of the folder's lock that is gone so soon was only opening or closing


def _can_announce() -> bool:
    return sys.platform == "linux" and byte_locks.by_descriptor()  # elsewhere, such a lock conflicts with `flock`


class Locks:
    """The descriptors of the folder and of one data file. A file that replaces it gets new `Locks`."""

    def __init__(self) -> None:
        self._folder = self.data = _NONE
        self._name_synced = False

    def open(self, folder: Path, identity: tuple[int, int]) -> None:
        """Make sure that the path still leads to this index."""
        try:
            if self._folder == _NONE:
                self._folder = os.open(folder, os.O_RDONLY)
            status = os.fstat(self._folder)
            if (status.st_dev, status.st_ino) != identity:
                self.close()
                raise moved_error(folder)
            if self.data == _NONE:
                self.announce(True)
                fcntl.flock(self._folder, fcntl.LOCK_SH)
                self.data = os.open(folder / DATA_FILE, os.O_RDONLY)
        except FileNotFoundError:
            raise moved_error(folder) from None

    def announce(self, follows: bool) -> None:
        """Say, by a lock on the folder's first byte, whether this process can follow the index to a new file."""
        if _can_announce():
            byte_locks.lock(self._folder, byte_locks.SHARED if follows else byte_locks.UNLOCKED, 0)

    def moved(self, folder: Path) -> bool:
        return self.data != _NONE and not is_at(self.data, f"{folder}/{DATA_FILE}")

    def require_place(self, folder: Path) -> None:
        if self.moved(folder):
            raise moved_error(folder)

    def close(self) -> None:
        if self._folder != _NONE:  # closing would leave the locks to a child that is being forked
            fcntl.flock(self._folder, fcntl.LOCK_UN)
            self.announce(False)
        self.disown()

    def disown(self) -> None:
        """Close the descriptors. In a forked child, the locks on them stay the parent's."""
        descriptors, self._folder, self.data = (self._folder, self.data), _NONE, _NONE
        self._name_synced = False
        for descriptor in descriptors:
            if descriptor != _NONE:
                os.close(descriptor)

    @guarded
    def writing(self, folder: Path) -> Iterator[None]:
        try:
            with translating(folder):
                fcntl.flock(self.data, fcntl.LOCK_EX)
            yield
        finally:
            if self.data != _NONE:
                fcntl.flock(self.data, fcntl.LOCK_UN)

    def sync_name(self) -> None:
        """Put the data file's name on disk, once. Whoever gave it the name may have been killed before it could."""
        if not self._name_synced:
            sync_descriptor(self._folder)
            self._name_synced = True

    def has_strangers(self, table: LockFile) -> bool:
        """Whether a process has the index open that would not follow it to a new file or format.

        Only for the writer, inside the gate. The table of readers shows nearly all of them. The folder's lock also
        shows one that has lost its locks on the table or never had any, but only if no other handle holds it too.
        """
        if table.has_strangers():
            return True
        for _ in range(_LOOKS if _can_announce() else 0):
            if byte_locks.is_refused(self._folder, byte_locks.EXCLUSIVE, 0):
                return False
            try:
                fcntl.flock(self._folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return False
            except BlockingIOError:
                time.sleep(_LOOK_SECONDS)
            finally:
                fcntl.flock(self._folder, fcntl.LOCK_SH)
        return _can_announce()

    def swap(self, folder: Path, stage: Path, table: LockFile) -> None:
        """Put the two files of the closed index in `stage` in the place of these. Only for the writer."""
        for name in (DATA_FILE, lock_file.NAME):
            old = os.stat(folder / name)
            with suppress(PermissionError):  # if root compacts an index, its owner must still be able to write it
                os.chown(stage / name, old.st_uid, old.st_gid)
            with suppress(PermissionError):
                os.chmod(stage / name, old.st_mode & 0o777)
        sync(stage / DATA_FILE)
        with table.gate():
            self.require_place(folder)
            if self.has_strangers(table):
                raise stranger_error(folder)
            table.mark(self.data)
            os.replace(stage / DATA_FILE, folder / DATA_FILE)
            with suppress(OSError):  # whoever opens the index next then removes the old one
                os.replace(stage / lock_file.NAME, folder / lock_file.NAME)
        with translating(folder, UNSYNCED):  # others may be using the new file already, so it has to stay
            sync_descriptor(self._folder)


def moved_error(folder: Path) -> IndexNotFoundError:
    return IndexNotFoundError(f"The index at {folder} was moved or deleted while it was open. Open it again.")


def stranger_error(folder: Path) -> IndexBusyError:
    return IndexBusyError(
        f"The index at {folder} is open in a process that cannot follow it to a new file, such as one of lshstore's "
        "first release. Close it there, and try again."
    )
