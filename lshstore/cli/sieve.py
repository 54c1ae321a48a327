"""Which rows of a file repeat earlier ones.

A row is dropped if it is within the radius of an earlier row that was kept, and it is dropped for the first such
row. That is what inserting the rows one by one would decide, so splitting a file over several runs changes nothing.
Connected groups would not do: a chain of small edits would drop rows that are like nothing that is kept.
"""

import os
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

import lshstore
from lshstore.common import progress
from lshstore.common.packed import Array
from lshstore.engine import build
from lshstore.files.feed import Feed, searching_from
from lshstore.files.reader import Batch, grouped

Rows = tuple[Any, list[int] | None, list[Any] | None]

_PROBES = 128
_CROWD = 1000  # with this many neighbours a row, on average, a join costs about as much as a search for each row


class Place(NamedTuple):
    """Where a row stood. This is also the payload of a remembered row."""

    file: str | None
    row: int | None  # among the rows, from 0
    line: int | None
    id: Any


class Sieve:
    def __init__(self, feed: Feed, scratch: str, radius: float, memory: lshstore.Index | None) -> None:
        """`memory` holds the rows that earlier runs kept. The file's own rows go to an index in `scratch`."""
        self._feed, self._radius, self._memory = feed, radius, memory
        self._path = os.path.join(scratch, "rows.lsh")
        self._lines = array("q")
        self._ids: list[Any] = []
        self._dropped: dict[int, tuple[int | Place, float]] = {}  # for a row of this file, or for one remembered
        self._stored = 0
        self.empty = 0

    def sift(self, metric: str, settings: dict[str, Any]) -> Array:
        """Read the file, and return a flag for each row: whether it is kept."""
        batches = self._unseen_batches()
        if first := next(batches, None):
            self._stored = build.build(self._path, metric, chain([first], batches), **settings)
            with lshstore.open(self._path, readonly=True) as index:
                self._drop_repeats(index)
        keep = np.ones(self._feed.rows, bool)
        keep[list(self._dropped)] = False
        return keep

    def _unseen_batches(self) -> Iterator[Rows]:
        for batch in self._feed:
            first = self._feed.rows
            self._lines.extend(batch.places if batch.unit == "line" else [0] * len(batch))
            self._ids += batch.ids or [None] * len(batch)
            rows = [row for row, point in enumerate(batch.points) if point is not None]
            self.empty += len(batch) - len(rows)
            if self._memory is not None and len(self._memory):
                rows = [row for row in rows if not self._remembered(self._memory, batch, row)]
            if rows:
                points = batch.points[rows] if isinstance(batch.points, np.ndarray) else [batch.points[r] for r in rows]
                self._feed.narrow(rows)
                yield points, [first + row for row in rows], None

    def _remembered(self, memory: lshstore.Index, batch: Batch, row: int) -> bool:
        with searching_from(row):
            hits = memory.within(batch.points[row], self._radius)
        if hits:
            hit = min(hits, key=lambda hit: (isinstance(hit.id, str), hit.id))  # ids count up, so the earliest
            ours = isinstance(hit.payload, dict) and tuple(hit.payload) == Place._fields
            place = Place(**hit.payload) if ours else Place(None, None, None, hit.id)
            self._dropped[self._feed.rows + row] = place, hit.distance
        return bool(hits)

    def _drop_repeats(self, index: lshstore.Index) -> None:
        # One search for each kept row: 20,000 equal rows cost one, not 200 million pairs.
        rows = sorted(map(int, self._rows_with_company(index)))
        for done, row in enumerate(rows):
            if row not in self._dropped:
                hits = index.within(index.get(row).point, self._radius)
                for other, distance in zip(map(int, hits.ids), hits.distances.tolist(), strict=True):
                    if other > row:
                        self._dropped.setdefault(other, (row, distance))
                progress.report("choosing", done, len(rows))

    def _rows_with_company(self, index: lshstore.Index) -> Iterable[int | str]:
        """At least the rows that have a neighbour. A join finds them fastest, unless they come in crowds."""
        rows, neighbours = list(index), 0
        for row in rows[:: max(1, len(rows) // _PROBES)] if len(rows) > _CROWD else ():
            neighbours += len(index.within(index.get(row).point, self._radius))
            if neighbours > _PROBES * _CROWD:
                return rows
        return chain.from_iterable(index.clusters(self._radius))

    def _place(self, row: int) -> Place:
        return Place(self._feed.reader.name, row, self._lines[row] or None, self._ids[row])

    def dropped(self) -> Iterator[tuple[Place, Place, float]]:
        """Each dropped row, in order, with the row that it repeats and their distance."""
        for row, (kept, distance) in sorted(self._dropped.items()):
            yield self._place(row), kept if isinstance(kept, Place) else self._place(kept), distance

    def kept_batches(self) -> Iterator[Rows]:
        """The kept rows, in order, for the index that remembers them."""
        if not self._stored:
            return
        with lshstore.open(self._path, readonly=True) as index:
            items = (item for item in index.items() if item.id not in self._dropped)
            for group in grouped(items, lambda item: 4 * len(item.point)):
                points = [item.point for item in group]
                places = [self._place(int(item.id))._asdict() for item in group]
                yield np.stack(points) if isinstance(points[0], np.ndarray) else points, None, places
