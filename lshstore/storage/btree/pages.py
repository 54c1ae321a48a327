"""LMDB 0.9's pages, read straight from its map, with every offset checked.

Readers do this because a process can open a named database through LMDB only under the writer's lock, because a
kernel cannot call py-lmdb, and because LMDB trusts its file. lookup.py is the compiled twin of `Pages.get`.
"""

import os
import struct
from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from lshstore.errors import CorruptIndexError
from lshstore.storage.layout import PAGE_HEADER

# A page: its number (8 bytes), 2 unused, flags, the end of its list of node offsets, where its nodes begin, then that
# list. The first of a run of OVERFLOW pages has their count (4 bytes) after the flags.
PAGE_FLAGS, PAGE_LOWER, PAGE_UPPER = 10, 12, 14
BRANCH, LEAF, OVERFLOW, _META_PAGE = 1, 2, 4, 8
# A node: the value's size (4 bytes), flags, the key's size, the key, the value. In a branch, the first 6 bytes
# are the child's page number. A BIG value is the number of the run of pages that holds it; a NAMED one is a Tree.
NODE_FLAGS, NODE_KEY_SIZE, NODE_HEADER = 4, 6, 8
BIG, NAMED = 1, 2
MAX_DEPTH = 32
NO_ROOT = -1
MAGIC, _VERSION = 0xBEEFC0DE, 1
INTEGER_KEYS = 8  # the flags of the free list's Tree

_PAGE = struct.Struct("<QHHH")
_NODE = struct.Struct("<IHH")
_TREE = struct.Struct("<4xHHQQQQq")
_META = struct.Struct("<16xI20x48s48sQQ")
META_BYTES = _META.size


class Tree(NamedTuple):
    """LMDB's record of one database."""

    flags: int = 0
    depth: int = 0
    branches: int = 0
    leaves: int = 0
    overflow: int = 0
    entries: int = 0
    root: int = NO_ROOT

    @classmethod
    def parse(cls, record: bytes | memoryview | None) -> "Tree":
        if record is None:
            return cls()
        if len(record) != _TREE.size:
            raise damaged()
        return cls._make(_TREE.unpack(record))

    @property
    def pages(self) -> int:
        return self.branches + self.leaves + self.overflow


class Meta(NamedTuple):
    """One of the two pages at the start of the file. The one with the later transaction is current."""

    page_size: int
    free: Tree  # from a transaction to the pages that it freed
    main: Tree
    last_page: int
    transaction: int

    @classmethod
    def parse(cls, page: bytes) -> "Meta | None":
        if len(page) < META_BYTES:
            return None
        magic, free, main, last_page, transaction = _META.unpack_from(page)
        size = int.from_bytes(free[:4], "little")
        sound = magic == MAGIC and 512 <= size <= 1 << 15 and size & (size - 1) == 0
        return cls(size, Tree.parse(free), Tree.parse(main), last_page, transaction) if sound else None


def empty_file(page_size: int) -> bytes:
    """The two meta pages with which LMDB begins a file. The free list's record opens with the page size."""
    free = page_size.to_bytes(4, "little") + _TREE.pack(*Tree(INTEGER_KEYS))[4:]
    meta = struct.pack("<II16x48s48sQQ", MAGIC, _VERSION, free, _TREE.pack(*Tree()), 1, 0)
    return b"".join((struct.pack("<QHH4x", number, 0, _META_PAGE) + meta).ljust(page_size, b"\0") for number in (0, 1))


def renumbered(meta: bytes, transaction: int) -> bytes:
    """The start of a meta page, as that of another commit. The commit's parity is its page's number."""
    return (transaction % 2).to_bytes(8, "little") + meta[8 : META_BYTES - 8] + transaction.to_bytes(8, "little")


class Node(NamedTuple):
    """A key, and where in the file its value is."""

    key: bytes
    flags: int
    place: int
    size: int


def damaged() -> CorruptIndexError:
    return CorruptIndexError("The index is damaged: a page of its file makes no sense. `lshstore check` says more.")


class Pages:
    """Valid only while a transaction keeps the pages from being reused."""

    def __init__(self, memory: memoryview, page_size: int) -> None:
        self.memory, self.page_size, self.size = memory, page_size, len(memory)

    def read(self, place: int, size: int) -> bytes:
        return self.memory[place : place + size].tobytes()

    def get(self, root: int, key: bytes) -> bytes | None:
        for node in self.nodes(root, key):
            return self.read(node.place, node.size) if node.key == key else None
        return None

    def items(self, root: int, start: bytes = b"") -> Iterator[tuple[bytes, bytes]]:
        """The keys from `start` on, with their values."""
        return ((key, self.read(place, size)) for key, _, place, size in self.nodes(root, start))

    def nodes(self, root: int, start: bytes = b"", depth: int = 0) -> Iterator[Node]:
        if root == NO_ROOT:
            return
        page, flags, offsets = self.page(root)
        if depth > MAX_DEPTH or flags not in (BRANCH, LEAF):
            raise damaged()

        def key(offset: int) -> bytes:
            return _node(page, offset)[2]

        if flags == BRANCH:
            first = bisect_left(offsets, start + b"\0", 1, key=key) - 1 if start else 0  # the first key is implied
            for offset in offsets[first:]:
                yield from self.nodes(child(page, offset), start, depth + 1)
                start = b""
            return
        for offset in offsets[bisect_left(offsets, start, key=key) if start else 0 :]:
            yield self.leaf_node(root, page, offset)

    def leaf_node(self, number: int, page: bytes, offset: int) -> Node:
        size, flags, key = _node(page, offset)
        at = offset + NODE_HEADER + len(key)
        place = number * len(page) + at
        if flags & BIG:
            place = int.from_bytes(page[at : at + 8], "little") * len(page) + PAGE_HEADER
        if at + (8 if flags & BIG else size) > len(page) or place + size > self.size:
            raise damaged()
        return Node(key, flags, place, size)

    def page(self, number: int) -> tuple[bytes, int, tuple[int, ...]]:
        """A branch's or a leaf's bytes, its flags, and its nodes' offsets."""
        if not 0 <= number < self.size // self.page_size:
            raise damaged()
        page = self.read(number * self.page_size, self.page_size)
        own, _, flags, lower = _PAGE.unpack_from(page)
        count = (lower - PAGE_HEADER) // 2
        if own != number or count < 1 + (flags == BRANCH) or lower > len(page):
            raise damaged()
        return page, flags, struct.unpack_from(f"<{count}H", page, PAGE_HEADER)


class FilePages(Pages):
    """Pages by system call, where there is no map."""

    def __init__(self, descriptor: int, page_size: int) -> None:
        self._descriptor, self.page_size, self.size = descriptor, page_size, os.fstat(descriptor).st_size

    def read(self, place: int, size: int) -> bytes:
        return os.pread(self._descriptor, size, place)


def child(page: bytes, offset: int) -> int:
    """The number of the page that a branch's node leads to."""
    low, high, _ = _node(page, offset)
    return low | high << 32


def _node(page: bytes, offset: int) -> tuple[int, int, bytes]:
    if offset + NODE_HEADER > len(page):
        raise damaged()
    size, flags, key_size = _NODE.unpack_from(page, offset)
    key = page[offset + NODE_HEADER : offset + NODE_HEADER + key_size]
    if len(key) != key_size:
        raise damaged()
    return size, flags, key
