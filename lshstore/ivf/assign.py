"""Put points into cells, and take them out. PLACES records where each went, since centroids move."""

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.ivf.quantizer import Quantizer
from lshstore.ivf.rabitq import encode
from lshstore.ivf.rotation import Rotation
from lshstore.storage.btree.pages import damaged
from lshstore.storage.layout import PLACES, new_stamp
from lshstore.storage.records import columns
from lshstore.storage.tables import cell_edits, cells
from lshstore.storage.tables.cells import CellTables
from lshstore.storage.write_set import Reader, WriteSet


def cell_size_for(points: int) -> int:
    """The points that a cell should have as their first: about 8√n cells balance finding them and scanning them."""
    return max(64, int(points**0.5 / 8))


def entries_of(
    rotation: Rotation, rows: Array, points: Packed, vectors: Array, centroids: Array, owners: Array
) -> tuple[Array, Array]:
    """The entries of points in the cells of these rows of `centroids`, and their distances from them."""
    entries = np.zeros((len(rows), rotation.entry_words), np.uint32)
    lengths = encode(
        vectors, centroids, np.ascontiguousarray(owners), 0 if rotation.exact_codes else rotation.words, entries
    )
    if rotation.exact_codes:
        entries.view(np.uint8)[:, : rotation.metric.width] = points.matrix()
    entries[:, -1] = rows
    return entries, lengths


def pending(reader: Reader) -> Array:
    """The rows that are not in the cells yet. Every search measures them."""
    return np.frombuffer(reader.state.pending, np.uint32).astype(np.int64)


def places_of(reader: Reader, rows: Array) -> Array:
    """Each row's cell in each table."""
    places = columns.read_records(reader, PLACES, rows, 4 * reader.state.tables).matrix(np.uint32).astype(np.int64)
    if places.max() >= reader.state.slots:
        raise damaged()
    return places


def record_places(writes: WriteSet, rows: Array, places: Array) -> None:
    if len(rows):
        columns.write_records(writes, PLACES, rows, Packed.of_matrix(places.astype(np.uint32)), 4 * places.shape[1])


def record_centroids(writes: WriteSet, quantizer: Quantizer, moved: Array) -> None:
    cells.write_centroids(writes, quantizer.centroids, quantizer.regions, moved)
    writes.state.slots, writes.state.centres_stamp = len(quantizer.centroids), new_stamp()


def enter(writes: WriteSet, tables: CellTables, table: int, owners: Array, entries: Array, lengths: Array) -> list[int]:
    """Add entries to their cells. Returns those that have just become crowded, or twice as crowded again."""
    numbers, before, after = cell_edits.add(writes, tables, table, owners, entries, lengths)
    limit = 2 * cell_size_for(writes.state.points)
    doublings = np.frexp(np.stack([before, after]) // limit)[1]
    return [] if table else numbers[doublings[1] > doublings[0]].tolist()
