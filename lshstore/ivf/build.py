"""Learn cells from the stored points, and load the tables, in memory that hardly grows with them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lshstore.common.packed import Array, runs_of
from lshstore.common.progress import report
from lshstore.common.settings import Settings
from lshstore.ivf import assign, fine_codes
from lshstore.ivf.index import IvfIndex
from lshstore.ivf.kmeans import SAMPLES_FOR_CELL, k_means, regroup
from lshstore.ivf.quantizer import Quantizer
from lshstore.ivf.rotation import Rotation, fit
from lshstore.metrics.base import Metric
from lshstore.native.jit import kernel
from lshstore.native.record import address_of
from lshstore.storage.records import point_store
from lshstore.storage.system.folders import scratch
from lshstore.storage.system.page_cache import will_need
from lshstore.storage.tables.cells import Cell
from lshstore.storage.write_set import WriteSet

_FIT_POINTS = 255
_LENGTH, _KEY = -2, -1  # what follows an entry while it is sorted: its distance from its centroid; its table and cell
_SORTED_BYTES = 32 << 20  # at a time, in memory
_MOST_CUTS = 4096  # places at which a sorted run can be divided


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
    """A stable counting sort. Returns where each cell's stretch of `order` begins."""
    starts = np.zeros(cell_count + 2, np.int64)
    for owner in owners:
        starts[np.int64(owner) + 2] += 1
    for cell in range(cell_count):
        starts[cell + 2] += starts[cell + 1]
    for i in range(len(owners)):
        order[starts[np.int64(owners[i]) + 1]] = i
        starts[np.int64(owners[i]) + 1] += 1
    return starts[: cell_count + 1]


def _sorted(records: Array, keys: int) -> tuple[Array, Array]:
    order = np.empty(len(records), np.uint32)
    starts = _by_cell(records[:, _KEY].copy(), keys, order)
    return records.take(order, 0), starts


def _fill(writes: WriteSet, quantizer: Quantizer) -> None:
    """An external sort of the entries by table and cell, which reads and writes its scratch file in long stretches."""
    rotation, cells = quantizer.rotation, len(quantizer.centroids)
    keys = rotation.tables * cells
    records = scratch(writes.folder, (rotation.tables * writes.state.points, rotation.entry_words + 2), np.uint32)
    most = _SORTED_BYTES // records.strides[0]
    cuts = np.append(np.arange(0, keys, keys // _MOST_CUTS + 1), keys)
    runs, start = [], 0  # for each sorted run: where in the file the keys from each cut on begin
    for stop in _encode(writes, quantizer, records):
        if stop - start >= most or stop == len(records):
            records[start:stop], starts = _sorted(records[start:stop], keys)
            runs.append(start + starts[cuts])
            start = stop
    bounds = np.array(runs)
    for _, first, last in runs_of((bounds - bounds[:, :1]).sum(axis=0)[:-1] // most):
        report("writing tables", int(cuts[first]), keys)
        stretches = [records[a:b] for a, b in bounds[:, [first, last]].tolist()]
        for stretch in stretches if len(runs) > 1 else ():
            will_need(address_of(stretch), stretch.nbytes)
        merged, starts = _sorted(np.concatenate(stretches), keys)
        for key in np.flatnonzero(np.diff(starts)).tolist():
            members = merged[starts[key] : starts[key + 1]]
            radius = float(members[:, _LENGTH].view(np.float32).max())
            rotation.cells.write(writes, *divmod(key, cells), Cell(members[:, :_LENGTH], radius))
            writes.checkpoint()


def _encode(writes: WriteSet, quantizer: Quantizer, records: Array) -> Iterator[int]:
    """Assign the points to cells, and make a record for each entry. After each block, yields how many are made."""
    rotation, done = quantizer.rotation, 0
    for rows in point_store.blocks(writes, _block_rows(writes, rotation)):
        points = point_store.points_of(writes, rows)
        vectors = rotation(points)
        places = quantizer.assign(vectors, rotation.tables)
        for table, owners in enumerate(places.T):
            entries, lengths = assign.entries_of(rotation, rows, points, vectors, quantizer.centroids, owners)
            part, done = records[done : done + len(rows)], done + len(rows)
            part[:, :_LENGTH], part[:, _LENGTH] = entries, lengths.astype(np.float32).view(np.uint32)
            part[:, _KEY] = table * len(quantizer.centroids) + owners
        assign.record_places(writes, rows, places)
        fine_codes.record(writes, rotation, rows, vectors)
        writes.checkpoint()
        report("assigning points", done // rotation.tables, writes.state.points)
        yield done
