"""The pages of a damaged file: each is taken or left by itself, and a sector that cannot be read is zeros."""

import errno
import fcntl
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError
from lshstore.storage.btree.pages import BRANCH, LEAF, META_BYTES, OVERFLOW, PAGE_FLAGS, FilePages, Meta, Node, child
from lshstore.storage.system.folders import is_at
from lshstore.storage.system.interrupts import guarded

_SECTOR = 512
_PAGE_SIZES = (4096, 8192, 16384, 32768)  # LMDB takes the machine's, up to 32 KiB
_SCAN_BYTES = 4 << 20


class DamagedPages(FilePages):
    def __init__(self, descriptor: int) -> None:
        """The page size is the one under which most pages know their own number: the metas' may be damaged."""
        super().__init__(descriptor, _PAGE_SIZES[0])
        self.page_size = max(_PAGE_SIZES, key=lambda size: np.count_nonzero(self._flags_from(0, size)))

    def read(self, place: int, size: int) -> bytes:
        size = max(0, min(size, self.size - place))
        try:
            return super().read(place, size) if size else b""
        except OSError as error:
            if error.errno != errno.EIO:
                raise
        middle = max((place + size // 2) // _SECTOR, place // _SECTOR + 1) * _SECTOR
        if middle >= place + size:
            return bytes(size)
        return self.read(place, middle - place) + self.read(middle, place + size - middle)

    def metas(self) -> list[Meta]:
        """Those of the two that still look like one."""
        return [meta for page in (0, 1) if (meta := Meta.parse(self.read(page * self.page_size, META_BYTES)))]

    def _flags_from(self, place: int, size: int) -> Array:
        content = self.read(place, _SCAN_BYTES)
        header = np.dtype({"names": ["own", "flags"], "formats": ["<i8", "<u2"], "offsets": [0, PAGE_FLAGS]})
        headers = np.ndarray(len(content) // size, header, content, strides=size)
        return np.where(headers["own"] == place // size + np.arange(len(headers)), headers["flags"], 0)

    @once
    def _flags(self) -> Array:
        """Each page's, or 0 if it does not begin with its own number. It takes reading the whole file."""
        return np.concatenate([self._flags_from(at, self.page_size) for at in range(0, self.size + 1, _SCAN_BYTES)])

    def all_leaves(self) -> list[int]:
        """Every page that looks like a leaf, whether it is in use or a leftover of an earlier commit."""
        return list(np.flatnonzero(self._flags == LEAF).tolist())

    def all_overflows(self) -> list[int]:
        """Likewise, the first page of every value that has pages of its own."""
        return list(np.flatnonzero(self._flags == OVERFLOW).tolist())

    def sound_nodes(self, root: int, visited: set[int] | None = None) -> Iterator[Node]:
        """The nodes under a page that can be reached and read. The pages on the way are added to `visited`."""
        waiting, visited = [root], set() if visited is None else visited
        while waiting:
            if (number := waiting.pop()) in visited:
                continue
            visited.add(number)
            try:
                page, flags, offsets = self.page(number)
            except CorruptIndexError:
                continue
            for offset in offsets:
                with suppress(CorruptIndexError):
                    if flags == BRANCH:
                        waiting.append(child(page, offset))
                    elif flags == LEAF:
                        yield self.leaf_node(number, page, offset)


@guarded
def locked_pages(path: Path) -> Iterator[DamagedPages]:
    """Those of a data file, with writers kept out."""
    while True:
        with open(path, "rb", buffering=0) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH)
                if is_at(file.fileno(), path):  # otherwise it has waited for a `compact`, which replaced the file
                    yield DamagedPages(file.fileno())
                    return
            finally:
                fcntl.flock(file, fcntl.LOCK_UN)  # closing would leave it to a child that was forked meanwhile
