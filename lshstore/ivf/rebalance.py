"""Keep cells fitted to changing data, a few at a time: there is no training step to repeat.

A tended cell's centre moves to the mean of its points; it splits if it is crowded, and dissolves if it is nearly
empty. Its points are then filed again. Crowded cells are tended at once, and all others in rotation.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.ivf import assign
from lshstore.ivf.kmeans import SAMPLES_FOR_CELL, k_means, regroup
from lshstore.ivf.quantizer import UNUSED, Directory
from lshstore.storage.records import point_store
from lshstore.storage.tables import cells
from lshstore.storage.tables.cells import Cell
from lshstore.storage.write_set import WriteSet

TEND_EVERY = 256  # changes
REVISITS = 3  # older points filed again for each change


def in_rotation(writes: WriteSet, directory: Directory) -> list[int]:
    """The cells whose turn the changes so far have paid for."""
    state, words = writes.state, directory.embedding.entry_words
    chosen, budget, usual = [], REVISITS * state.untended, assign.cell_size_for(state.points)
    for _ in range(state.slots):
        if budget <= 0:
            break
        cell, state.next_cell = state.next_cell % state.slots, (state.next_cell + 1) % state.slots
        if directory.regions[cell] != UNUSED:
            chosen.append(cell)
            budget -= max(usual // 2, len(cells.read_cell(writes, 0, cell, words).entries))
    state.untended = min(0, budget // REVISITS)  # a huge cell is paid off before the next one's turn
    return chosen


def tend(writes: WriteSet, old: Directory, chosen: list[int]) -> tuple[Directory, list[int]]:
    """Returns the new directory, and the cells that have become crowded."""
    embedding, words = old.embedding, old.embedding.entry_words
    rng = np.random.default_rng([writes.state.serial, writes.state.points, *chosen[:8]])
    members: list[Array] = []
    for table in range(embedding.tables):
        for cell in chosen:
            entries = cells.read_cell(writes, table, cell, words).entries
            cells.write_cell(writes, table, cell, Cell(entries[:0], 0), len(entries))
            members.append(entries[:, -1].astype(np.int64))
    directory = _recentred(writes, old, dict(zip(chosen, members, strict=False)), rng)
    emptied = np.zeros(len(directory.centres), bool)
    emptied[chosen] = True
    rows, step, crowded = np.unique(np.concatenate(members)), point_store.block_rows(writes), set()
    for start in range(0, len(rows), step):
        crowded.update(_refile(writes, directory, rows[start : start + step], emptied))
    return directory, sorted(crowded)


def _recentred(writes: WriteSet, old: Directory, firsts: dict[int, Array], rng: np.random.Generator) -> Directory:
    embedding, usual = old.embedding, assign.cell_size_for(writes.state.points)
    regions, found = old.regions.copy(), []
    free = np.flatnonzero(regions == UNUSED).tolist()[::-1]
    alive, next_number = old.cells, len(regions)
    for cell, rows in firsts.items():
        if 4 * len(rows) < usual and alive > 2:
            regions[cell], alive = UNUSED, alive - 1
        elif len(rows):
            count = round(len(rows) / usual) if len(rows) >= 2 * usual else 1
            sample = rng.permutation(rows)[: max(4 * usual, SAMPLES_FOR_CELL * count)]
            for i, centre in enumerate(
                k_means(embedding, embedding(point_store.points_of(writes, sample)), count, rng)
            ):
                number = cell if not i else free.pop() if free else next_number
                next_number += number == next_number
                found.append((number, regions[cell], centre))
    more = next_number - len(regions)
    centres, regions = np.pad(old.centres, ((0, more), (0, 0))), np.pad(regions, (0, more))
    for number, region, centre in found:
        centres[number], regions[number] = centre, region
    directory = Directory(embedding, centres, regroup(centres, regions, rng))
    assign.record_centres(writes, directory, np.array([number for number, _, _ in found], np.int64))
    return directory


def _refile(writes: WriteSet, directory: Directory, rows: Array, emptied: Array) -> list[int]:
    embedding, crowded = directory.embedding, []
    points = point_store.points_of(writes, rows)
    vectors = embedding(points)
    before, after = assign.places_of(writes, rows), directory.assign(vectors, embedding.tables)
    for table in range(embedding.tables):
        old, new = before[:, table], after[:, table]
        leaving, entering = (old != new) & ~emptied[old], (old != new) | emptied[old]
        assign.withdraw(writes, table, old[leaving], rows[leaving], embedding.entry_words)
        entries, lengths = assign.entries_of(embedding, rows, points, vectors, directory.centres, new)
        crowded += assign.enter(writes, table, new[entering], entries[entering], lengths[entering])
    moved = (before != after).any(axis=1)
    assign.record_places(writes, rows[moved], after[moved])
    return crowded
