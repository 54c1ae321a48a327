"""k-means: centroids for points, and regions for centroids."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.progress import report
from lshstore.ivf.quantizer import UNUSED, Quantizer, means
from lshstore.ivf.rotation import Rotation, gap
from lshstore.native.jit import kernel
from lshstore.native.memory import address
from lshstore.native.threads import in_parts

SAMPLES_FOR_CELL = 40
_ROUNDS = 6
_FEW = 128  # centroids that are quicker to measure than to route among
_REGION_CELLS = 160  # at least. From 128 to 256, searches are 5 to 10% quicker than at 64; more loses recall.


@kernel
def _nearest(vectors: Array, centroids: Array) -> Array:
    size, found = vectors.shape[1], np.zeros(len(vectors), np.int64)
    for i in range(len(vectors)):
        best = np.float32(np.inf)
        for j in range(len(centroids)):
            distance = gap(address(vectors) + 4 * size * i, address(centroids) + 4 * size * j, size, False)
            if distance < best:
                found[i], best = j, distance
    return found


def nearest(vectors: Array, centroids: Array) -> Array:
    part = (1 << 26) // centroids.size + 1
    return np.concatenate(in_parts(lambda a, b: _nearest(vectors[a:b], centroids), len(vectors), part))


def k_means(rotation: Rotation, vectors: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` centroids: fewer if points are equal. Those of directions keep unit length."""
    centroids = vectors[rng.choice(len(vectors), min(count, len(vectors)), replace=False)]
    regions = np.zeros(len(centroids), np.int64)
    for turn in range(_ROUNDS if count > 1 else 1):
        if len(centroids) <= _FEW:
            owners = nearest(vectors, centroids)
        else:
            report("learning centroids", turn, _ROUNDS)
            regions = regroup(centroids, regions, rng)
            owners = Quantizer(rotation, centroids, regions).assign(vectors, 1)[:, 0]
        sizes = means(vectors, owners, centroids)
        if turn < _ROUNDS - 2 and count > 1:
            _reseed(vectors, owners, sizes, centroids, rng)
        if rotation.metric.unit_length:
            centroids /= np.linalg.norm(centroids, axis=1, keepdims=True).clip(1e-20)
    kept: Array = centroids[sizes > 0]
    return kept


def _reseed(vectors: Array, owners: Array, sizes: Array, centroids: Array, rng: np.random.Generator) -> None:
    """Move centroids with next to no points into the largest cells, which queries pay the most for."""
    order = np.argsort(sizes, kind="stable")
    count = min(np.count_nonzero(6 * sizes < sizes.mean()), np.count_nonzero(sizes > 1.5 * sizes.mean()))
    if count:
        member, shuffled = np.zeros(len(centroids), np.int64), rng.permutation(len(owners))
        member[owners[shuffled]] = shuffled
        large = order[::-1][:count]
        centroids[order[:count]] = centroids[large] + (vectors[member[large]] - centroids[large]) / 8


def regroup(centroids: Array, regions: Array, rng: np.random.Generator, moved: Array | None = None) -> Array:
    """Regions for the cells that are not UNUSED, starting from the old ones: split the overgrown, and settle.

    If none is overgrown, and `moved` says which cells have changed, only those are looked at.
    """
    cells = np.flatnonzero(regions != UNUSED)
    members, owners, usual = centroids[cells], regions[cells], max(_REGION_CELLS, int(1.5 * len(cells) ** 0.5))
    seeds = np.empty((owners.max() + 1, centroids.shape[1]), np.float32)
    sizes = means(members, owners, seeds)
    parts = [seeds[(sizes > 0) & (sizes <= 2 * usual)]]
    for region in np.flatnonzero(sizes > 2 * usual):
        parts.append(members[rng.choice(np.flatnonzero(owners == region), sizes[region] // usual, False)])
    seeds, regions = np.concatenate(parts), regions.copy()
    if moved is not None and len(parts) == 1:
        regions[moved] = np.flatnonzero(sizes)[nearest(centroids[moved], seeds)] if len(moved) else 0
        return regions
    for _ in range(3 if len(parts) > 1 else 0):
        means(members, nearest(members, seeds), seeds)
    regions[cells] = np.unique(nearest(members, seeds), return_inverse=True)[1]
    return regions
