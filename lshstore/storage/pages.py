"""LMDB 0.9's pages, read straight from its map, with every offset checked.

Readers do this because a process can open a named database through LMDB only under the writer's lock, because a
kernel cannot call py-lmdb, and because LMDB trusts its file. reader.py is the compiled twin of `Pages.get`.
"""

import struct
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from lshstore.errors import CorruptIndexError
from lshstore.storage.layout import PAGE_HEADER

# A page: its number (8 bytes), 2 unused, flags, the end of its list of node offsets, 2 more, then that list.
PAGE_FLAGS, PAGE_LOWER = 10, 12
BRANCH, LEAF = 1, 2
# A node: the value's size (4 bytes), flags, the key's size, the key, the value. In a branch, the first 6 bytes
# are the child's page number. A BIG value is the number of the run of pages that holds it.
NODE_FLAGS, NODE_KEY_SIZE, NODE_HEADER = 4, 6, 8
BIG = 1
MAX_DEPTH = 32
NO_ROOT = -1

_PAGE = struct.Struct("<QHHH")
_NODE = struct.Struct("<IHH")
_TREE = struct.Struct("<8xQQQQq")
_META = struct.Struct("<16xI20xI44x48sQQ")
_MAGIC = 0xBEEFC0DE
META_BYTES = _META.size


class Tree(NamedTuple):
    """LMDB's record of one database."""

    root: int = NO_ROOT
    pages: int = 0
    entries: int = 0

    @classmethod
    def parse(cls, record: bytes | memoryview | None) -> "Tree":
        if record is None:
            return cls()
        if len(record) != _TREE.size:
            raise damaged()
        branches, leaves, overflow, entries, root = _TREE.unpack(record)
        return cls(root, branches + leaves + overflow, entries)


class Meta(NamedTuple):
    """One of the two pages at the start of the file. The one with the later transaction is current."""

    page_size: int
    main: Tree
    last_page: int
    transaction: int

    @classmethod
    def parse(cls, page: bytes) -> "Meta | None":
        if len(page) < META_BYTES:
            return None
        magic, size, main, last_page, transaction = _META.unpack_from(page)
        sound = magic == _MAGIC and 512 <= size <= 1 << 16 and size & (size - 1) == 0
        return cls(size, Tree.parse(main), last_page, transaction) if sound else None


def damaged() -> CorruptIndexError:
    return CorruptIndexError("The index is damaged: a page of its file makes no sense. `lshstore check` says more.")


class Pages:
    """Valid only while a transaction keeps the pages from being reused."""

    def __init__(self, memory: memoryview, page_size: int) -> None:
        self.memory, self.page_size = memory, page_size

    def get(self, root: int, key: bytes) -> bytes | None:
        for found, value in self.items(root, key):
            return value if found == key else None
        return None

    def items(self, root: int, start: bytes = b"", depth: int = 0) -> Iterator[tuple[bytes, bytes]]:
        """The keys from `start` on, with their values."""
        if root == NO_ROOT:
            return
        page, flags, nodes = self._page(root)
        if depth > MAX_DEPTH or flags not in (BRANCH, LEAF):
            raise damaged()

        def key(node: int) -> bytes:
            return self._bytes(page + node + NODE_HEADER, self._node(page + node)[2])

        if flags == BRANCH:
            first = bisect_left(nodes, start + b"\0", 1, key=key) - 1 if start else 0  # the first key is implied
            for node in nodes[first:]:
                low, high, _ = self._node(page + node)
                yield from self.items(low | high << 32, start, depth + 1)
                start = b""
            return
        for node in nodes[bisect_left(nodes, start, key=key) if start else 0 :]:
            size, node_flags, key_size = self._node(page + node)
            place = page + node + NODE_HEADER + key_size
            found = self._bytes(place - key_size, key_size)
            if node_flags & BIG:
                place = int.from_bytes(self._bytes(place, 8), "little") * self.page_size + PAGE_HEADER
            yield found, self._bytes(place, size)

    def _page(self, number: int) -> tuple[int, int, tuple[int, ...]]:
        page = number * self.page_size
        own, _, flags, lower = _PAGE.unpack(self._bytes(page, _PAGE.size))
        if own != number or not PAGE_HEADER < lower <= self.page_size:
            raise damaged()
        count = (lower - PAGE_HEADER) // 2
        return page, flags, struct.unpack(f"<{count}H", self._bytes(page + PAGE_HEADER, 2 * count))

    def _node(self, place: int) -> tuple[int, int, int]:
        if place + NODE_HEADER > len(self.memory):
            raise damaged()
        return _NODE.unpack_from(self.memory, place)

    def _bytes(self, place: int, size: int) -> bytes:
        if place < 0 or place + size > len(self.memory):
            raise damaged()
        return self.memory[place : place + size].tobytes()
