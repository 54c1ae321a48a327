"""How an index's points are filed and found. This base is an index with no tables, which scans."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.flat.rerank import search_rows
from lshstore.metrics.base import Metric
from lshstore.results import Hits
from lshstore.storage.btree.pages import damaged
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader, WriteSet

SMALL = 4096  # points that are quicker to scan than to index
NO_ROWS = np.empty(0, np.int64)
_NO_SPAN = np.zeros(3, np.int64)

Pairs = tuple[Array, Array, Array]  # rows, greater rows, distances


class RowBitmap:
    """The rows that a filter lets through. All of them are in use."""

    def __init__(self, mask: Array) -> None:
        self.count = int(np.count_nonzero(mask))
        self._bits = np.packbits(mask, bitorder="little")
        self.address: int = self._bits.ctypes.data
        self._description = np.array((self.address, self.count))
        self.described: int = self._description.ctypes.data  # the address of those two
        self.spent = 0.0  # nanoseconds that preparing would have saved so far
        self.prepared: Any = None  # what an access method has worked out, for a filter that is used again

    @once
    def rows(self) -> Array:
        return np.flatnonzero(np.unpackbits(self._bits, bitorder="little").view(bool))

    @property
    def nbytes(self) -> int:
        return self._bits.nbytes + 8 * len(self.__dict__.get("rows", ())) + getattr(self.prepared, "nbytes", 0)


def hits_of(reader: Reader, report: Array) -> Hits:
    if not (content := report.tobytes()):
        reader.verify()
        raise damaged()
    return Hits(content)


class FlatIndex:
    def __init__(self, settings: Settings, metric: Metric) -> None:
        self.settings, self.metric = settings, metric

    # Writing. `rows` ascend. The point store already has the points of `add`, and still has those of `remove`.

    def add(self, writes: WriteSet, rows: Array, points: Packed) -> None:
        pass

    def remove(self, writes: WriteSet, rows: Array) -> None:
        pass

    def settle(self, writes: WriteSet) -> None:
        """Upkeep, once a call's changes are all in the tables."""

    def problems(self, reader: Reader) -> Iterator[str]:
        """How the tables differ from what the points imply."""
        return iter(())

    # Searching.

    def measure(self, reader: Reader, query: bytes, k: int, radius: float, rows: Array) -> Hits:
        return hits_of(reader, search_rows(reader.view(), self.metric.space, query, k, radius, rows, _NO_SPAN))

    def scan(
        self,
        reader: Reader,
        query: bytes,
        k: int,
        radius: float,
        allowed: RowBitmap | None,
        start: int = 0,
        stop: int = -1,
    ) -> Hits:
        rows = reader.state.rows
        span = np.array((start, rows if stop < 0 else stop, allowed.address if allowed else 0))
        return hits_of(reader, search_rows(reader.view(), self.metric.space, query, k, radius, NO_ROWS, span))

    def exact(self, reader: Reader, query: bytes, k: int, radius: float, allowed: RowBitmap | None) -> Hits:
        """The `k` nearest within `radius`, for certain."""
        if allowed and 8 * allowed.count < reader.state.rows:
            return self.measure(reader, query, k, radius, allowed.rows)
        return self.scan(reader, query, k, radius, allowed)

    def nearest(self, reader: Reader, query: bytes, k: int, recall: float, allowed: RowBitmap | None) -> Hits:
        return self.exact(reader, query, k, math.inf, allowed)

    def nearest_many(
        self, reader: Reader, queries: Packed, k: int, recall: float, allowed: RowBitmap | None, share: float = 1.0
    ) -> list[Hits]:
        """`share` says that the answers will be merged with other shards', of whose points these are that share."""
        return [self.nearest(reader, query, k, recall, allowed) for query in queries.strings()]

    def covers(self, radius: float) -> bool:
        """Whether the tables keep the promise at this radius, so that no exact search is needed."""
        return False

    def within(
        self, reader: Reader, query: bytes, radius: float, bound: float, allowed: RowBitmap | None, one: bool = False
    ) -> Hits:
        """Points within `bound`, with the promise for those within `radius`. With `one`, any one will do."""
        return self.exact(reader, query, 1 if one else MAX_K, bound, allowed)

    def join(self, reader: Reader, rows: Array, radius: float, bound: float, groups: Array | None) -> Iterator[Pairs]:
        """The pairs of `within` whose lesser row is one of `rows`. `groups` is a Groups' array: see joins.py."""
        for row, query in zip(rows.tolist(), point_store.points_of(reader, rows).strings(), strict=True):
            if groups is None or not groups[row, 1]:
                hits = self._later(reader, query, row, bound)
                found = hits._rows()
                if (later := found > row).any():
                    yield np.full(later.sum(), row), found[later], hits.distances[later]

    def _later(self, reader: Reader, query: bytes, row: int, bound: float) -> Hits:
        return self.scan(reader, query, MAX_K, bound, None, row + 1)
