"""Kernels that verify LMDB's B-trees: all that its own code takes for granted when it edits or copies them.

`pages` is the number of whole pages at `base`, and `size` that of the bytes in one.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, read
from lshstore.storage.btree.lookup import child_of, key_of, node_at, node_count
from lshstore.storage.btree.pages import (
    BIG,
    BRANCH,
    LEAF,
    MAX_DEPTH,
    NAMED,
    NODE_FLAGS,
    NODE_HEADER,
    OVERFLOW,
    PAGE_FLAGS,
    PAGE_LOWER,
    PAGE_UPPER,
)
from lshstore.storage.btree.view import Node, Page
from lshstore.storage.layout import PAGE_HEADER

PLAIN, MAIN, FREE_LIST = range(3)  # kinds of tree
SOUND, OUTSIDE, MALFORMED, DISORDERED, SHARED = range(5)
FAULTS = ("", "is not in the file", "is malformed", "has keys out of order", "is in use twice, or listed as free")

_LONGEST_KEY = 511  # as LMDB is built
_ANY_OFFSET = 2**16 - 1


@inline
def _node(page: Page, i: int) -> Node:
    """Wherever its offset says, which `_page_fault` checks."""
    return node_at(page, i, _ANY_OFFSET)


@inner
def _compare(a: tuple[int, int], b: tuple[int, int], kind: int) -> int:
    """Negative, 0 or positive. The free list's keys are little-endian numbers of one size."""
    common = min(a[1], b[1])
    for i in range(common):
        at = common - 1 - i if kind == FREE_LIST else i
        difference: int = read(a[0] + at, np.uint8) - read(b[0] + at, np.uint8)
        if difference:
            return difference
    return a[1] - b[1]


@inner
def _page_fault(base: Page, pages: int, size: int, number: int, leaf: bool, kind: int) -> int:
    """A page is sound if its nodes are in order, and fill its end with no gap or overlap."""
    if not 2 <= number < pages:
        return OUTSIDE
    page = base + number * size
    lower, upper = read(page + PAGE_LOWER, np.uint16), read(page + PAGE_UPPER, np.uint16)
    if read(page, np.int64) != number or read(page + PAGE_FLAGS, np.uint16) != (LEAF if leaf else BRANCH):
        return MALFORMED
    if (lower | upper) & 1 or not PAGE_HEADER + (2 if leaf else 4) <= lower <= upper <= size:
        return MALFORMED
    lengths = np.zeros(size >> 1, np.uint16)
    for i in range(node_count(page)):
        node = _node(page, i)
        if node & 1 or not page + upper <= node <= page + size - NODE_HEADER:
            return MALFORMED
        flags, length = read(node + NODE_FLAGS, np.uint16), NODE_HEADER + key_of(node)[1]
        if leaf:
            length += 8 if flags == BIG else read(node, np.uint32)
            if flags > (NAMED if kind == MAIN else BIG):
                return MALFORMED
        if node + length > page + size or key_of(node)[1] > _LONGEST_KEY:
            return MALFORMED
        lengths[(node - page) >> 1] = length + (length & 1)
        if i > (0 if leaf else 1) and _compare(key_of(_node(page, i - 1)), key_of(node), kind) >= 0:
            return DISORDERED
    for _ in range(node_count(page)):
        if upper >= size or not lengths[upper >> 1]:
            return MALFORMED
        upper += np.int64(lengths[upper >> 1])
    return SOUND if upper == size else MALFORMED


@inner
def _overflow_pages(base: Page, pages: int, size: int, node: Node) -> tuple[int, int]:
    """The first page of a BIG value, and how many it has: 0 if they are unsound."""
    first = read(node + NODE_HEADER + key_of(node)[1], np.int64)
    if not 2 <= first < pages:
        return first, 0
    page = base + first * size
    count = read(page + PAGE_LOWER, np.uint32)
    sound = read(page, np.int64) == first and read(page + PAGE_FLAGS, np.uint16) == OVERFLOW
    fits = PAGE_HEADER + read(node, np.uint32) <= count * size <= (pages - first) * size
    return first, count if sound and fits else 0


