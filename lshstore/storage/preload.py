"""Read an index, or all of it but its points, into the page cache."""

import logging
import mmap
import os
from contextlib import suppress
from pathlib import Path

from lshstore.errors import InvalidInputError
from lshstore.storage import layout
from lshstore.storage.snapshot import Snapshot
from lshstore.storage.system import page_cache

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> int:
    """The machine's memory, or its container's if that is less."""
    sizes = [os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE]
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(name).read_bytes()))
    return min(sizes)


def preload(snapshot: Snapshot, what: object) -> None:
    """`what` is True for the whole file, or "tables". Of a file that cannot fit, only the tables are read."""
    if isinstance(what, str) and what != "tables":
        raise InvalidInputError(f'`preload` must be True, False or "tables", not {what!r:.200}.')
    size, memory = snapshot.pages.size, memory_bytes()
    if what != "tables" and size <= memory:
        snapshot.file.advice.preload(size)
        return
    tables = range(layout.LEARNED, len(snapshot.trees))
    fit = sum(snapshot.trees[db].pages for db in tables) * snapshot.pages.page_size <= memory
    if what != "tables" or not fit:
        done = "only its tables are preloaded" if fit else "its tables do not fit either, so nothing is preloaded"
        logging.getLogger("lshstore").warning("The index at %s is larger than memory: %s.", snapshot.folder, done)
    if fit:
        # The B-trees that lead to points and ids are a few bytes a point, and save a search two waits for the disk.
        for db in (layout.POINTS, layout.LABELS) if snapshot.state.width else ():
            _read_tree(snapshot, db, values=False)
        for db in tables:
            _read_tree(snapshot, db, values=True)


def _read_tree(snapshot: Snapshot, db: int, values: bool) -> None:
    pages, window = snapshot.pages, page_cache.Window(snapshot.file.base, snapshot.pages.size)
    for _, _, place, size in pages.nodes(snapshot.trees[db].root):
        if values:
            window.reach(place, size)
            pages.read(place, size)
