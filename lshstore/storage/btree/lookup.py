"""Find a value from a kernel: the one place where raw addresses come from.

Each comes with its size, and lies inside the file. NULL means that there is no such value. A page that makes no sense
counts as empty, and the kernel that met it raises CorruptIndexError as it ends: see `reading`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError
from lshstore.native.checksum import mix
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, copy, plus, pointer, prefetch, read, shift_right, swap_bytes
from lshstore.native.record import NULL, Address
from lshstore.native.record_types import at, local, nth, size_of
from lshstore.storage.btree.pages import (
    BIG,
    BRANCH,
    LEAF,
    MAX_DEPTH,
    NO_ROOT,
    NODE_FLAGS,
    NODE_HEADER,
    NODE_KEY_SIZE,
    PAGE_FLAGS,
    PAGE_LOWER,
    damaged,
)
from lshstore.storage.btree.view import Change, Node, Page, Value, View
from lshstore.storage.layout import PAGE_HEADER, PART_BITS

F = TypeVar("F", bound=Callable[..., Any])

_SIGN = -(2**63)  # flipping it makes signed comparison order unsigned keys
# A cached place is one word, so that threads need no lock: half the offset, then the size.
_SIZE_BITS = 22
_ABSENT = 1
_MOST_PAGES = 2**40  # so that a page's offset cannot overflow
_READING = """def {name}(shared, {arguments}):
    view = _copied(shared, local(View))
    result = body(view, {arguments})
    if view.damaged:
        raise Error({message!r})
    return result"""


def reading(function: F) -> F:
    """Compile a `kernel` whose first argument is a `View`. It raises CorruptIndexError if it has met damage.

    Threads share a view, so each call works on a copy, whose `damaged` flag is its own. The error is raised only at
    the end, since Numba leaks the arrays of every function that an exception passes through.
    """
    names = function.__code__.co_varnames[1 : function.__code__.co_argcount]
    scope = {"__name__": function.__module__, "body": inner(function)}
    scope |= {"View": View, "local": local, "_copied": _copied, "Error": CorruptIndexError}
    # From source, as dataclasses do it: with `*arguments`, Numba would work out their types in Python on every call.
    exec(_READING.format(name=function.__name__, arguments=", ".join(names), message=str(damaged())), scope)
    scope[function.__name__].__annotations__ = function.__annotations__
    function.__qualname__ += "_body"  # compiled functions link by name
    return kernel(cast(F, scope[function.__name__]))


@inline
def _copied(shared: View, own: View) -> View:
    copy(address(own), address(shared), size_of(View))
    return own


@inline
def damage(view: View) -> tuple[Any, int]:
    view.damaged = True
    return NULL, 0


@inline
def node_count(page: Page) -> int:
    count: int = (read(page + PAGE_LOWER, np.uint16) - PAGE_HEADER) >> 1
    return count


@inline
def node_at(page: Page, number: int, last: int) -> Node:
    """A page's node by its number. However damaged the page is, the node begins at most `last` bytes into it."""
    node: Any = page + min(read(page + PAGE_HEADER + 2 * number, np.uint16), last)
    return node  # type: ignore[no-any-return]


@inline
def key_of(node: Node) -> tuple[Address, int]:
    return node + NODE_HEADER, read(node + NODE_KEY_SIZE, np.uint16)


@inline
def child_of(node: Node) -> int:
    """The number of the page that a branch's node leads to."""
    number: int = read(node, np.int64) & (2**48 - 1)
    return number


@inline
def is_branch(page: Page) -> bool:
    return bool(read(page + PAGE_FLAGS, np.uint16) == BRANCH)


@inline
def page_at(view: View, number: int) -> tuple[Page, int]:
    """A branch or a leaf, and its number of nodes."""
    if not 0 <= number < _MOST_PAGES or (number + 1) * view.page_size > view.limit:
        return damage(view)
    page = view.base + number * view.page_size
    flags, lower = read(page + PAGE_FLAGS, np.uint16), read(page + PAGE_LOWER, np.uint16)
    if read(page, np.int64) != number or not PAGE_HEADER + 2 <= lower <= view.page_size or not BRANCH <= flags <= LEAF:
        return damage(view)
    return page, node_count(page)


@inline
def value_at(view: View, page: Page, node: Node, key_size: int) -> tuple[Value, int]:
    """The value of a leaf's node."""
    place: Any = node + NODE_HEADER + key_size
    size, end = read(node, np.uint32), page + view.page_size
    if read(node + NODE_FLAGS, np.uint16) & BIG:
        number = read(place, np.int64) if place + 8 <= end else -1
        if not 0 <= number < _MOST_PAGES:
            return damage(view)
        place, end = view.base + number * view.page_size + PAGE_HEADER, view.base + view.limit
    return (place, size) if place + size <= end else damage(view)


@inner
def walk(view: View, db: int, high: int, low: int, key_size: int) -> tuple[Value, int]:
    """Search the committed B-tree for a key of 8 bytes (`high`) or 16."""
    number, last_node = nth(view.databases, db).root, view.page_size - NODE_HEADER - key_size
    if number == NO_ROOT:
        return NULL, 0
    for _ in range(MAX_DEPTH):
        page, count = page_at(view, number)
        if not page:
            break
        # The last node whose key is not past ours. A branch's first key is implied, and never read.
        first = 0
        while count > 1:
            half = count >> 1
            key = node_at(page, first + half, last_node) + NODE_HEADER
            found = swap_bytes(read(key, np.int64))
            not_past = (found ^ _SIGN) <= (high ^ _SIGN)
            if key_size == 16 and found == high:
                not_past = (swap_bytes(read(key + 8, np.int64)) ^ _SIGN) <= (low ^ _SIGN)
            first += half if not_past else 0
            count -= half
        node = node_at(page, first, view.page_size)
        if node > page + (view.page_size - NODE_HEADER):
            break
        if is_branch(page):
            number = child_of(node)
            continue
        if node > page + last_node or key_of(node)[1] != key_size:
            break
        key = node + NODE_HEADER
        if swap_bytes(read(key, np.int64)) != high or (key_size == 16 and swap_bytes(read(key + 8, np.int64)) != low):
            return NULL, 0
        return value_at(view, page, node, key_size)
    return damage(view)


