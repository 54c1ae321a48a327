"""Add entries to cells, and remove them. A batch of points touches thousands of cells, so a kernel edits many."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.checksum import crc32
from lshstore.native.jit import inline, inner
from lshstore.native.memory import address, copy, keep, read, write
from lshstore.native.record import Address, Record
from lshstore.native.record_types import local
from lshstore.storage.btree.lookup import damage, lookup, reading
from lshstore.storage.btree.paging import WHOLE, announce_values, is_cold
from lshstore.storage.btree.view import View
from lshstore.storage.layout import (
    CELL_BLOCK,
    CELL_ENTRIES,
    CELL_HEADER,
    CELL_RADIUS_AT,
    CELL_SIZE_AT,
    PART_BITS,
    TABLES,
)
from lshstore.storage.tables.cells import CellTables, cell_part, cell_size, copy_entry, later_parts, place_of_byte
from lshstore.storage.write_set import WriteSet

_TOGETHER = 256  # cells


class _Copy(Record):
    """A cell while it is edited. Its parts lie end to end, each with room for its header, and the newest is last."""

    words: int
    code_words: int
    start: Address  # where its oldest part is, or would be: adding entries copies only the newest
    size: int
    radius: float


@inline
def _value_bytes(words: int, entries: int) -> int:
    return CELL_HEADER + 4 * words * ((entries + CELL_BLOCK - 1) & -CELL_BLOCK)


@inline
def _part_at(cell: _Copy, part: int) -> Address:
    return cell.start + part * _value_bytes(cell.words, CELL_ENTRIES)


@inline
def _block_of(cell: _Copy, entry: int) -> Address:
    return _part_at(cell, entry // CELL_ENTRIES) + _value_bytes(cell.words, entry % CELL_ENTRIES & -CELL_BLOCK)


@inner
def _is_sound(value: Address, size: int) -> bool:
    return size >= CELL_HEADER and crc32(value + 4, size - 4, 0) == read(value, np.uint32)


@inner
def _load(view: View, table: int, number: int, cell: _Copy, first: int) -> None:
    """Copy its parts from the `first` oldest on."""
    head, size = lookup(view, TABLES + table, number)
    cell.radius, last = read(head + CELL_RADIUS_AT, np.float32) if head else 0.0, later_parts(cell.size)
    for part in range(first, last + 1 if head else 0):
        blocks, entries = cell_part(view, table, number, head, size, 0 if part == last else part + 1, cell.words)
        value, length = blocks + -CELL_HEADER, _value_bytes(cell.words, entries)
        if blocks and (part == last or _is_sound(value, length)):
            copy(_part_at(cell, part), value, length)
        else:
            damage(view)


@inner
def _add(cell: _Copy, entries: Array, lengths: Array) -> None:
    for i in range(len(entries)):
        block, entry = _block_of(cell, cell.size), address(entries) + 4 * cell.words * i
        for byte in range(4 * cell.words):
            place = block + place_of_byte(byte, cell.size % CELL_BLOCK, cell.code_words)
            write(place, np.uint8, read(entry + byte, np.uint8))
        cell.size, cell.radius = cell.size + 1, max(cell.radius, lengths[i])


@inner
def _remove(cell: _Copy, rows: Array, changed: Array) -> None:
    """`rows` is a column that ascends. The last entries fill the holes, so that few parts have `changed`."""
    zeros = np.zeros(cell.words * CELL_BLOCK, np.uint32)
    for entry in range(cell.size - 1, -1, -1):
        block, lane, low, count = _block_of(cell, entry), entry % CELL_BLOCK, 0, len(rows)
        row = read(block + 4 * (CELL_BLOCK * (cell.words - 1) + lane), np.uint32)
        while count > 1:
            low, count = low + count // 2 * (rows[low + count // 2, 0] <= row), count - count // 2
        if rows[low, 0] == row:
            cell.size, changed[entry // CELL_ENTRIES] = cell.size - 1, True
            last, last_lane = _block_of(cell, cell.size), cell.size % CELL_BLOCK
            copy_entry(cell.words, cell.code_words, last, last_lane, block, lane)
            copy_entry(cell.words, cell.code_words, address(zeros), 0, last, last_lane)
    keep(zeros)


@inner
def _seal(cell: _Copy, part: int) -> int:
    """Write a part's header, and return the length of its value."""
    value, newest = _part_at(cell, part), part == later_parts(cell.size)
    length = _value_bytes(cell.words, min(cell.size - part * CELL_ENTRIES, CELL_ENTRIES))
    write(value + CELL_SIZE_AT, np.uint32, cell.size if newest else CELL_ENTRIES)
    write(value + CELL_RADIUS_AT, np.float32, cell.radius if newest else 0.0)
    write(value, np.uint32, crc32(value + 4, length - 4, 0))
    return length if cell.size else 0


