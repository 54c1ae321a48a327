"""Find a value from a kernel: the one place where raw addresses come from.

Each comes with its size, and lies inside the file. An address of 0 means that there is no such value. A page that
makes no sense counts as empty and sets DAMAGED, which the caller turns into an error.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.checksum import mix
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import Pointer, address, copy, pointer, prefetch, read, shift_right, swap_bytes
from lshstore.storage.btree import view as v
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
)
from lshstore.storage.layout import PAGE_HEADER, PART_BITS

_SIGN = -(2**63)  # flipping it makes signed comparison order unsigned keys
# A cached place is one word, so that threads need no lock: half the offset, then the size.
_SIZE_BITS = 22
_ABSENT = 1


@inline
def fields(view: int) -> Pointer:
    return pointer(view, np.int64)


@inline
def damage(view: int) -> tuple[int, int]:
    fields(view)[v.DAMAGED] = 1
    return 0, 0


@inline
def page_at(view: int, number: int) -> tuple[int, int]:
    """A branch or a leaf, and its number of nodes."""
    page_size = fields(view)[v.PAGE_SIZE]
    if not 0 <= number < 2**40 or (number + 1) * page_size > fields(view)[v.LIMIT]:
        return damage(view)
    page = fields(view)[v.BASE] + number * page_size
    flags, lower = read(page + PAGE_FLAGS, np.uint16), read(page + PAGE_LOWER, np.uint16)
    if read(page, np.int64) != number or not PAGE_HEADER + 2 <= lower <= page_size or not BRANCH <= flags <= LEAF:
        return damage(view)
    return page, (lower - PAGE_HEADER) >> 1


@inline
def value_at(view: int, page: int, node: int, key_size: int) -> tuple[int, int]:
    """The value of a leaf's node."""
    base, page_size = fields(view)[v.BASE], fields(view)[v.PAGE_SIZE]
    place, size, end = node + NODE_HEADER + key_size, read(node, np.uint32), page + page_size
    if read(node + NODE_FLAGS, np.uint16) & BIG:
        number = read(place, np.int64) if place + 8 <= end else -1
        if not 0 <= number < 2**40:
            return damage(view)
        place, end = base + number * page_size + PAGE_HEADER, base + fields(view)[v.LIMIT]
    return (place, size) if place + size <= end else damage(view)


@inner
def walk(view: int, db: int, high: int, low: int, key_size: int) -> tuple[int, int]:
    """Search the committed B-tree for a key of 8 bytes (`high`) or 16."""
    page_size, number = fields(view)[v.PAGE_SIZE], _database(view, db)[v.ROOT]
    if number == NO_ROOT:
        return 0, 0
    last_node = page_size - NODE_HEADER - key_size
    for _ in range(MAX_DEPTH):
        page, count = page_at(view, number)
        if not page:
            break
        # The last node whose key is not past ours. A branch's first key is implied, and never read.
        first = 0
        while count > 1:
            half = count >> 1
            key = page + min(read(page + PAGE_HEADER + 2 * (first + half), np.uint16), last_node) + NODE_HEADER
            found = swap_bytes(read(key, np.int64))
            not_past = (found ^ _SIGN) <= (high ^ _SIGN)
            if key_size == 16 and found == high:
                not_past = (swap_bytes(read(key + 8, np.int64)) ^ _SIGN) <= (low ^ _SIGN)
            first += half if not_past else 0
            count -= half
        offset = read(page + PAGE_HEADER + 2 * first, np.uint16)
        if offset > page_size - NODE_HEADER:
            break
        node = page + offset
        if read(page + PAGE_FLAGS, np.uint16) == BRANCH:
            number = read(node, np.int64) & (2**48 - 1)
            continue
        if offset > last_node or read(node + NODE_KEY_SIZE, np.uint16) != key_size:
            break
        key = node + NODE_HEADER
        if swap_bytes(read(key, np.int64)) != high or (key_size == 16 and swap_bytes(read(key + 8, np.int64)) != low):
            return 0, 0
        return value_at(view, page, node, key_size)
    return damage(view)


