"""The compiled twin of `Pages.items`, for the index of fields: a range of a number's values has a key for each."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner
from lshstore.native.memory import address, read, swap_bytes
from lshstore.native.record import Address
from lshstore.native.record_types import nth
from lshstore.storage.btree.lookup import child_of, damage, is_branch, node_at, page_at, reading, value_at
from lshstore.storage.btree.pages import NO_ROOT, NODE_HEADER, NODE_KEY_SIZE
from lshstore.storage.btree.view import Node, Page, View
from lshstore.storage.layout import FIELD_BLOCK_BITS, FIELDS

_WAITING = 1 << 15  # pages: more than the children of a path from the root


@inner
def _first_from(page: Page, page_size: int, first: int, count: int, key: Address, size: int) -> int:
    """The first node from `first` on whose key is not before this one."""
    while first < count:
        middle = (first + count) >> 1
        node = node_at(page, middle, page_size - NODE_HEADER)
        own = min(read(node + NODE_KEY_SIZE, np.uint16), page + page_size - node - NODE_HEADER)
        order = 0
        for i in range(min(own, size)):
            order = order or read(node + NODE_HEADER + i, np.uint8) - read(key + i, np.uint8)
        first, count = (middle + 1, count) if (order or own - size) < 0 else (first, middle)
    return first


@inline
def _mark(view: View, page: Page, node: Node, mask: Array) -> None:
    key_size = read(node + NODE_KEY_SIZE, np.uint16)
    place, size = value_at(view, page, node, key_size)
    first = swap_bytes(read(node + NODE_HEADER + key_size - 8, np.int64)) & 0xFFFFFFFF if place else 0
    for at in range(place, place + size - 1, 2):
        row = (first << FIELD_BLOCK_BITS) + read(at, np.uint16)
        if row < len(mask):
            mask[row] = True
        else:
            damage(view)


@reading
def mark_between(view: View, start: bytes, stop: bytes, mask: Array) -> None:
    """Set the rows that FIELDS lists under the committed keys from `start` up to `stop`."""
    page_size, waiting, count = view.page_size, np.empty(_WAITING, np.int64), 1
    waiting[0] = nth(view.databases, FIELDS).root
    for _ in range(view.limit // page_size if waiting[0] != NO_ROOT else 0):  # a loop of pages must end
        count -= 1
        page, nodes = page_at(view, waiting[count])
        branch = int(page != 0 and is_branch(page))  # a branch's first key is implied
        if not page or count + nodes > _WAITING:
            break
        first = _first_from(page, page_size, branch, nodes, address(start), len(start))
        for i in range(first - branch, _first_from(page, page_size, first, nodes, address(stop), len(stop))):
            if branch:
                waiting[count] = child_of(node_at(page, i, page_size - NODE_HEADER))
                count += 1
            else:
                _mark(view, page, node_at(page, i, page_size - NODE_HEADER), mask)
        if not count:
            return
    if waiting[0] != NO_ROOT:
        damage(view)
