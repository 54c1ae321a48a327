"""Free LMDB's two locks after their holder was killed, where they are POSIX semaphores: on macOS and most BSDs.

On Linux they are mutexes that the system frees, and nothing here does anything. `table` is the start of the lock file.
"""

import ctypes
import time
from functools import cache
from typing import Any

# Where such a lock file has the semaphores' names, and the number of the last commit.
_READERS_AT, COMMIT_AT, _WRITERS_AT = 8, 40, 64
_NAME_BYTES, _PREFIX = 32, b"/MDB"
_READERS_PATIENCE = 2.0  # seconds. A living reader holds its lock for a microsecond, to take a slot in the table.


def free_readers_lock(table: Any) -> None:
    _free(table, _READERS_AT, _READERS_PATIENCE)


def free_writers_lock(table: Any) -> bool:
    """Returns whether it was held. The caller has our own writer's lock, so whoever holds LMDB's is dead."""
    return _free(table, _WRITERS_AT, 0)


def _free(table: Any, at: int, patience: float) -> bool:
    if table[at : at + len(_PREFIX)] != _PREFIX:
        return False
    libc = _libc()
    semaphore = ctypes.c_void_p(libc.sem_open(bytes(table[at : at + _NAME_BYTES]), 0))
    if semaphore.value in (None, ctypes.c_void_p(-1).value):  # its last user has removed it
        return False
    deadline = time.monotonic() + patience
    try:
        while (held := bool(libc.sem_trywait(semaphore))) and time.monotonic() < deadline:
            time.sleep(0.001)
        libc.sem_post(semaphore)
    finally:
        libc.sem_close(semaphore)
    return held


@cache
def _libc() -> ctypes.PyDLL:
    """Its calls keep the GIL, since a thread that waited for the semaphore would wait with the GIL held."""
    libc = ctypes.PyDLL(None)
    libc.sem_open.restype = ctypes.c_void_p
    return libc
