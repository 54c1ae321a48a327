"""Verify that the cells hold exactly the entries that the points and their recorded places imply."""

from collections.abc import Iterator

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.progress import report
from lshstore.ivf import assign, fine_codes
from lshstore.ivf.quantizer import UNUSED, Quantizer
from lshstore.ivf.rotation import Rotation
from lshstore.storage.layout import CELL_ENTRIES, TABLES
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader

_NUMBERS_TOGETHER = 4 << 20  # of rotated points
_ODD = np.uint64(0x9E3779B97F4A7C15)


def _hashes(entries: Array) -> Array:
    """Of each entry. Their sum tells sets of entries apart, whatever their order."""
    hashes: Array = entries @ np.cumprod(np.full(entries.shape[1], _ODD))
    for shift in (32, 29):
        hashes = (hashes ^ (hashes >> np.uint64(shift))) * _ODD
    return hashes


def cell_problems(reader: Reader, quantizer: Quantizer, table: int) -> Iterator[str]:
    """One pass over the points and one over the cells, each in the order of the file, meet in a sum for each cell."""
    rotation, state, pending = quantizer.rotation, reader.state, assign.pending(reader)
    unseen, sums, reaches = np.zeros(state.rows, bool), np.zeros(state.slots, np.uint64), np.zeros(state.slots)
    for rows in point_store.blocks(reader, min(point_store.block_rows(reader), _NUMBERS_TOGETHER // rotation.size)):
        report(f"checking table {table}", int(rows[0]), state.rows)
        unseen[rows] = True
        if len(rows := rows[~np.isin(rows, pending)]):
            points, places = point_store.points_of(reader, rows), assign.places_of(reader, rows)[:, table]
            entries, lengths = assign.entries_of(rotation, rows, points, rotation(points), quantizer.centroids, places)
            np.add.at(sums, places, _hashes(entries))
            np.maximum.at(reaches, places, lengths.astype(np.float64))
    if not unseen[pending].all() or len(np.unique(pending)) < len(pending):
        yield f"A row that waits for a place in table {table} is free, or listed twice."
    unseen[pending], values = False, 0
    for cell in range(state.slots):
        entries, radius = rotation.cells.read(reader, table, cell)
        rows = entries[:, -1].astype(np.int64)
        values -= -len(rows) // CELL_ENTRIES
        if rows.max(initial=-1) >= state.rows or not unseen[rows].all() or len(np.unique(rows)) < len(rows):
            yield f"Cell {cell} of table {table} lists a row that is free, or listed twice."
            continue
        unseen[rows] = False
        if len(rows) and quantizer.regions[cell] == UNUSED:
            yield f"Cell {cell} of table {table} holds points, but is not in use."
        elif _hashes(entries).sum() != sums[cell] or reaches[cell] > radius:
            yield f"Cell {cell} of table {table} holds entries other than those that its points imply."
    if unseen.any():
        yield f"Table {table} lacks {np.count_nonzero(unseen):,} of the points."
    if sum(1 for _ in reader.items(TABLES + table)) != values:
        yield f"Table {table} holds values that belong to no cell."


def fine_code_problems(reader: Reader, rotation: Rotation) -> Iterator[str]:
    for rows in point_store.blocks(reader) if rotation.fine_bytes else ():
        if len(rows := rows[~np.isin(rows, assign.pending(reader))]):
            yield from fine_codes.problems(reader, rotation, rows, rotation(point_store.points_of(reader, rows)))
