"""Advice to the operating system's page cache about an index's map.

The map is advised as random, so a page fault reads one page and not the megabytes around it. What reads many pages
asks for them first: kernels through btree/paging.py, and Python through this file, which needs no compiler.
"""

import ctypes
import mmap
import threading
from collections.abc import Iterator

from lshstore.native.record import Record
from lshstore.storage.system.interrupts import guarded

# Linux cuts a request down to the disk's read-ahead, and this is the least that is usual.
REQUEST_BYTES = 128 << 10
# Pages that are read between two looks at the process's counters: some ten queries, which hides the system call.
SAMPLE_PAGES = 1024

_LOOKS_AFTER_OPENING = 2  # an index that turns out to be in memory soon stops paying for announcements
_LARGE_VALUE = 8 << 10  # a smaller one has too few pages to repay a system call
_LONGEST_WINDOW = 2 << 20
_PRELOAD_STEP = 64 << 20  # between chances for Ctrl-C
_MADV_POPULATE_READ = 22  # Linux 5.14 and later

_madvise = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int)(
    ("madvise", ctypes.CDLL(None))
)


class Paging(Record):
    """Whether searches are now waiting for the disk. Threads race on it freely: it can change only their speed."""

    cold: int  # looks at the counters that must find no reading from disk before searches stop announcing
    countdown: int  # pages until the next look at the counters
    faults: int  # the process's major page faults, at the last look
    blocks: int  # and the blocks of 512 bytes that it had read
    page_size: int  # the system's, which may not be the file's


PAGING = Paging(page_size=mmap.PAGESIZE)  # one for the process, as the counters are


def will_need(place: int, size: int) -> None:
    """Start reading these bytes of a map."""
    for start in range(place & -mmap.PAGESIZE, place + size, REQUEST_BYTES):
        _madvise(start, min(REQUEST_BYTES, place + size - start), mmap.MADV_WILLNEED)


def will_copy(place: int, size: int) -> None:
    """`will_need` for one value, if that is worth it."""
    if size > _LARGE_VALUE:
        will_need(place, size)


class Window:
    """Read-ahead for a walk through a B-tree. It grows while the walk goes forward through the file."""

    def __init__(self, base: int, limit: int) -> None:
        self._base, self._limit, self._start, self._end = base, limit, 0, 0

    def reach(self, offset: int, size: int) -> None:
        """Say that the value at this offset of the map is read next."""
        if not self._start <= offset <= self._end - size:
            length = self._end - self._start
            onward = self._start <= offset <= self._end + length + mmap.PAGESIZE
            length = max(min(2 * length, _LONGEST_WINDOW) if onward else 0, size, mmap.PAGESIZE)
            self._start, self._end = offset, min(offset + length, self._limit)
            if onward or size > _LARGE_VALUE:
                will_need(self._base + offset, self._end - offset)


class Advice:
    """How one map is read. It starts as random, and searches start out expecting the disk."""

    def __init__(self, base: int, size: int) -> None:
        self._base, self._size = base, size
        self._passes: set[object] = set()
        self._lock = threading.RLock()
        self._advise()
        PAGING.cold, PAGING.countdown = max(PAGING.cold, _LOOKS_AFTER_OPENING), SAMPLE_PAGES

    def _advise(self) -> None:
        with self._lock:
            _madvise(self._base, self._size, mmap.MADV_NORMAL if self._passes else mmap.MADV_RANDOM)

    @guarded
    def sequential(self) -> Iterator[None]:
        """Let the system read ahead, for a pass over the whole file by code that cannot ask for its pages."""
        token = object()
        try:
            self._passes.add(token)
            self._advise()
            yield
        finally:
            self._passes.discard(token)
            self._advise()

    def preload(self, size: int) -> None:
        """Read the first `size` bytes into memory, and map them, so that no search takes even a minor fault."""
        with self.sequential():
            for start in range(self._base, self._base + size, _PRELOAD_STEP):
                length = min(_PRELOAD_STEP, self._base + size - start)
                if _madvise(start, length, _MADV_POPULATE_READ):
                    will_need(start, length)
                    bytes(memoryview((ctypes.c_char * length).from_address(start)).cast("B")[:: mmap.PAGESIZE])
        PAGING.cold = 0
