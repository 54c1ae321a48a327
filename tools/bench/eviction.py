"""Keep an open index out of the page cache, or within a share of it, without touching any other file's pages."""

import ctypes
import mmap
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tools.bench import shell
from tools.bench.vectors import Array

_libc = ctypes.CDLL(None)
_libc.madvise.argtypes = ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int
_libc.mincore.argtypes = ctypes.c_size_t, ctypes.c_size_t, ctypes.c_size_t


def timed(work: Callable[[], object]) -> tuple[float, int]:
    """The seconds that it takes, and the bytes that it reads from disk."""
    before, start = shell.process_counter(os.getpid(), "io", "read_bytes"), time.perf_counter()
    work()
    seconds = time.perf_counter() - start
    return seconds, shell.process_counter(os.getpid(), "io", "read_bytes") - before


class Cached:
    """The cached pages of an index that this process, and no other, has open."""

    def __init__(self, path: Path) -> None:
        name = (path / "data.mdb").resolve()
        self._file, self.size = name.open("rb", buffering=0), name.stat().st_size
        os.fsync(self._file.fileno())  # dirty pages would stay
        os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        [line] = [line for line in Path("/proc/self/maps").read_text().splitlines() if line.endswith(f" {name}")]
        self._base = int(line.partition("-")[0], 16)
        self._arrivals, self._clock = np.zeros(self.size // mmap.PAGESIZE, np.int32), 0

    def close(self) -> None:
        self._file.close()

    def pages(self) -> Array:
        """Whether each page is in memory."""
        flags = np.zeros(len(self._arrivals), np.uint8)
        _libc.mincore(self._base, self.size, flags.ctypes.data)
        return (flags & 1).view(bool)

    def evict(self, pages: Array | None = None) -> None:
        """All of the file, or the pages that are marked. A page that is mapped would stay, so it is unmapped first."""
        edges = (
            [0, len(self._arrivals)] if pages is None else np.flatnonzero(np.diff(pages, prepend=False, append=False))
        )
        for start, stop in (np.reshape(edges, (-1, 2)) * mmap.PAGESIZE).tolist():
            _libc.madvise(self._base + start, stop - start, mmap.MADV_DONTNEED)
            os.posix_fadvise(self._file.fileno(), start, stop - start, os.POSIX_FADV_DONTNEED)

    def trim(self, most_bytes: float) -> int:
        """Evict the pages that came first, however often they are used, until few enough are left.

        Returns the bytes that were cached before.
        """
        pages, self._clock = self.pages(), self._clock + 1
        self._arrivals[pages & (self._arrivals == 0)] = self._clock
        self._arrivals[~pages] = 0
        stayed = np.cumsum(np.bincount(self._arrivals[pages], minlength=self._clock + 1)[::-1])
        oldest = self._clock - np.count_nonzero(stayed * mmap.PAGESIZE <= most_bytes)
        self.evict(doomed := pages & (self._arrivals <= oldest))
        self._arrivals[doomed] = 0
        return int(stayed[-1]) * mmap.PAGESIZE

    def read_at_random(self, count: int, rng: np.random.Generator) -> float:
        """The seconds that so many random pages take, one by one."""
        offsets = (rng.integers(len(self._arrivals), size=count) * mmap.PAGESIZE).tolist()
        return timed(lambda: [os.pread(self._file.fileno(), mmap.PAGESIZE, offset) for offset in offsets])[0]
