"""Learn cells from the stored points, and load the tables, in memory that hardly grows with them."""

from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.progress import report
from lshstore.common.settings import Settings
from lshstore.ivf import assign
from lshstore.ivf.index import IvfIndex
from lshstore.ivf.kmeans import SAMPLES_FOR_CELL, k_means, regroup
from lshstore.ivf.quantizer import Quantizer
from lshstore.ivf.rotation import Rotation, fit
from lshstore.metrics.base import Metric
from lshstore.native.jit import kernel
from lshstore.storage.records import point_store
from lshstore.storage.system.folders import scratch
from lshstore.storage.tables.cells import Cell
from lshstore.storage.write_set import WriteSet

_FIT_POINTS = 255


def draw_rotation(writes: WriteSet, settings: Settings, metric: Metric) -> dict[str, Any]:
    rng = np.random.default_rng([settings.seed or 0, 1])
    stored = fit(metric, point_store.points_of(writes, point_store.sample(writes, _FIT_POINTS, rng)), rng)
    return stored if writes.state.format == 1 else stored | {"format": writes.state.format}


def build(writes: WriteSet, method: IvfIndex) -> None:
    rng, points = np.random.default_rng(method.settings.seed), writes.state.points
    count = max(2, points // assign.cell_size_for(points))
    sample = point_store.sample(writes, SAMPLES_FOR_CELL * count, rng)
    writes.state.tables = method.rotation.tables
    quantizer = _learn(writes, method.rotation, np.sort(sample), count, rng)
    assign.record_centroids(writes, quantizer, np.arange(len(quantizer.centroids)))
    method.remember(writes, quantizer)
    _fill(writes, quantizer)
    method.recalibrate(writes)


def _learn(writes: WriteSet, rotation: Rotation, sample: Array, count: int, rng: np.random.Generator) -> Quantizer:
    vectors, step = scratch(writes.folder, (len(sample), rotation.size), np.float32), _block_rows(writes, rotation)
    for start in range(0, len(sample), step):
        rotation(point_store.points_of(writes, sample[start : start + step]), vectors[start : start + step])
    centroids = k_means(rotation, vectors, count, rng)
    return Quantizer(rotation, centroids, regroup(centroids, np.zeros(len(centroids), np.int64), rng))


def _block_rows(writes: WriteSet, rotation: Rotation) -> int:
    return min(point_store.block_rows(writes), (4 << 20) // rotation.size)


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


def _fill(writes: WriteSet, quantizer: Quantizer) -> None:
    rotation, count, done = quantizer.rotation, writes.state.points, 0
    tables = rotation.tables
    entries = scratch(writes.folder, (tables, count, rotation.entry_words), np.uint32)
    lengths, owners = (scratch(writes.folder, (tables, count), dtype) for dtype in (np.float32, np.uint32))
    for rows in point_store.blocks(writes, _block_rows(writes, rotation)):
        points, part = point_store.points_of(writes, rows), slice(done, done + len(rows))
        vectors = rotation(points)
        places = quantizer.assign(vectors, tables)
        owners[:, part] = places.T
        for table in range(tables):
            made = assign.entries_of(rotation, rows, points, vectors, quantizer.centroids, places[:, table])
            entries[table, part], lengths[table, part] = made
        assign.record_places(writes, rows, places)
        writes.checkpoint()
        report("filing points", done := part.stop, count)
    order, cell_count = scratch(writes.folder, (count,), np.uint32), len(quantizer.centroids)
    for table in range(tables):
        starts = _by_cell(owners[table], cell_count, order).tolist()
        for cell in range(cell_count):
            if len(members := order[starts[cell] : starts[cell + 1]]):
                rotation.cells.write(
                    writes, table, cell, Cell(entries[table, members], float(lengths[table, members].max()))
                )
                writes.checkpoint()
        report("writing tables", table + 1, tables)