@inline
def _overlay_entry(view: int, db: int, key: int) -> Pointer:
    slot = mix(key ^ (db << 20))
    while True:
        slot &= fields(view)[v.OVERLAY_MASK]
        entry = pointer(fields(view)[v.OVERLAY] + 8 * v.OVERLAY_FIELDS * slot, np.int64)
        if entry[0] == 0 or (entry[0] == db + 1 and entry[1] == key):
            return entry
        slot += 1


@inline
def _database(view: int, db: int) -> Pointer:
    return fields(view + 8 * (v.DATABASES + v.DATABASE_FIELDS * db))


@inline
def _cache_entry(view: int, db: int, number: int) -> int:
    database = _database(view, db)
    index = number - database[v.CACHE_FIRST]
    entry: int = database[v.CACHE] + 8 * index if 0 <= index < database[v.CACHE_SIZE] else 0
    return entry


@inner
def lookup_part(view: int, db: int, number: int, part: int) -> tuple[int, int]:
    """The address and size of the value whose key is (number, part)."""
    key = (number << PART_BITS) | part
    if fields(view)[v.OVERLAY]:
        entry = _overlay_entry(view, db, key)
        if entry[0]:
            return entry[2], entry[3]
    cached = _cache_entry(view, db, number) if part == 0 else 0
    word = fields(cached)[0] if cached else 0
    if word:
        return _unfold(view, word)
    place, size = walk(view, db, key, 0, 8)
    half = (place - fields(view)[v.BASE]) >> 1  # LMDB keeps nodes at even offsets
    if cached and not fields(view)[v.DAMAGED]:
        if not place:
            fields(cached)[0] = _ABSENT
        elif size < 1 << _SIZE_BITS and half < 1 << (63 - _SIZE_BITS):
            fields(cached)[0] = (half << _SIZE_BITS) | size
    return place, size


@inline
def _unfold(view: int, word: int) -> tuple[int, int]:
    if word == _ABSENT:
        return 0, 0
    return fields(view)[v.BASE] + 2 * shift_right(word, _SIZE_BITS), word & ((1 << _SIZE_BITS) - 1)


@inline
def lookup(view: int, db: int, number: int) -> tuple[int, int]:
    """`lookup_part` for part 0, with the cached case inline."""
    cached = _cache_entry(view, db, number)
    word = fields(cached)[0] if cached and not fields(view)[v.OVERLAY] else 0
    if word:
        return _unfold(view, word)
    return lookup_part(view, db, number, 0)


@inline
def expect(view: int, db: int, number: int) -> None:
    """Say that a `lookup` is coming, so that its cache miss overlaps others."""
    prefetch(_cache_entry(view, db, number))


@kernel
def inherit(view: int, older: int, databases: int, changed: Array) -> None:
    """Fill the cache from the last commit's, but for the `changed` (database, number).

    Only values with pages of their own are sure to have stayed put: the others move when their leaf is rewritten.
    """
    within_page = (fields(view)[v.PAGE_SIZE] // 2 - 1) << _SIZE_BITS
    for db in range(databases):
        new, old = _database(view, db), _database(older, db)
        words, known = fields(new[v.CACHE]), fields(old[v.CACHE])
        for i in range(min(new[v.CACHE_SIZE], old[v.CACHE_SIZE]) if new[v.CACHE_FIRST] == old[v.CACHE_FIRST] else 0):
            word = known[i]
            words[i] = word if word & within_page == (PAGE_HEADER // 2) << _SIZE_BITS else 0
    for i in range(len(changed)):
        entry = _cache_entry(view, changed[i, 0], changed[i, 1])
        if entry:
            fields(entry)[0] = 0


@kernel
def overlay(view: int, entries: Array) -> None:
    """Record uncommitted values. The table has room for them."""
    for i in range(len(entries)):
        entry = _overlay_entry(view, entries[i, 0] - 1, entries[i, 1])
        for field in range(v.OVERLAY_FIELDS):
            entry[field] = entries[i, field]


@kernel
def find(view: int, db: int, key: int) -> tuple[int, int]:
    """The offset in the map (0 if there is none) and the size of one committed value with an 8-byte key."""
    place, size = walk(view, db, key, 0, 8)
    return (place - fields(view)[v.BASE] if place else 0), size


@kernel
def find_rows(view: int, db: int, keys: Array, rows: Array) -> None:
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