@inline
def _change_of(view: View, db: int, key: int) -> Change:
    """The overlay's slot that holds the key, or the free one that would."""
    slot = mix(key ^ (db << 20))
    while True:
        change = nth(view.overlay, slot & (view.overlay_size - 1))
        if change.database == 0 or (change.database == db + 1 and change.key == key):
            return change
        slot = plus(slot, 1)


@inline
def _cache_entry(view: View, db: int, number: int) -> Address:
    database = nth(view.databases, db)
    index = number - database.cache_first
    return database.cache + 8 * index if 0 <= index < database.cache_size else NULL


@inner
def lookup_part(view: View, db: int, number: int, part: int) -> tuple[Value, int]:
    """The address and size of the value whose key is (number, part)."""
    key = (number << PART_BITS) | part
    if view.overlay_size:
        change = _change_of(view, db, key)
        if change.database:
            return change.value, change.size
    cached = _cache_entry(view, db, number) if part == 0 else NULL
    word = pointer(cached, np.int64)[0] if cached else 0
    if word:
        return _unfold(view, word)
    place, size = walk(view, db, key, 0, 8)
    half = (place - view.base) >> 1  # LMDB keeps nodes at even offsets
    if cached and not view.damaged:
        if not place:
            pointer(cached, np.int64)[0] = _ABSENT
        elif size < 1 << _SIZE_BITS and half < 1 << (63 - _SIZE_BITS):
            pointer(cached, np.int64)[0] = (half << _SIZE_BITS) | size
    return place, size


@inline
def _unfold(view: View, word: int) -> tuple[Any, int]:
    if word == _ABSENT:
        return NULL, 0
    return view.base + 2 * shift_right(word, _SIZE_BITS), word & ((1 << _SIZE_BITS) - 1)


@inline
def lookup(view: View, db: int, number: int) -> tuple[Value, int]:
    """`lookup_part` for part 0, with the cached case inline."""
    cached = _cache_entry(view, db, number)
    word = pointer(cached, np.int64)[0] if cached and not view.overlay_size else 0
    if word:
        return _unfold(view, word)
    return lookup_part(view, db, number, 0)


@inline
def prefetch_lookup(view: View, db: int, number: int) -> None:
    """Say that a `lookup` is coming, so that its cache miss overlaps others."""
    prefetch(_cache_entry(view, db, number))


@inline
def prefetch_value(view: View, db: int, number: int) -> None:
    """Start loading a value's first bytes, if its address is cached. Translating that address is half of the wait."""
    cached = _cache_entry(view, db, number)
    if cached:
        prefetch(view.base + 2 * shift_right(pointer(cached, np.int64)[0], _SIZE_BITS))


@kernel
def inherit(view: View, older: View, databases: int, changed: Array) -> None:
    """Fill the cache from the last commit's, but for the `changed` (database, number).

    Only values with pages of their own are sure to have stayed put: the others move when their leaf is rewritten.
    """
    within_page = (view.page_size // 2 - 1) << _SIZE_BITS
    for db in range(databases):
        new, old = nth(view.databases, db), nth(older.databases, db)
        words, known = pointer(new.cache, np.int64), pointer(old.cache, np.int64)
        for i in range(min(new.cache_size, old.cache_size) if new.cache_first == old.cache_first else 0):
            word = known[i]
            words[i] = word if word & within_page == (PAGE_HEADER // 2) << _SIZE_BITS else 0
    for i in range(len(changed)):
        entry = _cache_entry(view, changed[i, 0], changed[i, 1])
        if entry:
            pointer(entry, np.int64)[0] = 0


@kernel
def overlay(view: View, changes: Array) -> None:
    """Record uncommitted values, given as rows of a Change's fields. The table has room for them."""
    for i in range(len(changes)):
        change = nth(at(Change, address(changes)), i)
        copy(address(_change_of(view, change.database - 1, change.key)), address(change), size_of(Change))


@reading
def find(view: View, db: int, key: int) -> tuple[int, int]:
    """The offset in the map (0 if there is none) and the size of one committed value with an 8-byte key."""
    place, size = walk(view, db, key, 0, 8)
    return (place - view.base if place else 0), size


@reading
def find_rows(view: View, db: int, keys: Array, rows: Array) -> None:
    """The committed 4-byte value of each key of one word or two; `rows` keeps what it had where there is none."""
    for i in range(len(keys)):
        place, size = walk(view, db, keys[i, 0], keys[i, keys.shape[1] - 1], 8 * keys.shape[1])
        if size == 4:
            rows[i] = read(place, np.uint32)
        elif place:
            damage(view)


@inner
def gather(places: Array, offsets: Array) -> Array:
    """Copy values end to end. `offsets[i + 1]` comes as the size of value i, and leaves as its end."""
    offsets[0] = 0
    for i in range(len(places)):
        offsets[i + 1] += offsets[i]
    data = np.empty(offsets[len(places)], np.uint8)
    for i in range(len(places)):
        copy(address(data) + offsets[i], places[i], offsets[i + 1] - offsets[i])
    return data