@inner
def _old_sizes(view: View, table: int, numbers: Array) -> Array:
    """It verifies each cell's newest part, which holds the size."""
    sizes, keys = np.zeros(len(numbers), np.int64), np.full((len(numbers), 2), TABLES + table)
    if is_cold(len(numbers)):
        for i in range(len(numbers)):
            keys[i, 1] = numbers[i] << PART_BITS
        announce_values(view, keys, len(numbers), WHOLE)
    for i in range(len(numbers)):
        head, size = lookup(view, TABLES + table, numbers[i])
        if _is_sound(head, size):
            sizes[i] = cell_size(head, size)
        elif head:
            damage(view)
    return sizes


@reading
def _edited(
    view: View, shape: tuple[int, int, int], numbers: Array, bounds: Array, entries: Array, lengths: Array
) -> tuple[Array, Array, Array]:
    """The cells' new sizes; rows of (key, start, stop) for the values that change; and the bytes of those.

    `shape` is (table, words, code_words). Cell i gets the entries between two `bounds`. If there are no `lengths`,
    `entries` is a column of the rows that it loses. A value of no bytes is deleted.
    """
    cell, adding, room, parts = local(_Copy), len(lengths) > 0, 0, 0
    table, cell.words, cell.code_words = shape
    sizes = _old_sizes(view, table, numbers)
    for i in range(len(numbers)):
        held = sizes[i] + (bounds[i + 1] - bounds[i] - CELL_ENTRIES * later_parts(sizes[i]) if adding else 0)
        room += _value_bytes(cell.words, held) + CELL_HEADER * later_parts(held)
        parts += later_parts(held) + 1
    data, values, count = np.zeros(room, np.uint8), np.empty((parts, 3), np.int64), 0
    free = address(data)
    for i in range(len(numbers)):
        old_last, start, stop = later_parts(sizes[i]), bounds[i], bounds[i + 1]
        first, most = (old_last, sizes[i] + stop - start) if adding else (0, sizes[i])
        cell.start, cell.size = free + -first * _value_bytes(cell.words, CELL_ENTRIES), sizes[i]
        free = _part_at(cell, later_parts(most)) + _value_bytes(cell.words, most - CELL_ENTRIES * later_parts(most))
        if not view.damaged:  # or a cell may be larger than its room
            _load(view, table, numbers[i], cell, first)
        if view.damaged:
            break
        changed = np.full(later_parts(most) + 1, adding)
        if adding:
            _add(cell, entries[start:stop], lengths[start:stop])
        else:
            _remove(cell, entries[start:stop], changed)
        sizes[i], last = cell.size, later_parts(cell.size)
        for part in range(first, len(changed)):
            if changed[part] or part >= last:
                # The newest part has key 0, and part p has key p + 1. So one past the newest deletes key p.
                key = numbers[i] << PART_BITS | (part + 1 if part < last else part if part > last else 0)
                place = _part_at(cell, part) - address(data)
                values[count, 0], values[count, 1] = key, place
                values[count, 2] = place + (_seal(cell, part) if part <= last else 0)
                count += 1
    return sizes, values[:count], data


def _edit(
    writes: WriteSet, tables: CellTables, table: int, owners: Array, entries: Array, lengths: Array
) -> tuple[Array, Array, Array]:
    order = np.argsort(owners, kind="stable")
    numbers, starts, counts = np.unique(owners[order], return_index=True, return_counts=True)
    entries, lengths = entries[order], lengths[order] if len(lengths) else lengths
    bounds, sizes = np.append(starts, len(order)), np.empty_like(numbers)
    for first in range(0, len(numbers), _TOGETHER):
        some = slice(first, first + _TOGETHER)
        sizes[some], values, data = _edited(
            writes.view(), (table, *tables), numbers[some], bounds[first:], entries, lengths
        )
        for key, start, stop in values.tolist():
            writes.put(TABLES + table, key, data[start:stop].tobytes() or None)
    return numbers, sizes - counts, sizes


def add(
    writes: WriteSet, tables: CellTables, table: int, owners: Array, entries: Array, lengths: Array
) -> tuple[Array, Array, Array]:
    """Add entries, at those `lengths` from their centroids. Returns the cells, with their old sizes and their new."""
    return _edit(writes, tables, table, owners, entries, lengths)


def remove(writes: WriteSet, tables: CellTables, table: int, owners: Array, rows: Array) -> None:
    """Remove the entries of ascending rows."""
    _edit(writes, tables, table, owners, rows.astype(np.uint32)[:, None], np.empty(0, np.float32))
