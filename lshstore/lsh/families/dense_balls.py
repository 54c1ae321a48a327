"""Find the dense balls in a sample, and tell which of them holds a point."""

from typing import NamedTuple

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import kernel

_MOST_BALLS = 64
_SEEDS = 256  # points tried as a ball's middle. A ball with a 64th of the points is missed one time in 56.
_DENSE_SHARE = 0.005
_DENSE_COUNT = 32  # fewer are too few to plan from
_SLACK = 1.05  # room for the points that the sample lacks


class Balls(NamedTuple):
    """A point belongs to the first ball that holds it."""

    centres: Array  # float64, a column each
    radii: Array

    def distances(self, vectors: Array) -> Array:
        return _distances(vectors, self.centres)

    def homes(self, vectors: Array) -> Array:
        """Each point's ball, counted from 1; or 0 for none."""
        inside = np.c_[np.zeros(len(vectors), bool), self.distances(vectors) <= self.radii]
        homes: Array = inside.argmax(axis=1)
        return homes


@kernel
def _distances(vectors: Array, centres: Array) -> Array:
    """In a fixed order of arithmetic, so that a point on a ball's edge has the same home on every CPU."""
    found = np.zeros((len(vectors), centres.shape[1]))
    for row in range(len(vectors)):
        for i in range(len(centres)):
            coordinate = np.float64(vectors[row, i])
            for ball in range(centres.shape[1]):
                found[row, ball] += (coordinate - centres[i, ball]) * (coordinate - centres[i, ball])
        for ball in range(centres.shape[1]):
            found[row, ball] = np.sqrt(found[row, ball])
    return found


def _columns(points: Array) -> Array:
    return np.array(np.atleast_2d(points).T, np.float64, order="C")


def carve(vectors: Array, radius: float) -> Balls:
    """While a ball of this radius about one of the points holds many, cut it out. They must be in random order."""
    covers = (_distances(vectors, _columns(vectors[:_SEEDS])) <= radius).T.copy()
    left, centres = np.ones(len(vectors), bool), []
    radii: list[float] = []
    dense = max(_DENSE_COUNT, _DENSE_SHARE * len(vectors))
    while len(radii) < _MOST_BALLS and (counts := np.count_nonzero(covers & left, axis=1)).max() >= dense:
        # In many dimensions, the same points fit a much smaller ball about their mean, which fewer queries reach.
        members = np.flatnonzero(covers[counts.argmax()] & left)
        centres.append(vectors[members].mean(axis=0, dtype=np.float64))
        distances = _distances(vectors, _columns(centres[-1]))[:, 0]
        radii.append(_SLACK * distances[members].max())
        left &= distances > radii[-1]
    return Balls(_columns(np.reshape(centres, (-1, vectors.shape[1]))), np.array(radii))
