"""The compiled twin of `Pages.items`, for the index of fields: a range of a number's values has a key for each."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner
from lshstore.native.memory import address, read, swap_bytes
from lshstore.native.record import Address
from lshstore.native.record_types import nth
from lshstore.storage.btree.lookup import child_of, damage, is_branch, key_of, node_at, page_at, reading, value_at
from lshstore.storage.btree.pages import NO_ROOT, NODE_HEADER, NODE_KEY_SIZE
from lshstore.storage.btree.view import Node, Page, View
from lshstore.storage.layout import FIELD_BLOCK_BITS, FIELDS

_STACK = 1 << 15  # pages: more than the children of a path from the root
_KEY_HEAD, _KEY_TAIL = 2, 5  # the bytes of a key before and after its value: see records/fields.py


@inner
def _first_from(page: Page, page_size: int, first: int, count: int, key: Address, size: int) -> int:
    """The first node from `first` on whose key is not before this one."""
    while first < count:
        middle = (first + count) >> 1
        node = node_at(page, middle, page_size - NODE_HEADER)
        own = min(read(node + NODE_KEY_SIZE, np.uint16), page + page_size - node - NODE_HEADER)
        order = i = 0
        while not order and i < min(own, size):
            order, i = read(node + NODE_HEADER + i, np.uint8) - read(key + i, np.uint8), i + 1
        first, count = (middle + 1, count) if (order or own - size) < 0 else (first, middle)
    return first


@inner
def _contains(text: Address, size: int, part: Address, part_size: int) -> bool:
    for start in range(size - part_size + 1):
        same = 0
        while same < part_size and read(text + start + same, np.uint8) == read(part + same, np.uint8):
            same += 1
        if same == part_size:
            return True
    return False


@inline
def _mark(view: View, page: Page, node: Node, part: bytes, bits: Array) -> int:
    key, key_size = key_of(node)
    if not _KEY_HEAD + _KEY_TAIL <= key_size <= page + view.page_size - key:
        return damage(view)[1]
    if len(part) and not _contains(key + _KEY_HEAD, key_size - _KEY_HEAD - _KEY_TAIL, address(part), len(part)):
        return 0
    place, size = value_at(view, page, node, key_size)
    first, rows = (swap_bytes(read(key + key_size - 8, np.int64)) & 0xFFFFFFFF) << FIELD_BLOCK_BITS, view.rows
    for i in range(size // 2):
        row = first + read(place + 2 * i, np.uint16)
        if row >= rows:
            return damage(view)[1]
        bits[row >> 3] |= 1 << (row & 7)
    return size // 2


@reading
def mark_between(view: View, start: bytes, stop: bytes, part: bytes, bits: Array) -> int:
    """Set the bits of the rows that FIELDS lists under the committed keys from `start` up to `stop`, and count them.

    Keys whose value does not contain `part` are passed over. `bits` has a bit for each of the view's rows.
    """
    page_size, last_node, root, marked = (
        view.page_size,
        view.page_size - NODE_HEADER,
        nth(view.databases, FIELDS).root,
        0,
    )
    if root == NO_ROOT:
        return 0
    stack, count = np.empty(_STACK, np.int64), 1  # the pages still to be read
    stack[0] = root
    for _ in range(view.limit // page_size):  # a loop of pages must end
        count -= 1
        page, nodes = page_at(view, stack[count])
        if not page or count + nodes > _STACK:
            break
        branch = int(is_branch(page))  # a branch's first key is implied
        first = _first_from(page, page_size, branch, nodes, address(start), len(start))
        for i in range(first - branch, _first_from(page, page_size, first, nodes, address(stop), len(stop))):
            if branch:
                stack[count] = child_of(node_at(page, i, last_node))
                count += 1
            else:
                marked += _mark(view, page, node_at(page, i, last_node), part, bits)
        if not count:
            return marked
    return damage(view)[1]
