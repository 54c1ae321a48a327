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
_NO_BLOCKS = np.empty(0, np.uint8)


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


def in_blocks(entries: Array, code_words: int, before: Array = _NO_BLOCKS, first: int = 0) -> Array:
    """Lay entries out 16 at a time, word by word, but their first `code_words` byte by byte. Zeros fill up.

    They follow the `first` entries that the blocks `before` hold. Blocks are given and returned as bytes.
    """
    blocks = np.zeros(4 * entries.shape[1] * _padded(first + len(entries)), np.uint8)
    blocks[: len(before)] = before
    _transpose(np.ascontiguousarray(entries), blocks, first, code_words, True)
    return blocks


def _padded(count: int) -> int:
    return -(-count // CELL_BLOCK) * CELL_BLOCK


@kernel
def _transpose(entries: Array, blocks: Array, first: int, code_words: int, inward: bool) -> None:
    words = entries.shape[1]
    for i in range(len(entries)):
        block, lane = address(blocks) + 4 * words * ((first + i) & -CELL_BLOCK), (first + i) % CELL_BLOCK
        for byte in range(4 * words):
            plain = address(entries) + 4 * words * i + byte
            laid = block + CELL_BLOCK * byte + lane
            if byte >= 4 * code_words:
                laid = block + CELL_BLOCK * (byte & -4) + 4 * lane + (byte & 3)
            write(laid if inward else plain, np.uint8, read(plain if inward else laid, np.uint8))


def _sealed(blocks: Array, size: int, radius: float) -> bytes:
    body = _HEADER.pack(size, radius) + blocks.tobytes()
    return zlib.crc32(body).to_bytes(4, "little") + body


class CellTables(NamedTuple):
    """Reads and writes cells whose entries have `words`, of which `code_words` are stored byte by byte."""

    words: int
    code_words: int

    def _unsealed(self, value: bytes | None) -> tuple[Array, int, float]:
        """A part's blocks, and the size and radius in its header."""
        if value and len(value) >= CELL_HEADER and zlib.crc32(value[4:]) == int.from_bytes(value[:4], "little"):
            size, radius = _HEADER.unpack_from(value, 4)
            if len(value) == CELL_HEADER + 4 * self.words * _padded((size - 1) % CELL_ENTRIES + 1):
                return np.frombuffer(value, np.uint8, offset=CELL_HEADER), size, radius
        raise CorruptIndexError("The index is damaged: a cell of its tables fails its checksum. Rebuild it.")

    def _parse(self, value: bytes | None) -> tuple[Array, int, float]:
        """As `_unsealed`, with the blocks turned into entries."""
        blocks, size, radius = self._unsealed(value)
        entries = np.empty(((size - 1) % CELL_ENTRIES + 1, self.words), np.uint32)
        _transpose(entries, blocks, 0, self.code_words, False)
        return entries, size, radius

    def _value(self, entries: Array, size: int, radius: float) -> bytes:
        return _sealed(in_blocks(entries, self.code_words), size, radius)

    def read(self, reader: Reader, table: int, cell: int) -> Cell:
        if (head := reader.get(TABLES + table, cell << PART_BITS)) is None:
            return Cell(np.empty((0, self.words), np.uint32), 0.0)
        entries, size, radius = self._parse(head)
        keys = range((cell << PART_BITS) + 1, (cell << PART_BITS) + 1 + (size - 1) // CELL_ENTRIES)
        parts = [self._parse(reader.get(TABLES + table, key))[0] for key in keys]
        return Cell(np.concatenate([*parts, entries]) if parts else entries, radius)

    def write(self, writes: WriteSet, table: int, cell: int, new: Cell, old_size: int = 0, kept: int = 0) -> None:
        """Store the entries that follow the first `kept` full parts. A part that is unchanged is not written."""
        db, key, count = TABLES + table, cell << PART_BITS, len(new.entries)
        full = max(count - 1, 0) // CELL_ENTRIES
        for part in range(full):
            value = self._value(new.entries[part * CELL_ENTRIES : (part + 1) * CELL_ENTRIES], CELL_ENTRIES, 0)
            if not old_size or value != writes.get(db, key + kept + part + 1):
                writes.put(db, key + kept + part + 1, value)
        for part in range(kept + full, (old_size - 1) // CELL_ENTRIES):
            writes.put(db, key + part + 1, None)
        size = kept * CELL_ENTRIES + count
        writes.put(db, key, self._value(new.entries[full * CELL_ENTRIES :], size, new.radius) if count else None)

    def append(self, writes: WriteSet, table: int, cell: int, added: Cell) -> int:
        """Returns the cell's new size."""
        if (head := writes.get(TABLES + table, cell << PART_BITS)) is None:
            self.write(writes, table, cell, added)
            return len(added.entries)
        blocks, size, radius = self._unsealed(head)
        radius, (kept, last) = max(radius, added.radius), divmod(size - 1, CELL_ENTRIES)
        if last + len(added.entries) < CELL_ENTRIES:
            blocks = in_blocks(added.entries, self.code_words, blocks, last + 1)
            writes.put(TABLES + table, cell << PART_BITS, _sealed(blocks, size + len(added.entries), radius))
        else:
            self.write(
                writes, table, cell, Cell(np.concatenate([self._parse(head)[0], added.entries]), radius), 0, kept
            )
        return size + len(added.entries)

    def discard(self, writes: WriteSet, table: int, cell: int, rows: Array) -> None:
        """Remove the entries of ascending rows. The last ones fill the holes, so that few parts change."""
        old, radius = self.read(writes, table, cell)
        doomed = rows[np.searchsorted(rows, old[:, -1]).clip(max=len(rows) - 1)] == old[:, -1]
        entries = old[: len(old) - np.count_nonzero(doomed)].copy()
        entries[doomed[: len(entries)]] = old[len(entries) :][~doomed[len(entries) :]]
        self.write(writes, table, cell, Cell(entries, radius), len(old))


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
