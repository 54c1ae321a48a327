"""Learn cells from the stored points, and load the tables, in memory that hardly grows with them."""

from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.progress import report
from lshstore.common.settings import Settings
from lshstore.ivf import assign
from lshstore.ivf.index import IvfIndex
from lshstore.ivf.kmeans import SAMPLES_FOR_CELL, k_means, regroup
from lshstore.ivf.quantizer import Directory
from lshstore.ivf.rotation import Embedding, fit
from lshstore.metrics.base import Metric
from lshstore.native.jit import kernel
from lshstore.storage.records import point_store
from lshstore.storage.system.folders import scratch
from lshstore.storage.tables import cells
from lshstore.storage.tables.cells import Cell
from lshstore.storage.write_set import WriteSet

_FIT_POINTS = 255


def draw_rotation(writes: WriteSet, settings: Settings, metric: Metric) -> dict[str, Any]:
    rng = np.random.default_rng([settings.seed or 0, 1])
    return fit(metric, point_store.points_of(writes, point_store.sample(writes, _FIT_POINTS, rng)), rng)


def build(writes: WriteSet, method: IvfIndex) -> None:
    rng, points = np.random.default_rng(method.settings.seed), writes.state.points
    count = max(2, points // assign.cell_size_for(points))
    sample = point_store.sample(writes, SAMPLES_FOR_CELL * count, rng)
    writes.state.tables = method.embedding.tables
    directory = _learn(writes, method.embedding, np.sort(sample), count, rng)
    assign.record_centres(writes, directory, np.arange(len(directory.centres)))
    method.remember(writes, directory)
    _fill(writes, directory)
    method.calibrate(writes)


def _learn(writes: WriteSet, embedding: Embedding, sample: Array, count: int, rng: np.random.Generator) -> Directory:
    vectors, step = scratch(writes.folder, (len(sample), embedding.size), np.float32), _block_rows(writes, embedding)
    for start in range(0, len(sample), step):
        embedding(point_store.points_of(writes, sample[start : start + step]), vectors[start : start + step])
    centres = k_means(embedding, vectors, count, rng)
    return Directory(embedding, centres, regroup(centres, np.zeros(len(centres), np.int64), rng))


def _block_rows(writes: WriteSet, embedding: Embedding) -> int:
    return min(point_store.block_rows(writes), (4 << 20) // embedding.size)


@kernel
def _by_cell(owners: Array, cell_count: int, order: Array) -> Array:
    """A counting sort. Returns where each cell's stretch of `order` begins."""
    starts = np.zeros(cell_count + 2, np.int64)
    for owner in owners:
        starts[np.int64(owner) + 2] += 1
    for cell in range(cell_count):
        starts[cell + 2] += starts[cell + 1]
    for i in range(len(owners)):
        order[starts[np.int64(owners[i]) + 1]] = i
        starts[np.int64(owners[i]) + 1] += 1
    return starts


def _fill(writes: WriteSet, directory: Directory) -> None:
    embedding, count, done = directory.embedding, writes.state.points, 0
    tables = embedding.tables
    entries = scratch(writes.folder, (tables, count, embedding.entry_words), np.uint32)
    lengths, owners = (scratch(writes.folder, (tables, count), dtype) for dtype in (np.float32, np.uint32))
    for rows in point_store.blocks(writes, _block_rows(writes, embedding)):
        points, part = point_store.points_of(writes, rows), slice(done, done + len(rows))
        vectors = embedding(points)
        places = directory.assign(vectors, tables)
        owners[:, part] = places.T
        for table in range(tables):
            made = assign.entries_of(embedding, rows, points, vectors, directory.centres, places[:, table])
            entries[table, part], lengths[table, part] = made
        assign.record_places(writes, rows, places)
        writes.checkpoint()
        report("filing points", done := part.stop, count)
    order, cell_count = scratch(writes.folder, (count,), np.uint32), len(directory.centres)
    for table in range(tables):
        starts = _by_cell(owners[table], cell_count, order).tolist()
        for cell in range(cell_count):
            if len(members := order[starts[cell] : starts[cell + 1]]):
                cells.write_cell(
                    writes, table, cell, Cell(entries[table, members], float(lengths[table, members].max()))
                )
                writes.checkpoint()
        report("writing tables", table + 1, tables)
