"""The flat index, which has no tables and scans. The other access methods (kinds of index) extend it."""

import math
from collections.abc import Iterator

import numpy as np

from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.flat.bitmap import ALL_ROWS, RowBitmap
from lshstore.flat.rerank import scan_rows, search_rows
from lshstore.metrics.base import Metric
from lshstore.results import Hits
from lshstore.storage.records import notes
from lshstore.storage.write_set import Reader, WriteSet

SMALL = 4096  # points that are quicker to scan than to index
NO_ROWS = np.empty(0, np.int64)

Pairs = tuple[Array, Array, Array]  # rows, greater rows, distances

_SAMPLE_NOTE, _MOST_SAMPLE = "a sample of queries", 1000


def sample_queries(reader: Reader) -> Array | None:
    """What `calibrate` was last given, as rows of bytes."""
    sample: Array | None = notes.get(reader, _SAMPLE_NOTE)
    return sample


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

    def calibrate(self, writes: WriteSet, queries: Packed | None) -> None:
        """Remember sample queries of one length, or with None forget them. The adaptive family's tables use them."""
        if queries is not None:
            rows = np.linspace(0, queries.size - 1, min(queries.size, _MOST_SAMPLE)).round().astype(np.int64)
            notes.put(writes, _SAMPLE_NOTE, queries.matrix()[rows])
        elif sample_queries(writes) is not None:
            notes.put(writes, _SAMPLE_NOTE, None)

    def problems(self, reader: Reader) -> Iterator[str]:
        """How the tables differ from what the points imply."""
        return iter(())

    # Searching.

    def measure(self, reader: Reader, query: bytes, k: int, radius: float, rows: Array) -> Hits:
        return Hits(search_rows(reader.view(), self.metric.space, query, k, radius, rows))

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
        span = start, reader.state.rows if stop < 0 else stop
        return Hits(scan_rows(reader.view(), self.metric.space, query, k, radius, allowed or ALL_ROWS, span))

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
