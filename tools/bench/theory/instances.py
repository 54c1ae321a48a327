"""Synthetic points at known distances, for each metric that a random family serves. The tests use them too."""

from typing import Any, NamedTuple

import numpy as np

from lshstore.common import registry
from lshstore.common.packed import Array
from lshstore.common.settings import checked
from lshstore.engine.core import Engine
from lshstore.lsh import planner
from lshstore.lsh.families.base import GUESSED_RADII, Family
from lshstore.storage.layout import HASH_BITS, new_stamp

_INSIDE = 1 - 1e-4  # so that rounding to float32 leaves a point within its distance
_MEMBERS = 100


class Space(NamedTuple):
    """A metric, with a radius that is small beside the distance of unrelated points."""

    metric: str
    dim: int
    r: float
    p: float = 2.0

    def options(self) -> dict[str, Any]:
        own = {"p": self.p} if self.metric == "minkowski" else {}
        return {"metric": self.metric, "dim": self.dim or None, "r": self.r, **own}

    def points(self, rng: np.random.Generator, count: int) -> Any:
        if self.metric == "hamming":
            return rng.random((count, self.dim)) < 0.5
        if self.metric == "jaccard":
            return [set(members) for members in rng.integers(2**62, size=(count, _MEMBERS)).tolist()]
        return rng.standard_normal((count, self.dim), np.float32)

    def moved(self, rng: np.random.Generator, points: Any, distance: float) -> Any:
        """For each point, one that is `distance` from it in a random direction."""
        if self.metric == "hamming":
            return points ^ rng.permuted(np.tile(np.arange(self.dim) < round(distance), (len(points), 1)), axis=1)
        if self.metric == "jaccard":
            return [set(sorted(members)[round(distance * _MEMBERS) :]) for members in points]
        away, distance = rng.standard_normal(points.shape), distance * _INSIDE
        if self.metric == "cosine":
            points = unit(points)
            return (1 - distance) * points + np.sqrt(1 - (1 - distance) ** 2) * _across(away, points)
        return points + distance * away / np.linalg.norm(away, self.p, axis=1, keepdims=True)

    def pair(self, rng: np.random.Generator, distance: float) -> tuple[Any, Any]:
        """Two points this far apart. Euclidean ones lie where a plan without a sample expects points to be."""
        first = self.points(rng, 1)
        if self.metric != "euclidean":
            return first[0], self.moved(rng, first, distance)[0]
        middle = unit(first) * np.sqrt((GUESSED_RADII * self.r) ** 2 / 2 - distance**2 / 4)
        half = _across(self.points(rng, 1), unit(first)) * distance / 2
        return (middle - half)[0], (middle + half)[0]

    def design(self, family: str) -> Family:
        """The design that the planner picks for 100,000 points."""
        settings = checked(**self.options(), family=family)
        return planner.choose(Engine(settings, new_stamp()).metric, settings, [self.r], 100_000, None)[0].design


SPACES = {
    space.metric: space
    for space in (
        Space("cosine", 48, 0.1),
        Space("euclidean", 48, 1.5),
        Space("hamming", 200, 12),
        Space("jaccard", 0, 0.2),
        Space("manhattan", 48, 6.0, p=1),
        Space("minkowski", 48, 2.0, p=1.5),
    )
}

# Each metric and family that can promise a radius. A newly registered one needs its space above.
CASES = [
    (metric, family)
    for metric, families in registry.METRICS.items()
    for family in families
    if family != registry.ADAPTIVE and not registry.metric_class(metric).embedded
]


def unit(points: Array) -> Array:
    return np.asarray(points / np.linalg.norm(points.astype(np.float64), axis=1, keepdims=True))


def _across(directions: Array, units: Array) -> Array:
    return unit(directions - (directions * units).sum(axis=1, keepdims=True) * units)


def clustered(rng: np.random.Generator, count: int, dim: int, clusters: int, apart: float) -> Array:
    """Tight clusters, whose points are about `apart` from one another, and a fifth as many spread out between them."""
    centres = 10 * rng.standard_normal((clusters, dim))
    points = centres[rng.integers(clusters, size=count)] + rng.standard_normal((count, dim))
    loose = rng.random(count) < 1 / 6
    points[loose] = 10 * rng.standard_normal((loose.sum(), dim))
    return np.asarray(points * apart / np.sqrt(2 * dim), np.float32)


def share_met(family: Family, query: Any, point: Any, adjacent: bool = False) -> float:
    """The share of the tables in which the query's probes meet the point."""
    asked = family.metric.query(query)
    probes = np.r_[family.probes(asked), family.adjacent_probes(asked)] if adjacent else family.probes(asked)
    filed = family.buckets(family.metric.encode([point]))[0] | np.arange(family.tables) << HASH_BITS
    return float(np.isin(filed, probes).mean())


def moved_items(rng: np.random.Generator, rankings: Array, moves: int) -> Array:
    """Each ranking after that many moves of a random item to a random place."""
    moved, dim = rankings.tolist(), rankings.shape[1]
    for items in moved:
        for source, target in rng.integers(dim, size=(moves, 2)).tolist():
            items.insert(target, items.pop(source))
    return np.array(moved)


def top_norm(vectors: Array, top: int) -> Array:
    return np.asarray(np.sort(abs(vectors), axis=1)[:, -top:].sum(axis=1))
