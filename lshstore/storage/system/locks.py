"""The two `flock`s that order processes.

The folder's is shared while the index is open, and exclusive while its file is swapped. The data file's is the
writer's: unlike LMDB's own, it can span a rebuild's commits, and Ctrl-C ends the wait for it.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lshstore.errors import IndexBusyError, IndexNotFoundError
from lshstore.storage.file import translating
from lshstore.storage.layout import DATA_FILE
from lshstore.storage.system.folders import is_at, sync
from lshstore.storage.system.interrupts import guarded

_NONE = -1


class Locks:
    def __init__(self) -> None:
        self._folder = self.data = _NONE

    def open(self, folder: Path, identity: tuple[int, int]) -> None:
        """Wait for any `compact`, and make sure that the path still leads to this index."""
        try:
            if self._folder == _NONE:
                self._folder = os.open(folder, os.O_RDONLY)
            status = os.fstat(self._folder)
            if (status.st_dev, status.st_ino) != identity:
                self.close()
                raise _moved(folder)
            if self.data == _NONE:
                fcntl.flock(self._folder, fcntl.LOCK_SH)
                self.data = os.open(folder / DATA_FILE, os.O_RDONLY)
        except FileNotFoundError:
            raise _moved(folder) from None
        self._require_place(folder)

    def moved(self, folder: Path) -> bool:
        return self.data != _NONE and not is_at(self.data, f"{folder}/{DATA_FILE}")

    def _require_place(self, folder: Path) -> None:
        if self.moved(folder):
            raise _moved(folder)

    def close(self) -> None:
        if self._folder != _NONE:
            fcntl.flock(self._folder, fcntl.LOCK_UN)  # closing would leave it to a child that is being forked
        self.disown()

    def disown(self) -> None:
        """Close the descriptors. In a forked child, the locks on them stay the parent's."""
        descriptors, self._folder, self.data = (self._folder, self.data), _NONE, _NONE
        for descriptor in descriptors:
            if descriptor != _NONE:
                os.close(descriptor)

    @guarded
    def writing(self, folder: Path) -> Iterator[None]:
        try:
            with translating(folder):
                fcntl.flock(self.data, fcntl.LOCK_EX)
                self._require_place(folder)  # a write to a deleted file would be acknowledged, and lost
            yield
        finally:
            if self.data != _NONE:
                fcntl.flock(self.data, fcntl.LOCK_UN)

    @guarded
    def alone(self, folder: Path, shared_here: bool) -> Iterator[None]:
        """Only for the writer, so that nobody else is between the two states of the folder's lock."""
        try:
            try:
                if shared_here:
                    raise BlockingIOError
                fcntl.flock(self._folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise IndexBusyError(
                    f"Another handle or an iterator has the index at {folder} open. Close it, and try again."
                ) from None
            yield
        finally:
            if self._folder != _NONE:
                fcntl.flock(self._folder, fcntl.LOCK_SH)

    def swap(self, folder: Path, new_file: Path) -> None:
        """Put a file in the data file's place. Only inside `alone`, with nothing mapped."""
        self._require_place(folder)
        old = os.fstat(self.data)
        with suppress(PermissionError):  # if root compacts an index, its owner must still be able to write it
            os.chown(new_file, old.st_uid, old.st_gid)
        with suppress(PermissionError):
            os.chmod(new_file, old.st_mode & 0o777)
        sync(new_file)
        try:
            descriptor, self.data = self.data, _NONE
            os.close(descriptor)
            os.replace(new_file, folder / DATA_FILE)
            os.fsync(self._folder)
        finally:
            self.data = os.open(folder / DATA_FILE, os.O_RDONLY)


def _moved(folder: Path) -> IndexNotFoundError:
    return IndexNotFoundError(f"The index at {folder} was moved or deleted while it was open. Open it again.")
