"""Data-dependent hashing with the full recursion (Andoni and Razenshteyn, 2015), for Euclidean distance.

A ball of points is cut into thin *shells*, so that each lies on a sphere. A sphere's dense *caps* are taken out, and
each becomes a smaller ball. What is left looks random: it is hashed once, and each bucket is a sphere again.

Only a hash can part a query from a point within r, since the query enters every shell and ball that reaches that near.
Each tree is given a probability of success, and a path stops hashing before the product of its hashes' collision
probabilities would fall below that.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from lshstore.common.limits import MAX_PARAMETER_BYTES
from lshstore.common.packed import Array, runs_of
from lshstore.common.settings import real
from lshstore.lsh.families.polytope_curves import ANGLE, LEAST, curves
from lshstore.sketches.arguments import seed_of
from lshstore.sketches.vector_search import ROUNDING, VectorSearch

_LEAF = 8  # points
_THICKNESS = 1.1  # a shell's outer radius over its inner one
_CAP_COSINE = 0.4  # a cap of 66°. It fits a ball 0.92 times the sphere, and holds 1% of random points in 32 dimensions.
_DENSE_SHARE = 1 / 8
_CAP_CENTRES = 16  # points tried. They miss a cap with that share one time in 8, and then the buckets try again.
_MOST_AXES = 64  # of a cross-polytope hash
_GAUSSIAN = 2**40  # in so many dimensions, the axes of a rotation are as good as independent Gaussian directions
_MOST_DEPTH = 64  # of balls and hashes, to stay within Python's stack
_TRIAL_QUERIES = 32
_TREE_BYTES = 100  # for each point: about what a tree's Python objects take, where its leaves are smallest


@dataclass(slots=True)
class _Ball:
    centre: Array
    inner: list[float] = field(default_factory=list)  # for each shell, outwards: its radii, widened by r
    outer: list[float] = field(default_factory=list)
    shells: list["_Node"] = field(default_factory=list)


@dataclass(slots=True)
class _Sphere:
    centre: Array
    caps: list["_Node"] = field(default_factory=list)
    directions: Array | None = None  # of the hash, which is the one with the largest product, and that product's sign
    buckets: dict[int, "_Node"] = field(default_factory=dict)


_Node = _Ball | _Sphere | Array  # a leaf is an array of rows


def _codes(products: Array) -> Array:
    return np.asarray(np.concatenate([products, -products], axis=-1).argmax(axis=-1))


class RecursiveForest(VectorSearch):
    """If a point lies within r of the query, `near` finds one within c·r, with probability at least 1 − `delta`.

    Attributes:
        trees: How many independent trees it has. More trees can each hash more finely; it takes the number that does
            the least work on trial queries.
    """

    def __init__(self, points: Any, r: float, c: float, delta: float = 0.1, seed: int | None = None) -> None:
        self._r, c, delta = real("r", r, 0, 1e100), real("c", c, 1, 1e100), real("delta", delta, 0, 1, ends="()")
        self._rng = np.random.default_rng(seed_of(seed))
        super().__init__(points, c * self._r)
        self._curves = {axes: curve for axes, curve in curves(_GAUSSIAN).items() if axes <= _MOST_AXES}
        self.trees = self._best_size(delta)
        self._roots = [self._tree(1 - delta ** (1 / self.trees)) for _ in range(self.trees)]

    def _best_size(self, delta: float) -> int:
        """The trial trees are thrown away, so that their luck has no bearing on `delta`."""
        queries = self._points[self._rng.integers(len(self._points), size=_TRIAL_QUERIES)]
        best, least = 1, math.inf
        for trees in (math.ceil(1.5**i) for i in count()):
            root = self._tree(1 - delta ** (1 / trees))
            nodes, rows = trees * np.mean([self._work([root], query) for query in queries], axis=0)
            best, least = (trees, nodes + rows) if nodes + rows < least else (best, least)
            if 1.5 * nodes >= least or 1.5 * trees * _TREE_BYTES * len(self._points) > MAX_PARAMETER_BYTES:
                break  # more trees would visit too many nodes, however few rows they found
        return best

    def _tree(self, success: float) -> _Node:
        self._directions: dict[int, Array] = {}  # by depth: only the hashes along one path need be independent
        return self._ball(np.arange(len(self._points), dtype=np.uint32), success, 0)

    def _ball(self, rows: Array, success: float, depth: int) -> _Node:
        vectors = self._points[rows]
        ball = _Ball(vectors.mean(axis=0))
        order = (radii := self._lengths(vectors - ball.centre)).argsort()
        if self._lengths(vectors - vectors[order[0]]).max() <= self._reach - self._r:
            return rows[order[:1]]  # it is within c·r of whatever is within r of the others
        rows, radii, start = rows[order], radii[order], 0
        while start < len(rows):
            stop = min(len(rows), max(start + _LEAF, int(radii.searchsorted(_THICKNESS * radii[start], "right"))))
            ball.inner.append(radii[start] / ROUNDING - self._r * ROUNDING)
            ball.outer.append((radii[stop - 1] + self._r) * ROUNDING)
            # Seen from the centre, a ball of radius r about any of the shell's points spans at most this angle.
            angle = math.asin(self._r / radii[start]) if radii[start] > self._r else math.pi
            chances = {axes: np.interp(angle, curve[ANGLE], curve[LEAST]) for axes, curve in self._curves.items()}
            ball.shells.append(self._sphere(rows[start:stop], ball.centre, chances, success, depth + 1))
            start = stop
        return ball

    def _sphere(self, rows: Array, centre: Array, chances: dict[int, Any], success: float, depth: int) -> _Node:
        """`chances` has, for each number of axes, the least probability that a hash keeps a near pair together."""
        if len(rows) <= _LEAF or depth >= _MOST_DEPTH:
            return rows
        sphere, vectors = _Sphere(centre), self._points[rows] - centre
        left = np.ones(len(rows), bool)
        for cap in self._dense_caps(vectors):
            sphere.caps.append(self._ball(rows[cap], success, depth + 1))
            left &= ~cap
        rows, vectors = rows[left], vectors[left]
        usable = [axes for axes, chance in chances.items() if chance >= success and axes * _LEAF < len(rows)]
        if not usable:
            sphere.caps.append(rows)
            return sphere if len(sphere.caps) > 1 else rows
        if depth not in self._directions:
            self._directions[depth] = self._rng.standard_normal((_MOST_AXES, len(centre)))
        sphere.directions = self._directions[depth][: max(usable)]
        order = (codes := _codes(vectors @ sphere.directions.T)).argsort()
        rows, success = rows[order], success / chances[max(usable)]
        for code, start, stop in runs_of(codes[order]):
            sphere.buckets[code] = self._sphere(rows[start:stop], centre, chances, success, depth + 1)
        return sphere

    def _dense_caps(self, vectors: Array) -> Iterator[Array]:
        """Masks of `vectors` that share none. Each is a cap about one of them."""
        lengths, tried = self._lengths(vectors), self._rng.integers(len(vectors), size=_CAP_CENTRES)
        inside = vectors[tried] @ vectors.T > _CAP_COSINE * np.outer(lengths[tried], lengths)
        while (sizes := inside.sum(axis=1)).max() > max(_LEAF, _DENSE_SHARE * len(vectors)):
            yield (cap := inside[sizes.argmax()].copy())
            inside &= ~cap

    def _descend(self, root: _Node, query: Array) -> tuple[int, Array]:
        """How many nodes the query visits, and the rows of the leaves among them."""
        visited, leaves = [root], [np.empty(0, np.uint32)]
        for node in visited:
            if isinstance(node, _Ball):
                radius = math.sqrt((apart := query - node.centre) @ apart)
                visited += node.shells[bisect_left(node.outer, radius) : bisect_right(node.inner, radius)]
            elif isinstance(node, _Sphere):
                visited += node.caps
                if node.directions is not None:
                    bucket = node.buckets.get(int(_codes(node.directions @ (query - node.centre))))
                    visited += [] if bucket is None else [bucket]
            else:
                leaves.append(node)
        return len(visited), np.concatenate(leaves)

    def _work(self, roots: list[_Node], query: Array) -> tuple[int, int]:
        """The nodes and the different rows that a query meets in these trees, if it does not stop at an answer."""
        nodes, rows = zip(*(self._descend(root, query) for root in roots), strict=True)
        return sum(nodes), len(np.unique(np.concatenate(rows)))

    def near(self, point: Any) -> int | None:
        """A row within c·r, or None."""
        query = self._query(point)
        answers = (self._answer(query, self._descend(root, query)[1]) for root in self._roots)
        return next((row for row in answers if row is not None), None)
