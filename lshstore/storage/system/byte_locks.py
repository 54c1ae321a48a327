"""Locks on bytes of a file that, where the system has them, belong to one descriptor ("open file description" locks).

Plain POSIX locks belong to the process, which loses them all when it closes any descriptor of the file. The two kinds
conflict with each other, even inside one process.
"""

import errno
import fcntl
import os
import struct
import sys
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK
from functools import cache

SHARED, EXCLUSIVE, UNLOCKED = F_RDLCK, F_WRLCK, F_UNLCK

_LINUX = sys.platform == "linux"
_FLOCK = struct.Struct("hhqqi4x" if _LINUX else "qqihh8x")  # C's `struct flock`


def _call(descriptor: int, command: int, kind: int, start: int, length: int) -> int:
    """Returns the kind of lock that the system has written back."""
    fields = (kind, os.SEEK_SET, start, length, 0) if _LINUX else (start, length, 0, kind, os.SEEK_SET)
    return int(_FLOCK.unpack(fcntl.fcntl(descriptor, command, _FLOCK.pack(*fields)))[0 if _LINUX else 3])


@cache
def by_descriptor() -> bool:
    """Whether locks belong to their descriptor. If not, this module's are plain POSIX locks."""
    if not hasattr(fcntl, "F_OFD_GETLK"):
        return False
    with open(__file__, "rb") as file:
        try:
            _call(file.fileno(), fcntl.F_OFD_GETLK, SHARED, 0, 1)
        except OSError as error:
            return error.errno != errno.EINVAL  # some sandboxes know no such command
    return True


def lock(descriptor: int, kind: int, start: int, length: int = 1) -> None:
    """Wait for the lock, or with UNLOCKED drop it."""
    _call(descriptor, fcntl.F_OFD_SETLKW if by_descriptor() else fcntl.F_SETLKW, kind, start, length)


def lock_for_process(descriptor: int, kind: int, start: int) -> None:
    """Set or change a plain POSIX lock on one byte, as LMDB does."""
    _call(descriptor, fcntl.F_SETLKW, kind, start, 1)


def is_refused(descriptor: int, kind: int, start: int, length: int = 1) -> bool:
    """Whether someone else holds a lock that this one would wait for."""
    return _call(descriptor, fcntl.F_OFD_GETLK if by_descriptor() else fcntl.F_GETLK, kind, start, length) != UNLOCKED
