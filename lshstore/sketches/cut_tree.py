"""Near-neighbour search under ℓ∞ (Indyk, 1998), and through random scaling under top-k norms (Andoni et al., 2017).

A node either *cuts* one coordinate, with the points within r of the cut on both sides, or, if no cut copies few enough,
keeps one point to stand for a *ball* that holds half of them. Either way a query goes on to one child.

Why there is such a ball: let F be the share of the points up to some value of a coordinate. The cut r past that value
is good if F(value + 2r)^(1+ρ) ≤ F(value). If none is, F grows from 1/4d to 1/2 in ⌈log_(1+ρ) log₂ 4d⌉ steps of 2r. So
in each of the d coordinates all but 1/2d of the points are that near the median, and half are near it in all.
"""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.settings import real, whole
from lshstore.sketches.arguments import require_room, seed_of
from lshstore.sketches.vector_search import ROUNDING, VectorSearch

_LEAF = 16  # points. Measuring that many takes NumPy about as long as measuring one.
_AXES_COMPARED = 4  # coordinates whose cuts a node compares, unless it takes more to find a good one
_MAPS = 7  # under a top-k norm. Each keeps a near point with probability 1/e, so all lose it with probability 0.04.
_NODE_BYTES = 200  # of Python objects

# (coordinate, value, number of the child for a query up to that value, number of the other child). For a ball the
# coordinate is _BALL, the value is the row that stands for it, and there is one child. A leaf is an array of rows.
_Node = tuple[int, float, int, int] | Array
_BALL = -1


class CutTree(VectorSearch):
    """Search under the sum of the `top` largest absolute coordinates, which is ℓ∞ at 1. A tree holds ≤ n^(1+rho) rows.

    Under ℓ∞ it never misses a point within r. Otherwise it has 7 trees, and misses with probability at most 0.05.

    Attributes:
        c: An answer is within c·r.
        entries: How many row numbers the trees hold.
    """

    def __init__(self, points: Any, r: float, rho: float = 0.5, top: int = 1, seed: int | None = None) -> None:
        self._r, self._power = real("r", r, 0, 1e100), 1 + real("rho", rho, 1e-6, 16, ends="[]")
        rng = np.random.default_rng(seed_of(seed))
        super().__init__(points)
        count, dim = self._points.shape
        self._top = whole("top", top, 1, dim)
        self._least_side = min(1 / (4 * dim), 1 - 0.5 ** (1 / self._power))  # keeps the depth O(d log n)
        steps = math.ceil(math.log(math.log2(4 * dim), self._power))
        # Scaling shortens a vector by at most `top`, and by more than 1 + t with probability at most e^−t.
        self.c = 1 + 4 * steps * float(min(self._top, 1 + math.log(count)))
        self._reach, self.entries = self.c * self._r, 0
        self._nodes: list[_Node] = []
        # A vector of length 1 has fewer than `top` coordinates over 1/top, and their sum is at most 1. So with
        # probability 1/e, none is over its scale. Dividing a coordinate by a scale is multiplying its radius by it.
        scales = rng.exponential(size=(_MAPS if self._top > 1 else 1, dim)).clip(1 / self._top, 1)
        self._roots = [self._grow(self._r * ROUNDING * scale, rng) for scale in scales]

    def _lengths(self, vectors: Array) -> Array:
        return np.asarray(np.partition(abs(vectors), -self._top, axis=1)[:, -self._top :].sum(axis=1))

    def _grow(self, radii: Array, rng: np.random.Generator) -> int:
        """Add a tree that finds any point within `radii` of the query, and return the number of its root."""
        waiting: list[int] = []

        def leaf(rows: Array) -> int:
            waiting.append(len(self._nodes))
            self._nodes.append(rows)
            self.entries += len(rows)
            return waiting[-1]

        root = leaf(np.arange(len(self._points), dtype=np.uint32))
        while waiting:
            require_room("The tree", self.nbytes, "Lower `rho` or `r`")
            if len(rows := np.asarray(self._nodes[number := waiting.pop()])) <= _LEAF:
                continue
            self.entries -= len(rows)
            if cut := self._best_cut(rows, radii, rng):
                axis, start = cut  # of the strip whose points go to both sides
                values, middle = self._points[rows, axis], float(start + radii[axis])
                left, right = rows[values <= middle + radii[axis]], rows[values > start]
                self._nodes[number] = axis, middle, leaf(left), leaf(right)
            else:
                vectors = self._points[rows]
                centre = self._lengths(vectors - np.median(vectors, axis=0)).argmin()
                distances = self._lengths(vectors - vectors[centre])
                rest = leaf(rows[distances > min(np.median(distances), (self.c - 1) * self._r)])
                self._nodes[number] = _BALL, int(rows[centre]), rest, rest
                self.entries += 1
        return root

    def _best_cut(self, rows: Array, radii: Array, rng: np.random.Generator) -> tuple[int, float] | None:
        """A cut is good if its sides' shares, each to the power 1 + rho, add up to at most 1. The least sum is best."""
        best, least = None, 1.0
        for tried, axis in enumerate(rng.permutation(len(radii)).tolist()):
            if best and tried >= _AXES_COMPARED:
                break
            values = np.sort(self._points[rows, axis])
            left = values.searchsorted(values + radii[axis] + radii[axis], "right") / len(rows)
            right = 1 - values.searchsorted(values, "right") / len(rows)
            sums = np.where(np.maximum(left, right) <= 1 - self._least_side, left**self._power + right**self._power, 2)
            if sums.min() <= least:
                best, least = (axis, float(values[sums.argmin()])), sums.min()
        return best

    @property
    def nbytes(self) -> int:
        """About the memory that it takes, apart from the points."""
        return 4 * self.entries + _NODE_BYTES * len(self._nodes)

    def near(self, point: Any) -> int | None:
        """The nearest row on the query's paths, if it is within c·r; otherwise None."""
        query, rows = self._query(point), []
        for number in self._roots:
            while isinstance(node := self._nodes[number], tuple):
                axis, value, left, right = node
                if axis == _BALL:
                    rows.append(value)
                number = left if query[axis] <= value else right
            rows += node.tolist()
        return self._answer(query, np.array(rows, np.int64))
