"""Edits of cells against a model, across the edges of blocks and of parts."""

import numpy as np
import pytest

import lshstore
from lshstore.index import handle_of
from lshstore.storage.layout import CELL_ENTRIES, PART_BITS, TABLES
from lshstore.storage.tables import cell_edits
from lshstore.storage.tables.cells import Cell, CellTables


class Undone(Exception):
    pass


@pytest.fixture
def writes(tmp_path):
    with lshstore.create(tmp_path / "index", "euclidean", 4) as index:
        handle = handle_of(index)
        with pytest.raises(Undone), handle.store.write(handle, False) as writes:
            writes.state.tables = 2
            yield writes
            raise Undone


def values(writes, table):
    return dict(writes.items(TABLES + table))


@pytest.mark.parametrize("code_words", [0, 3])
def test_edited_cells_are_stored_as_if_written_whole(writes, rng, code_words):
    tables, cells = CellTables(5, code_words), np.array([0, 1, 7, 300])
    entries = rng.integers(2**32, size=(30_000, 5), dtype=np.uint32)
    entries[:, -1], lengths = np.arange(len(entries)), rng.random(len(entries), np.float32)
    owners, stored = np.full(len(entries), -1), dict.fromkeys(cells.tolist(), 0)
    for size in (1, 16, 17, CELL_ENTRIES, CELL_ENTRIES + 1, 3000, 2 * CELL_ENTRIES, 2047, 5, 0, 4000, 0):
        wanted = [size, *rng.integers(2 * size + 1, size=3)]
        free, leaving, entering = rng.permutation(np.flatnonzero(owners < 0)), [], []
        for cell, count in zip(cells, wanted, strict=True):
            members = rng.permutation(np.flatnonzero(owners == cell))
            leaving.append(members[count:])
            taken, free = np.split(free, [max(0, count - len(members))])
            owners[taken] = cell
            entering.append(taken)
        leaving, entering = np.sort(np.concatenate(leaving)), np.concatenate(entering)
        cell_edits.remove(writes, tables, 0, owners[leaving], leaving)
        owners[leaving] = -1
        numbers, before, after = cell_edits.add(
            writes, tables, 0, owners[entering], entries[entering], lengths[entering]
        )
        assert before.tolist() == [stored[cell] for cell in numbers]
        assert after.tolist() == [np.count_nonzero(owners == cell) for cell in numbers]
        for cell, old_size in stored.items():
            found = tables.read(writes, 0, cell)
            assert np.array_equal(found.entries[np.argsort(found.entries[:, -1])], entries[owners == cell])
            assert found.radius >= lengths[owners == cell].max(initial=0)
            tables.write(writes, 1, cell, found, old_size)
            stored[cell] = len(found.entries)
        assert values(writes, 0) == values(writes, 1)


def test_removing_one_entry_of_a_large_cell_rewrites_two_parts(writes):
    tables, entries = CellTables(1, 0), np.arange(5000, dtype=np.uint32)[:, None]
    tables.write(writes, 0, 2, Cell(entries, 1.0))
    before = values(writes, 0)
    cell_edits.remove(writes, tables, 0, np.array([2]), np.array([1500]))
    assert [key - (2 << PART_BITS) for key, value in values(writes, 0).items() if value is not before[key]] == [0, 2]


@pytest.mark.parametrize(("part", "place"), [(0, 5), (0, 100), (1, 100)])
def test_a_damaged_cell_is_refused_and_not_sealed_again(writes, part, place):
    tables, key = CellTables(1, 0), 2 << PART_BITS | part
    tables.write(writes, 0, 2, Cell(np.arange(1500, dtype=np.uint32)[:, None], 1.0))
    value = bytearray(writes.get(TABLES, key))
    value[place] ^= 64
    writes.put(TABLES, key, bytes(value))
    before = values(writes, 0)
    with pytest.raises(lshstore.CorruptIndexError):
        cell_edits.remove(writes, tables, 0, np.array([2]), np.array([3]))
    assert values(writes, 0) == before
