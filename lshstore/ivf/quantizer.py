"""The coarse quantizer: the cells' centroids, and which cells a point goes to."""

import numpy as np

from lshstore.common.packed import Array, runs_of
from lshstore.ivf.rabitq import encode
from lshstore.ivf.rotation import Rotation, aligned, gap
from lshstore.ivf.rounded import Rounded, round_centroids
from lshstore.ivf.router import Centroids, Part, cell_of, centroid_of, distance_of, new_router, nth_cell, start
from lshstore.native.jit import kernel
from lshstore.native.memory import address, copy, keep
from lshstore.native.record_types import local
from lshstore.native.scratch import Scratch
from lshstore.native.threads import in_parts
from lshstore.storage.tables.cells import in_blocks

UNUSED = -1  # the region of a cell number that is free
_CHOICES = 8  # for a point's second cell
_PART = 512  # points that a thread takes at a time


@kernel
def _assign(model: Centroids, vectors: Array, choices: int, places: Array) -> None:
    """A point's first cell is the nearest. Its second is near too, but with a residual across the first one's, so
    that a query which the first cell fails is unlikely to be failed by both (SOAR: Sun et al., 2023)."""
    size = vectors.shape[1]
    router, memory = new_router(model, local(Scratch))
    for i in range(len(vectors)):
        copy(router.estimator.query.whole, address(vectors) + 4 * size * i, 4 * size)
        start(router, False)
        nth_cell(router, choices - 1)
        nearest = 0 if router.listed == 0 else nth_cell(router, 0)
        for j in range(1, router.listed):
            nearest = min(nearest, nth_cell(router, j))
        places[i, 0] = places[i, places.shape[1] - 1] = cell_of(nearest)
        own, best = distance_of(nearest), np.inf
        for j in range(router.listed if places.shape[1] > 1 else 0):
            other = nth_cell(router, j)
            apart = gap(centroid_of(model, cell_of(nearest)), centroid_of(model, cell_of(other)), size, False)
            along = (own + distance_of(other) - apart) / 2
            loss = distance_of(other) + (along * along / own if own else 0.0)
            if loss < best and other != nearest:
                places[i, 1], best = cell_of(other), loss
    keep(memory)


@kernel
def means(vectors: Array, groups: Array, out: Array) -> Array:
    """Write each group's mean, leaving an empty group's row alone. Returns their sizes."""
    sums, sizes = np.zeros(out.shape), np.zeros(len(out), np.int64)
    for i in range(len(vectors)):
        if groups[i] != UNUSED:
            sizes[groups[i]] += 1
            for j in range(out.shape[1]):
                sums[groups[i], j] += vectors[i, j]
    for group in range(len(out)):
        for j in range(out.shape[1] if sizes[group] else 0):
            out[group, j] = sums[group, j] / sizes[group]
    return sizes


class Quantizer:
    """The cells' centroids and regions. It never changes: rebalancing makes a new one."""

    def __init__(self, rotation: Rotation, centroids: Array, regions: Array) -> None:
        """`regions` gives each cell's, or UNUSED."""
        whole = aligned(len(centroids) + int(regions.max()) + 1, rotation.size)
        self.rotation, self.regions, self.centroids = rotation, regions, whole[: len(centroids)]
        self.centroids[:], middles = centroids, whole[len(centroids) :]
        cells = np.argsort(regions, kind="stable")[np.count_nonzero(regions == UNUSED) :]
        self.cells, words = len(cells), rotation.centroid_words
        sizes = means(self.centroids, regions, middles)
        middle = middles[sizes > 0].mean(axis=0, dtype=np.float64).astype(np.float32)
        middles[sizes == 0], small = middle, aligned(len(whole), rotation.size // 4).view(np.int8)
        rounded = Rounded(whole=whole, bytes=small, middle=middle, step=round_centroids(whole, middle, small))
        entries = np.empty((len(centroids), words + 2), np.uint32)
        encode(self.centroids, middles, regions.clip(0), words, entries)
        entries[:, -1] = np.arange(len(centroids))
        runs = list(runs_of(regions[cells]))
        pieces = [in_blocks(entries[cells[start:stop]], words) for _, start, stop in runs]
        blocks = np.concatenate(pieces, out=aligned(1, sum(map(len, pieces)) // 4).view(np.uint8)[0])
        parts = Part.table(len(runs))
        parts["centroid"] = middles.ctypes.data + middles.strides[0] * np.array([region for region, _, _ in runs])
        parts["blocks"] = blocks.ctypes.data + np.cumsum([0, *map(len, pieces[:-1])])
        parts["entries"] = [stop - start for _, start, stop in runs]
        self.model = Centroids(rotation=rotation, centroids=rounded, cells=len(cells), regions=parts)
        self.model.region_count = len(runs)
        self.model.keep(blocks)

    def assign(self, vectors: Array, tables: int) -> Array:
        """Each rotated point's cell in each table."""
        places, choices = np.empty((len(vectors), tables), np.int64), _CHOICES if tables > 1 else 1
        in_parts(lambda a, b: _assign(self.model, vectors[a:b], choices, places[a:b]), len(vectors), _PART)
        return places
