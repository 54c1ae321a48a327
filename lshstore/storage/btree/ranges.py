"""Turn a range of keys in the index of fields into a bitmap of rows. Compiled, since the keys may be many."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner
from lshstore.native.memory import Pointer, address, element, keep, pointer, read, swap_bytes
from lshstore.native.record import Address
from lshstore.native.record_types import local, nth
from lshstore.storage.btree.lookup import child_of, damage, is_branch, key_of, node_at, page_at, reading, value_at
from lshstore.storage.btree.pages import NO_ROOT, NODE_HEADER, NODE_KEY_SIZE
from lshstore.storage.btree.paging import Request, add_page, is_cold, send
from lshstore.storage.btree.view import Node, Page, View
from lshstore.storage.layout import FIELD_BLOCK_BITS, FIELDS

_STACK = 1 << 14  # pages: more than the children of a path from the root
_BLOCK = 1 << FIELD_BLOCK_BITS
_STRIDE = 8  # rows copied at once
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
def _copy_rows(view: View, page: Page, node: Node, part: tuple[Address, int], out: Address) -> int:
    """Write the rows that one key lists at `out`, as uint32s, and count them. Up to `_STRIDE` more may be written."""
    key, key_size = key_of(node)
    if not _KEY_HEAD + _KEY_TAIL <= key_size <= page + view.page_size - key:
        return damage(view)[1]
    if part[1] and not _contains(key + _KEY_HEAD, key_size - _KEY_HEAD - _KEY_TAIL, part[0], part[1]):
        return 0
    place, size = value_at(view, page, node, key_size)
    block, count = swap_bytes(read(key + key_size - 8, np.int64)) & 0xFFFFFFFF, size >> 1
    if count > _BLOCK or block > view.rows >> FIELD_BLOCK_BITS:
        return damage(view)[1]
    rows, first, done = pointer(out, np.uint32), block << FIELD_BLOCK_BITS, 0
    # Most lists are short, and the CPU would mispredict the end of each. A whole stride has no end to predict.
    if count and place + 2 * _STRIDE <= view.base + view.limit:
        for i in range(_STRIDE):
            rows[i] = first + element(place, np.uint16, i)
        done = _STRIDE
    for i in range(done, count):
        rows[i] = first + element(place, np.uint16, i)
    return count


@inner
def _set_bits(view: View, rows: Address, count: int, bits: Address) -> None:
    words, end = pointer(bits, np.int64), view.rows
    for i in range(count):
        row = element(rows, np.uint32, i)
        if row >= end:
            damage(view)
            return
        words[row >> 6] |= 1 << (row & 63)


@inner
def _mark_leaf(
    view: View, page: Page, nodes: tuple[int, int], part: tuple[Address, int], rows: Address, bits: Address
) -> None:
    """`rows` is scratch for two blocks' rows."""
    count, last_node = 0, view.page_size - NODE_HEADER
    for i in range(nodes[0], nodes[1]):
        count += _copy_rows(view, page, node_at(page, i, last_node), part, rows + 4 * count)
        if count >= _BLOCK:
            _set_bits(view, rows, count, bits)
            count = 0
    _set_bits(view, rows, count, bits)


@inner
def _announce(view: View, pages: Pointer, start: int, stop: int) -> None:
    """Have the disk fetch these pages together: see paging.py."""
    request = local(Request)
    for i in range(stop - 1, start - 1, -1):
        add_page(view, request, pages[i])
    send(request)


@reading
def mark_between(view: View, start: bytes, stop: bytes, part: bytes, bits: Array) -> None:
    """Set the bits of the rows that FIELDS lists under the committed keys from `start` up to `stop`.

    Keys whose value does not contain `part` are passed over. `bits` has a bit for each of the view's rows, in whole
    64-bit words.
    """
    page_size, root = view.page_size, nth(view.databases, FIELDS).root
    if root == NO_ROOT:
        return
    scratch = np.empty(_STACK + _BLOCK, np.int64)
    stack, rows, count = pointer(address(scratch), np.int64), address(scratch) + 8 * _STACK, 1
    stack[0] = root  # the stack holds the pages still to be read
    for _ in range(view.limit // page_size):  # a loop of pages must end
        page, nodes = page_at(view, stack[count - 1])
        if not page or count + nodes > _STACK:
            break
        count -= 1
        branch = int(is_branch(page))  # a branch's first key is implied
        first = _first_from(page, page_size, branch, nodes, address(start), len(start))
        end = _first_from(page, page_size, first, nodes, address(stop), len(stop))
        if branch:
            for i in range(end - 1, first - 2, -1):
                stack[count] = child_of(node_at(page, i, page_size - NODE_HEADER))
                count += 1
            if end > first and is_cold(end - first + 1):
                _announce(view, stack, count - (end - first + 1), count)
        else:
            _mark_leaf(view, page, (first, end), (address(part), len(part)), rows, address(bits))
        if not count:
            break
    if count:
        damage(view)
    keep(scratch)
