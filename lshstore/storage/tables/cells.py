"""The adaptive family's tables, from a cell's number to its entries; and what the family has learned.

An entry is a row of 32-bit words, of which the last is the point's row.
"""

import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, read, write
from lshstore.native.record import Address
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


class Block(Value):
    """16 entries. Each of their words, or in format 2 each byte of their codes, is stored for all 16 side by side."""


class Cell(NamedTuple):
    entries: Array
    radius: float  # no point of it is farther from its centroid


@inline
def later_parts(size: int) -> int:
    return max(size - 1, 0) // CELL_ENTRIES


@inline
def cell_size(place: Value, size: int) -> int:
    """The entries in all parts of the cell whose part 0 is this value."""
    return read(place + CELL_SIZE_AT, np.uint32) if size >= CELL_HEADER else 0


@inner
def cell_part(view: View, table: int, cell: int, head: Value, size: int, part: int, words: int) -> tuple[Block, int]:
    """The address of the blocks of one part, and its number of entries, given the cell's part 0."""
    count = cell_size(head, size)
    count -= CELL_ENTRIES * later_parts(count)
    if part:
        (head, size), count = lookup_part(view, TABLES + table, cell, part), CELL_ENTRIES
    if size != CELL_HEADER + 4 * words * ((count + CELL_BLOCK - 1) & -CELL_BLOCK):
        return damage(view)
    blocks: Any = head + CELL_HEADER
    return blocks, count


def in_blocks(entries: Array, code_words: int) -> Array:
    """Lay entries out 16 at a time, word by word, but their first `code_words` byte by byte. Zeros fill up."""
    blocks = np.zeros(4 * entries.shape[1] * _padded(len(entries)), np.uint8)
    _transpose(np.ascontiguousarray(entries), blocks, code_words, True)
    return blocks


def _padded(count: int) -> int:
    return -(-count // CELL_BLOCK) * CELL_BLOCK


@inline
def place_of_byte(byte: int, lane: int, code_words: int) -> int:
    """How far into a block that byte of that entry is."""
    return CELL_BLOCK * byte + lane if byte < 4 * code_words else CELL_BLOCK * (byte & -4) + 4 * lane + (byte & 3)


@inline
def copy_entry(words: int, code_words: int, source: Address, lane: int, target: Address, target_lane: int) -> None:
    """From one block to another."""
    for offset in range(0, 4 * CELL_BLOCK * code_words, CELL_BLOCK):
        write(target + offset + target_lane, np.uint8, read(source + offset + lane, np.uint8))
    for offset in range(4 * CELL_BLOCK * code_words, 4 * CELL_BLOCK * words, 4 * CELL_BLOCK):
        write(target + offset + 4 * target_lane, np.uint32, read(source + offset + 4 * lane, np.uint32))


@kernel
def _transpose(entries: Array, blocks: Array, code_words: int, inward: bool) -> None:
    words = entries.shape[1]
    for i in range(len(entries)):
        block = address(blocks) + 4 * words * (i & -CELL_BLOCK)
        for byte in range(4 * words):
            plain, laid = (
                address(entries) + 4 * words * i + byte,
                block + place_of_byte(byte, i % CELL_BLOCK, code_words),
            )
            write(laid if inward else plain, np.uint8, read(plain if inward else laid, np.uint8))


class CellTables(NamedTuple):
    """Reads and writes cells whose entries have `words`, of which `code_words` are stored byte by byte."""

    words: int
    code_words: int

    def _parse(self, value: bytes | None) -> tuple[Array, int, float]:
        """A part's entries, and the size and radius in its header."""
        if value and len(value) >= CELL_HEADER and zlib.crc32(value[4:]) == int.from_bytes(value[:4], "little"):
            size, radius = _HEADER.unpack_from(value, 4)
            entries = np.empty(((size - 1) % CELL_ENTRIES + 1, self.words), np.uint32)
            if len(value) == CELL_HEADER + 4 * self.words * _padded(len(entries)):
                _transpose(entries, np.frombuffer(value, np.uint8, offset=CELL_HEADER), self.code_words, False)
                return entries, size, radius
        raise CorruptIndexError("The index is damaged: a cell of its tables fails its checksum. Rebuild it.")

    def _value(self, entries: Array, size: int, radius: float) -> bytes:
        body = _HEADER.pack(size, radius) + in_blocks(entries, self.code_words).tobytes()
        return zlib.crc32(body).to_bytes(4, "little") + body

    def read(self, reader: Reader, table: int, cell: int) -> Cell:
        if (head := reader.get(TABLES + table, cell << PART_BITS)) is None:
            return Cell(np.empty((0, self.words), np.uint32), 0.0)
        entries, size, radius = self._parse(head)
        keys = range((cell << PART_BITS) + 1, (cell << PART_BITS) + 1 + (size - 1) // CELL_ENTRIES)
        parts = [self._parse(reader.get(TABLES + table, key))[0] for key in keys]
        return Cell(np.concatenate([*parts, entries]) if parts else entries, radius)

    def write(self, writes: WriteSet, table: int, cell: int, new: Cell, old_size: int = 0) -> None:
        db, key, count = TABLES + table, cell << PART_BITS, len(new.entries)
        full = max(count - 1, 0) // CELL_ENTRIES
        for part in range(full):
            entries = new.entries[part * CELL_ENTRIES : (part + 1) * CELL_ENTRIES]
            writes.put(db, key + part + 1, self._value(entries, CELL_ENTRIES, 0))
        for part in range(full, (old_size - 1) // CELL_ENTRIES):
            writes.put(db, key + part + 1, None)
        writes.put(db, key, self._value(new.entries[full * CELL_ENTRIES :], count, new.radius) if count else None)


def read_centroids(reader: Reader) -> tuple[Array, Array]:
    """The cells' centroids, and their regions."""
    regions = unseal(reader.get(LEARNED, REGIONS << PART_BITS), "its regions")
    keys = range(CENTRES << PART_BITS, (CENTRES << PART_BITS) - (-len(regions) // CENTRES_IN_PART))
    return np.concatenate([unseal(reader.get(LEARNED, key), "its centroids") for key in keys]), regions.astype(np.int64)


def write_centroids(writes: WriteSet, centroids: Array, regions: Array, moved: Array) -> None:
    writes.put(LEARNED, REGIONS << PART_BITS, seal(regions.astype(np.int32)))
    for part in np.unique(moved // CENTRES_IN_PART).tolist():
        rows = centroids[part * CENTRES_IN_PART : (part + 1) * CENTRES_IN_PART]
        writes.put(LEARNED, CENTRES << PART_BITS | part, seal(rows))
