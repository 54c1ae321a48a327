"""A random family's hash tables: from a bucket's 40-bit hash to row numbers.

A table of S slots numbers them S to 2S - 1, as the leaves of a binary heap: slot 2^b + p holds the hashes that begin
with the b bits p. Growing by one splits slot S into 2S and 2S + 1 (linear hashing). A slot's newest entries are in
its part 0, and older ones in full parts after it, so no write is larger than one part, however many points are equal.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, leading_zeros, read, write
from lshstore.storage.btree.lookup import damage, lookup_part
from lshstore.storage.btree.pages import damaged
from lshstore.storage.btree.view import Value, View
from lshstore.storage.layout import (
    ENTRY_BYTES,
    HASH_BITS,
    PART_BITS,
    SLOT_ENTRIES,
    SLOT_HEADER,
    SLOT_LOAD,
    SPARE_ROW_BITS,
    TABLES,
)
from lshstore.storage.tables.table_stats import slot_contents
from lshstore.storage.write_set import Reader, WriteSet

_PART_BYTES = SLOT_ENTRIES * ENTRY_BYTES
_NO_PARTS = bytes(SLOT_HEADER)
_SPLIT_TOGETHER = 8
_SLOTS_IN_PASS = 1 << 14

Edit = Callable[[WriteSet, int, Array, Array], None]  # `add` or `remove`


def slots_for(rows: int) -> int:
    return max(1, -(-rows // SLOT_LOAD))


@inline
def slot_of(bucket: int, slots: int) -> int:
    depth: int = 63 - leading_zeros(slots)
    slot = (bucket | 1 << HASH_BITS) >> (HASH_BITS - depth)
    return slot if slot >= slots else (bucket | 1 << HASH_BITS) >> (HASH_BITS - depth - 1)


@inline
def row_bits(slot: int) -> int:
    bits: int = 63 - leading_zeros(slot) + SPARE_ROW_BITS
    return bits


@inline
def entry_of(bucket: int, row: int, slot: int) -> int:
    return (bucket & ((1 << (8 * ENTRY_BYTES - row_bits(slot))) - 1)) << row_bits(slot) | row


@inline
def entry_at(place: int) -> int:
    """Reads the 2 bytes before it as well, which are there: a value follows its key, or its page's header."""
    entry: int = (read(place - 2, np.int64) >> 16) & (2 ** (8 * ENTRY_BYTES) - 1)
    return entry


@inner
def later_part(view: View, db: int, slot: int, part: int) -> tuple[Value, int]:
    place, size = lookup_part(view, db, slot, part)
    return (place, size) if size == _PART_BYTES else damage(view)


@kernel
def _group(buckets: Array, rows: Array, slots: int, first: int, count: int) -> tuple[Array, Array]:
    """The entries that belong to `count` slots from `first` on, in the order of their slots."""
    offsets = np.zeros(count + 2, np.int64)
    for i in range(len(buckets)):
        index = slot_of(buckets[i], slots) - first
        if 0 <= index < count:
            offsets[index + 2] += ENTRY_BYTES
    for index in range(count):
        offsets[index + 2] += offsets[index + 1]
    data = np.empty(offsets[count + 1], np.uint8)
    for i in range(len(buckets)):
        index = slot_of(buckets[i], slots) - first
        if 0 <= index < count:
            entry, place = entry_of(buckets[i], rows[i], first + index), address(data) + offsets[index + 1]
            write(place, np.uint32, entry)
            write(place + 4, np.uint16, entry >> 32)
            offsets[index + 1] += ENTRY_BYTES
    return data, offsets[: count + 1]


@kernel
def _place(buckets: Array, rows: Array, slots: int) -> Array:
    placed = np.empty((len(buckets), 2), np.int64)
    for i in range(len(buckets)):
        placed[i, 0] = slot_of(buckets[i], slots)
        placed[i, 1] = entry_of(buckets[i], rows[i], placed[i, 0])
    return placed


