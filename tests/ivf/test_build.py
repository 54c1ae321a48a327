"""Making the cells by an external sort, and checking them without following their rows."""

import numpy as np
import pytest

from lshstore.index import handle_of
from lshstore.ivf import build
from lshstore.storage.layout import TABLES
from lshstore.storage.records import point_store
from lshstore.storage.tables.cells import Cell


def made(make_index):
    index = make_index("euclidean", 16)
    index.insert_many(np.random.default_rng(0).random((1000, 16)))
    return index


def tables(index):
    return handle_of(index).read(lambda reader, _: [list(reader.items(TABLES + table)) for table in (0, 1)])


def test_many_sorted_runs_give_the_cells_that_one_does(make_index, small, monkeypatch):
    whole = tables(made(make_index))
    monkeypatch.setattr(point_store, "_BLOCK_ROWS", 70)
    monkeypatch.setattr(build, "_SORTED_BYTES", 5000)
    monkeypatch.setattr(build, "_MOST_CUTS", 7)
    assert tables(made(make_index)) == whole and len(whole[0]) > 10


@pytest.mark.parametrize("fault", ["a bit of a code", "two rows swapped", "a short radius"])
def test_check_finds_a_wrong_cell_whose_checksum_holds(make_index, small, fault):
    index = made(make_index)
    with pytest.raises(KeyError), index.transaction():
        writes, cells = handle_of(index).write_set(), handle_of(index).engine.method.rotation.cells
        entries, radius = cells.read(writes, 1, 3)
        if fault == "a bit of a code":
            entries[0, 0] ^= 1
        elif fault == "two rows swapped":
            entries[:2, -1] = entries[[1, 0], -1]
        cells.write(writes, 1, 3, Cell(entries, radius * (0.99 if fault == "a short radius" else 1)), len(entries))
        assert index.check() == ["Cell 3 of table 1 holds entries other than those that its points imply."]
        raise KeyError  # undoes the fault
