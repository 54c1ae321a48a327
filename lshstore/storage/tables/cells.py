"""The adaptive family's tables, from a cell's number to its entries; and what the family has learned.

An entry is a row of 32-bit words, of which the last is the point's row.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError
from lshstore.native.jit import inline, inner
from lshstore.native.memory import read
from lshstore.native.simd import in_blocks
from lshstore.storage.btree.lookup import damage, lookup_part
from lshstore.storage.btree.view import Value, View
from lshstore.storage.layout import (
    CELL_BLOCK,
    CELL_ENTRIES,
    CELL_HEADER,
    CELL_SIZE_AT,
    CENTRES,
    CENTRES_IN_PART,
    LEARNED,
    PART_BITS,
    REGIONS,
    TABLES,
    seal,
    unseal,
)
from lshstore.storage.write_set import Reader, WriteSet

_HEADER = struct.Struct(f"<If{CELL_HEADER - 12}x")


class Cell(NamedTuple):
    entries: Array
    radius: float  # no point of it is farther from its centre


@inline
def later_parts(size: int) -> int:
    return max(size - 1, 0) // CELL_ENTRIES


@inline
def cell_size(place: Value, size: int) -> int:
    """The entries in all parts of the cell whose part 0 is this value."""
    return read(place + CELL_SIZE_AT, np.uint32) if size >= CELL_HEADER else 0


@inner
def cell_part(view: View, table: int, cell: int, head: Value, size: int, part: int, words: int) -> tuple[Value, int]:
    """The address of the blocks of one part, and its number of entries, given the cell's part 0."""
    count = cell_size(head, size)
    count -= CELL_ENTRIES * later_parts(count)
    if part:
        (head, size), count = lookup_part(view, TABLES + table, cell, part), CELL_ENTRIES
    if size != CELL_HEADER + 4 * words * ((count + CELL_BLOCK - 1) & -CELL_BLOCK):
        return damage(view)
    return head + CELL_HEADER, count


def _parse(value: bytes | None, words: int) -> tuple[Array, int, float]:
    """A part's entries, and the size and radius in its header."""
    if (
        not value
        or len(value) < CELL_HEADER
        or zlib.crc32(memoryview(value)[4:]) != int.from_bytes(value[:4], "little")
    ):
        raise CorruptIndexError("The index is damaged: a cell of its tables fails its checksum. Rebuild it.")
    size, radius = _HEADER.unpack_from(value, 4)
    blocks = np.frombuffer(value, np.uint32, offset=CELL_HEADER).reshape(-1, words, CELL_BLOCK)
    return blocks.transpose(0, 2, 1).reshape(-1, words)[: (size - 1) % CELL_ENTRIES + 1], size, radius


def _value(entries: Array, size: int, radius: float) -> bytes:
    body = _HEADER.pack(size, radius) + in_blocks(entries).tobytes()
    return zlib.crc32(body).to_bytes(4, "little") + body


def read_cell(reader: Reader, table: int, cell: int, words: int) -> Cell:
    if (head := reader.get(TABLES + table, cell << PART_BITS)) is None:
        return Cell(np.empty((0, words), np.uint32), 0.0)
    entries, size, radius = _parse(head, words)
    keys = range((cell << PART_BITS) + 1, (cell << PART_BITS) + 1 + (size - 1) // CELL_ENTRIES)
    parts = [_parse(reader.get(TABLES + table, key), words)[0] for key in keys]
    return Cell(np.concatenate([*parts, entries]) if parts else entries, radius)


def write_cell(writes: WriteSet, table: int, cell: int, new: Cell, old_size: int = 0, kept_parts: int = 0) -> None:
    """Store the entries that follow the first `kept_parts` full parts. A part that is unchanged is not written."""
    db, key, count = TABLES + table, cell << PART_BITS, len(new.entries)
    full = max(count - 1, 0) // CELL_ENTRIES
    for part in range(full):
        value = _value(new.entries[part * CELL_ENTRIES : (part + 1) * CELL_ENTRIES], CELL_ENTRIES, 0)
        if not old_size or value != writes.get(db, key + kept_parts + part + 1):
            writes.put(db, key + kept_parts + part + 1, value)
    for part in range(kept_parts + full, (old_size - 1) // CELL_ENTRIES):
        writes.put(db, key + part + 1, None)
    size = kept_parts * CELL_ENTRIES + count
    writes.put(db, key, _value(new.entries[full * CELL_ENTRIES :], size, new.radius) if count else None)


def append(writes: WriteSet, table: int, cell: int, added: Cell) -> int:
    """Returns the cell's new size."""
    if (head := writes.get(TABLES + table, cell << PART_BITS)) is None:
        write_cell(writes, table, cell, added)
        return len(added.entries)
    entries, size, radius = _parse(head, added.entries.shape[1])
    new = Cell(np.concatenate([entries, added.entries]), max(radius, added.radius))
    write_cell(writes, table, cell, new, kept_parts=(size - 1) // CELL_ENTRIES)
    return size + len(added.entries)


def discard(writes: WriteSet, table: int, cell: int, rows: Array, words: int) -> None:
    """Remove the entries of ascending rows. The last ones fill the holes, so that few parts change."""
    old, radius = read_cell(writes, table, cell, words)
    doomed = rows[np.searchsorted(rows, old[:, -1]).clip(max=len(rows) - 1)] == old[:, -1]
    entries = old[: len(old) - np.count_nonzero(doomed)].copy()
    entries[doomed[: len(entries)]] = old[len(entries) :][~doomed[len(entries) :]]
    write_cell(writes, table, cell, Cell(entries, radius), len(old))


def read_centres(reader: Reader) -> tuple[Array, Array]:
    """The cells' centres, and their regions."""
    regions = unseal(reader.get(LEARNED, REGIONS << PART_BITS), "its regions")
    keys = range(CENTRES << PART_BITS, (CENTRES << PART_BITS) - (-len(regions) // CENTRES_IN_PART))
    return np.concatenate([unseal(reader.get(LEARNED, key), "its centres") for key in keys]), regions.astype(np.int64)


def write_centres(writes: WriteSet, centres: Array, regions: Array, moved: Array) -> None:
    writes.put(LEARNED, REGIONS << PART_BITS, seal(regions.astype(np.int32)))
    for part in np.unique(moved // CENTRES_IN_PART).tolist():
        rows = centres[part * CENTRES_IN_PART : (part + 1) * CENTRES_IN_PART]
        writes.put(LEARNED, CENTRES << PART_BITS | part, seal(rows))