def _by_slot(buckets: Array, rows: Array, slots: int) -> Iterable[tuple[int, bytes]]:
    if 4 * len(buckets) < slots:
        groups: dict[int, bytes] = {}
        for slot, entry in _place(buckets, rows, slots).tolist():
            groups[slot] = groups.get(slot, b"") + entry.to_bytes(ENTRY_BYTES, "little")
        yield from groups.items()
        return
    step = max(_SLOTS_IN_PASS, slots // 8)
    for first in range(slots, 2 * slots, step):
        strings = Packed(*_group(buckets, rows, slots, first, min(step, 2 * slots - first))).strings()
        yield from ((slot, entries) for slot, entries in enumerate(strings, first) if entries)


def _head(reader: Reader, db: int, slot: int) -> tuple[int, bytes]:
    head = reader.get(db, slot << PART_BITS) or _NO_PARTS
    if len(head) % ENTRY_BYTES != SLOT_HEADER:
        raise damaged()
    return int.from_bytes(head[:SLOT_HEADER], "little"), head[SLOT_HEADER:]


def _full_part(reader: Reader, db: int, slot: int, part: int) -> bytes:
    entries = reader.get(db, slot << PART_BITS | part) or b""
    if len(entries) != _PART_BYTES:
        raise damaged()
    return entries


def _store(writes: WriteSet, db: int, slot: int, parts: int, entries: bytes) -> None:
    """Write a slot's newest entries after its `parts` full parts."""
    start = 0
    while len(entries) - start > _PART_BYTES:
        parts += 1
        writes.put(db, slot << PART_BITS | parts, entries[start : start + _PART_BYTES])
        start += _PART_BYTES
    head = parts.to_bytes(SLOT_HEADER, "little") + entries[start:]
    writes.put(db, slot << PART_BITS, head if head != _NO_PARTS else None)


def fill(writes: WriteSet, table: int, buckets: Array, rows: Array) -> None:
    """Load an empty table."""
    for slot, entries in _by_slot(buckets, rows, writes.state.slots):
        _store(writes, TABLES + table, slot, 0, entries)
        writes.checkpoint()


def add(writes: WriteSet, table: int, buckets: Array, rows: Array) -> None:
    for slot, entries in _by_slot(buckets, rows, writes.state.slots):
        parts, old = _head(writes, TABLES + table, slot)
        _store(writes, TABLES + table, slot, parts, old + entries)


def remove(writes: WriteSet, table: int, buckets: Array, rows: Array) -> None:
    db = TABLES + table
    for slot, doomed in _by_slot(buckets, rows, writes.state.slots):
        wanted = {doomed[i : i + ENTRY_BYTES] for i in range(0, len(doomed), ENTRY_BYTES)}
        parts, head = _head(writes, db, slot)
        head = _without(head, wanted)
        for part in range(parts, 0, -1):
            if not wanted:
                break
            entries = _without(_full_part(writes, db, slot, part), wanted)
            if len(entries) < _PART_BYTES:  # the rest join the head, and the last full part takes their place
                head += entries
                writes.put(db, slot << PART_BITS | part, _full_part(writes, db, slot, parts))
                writes.put(db, slot << PART_BITS | parts, None)
                parts -= 1
        _store(writes, db, slot, parts, head)


def _without(entries: bytes, wanted: set[bytes]) -> bytes:
    """`entries` less those in `wanted`, which loses them too."""
    if len(wanted) < 4 and not any(entry in entries for entry in wanted):
        return entries
    present = [entries[i : i + ENTRY_BYTES] for i in range(0, len(entries), ENTRY_BYTES)]
    kept = b"".join([entry for entry in present if entry not in wanted])
    wanted.difference_update(present)
    return kept


@kernel
def _decode(data: Array, offsets: Array, numbers: Array) -> tuple[Array, Array]:
    buckets, rows = np.empty(len(data) // ENTRY_BYTES, np.int64), np.empty(len(data) // ENTRY_BYTES, np.int64)
    for j in range(len(numbers)):
        bits = row_bits(numbers[j])
        prefix = (numbers[j] << (8 * ENTRY_BYTES - bits)) - (1 << HASH_BITS)
        for i in range(offsets[j] // ENTRY_BYTES, offsets[j + 1] // ENTRY_BYTES):
            place = address(data) + ENTRY_BYTES * i
            entry = read(place, np.uint32) | read(place + 4, np.uint16) << 32
            buckets[i], rows[i] = prefix | entry >> bits, entry & ((1 << bits) - 1)
    return buckets, rows


def _decoded(contents: dict[int, bytes]) -> tuple[Array, Array]:
    return _decode(*Packed.of_strings(list(contents.values())), np.fromiter(contents, np.int64, len(contents)))


def grow(writes: WriteSet) -> None:
    """Split slots, a few at a time, until there are enough for the rows handed out."""
    state = writes.state
    old, new = state.slots, slots_for(state.rows)
    if new < old + min(_SPLIT_TOGETHER, old // 4 + 1):
        return
    state.slots = new
    for db in range(TABLES, TABLES + state.tables):
        contents = {}
        for slot in range(old, min(new, 2 * old)):
            parts, head = _head(writes, db, slot)
            contents[slot] = b"".join([*(_full_part(writes, db, slot, part + 1) for part in range(parts)), head])
            for part in range(parts + 1):
                writes.put(db, slot << PART_BITS | part, None)
        fill(writes, db - TABLES, *_decoded(contents))


def entries(reader: Reader, table: int) -> Iterator[tuple[Array, Array]]:
    """All of a table, as arrays of buckets and rows. A slot is never divided between two of them."""
    contents: dict[int, bytes] = {}
    slots = reader.state.slots
    for slot, content in slot_contents(reader.items(TABLES + table)):
        if not slots <= slot < 2 * slots:
            raise damaged()
        contents[slot] = content
        if len(contents) == _SLOTS_IN_PASS:
            yield _decoded(contents)
            contents = {}
    yield _decoded(contents)
