"""Keeps `clusters` linear in a crowd of nearly equal points, each of which would otherwise meet all the others.

Once the searches have met as many points as a scan costs, the last row to search becomes a *leader*. One exact search
unites it with every point within the radius, and those that have yet to search become its *followers*, which do not.
A follower d from its leader can only have neighbours within the radius plus d of the leader. So at the end, one wider
search finds the few *outsiders* that followers may still connect to, and only those are measured against them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array
from lshstore.engine.core import Engine
from lshstore.flat import union_find
from lshstore.flat.union_find import EXCUSED
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader

# Work is counted in points met. These are rough: being wrong by a factor costs at most that factor.
_MEETING_NS = 30  # a point in several of a search's buckets, or among its hits
_CALL = 500  # a search from Python, as points met
_SLACK = 1e-6  # for rounding in the triangle inequality, as a share and, under cosine, as a length


class _Crowd(NamedTuple):
    leader: int
    followers: Array  # rows, the nearest to the leader first
    lengths: Array  # from the leader
    search_cost: float  # what one of them would spend on a search of its own


class Groups:
    """The rows' groups so far, in `array`, and the crowds among them."""

    def __init__(self, reader: Reader, engine: Engine, bound: float, measure_ns: float) -> None:
        self._reader, self._engine, self._bound = reader, engine, bound
        self.array = union_find.singletons(reader.state.rows)
        self._measuring = measure_ns / _MEETING_NS
        self._scan = self._step = self.allowance = int(reader.state.points * self._measuring) + _CALL
        # A length is a distance raised to this power, and obeys the triangle inequality, which 1 − cos does not.
        self._power = 0.5 if engine.metric.unit_length else 1.0
        self._reach = bound**self._power * (1 + _SLACK) + _SLACK * engine.metric.unit_length
        self._crowds: list[_Crowd] = []

    def spend(self, row: int, met: int, scanned: bool) -> None:
        """Count the points that the searches up to `row`'s have met. `scanned`: they went through no hash tables."""
        self.allowance -= met
        if self.allowance > 0:
            return
        rows, distances = self._within(row, self._bound)
        union_find.unite_all(self.array, np.full(len(rows), row), rows, np.ones(len(rows)))
        new = (rows > row) & (self.array[rows, EXCUSED] == 0)
        self.array[rows[new], EXCUSED] = 1
        crowd = _Crowd(row, rows[new], distances[new] ** self._power, len(rows) + scanned * self._scan / 2)
        if len(crowd.followers):
            self._crowds.append(crowd)
        # A leader costs a scan. If its followers save less than that, wait twice as long for the next.
        paid = len(crowd.followers) * len(rows) >= self._scan
        self._step = self.allowance = self._scan if paid else 2 * self._step

    def settle(self) -> Array:
        """Connect the followers to outsiders. Returns those for which a search of their own is cheaper after all."""
        released = np.sort(np.concatenate([np.empty(0, np.int64), *map(self._settle, self._crowds)]))
        self.array[released, EXCUSED], self.allowance = 0, 2**62
        return released

    def _settle(self, crowd: _Crowd) -> Array:
        spent = 0.0
        for outsider, length in self._outsiders(crowd):
            possible = crowd.followers[np.searchsorted(crowd.lengths, length * (1 - _SLACK) - self._reach) :]
            if spent > len(possible) * crowd.search_cost:
                return possible
            hits = self._engine.method.measure(self._reader, self._query(outsider), 1, self._bound, possible)
            union_find.unite_all(self.array, np.full(len(hits), outsider), hits._rows(), np.ones(len(hits)))
            spent += _CALL + len(possible) * self._measuring
        return crowd.followers[:0]

    def _outsiders(self, crowd: _Crowd) -> Iterator[tuple[int, float]]:
        """The rows in the followers' reach that are not yet in their group, nearest first, and their lengths."""
        widest = (self._reach + crowd.lengths[-1]) * (1 + _SLACK)
        rows, distances = self._within(crowd.leader, widest ** (1 / self._power))
        roots = union_find.roots(self.array, np.r_[crowd.leader, rows])
        for i in np.flatnonzero(roots[1:] != roots[0]).tolist():
            ours, theirs = union_find.roots(self.array, np.array([crowd.leader, rows[i]]))
            if ours != theirs:
                yield int(rows[i]), distances[i] ** self._power

    def _query(self, row: int) -> bytes:
        return self._engine.metric.as_queries(point_store.points_of(self._reader, np.array([row]))).data.tobytes()

    def _within(self, row: int, bound: float) -> tuple[Array, Array]:
        hits = self._engine.method.exact(self._reader, self._query(row), MAX_K, bound, None)
        return hits._rows(), hits.distances
