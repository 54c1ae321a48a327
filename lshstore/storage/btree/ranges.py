"""The compiled twin of `Pages.items`, for the index of fields: a range of a number's values has a key for each."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, read, swap_bytes
from lshstore.storage.btree import view as v
from lshstore.storage.btree.lookup import damage, fields, page_at, value_at
from lshstore.storage.btree.pages import BRANCH, NO_ROOT, NODE_HEADER, NODE_KEY_SIZE, PAGE_FLAGS
from lshstore.storage.layout import FIELD_BLOCK_BITS, FIELDS, PAGE_HEADER

_WAITING = 1 << 15  # pages: more than the children of a path from the root


@inner
def _first_from(page: int, page_size: int, first: int, count: int, key: int, size: int) -> int:
    """The first node from `first` on whose key is not before this one."""
    while first < count:
        middle = (first + count) >> 1
        node = _node(page, page_size, middle)
        own = min(read(node + NODE_KEY_SIZE, np.uint16), page + page_size - node - NODE_HEADER)
        order = 0
        for i in range(min(own, size)):
            order = order or read(node + NODE_HEADER + i, np.uint8) - read(key + i, np.uint8)
        first, count = (middle + 1, count) if (order or own - size) < 0 else (first, middle)
    return first


@inline
def _node(page: int, page_size: int, number: int) -> int:
    node: int = page + min(read(page + PAGE_HEADER + 2 * number, np.uint16), page_size - NODE_HEADER)
    return node


@inline
def _mark(view: int, page: int, node: int, mask: Array) -> None:
    key_size = read(node + NODE_KEY_SIZE, np.uint16)
    place, size = value_at(view, page, node, key_size)
    first = swap_bytes(read(node + NODE_HEADER + key_size - 8, np.int64)) & 0xFFFFFFFF if place else 0
    for at in range(place, place + size - 1, 2):
        row = (first << FIELD_BLOCK_BITS) + read(at, np.uint16)
        if row < len(mask):
            mask[row] = True
        else:
            damage(view)


@kernel
def mark_between(view: int, start: bytes, stop: bytes, mask: Array) -> None:
    """Set the rows that FIELDS lists under the committed keys from `start` up to `stop`."""
    page_size, waiting, count = fields(view)[v.PAGE_SIZE], np.empty(_WAITING, np.int64), 1
    waiting[0] = fields(view)[v.DATABASES + v.DATABASE_FIELDS * FIELDS + v.ROOT]
    for _ in range(fields(view)[v.LIMIT] // page_size if waiting[0] != NO_ROOT else 0):  # a loop of pages must end
        count -= 1
        page, nodes = page_at(view, waiting[count])
        branch = int(page != 0 and read(page + PAGE_FLAGS, np.uint16) == BRANCH)  # a branch's first key is implied
        if not page or count + nodes > _WAITING:
            break
        first = _first_from(page, page_size, branch, nodes, address(start), len(start))
        for i in range(first - branch, _first_from(page, page_size, first, nodes, address(stop), len(stop))):
            if branch:
                waiting[count] = read(_node(page, page_size, i), np.int64) & (2**48 - 1)
                count += 1
            else:
                _mark(view, page, _node(page, page_size, i), mask)
        if not count:
            return
    if waiting[0] != NO_ROOT:
        damage(view)
