"""Keep cells fitted to changing data, a few at a time: there is no training step to repeat.

A rebalanced cell's centroid moves to the mean of its points; it splits if it is crowded, and dissolves if it is nearly
empty. Its points are then assigned again. Crowded cells are rebalanced at once, and all others in turn.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.ivf import assign
from lshstore.ivf.kmeans import SAMPLES_FOR_CELL, k_means, regroup
from lshstore.ivf.quantizer import UNUSED, Quantizer
from lshstore.storage.records import point_store
from lshstore.storage.tables import cell_edits
from lshstore.storage.tables.cells import Cell
from lshstore.storage.write_set import WriteSet

EVERY = 256  # changes
REVISITS = 2  # older points assigned again for each change


def in_turn(writes: WriteSet, quantizer: Quantizer) -> list[int]:
    """The cells whose turn the changes so far have paid for."""
    state, tables = writes.state, quantizer.rotation.cells
    chosen, budget, usual = [], REVISITS * state.untended, assign.cell_size_for(state.points)
    for _ in range(state.slots):
        if budget <= 0:
            break
        cell, state.next_cell = state.next_cell % state.slots, (state.next_cell + 1) % state.slots
        if quantizer.regions[cell] != UNUSED:
            chosen.append(cell)
            budget -= max(usual // 2, len(tables.read(writes, 0, cell).entries))
    state.untended = min(0, budget // REVISITS)  # a huge cell is paid off before the next one's turn
    return chosen


def rebalance(writes: WriteSet, old: Quantizer, chosen: list[int]) -> tuple[Quantizer, list[int]]:
    """Returns the new quantizer, and the cells that have become crowded."""
    rotation = old.rotation
    rng = np.random.default_rng([writes.state.serial, writes.state.points, *chosen[:8]])
    members: list[Array] = []
    for table in range(rotation.tables):
        for cell in chosen:
            entries = rotation.cells.read(writes, table, cell).entries
            rotation.cells.write(writes, table, cell, Cell(entries[:0], 0), len(entries))
            members.append(entries[:, -1].astype(np.int64))
    quantizer = _recentred(writes, old, dict(zip(chosen, members, strict=False)), rng)
    emptied = np.zeros(len(quantizer.centroids), bool)
    emptied[chosen] = True
    rows, step, crowded = np.unique(np.concatenate(members)), point_store.block_rows(writes), set()
    for start in range(0, len(rows), step):
        crowded.update(_reassign(writes, quantizer, rows[start : start + step], emptied))
    return quantizer, sorted(crowded)


def _recentred(writes: WriteSet, old: Quantizer, firsts: dict[int, Array], rng: np.random.Generator) -> Quantizer:
    rotation, usual = old.rotation, assign.cell_size_for(writes.state.points)
    regions, found = old.regions.copy(), []
    free = np.flatnonzero(regions == UNUSED).tolist()[::-1]
    alive, next_number = old.cells, len(regions)
    for cell, rows in firsts.items():
        if 4 * len(rows) < usual and alive > 2:
            regions[cell], alive = UNUSED, alive - 1
        elif len(rows):
            count = round(len(rows) / usual) if len(rows) >= 2 * usual else 1
            sample = rng.permutation(rows)[: max(4 * usual, SAMPLES_FOR_CELL * count)]
            for i, centroid in enumerate(
                k_means(rotation, rotation(point_store.points_of(writes, sample)), count, rng)
            ):
                number = cell if not i else free.pop() if free else next_number
                next_number += number == next_number
                found.append((number, regions[cell], centroid))
    more = next_number - len(regions)
    centroids, regions = np.pad(old.centroids, ((0, more), (0, 0))), np.pad(regions, (0, more))
    for number, region, centroid in found:
        centroids[number], regions[number] = centroid, region
    moved = np.array([number for number, _, _ in found], np.int64)
    quantizer = Quantizer(rotation, centroids, regroup(centroids, regions, rng, moved))
    assign.record_centroids(writes, quantizer, moved)
    return quantizer


def _reassign(writes: WriteSet, quantizer: Quantizer, rows: Array, emptied: Array) -> list[int]:
    rotation, crowded = quantizer.rotation, []
    points = point_store.points_of(writes, rows)
    vectors = rotation(points)
    before, after = assign.places_of(writes, rows), quantizer.assign(vectors, rotation.tables)
    for table in range(rotation.tables):
        old, new = before[:, table], after[:, table]
        leaving, entering = (old != new) & ~emptied[old], (old != new) | emptied[old]
        cell_edits.remove(writes, rotation.cells, table, old[leaving], rows[leaving])
        entries, lengths = assign.entries_of(rotation, rows, points, vectors, quantizer.centroids, new)
        crowded += assign.enter(writes, rotation.cells, table, new[entering], entries[entering], lengths[entering])
    moved = (before != after).any(axis=1)
    assign.record_places(writes, rows[moved], after[moved])
    return crowded
