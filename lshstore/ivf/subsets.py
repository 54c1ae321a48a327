"""The points that match a selective filter, sketched by region in memory: a small index of their own."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.ivf import assign
from lshstore.ivf.quantizer import Directory, Groups
from lshstore.native.threads import in_parts
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader

MOST_POINTS = 1 << 17
_IN_CACHE = 256  # points embedded together


def subset(reader: Reader, directory: Directory, rows: Array) -> Groups:
    embedding, centres = directory.embedding, directory.region_centres
    rows = rows[~np.isin(rows, assign.waiting(reader))]
    regions = directory.regions[assign.places_of(reader, rows)[:, 0]].clip(0)
    order = np.argsort(regions, kind="stable")
    rows, regions = rows[order], regions[order]

    def sketched(a: int, b: int) -> tuple[Array, Array]:
        points = point_store.points_of(reader, rows[a:b])
        return assign.entries_of(embedding, rows[a:b], points, embedding(points), centres, regions[a:b])

    entries, lengths = map(np.concatenate, zip(*in_parts(sketched, len(rows), _IN_CACHE, threads=1), strict=True))
    return Groups(entries, lengths, regions, centres)
