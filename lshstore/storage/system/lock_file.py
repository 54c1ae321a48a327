"""LMDB's lock file, which holds its table of readers, and what we add to it. locks.py lists all of the locks.

LMDB locks byte 0 to say that the table is in use, and the byte at its process id to say that it is alive. Those are
POSIX locks, which a process loses by merely copying the file. Writers would then take its readers for dead, and reuse
their pages. So we hold the same bytes by locks that belong to our descriptor. Ours are shared, where LMDB's lock on the
process id is exclusive, and that tells a process of the first release from a later one.

A table serves one data file. Before `compact` replaces both, it marks the table as retiring. Each read looks at the
mark, and only if it is set asks the system whether the data file is still the same.
"""

import ctypes
import errno
import mmap
import os
import struct
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lshstore.storage.layout import DATA_FILE
from lshstore.storage.system import byte_locks, semaphores
from lshstore.storage.system.byte_locks import EXCLUSIVE, SHARED, UNLOCKED
from lshstore.storage.system.folders import is_at
from lshstore.storage.system.interrupts import guarded

NAME = "lock.mdb"
MAX_READERS = 4096
FORBIDDEN = (errno.EACCES, errno.EROFS, errno.EPERM)

_SLOT = 64  # bytes for each reader, of which LMDB uses 24. Its header takes two slots, or three on ARM.
_HEAD = 8 * _SLOT
_MARK = struct.Struct("<Q?")  # the inode of the data file that is being replaced, and True
_MARK_AT = _HEAD - 16  # in the unused end of a slot
RETIRING = _MARK_AT + 8
_GATE = 1 << 40  # a byte past every process id
_NO_CONTENT = bytes(_HEAD)

libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = ctypes.c_ssize_t
libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64)
libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)

_open: weakref.WeakSet["LockFile"] = weakref.WeakSet()


def count() -> int:
    """How many this process has open, the caller's included."""
    return max(1, len(_open))


class LockFile:
    """A process that may not write the file only watches it. One that cannot read it does without."""

    def __init__(self) -> None:
        self.content: Any = _NO_CONTENT  # the file's first bytes, as they are now
        self.writable = self._joined = False
        self._held: list[int] = []  # its descriptor, and then the address of its map
        weakref.finalize(self, _let_go, self._held).atexit = False

    @property
    def is_open(self) -> bool:
        return bool(self._held)

    @guarded
    def joining(self, folder: Path) -> Iterator[None]:
        """The block opens LMDB, while no `compact` can replace the files."""
        while self._open(folder / NAME):
            with self.gate():
                if is_at(self._held[0], folder / NAME) and self._make_ready(folder):
                    semaphores.free_readers_lock(self.content)
                    yield
                    self._take_over()
                    return
            self.close()
            if not self.writable:
                break
        yield

    def _open(self, path: Path) -> bool:
        _open.add(self)
        for self.writable, flags in ((True, os.O_RDWR | os.O_CREAT), (False, os.O_RDONLY)):
            try:
                self._held.append(os.open(path, flags, 0o666))
                return True
            except OSError as error:
                if error.errno not in FORBIDDEN and (self.writable or error.errno != errno.ENOENT):
                    raise
        return False

    def _make_ready(self, folder: Path) -> bool:
        """Map the file. False if it is of no use: it is then gone, if this process may remove it."""
        descriptor = self._held[0]
        if self.writable:
            _reserve(descriptor, _SLOT * (MAX_READERS + 3))
        if len(head := os.pread(descriptor, _HEAD, 0)) < _HEAD:
            return False
        inode, retiring = _MARK.unpack_from(head, _MARK_AT)
        if retiring and inode != os.stat(folder / DATA_FILE).st_ino:  # a `compact` died between its two renames
            if not self.writable:
                return False
            if not self.has_strangers():
                os.unlink(folder / NAME)
                return False
            self.unmark()  # a process of the first release has started the table anew
        if (address := libc.mmap(None, _HEAD, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)) == -1:
            raise OSError(ctypes.get_errno(), f"{NAME} cannot be mapped")
        self._held.append(address)
        self.content = memoryview((ctypes.c_ubyte * _HEAD).from_address(address)).cast("B")
        return True

    def _take_over(self) -> None:
        """Replace LMDB's locks with ours, leaving no moment without either."""
        if self.writable:
            self._joined = True
            for byte in (0, os.getpid()):
                byte_locks.lock_for_process(self._held[0], SHARED, byte)
                byte_locks.lock(self._held[0], SHARED, byte)

    def hand_back(self) -> None:
        """Undo `_take_over`, before LMDB closes: it still touches the table, and tidies up if it is the last user."""
        if self._joined and byte_locks.by_descriptor():
            for byte in (0, os.getpid()):
                byte_locks.lock_for_process(self._held[0], SHARED, byte)
                byte_locks.lock(self._held[0], UNLOCKED, byte)  # closing would leave it to a child being forked
        self._joined = False

    def close(self) -> None:
        """In a forked child, the locks stay the parent's."""
        self.content, self._joined = _NO_CONTENT, False
        _let_go(self._held)
        _open.discard(self)

    @guarded
    def gate(self) -> Iterator[None]:
        """Keep other processes from opening the index, or replacing its files."""
        try:
            byte_locks.lock(self._held[0], EXCLUSIVE if self.writable else SHARED, _GATE)
            yield
        finally:
            try:
                self._leave_gate()
            except KeyboardInterrupt:
                self._leave_gate()
                raise

    def _leave_gate(self) -> None:
        if self._held:
            byte_locks.lock(self._held[0], UNLOCKED, _GATE)

    def has_strangers(self) -> bool:
        """Whether a process of the first release, or another program, uses the table. Only inside `gate`."""
        return byte_locks.is_refused(self._held[0], SHARED, 1, _GATE - 1)

    def mark(self, data: int) -> None:
        """Say that the file behind the descriptor `data` is about to be replaced. Only for the writer."""
        os.pwrite(self._held[0], _MARK.pack(os.fstat(data).st_ino, True), _MARK_AT)

    def unmark(self) -> None:
        os.pwrite(self._held[0], _MARK.pack(0, False), _MARK_AT)

    def mend(self, last_commit: Callable[[], int]) -> None:
        """Undo what a killed writer left. Only for the next, once it has made sure that the data file is in place."""
        if self.content[RETIRING]:
            self.unmark()
        semaphores.free_readers_lock(self.content)
        if semaphores.free_writers_lock(self.content):  # it may have died with its commit made, but not yet announced
            os.pwrite(self._held[0], last_commit().to_bytes(8, "little"), semaphores.COMMIT_AT)


def _reserve(descriptor: int, size: int) -> None:
    """LMDB would make the file sparse and map it, which on a full disk ends in SIGBUS."""
    if (found := os.fstat(descriptor).st_size) < size - _SLOT:  # the first release makes it a slot shorter
        while found < size:
            found += os.pwrite(descriptor, bytes(size - found), found)


def _let_go(held: list[int]) -> None:
    if len(held) > 1:
        libc.munmap(held.pop(), _HEAD)
    if held:
        os.close(held.pop())


def _after_fork() -> None:
    for lock_file in list(_open):
        lock_file.close()


os.register_at_fork(after_in_child=_after_fork)
