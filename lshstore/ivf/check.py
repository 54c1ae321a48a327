"""Verify that the cells hold exactly the entries that the points and their recorded places imply."""

from collections.abc import Iterator

import numpy as np

from lshstore.common.progress import report
from lshstore.ivf import assign
from lshstore.ivf.quantizer import UNUSED, Quantizer
from lshstore.storage.layout import CELL_ENTRIES, TABLES
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader


def cell_problems(reader: Reader, quantizer: Quantizer, table: int) -> Iterator[str]:
    rotation, state = quantizer.rotation, reader.state
    unseen, values, step = np.zeros(state.rows, bool), 0, point_store.block_rows(reader)
    for rows in point_store.blocks(reader):
        unseen[rows] = True
    waiting = assign.pending(reader)
    if not unseen[waiting].all() or len(np.unique(waiting)) < len(waiting):
        yield f"A row that waits for a place in table {table} is free, or listed twice."
    unseen[waiting] = False
    for cell in range(state.slots):
        report(f"checking table {table}", cell, state.slots)
        entries, radius = rotation.cells.read(reader, table, cell)
        values -= -len(entries) // CELL_ENTRIES
        for start in range(0, len(entries), step):
            part = entries[start : start + step]
            rows = part[:, -1].astype(np.int64)
            if rows.max() >= state.rows or not unseen[rows].all() or len(np.unique(rows)) < len(rows):
                yield f"Cell {cell} of table {table} lists a row that is free, or listed twice."
                continue
            unseen[rows] = False
            points, places = point_store.points_of(reader, rows), assign.places_of(reader, rows)[:, table]
            implied, lengths = assign.entries_of(rotation, rows, points, rotation(points), quantizer.centroids, places)
            if (places != cell).any() or quantizer.regions[cell] == UNUSED:
                yield f"Cell {cell} of table {table} holds a point that is recorded as elsewhere."
            elif not np.array_equal(implied, part) or lengths.max() > radius:
                yield f"Cell {cell} of table {table} holds entries other than those that its points imply."
    if unseen.any():
        yield f"Table {table} lacks {np.count_nonzero(unseen):,} of the points."
    if sum(1 for _ in reader.items(TABLES + table)) != values:
        yield f"Table {table} holds values that belong to no cell."