@kernel
def tree_fault(base: Page, size: int, root: int, depth: int, kind: int, used: Array, counts: Array) -> tuple[int, int]:
    """The first fault and its page. Marks the tree's pages in `used`, and counts what a `Tree` does."""
    if not 1 <= depth <= MAX_DEPTH:
        return MALFORMED, root
    path = np.zeros((MAX_DEPTH, 2), np.int64)  # the branches above this page, and the child taken in each
    number, level = root, 0
    last, separator = (0, 0), False  # the greatest key so far, and whether it is a branch's
    while True:
        leaf = level == depth - 1
        fault = _page_fault(base, len(used), size, number, leaf, kind)
        if fault:
            return fault, number
        if used[number]:
            return SHARED, number
        used[number], page = True, base + number * size
        counts[1 if leaf else 0] += 1
        if not leaf:
            path[level, 0], path[level, 1] = page, 0
            number, level = child_of(_node(page, 0)), level + 1
            continue
        if last[0] and _compare(last, key_of(_node(page, 0)), kind) >= (1 if separator else 0):
            return DISORDERED, number
        counts[3] += node_count(page)
        for i in range(node_count(page)):
            if read(_node(page, i) + NODE_FLAGS, np.uint16) == BIG:
                first, count = _overflow_pages(base, len(used), size, _node(page, i))
                if not count:
                    return MALFORMED, first
                for part in range(first, first + count):
                    if used[part]:
                        return SHARED, part
                    used[part] = True
                counts[2] += count
        while level and path[level - 1, 1] + 1 == node_count(path[level - 1, 0]):
            level -= 1
        if not level:
            return SOUND, 0
        path[level - 1, 1] += 1
        branch, taken = path[level - 1, 0], path[level - 1, 1]
        last, separator = key_of(_node(branch, taken)), True
        if _compare(key_of(_node(page, node_count(page) - 1)), last, kind) >= 0:
            return DISORDERED, number
        number = child_of(_node(branch, taken))


@inner
def _vetted(base: Page, size: int, number: int, leaf: bool, seen: Array) -> bool:
    """`seen` remembers each sound page's kind. What LMDB later writes there is sound too."""
    if not 2 <= number < len(seen):
        return False
    flags = LEAF if leaf else BRANCH
    if seen[number] != flags or read(base + number * size + PAGE_FLAGS, np.uint16) != flags:
        if _page_fault(base, len(seen), size, number, leaf, PLAIN):
            return False
        seen[number] = flags
    return True


@inner
def _edge_vetted(base: Page, size: int, number: int, levels: int, right: bool, seen: Array) -> bool:
    for level in range(levels):
        if not _vetted(base, size, number, level == levels - 1, seen):
            return False
        if level < levels - 1:
            page = base + number * size
            number = child_of(_node(page, node_count(page) - 1 if right else 0))
    return True


@kernel
def paths_are_sound(base: Page, size: int, paths: Array, keys: bytes, seen: Array) -> bool:
    """Whether LMDB can safely edit each key: the pages down to it, and their neighbours.

    A path is four numbers: its tree's root and depth, and its key's offset in `keys` and size.
    """
    for i in range(0, len(paths), 4):
        number, depth, key = paths[i], paths[i + 1], (address(keys) + paths[i + 2], paths[i + 3])
        for below in range(depth - 1, -1, -1):
            if not _vetted(base, size, number, not below, seen):
                return False
            page = base + number * size
            at, count = 0, node_count(page)
            while count > 1:
                half = count >> 1
                at += half if _compare(key_of(_node(page, at + half)), key, PLAIN) <= 0 else 0
                count -= half
            if not below:
                node = _node(page, at)
                if read(node + NODE_FLAGS, np.uint16) == BIG and not _overflow_pages(base, len(seen), size, node)[1]:
                    return False
                break
            for side in range(max(0, at - 1), min(node_count(page), at + 2)):
                for right in (False, True):
                    if side != at and not _edge_vetted(base, size, child_of(_node(page, side)), below, right, seen):
                        return False
            number = child_of(_node(page, at))
    return True
