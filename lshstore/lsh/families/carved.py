"""Carving (Andoni and Razenshteyn, 2015, in its basic form): dense balls are cut out, and hashed on their own.

Each ball is a *part*, with cross-polytope hashes lifted about its centre; what is left is part 0, with p-stable ones.
The parts share the L tables, and each has its own k. A point is filed by its own part's functions only.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.lsh.families.base import Family, Fit
from lshstore.lsh.families.cross_polytope import CrossPolytope
from lshstore.lsh.families.dense_balls import Balls, carve
from lshstore.lsh.families.p_stable import PStable
from lshstore.metrics.base import Metric

_BALL_RADIUS = 2  # times c·r
_POINTS_TO_CARVE = 8192
_POINTS_TO_PLAN = 400  # of each ball
_THINNING = 3  # a ball tries only every third number of axes, to keep planning short
_REACH = 1 + 1e-5  # a radius includes its bound, to a relative 1e-6


class Carved(Family):
    """Its `hashes`, `collision` and `codes` are those of part 0. Its `success` is that of its weakest part."""

    name = "carved"
    multi_probe = True

    def __init__(
        self,
        metric: Metric,
        parameters: dict[str, Any],
        tables: int,
        hashes: int,
        arrays: dict[str, Array],
        parts: Sequence[dict[str, Any]],
    ) -> None:
        super().__init__(metric, parameters, tables, hashes, arrays)
        self.balls = Balls(arrays["centres"], arrays["radii"])
        self.parts = [PStable(metric, **parts[0]), *(CrossPolytope(metric, **part) for part in parts[1:])]
        self._reaches = (self.balls.radii + parameters["reach"]) * _REACH

    @classmethod
    def planned(cls, metric: Metric, r: float, c: float, sample: Packed | None, fit: Fit) -> Family:
        balls = Balls(np.empty((metric.dim, 0)), np.empty(0))
        needs: list[tuple[Sequence[Family], Packed | None, float]] = [(PStable.designs(metric, r, c, None), sample, 1)]
        if sample and r:
            vectors = metric.vectors(sample.part(0, _POINTS_TO_CARVE))
            balls = carve(vectors, _BALL_RADIUS * c * r)
            homes = balls.homes(vectors)
            needs[0] = (needs[0][0], Packed.of_matrix(vectors[homes == 0]), float(np.mean(homes == 0)))
            for home, centre in enumerate(balls.centres.T.copy(), 1):
                members = vectors[homes == home][:_POINTS_TO_PLAN]
                spread = float(np.median(np.linalg.norm(members - centre, axis=1)))
                designs = CrossPolytope.lifted(metric, r, centre, spread, _THINNING)
                needs.append((designs, Packed.of_matrix(members), float(np.mean(homes == home))))
        # Every point is in every table anyway, so each part may as well use as many as the neediest.
        tables = max(fit(*need, None).tables for need in needs)
        parts = [fit(*need, tables) for need in needs]
        parameters = parts[0].parameters | {"balls": len(balls.radii), "reach": r}
        return cls(metric, parameters, tables, parts[0].hashes, balls._asdict(), [part.stored() for part in parts])

    @property
    def wants_data(self) -> bool:
        return True

    def collision(self, distances: Array) -> Array:
        return self.parts[0].collision(distances)

    def adjacency(self, distances: Array) -> Array:
        return self.parts[0].adjacency(distances)

    def table_success(self, distances: Array, adjacent: bool = False) -> Array:
        weakest: Array = np.min([part.table_success(distances, adjacent) for part in self.parts], axis=0)
        if adjacent or len(self.parts) == 1:
            return weakest
        return np.where(distances <= self.parameters["reach"], weakest, 0)  # a farther point's ball may not be asked

    def table_success_of(self, query: bytes, distances: Array, adjacent: bool) -> Array:
        apart = self.balls.distances(self.metric.vectors(Packed.of_one(query)))[0]
        reached = apart[:, None] <= (self.balls.radii[:, None] + distances) * _REACH
        success = self.parts[0].table_success(distances, adjacent)
        for ball in np.flatnonzero(reached.any(axis=1)).tolist():
            asked = adjacent or apart[ball] <= self._reaches[ball]
            own = self.parts[ball + 1].table_success_of(query, distances, adjacent) if asked else 0
            success = np.where(reached[ball], np.minimum(success, own), success)
        return success

    def table_ns(self, hashes: Array) -> Array:
        return np.asarray(np.max([part.table_ns(np.array(part.hashes)) for part in self.parts]))

    def hash_bytes(self) -> int:
        return sum(part.hashes * part.hash_bytes() for part in self.parts) // self.hashes

    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        return self.arrays

    def draw(self, rng: np.random.Generator, tables: int, hashes: int) -> Self:
        parts = [part.draw(rng, tables, part.hashes if i else hashes).stored() for i, part in enumerate(self.parts)]
        return type(self)(self.metric, self.parameters, tables, hashes, self._draw(rng, tables, hashes), parts)

    def stored(self) -> dict[str, Any]:
        return super().stored() | {"parts": [part.stored() for part in self.parts]}

    def codes(self, points: Packed) -> Array:
        return self.parts[0].codes(points)

    def _buckets(self, points: Packed) -> Array:
        vectors, found = self.metric.vectors(points), np.empty((points.size, self.tables), np.int64)
        homes = self.balls.homes(vectors)
        for home in np.unique(homes).tolist():
            found[homes == home] = self.parts[home]._buckets(Packed.of_matrix(vectors[homes == home]))
        return found

    def _asked(self, vectors: Array) -> Array:
        """For each point and ball, whether the ball reaches within r of it."""
        return np.asarray(self.balls.distances(vectors) <= self._reaches)

    def probes(self, query: bytes) -> Array:
        point = Packed.of_one(query)
        asked = [0, *(self._asked(self.metric.vectors(point))[0].nonzero()[0] + 1).tolist()]
        probes: Array = np.concatenate([self.parts[i]._buckets(point) for i in asked]) | self._table_numbers
        return probes.ravel()

    def all_probes(self, points: Packed) -> tuple[Array, Array]:
        vectors = self.metric.vectors(points)
        owners, parts = np.c_[np.ones(points.size, bool), self._asked(vectors)].nonzero()
        probes = np.empty((len(owners), self.tables), np.int64)
        for part in np.unique(parts).tolist():
            probes[parts == part] = self.parts[part].buckets(Packed.of_matrix(vectors[owners[parts == part]]))
        probes |= self._table_numbers
        return probes.ravel(), np.searchsorted(owners, np.arange(points.size + 1)) * self.tables

    def adjacent_probes(self, query: bytes) -> Array:
        """Those of every part, and the query's own buckets in the balls that `probes` leaves out."""
        asked = self._asked(self.metric.vectors(Packed.of_one(query)))[0]
        own = [self.parts[ball + 1].probes(query) for ball in np.flatnonzero(~asked).tolist()]
        return np.concatenate([*own, *(part.adjacent_probes(query) for part in self.parts)])
