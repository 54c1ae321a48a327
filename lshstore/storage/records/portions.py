"""Cut a list of rows by the size of their records, since one payload or text may be as large as a million others."""

import numpy as np

from lshstore.common.packed import Array, runs_of
from lshstore.native.memory import address, pointer
from lshstore.storage.btree.lookup import reading
from lshstore.storage.btree.view import View
from lshstore.storage.layout import BLOBS
from lshstore.storage.records.columns import expect_labels, expect_points, label_at, point_at
from lshstore.storage.write_set import Reader

_PORTION_BYTES = 16 << 20


@reading
def _sizes(view: View, rows: Array) -> Array:
    sizes = np.empty(len(rows), np.int64)
    expect_labels(view, pointer(address(rows), np.int64), len(rows))
    if not view.width:
        expect_points(view, pointer(address(rows), np.int64), len(rows))
    for i in range(len(rows)):
        sizes[i] = label_at(view, rows[i])[1] + (view.width or point_at(view, rows[i])[1])
    return sizes


def portions(reader: Reader, rows: Array) -> list[Array]:
    """The rows in order, in parts whose points and labels fit in memory."""
    if len(rows) < 2 or not reader.has(BLOBS):
        return [rows]
    sizes = _sizes(reader.view(), rows)
    return [rows[start:stop] for _, start, stop in runs_of((np.cumsum(sizes) - sizes) // _PORTION_BYTES)]
