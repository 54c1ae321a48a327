"""Near-neighbour search by one look-up: a Johnson–Lindenstrauss projection, and a grid that stores every answer."""

import math
from typing import Any

import numpy as np

from lshstore.common.limits import MAX_DIM
from lshstore.common.packed import Array
from lshstore.common.settings import real, whole
from lshstore.errors import InvalidInputError
from lshstore.sketches.arguments import require_room, seed_of
from lshstore.sketches.vector_search import VectorSearch

_BUILD_BYTES = 32  # for each cell, at the peak: its key and its claim, and two more int64s while they are sorted
_CELLS_TOGETHER = 1 << 18
_MOST_SIDES = 2.0**32  # from the points' middle. So far out, a float64 still tells a millionth of a side.
_SLACK = 1e-5  # of a side, for that rounding


def _cells_about(radius: float, axes: int) -> float:
    """How many unit cells a ball meets, on average: by Steiner's formula, the volume within `radius` of one cell."""
    k = np.arange(axes + 1)
    choices = np.r_[0, np.cumsum(np.log((axes - k[:-1]) / k[1:]))]
    balls = k * math.log(math.sqrt(math.pi) * radius) - np.array([math.lgamma(i / 2 + 1) for i in k])
    return math.exp(min(np.logaddexp.reduce(choices + balls), 700))


class GridTable(VectorSearch):
    """Euclidean near-neighbour search in space n·(1/eps)^O(`target_dim`).

    The points are projected to `target_dim` dimensions, where each grid cell within r of one stores its row. A cell's
    diameter is eps·r. The projection can part near points and join far ones, so `near` may miss. With `target_dim` at
    least the points' own length there is no projection, and no miss.
    """

    def __init__(self, points: Any, r: float, eps: float, target_dim: int, seed: int | None = None) -> None:
        r, eps = real("r", r, 1e-100, 1e100), real("eps", eps, 1e-100, 1e6)
        target_dim, rng = whole("target_dim", target_dim, 1, MAX_DIM), np.random.default_rng(seed_of(seed))
        super().__init__(points, (1 + eps) * r)
        count, dim = self._points.shape
        self.target_dim = axes = min(target_dim, dim)
        self._radius = math.sqrt(axes) / eps + _SLACK  # r, in sides of a cell
        cells = _cells_about(self._radius, axes)
        require_room("The grid", _BUILD_BYTES * count * cells, "Lower `target_dim`, raise `eps`, or use an index")

        projection = rng.normal(0, axes**-0.5, (dim, axes)) if axes < dim else np.eye(dim)
        self._map, self._middle = projection * math.sqrt(axes) / (eps * r), self._points.mean(axis=0)
        self._shift, self._factors = rng.random(axes), rng.integers(-(2**63), 2**63, axes) | 1
        if abs(places := self._places(self._points)).max() > _MOST_SIDES:
            raise InvalidInputError(f"The points span more than {_MOST_SIDES:.0e} cells. Raise `r` or `eps`.")
        step = int(_CELLS_TOGETHER / cells) + 1
        parts = (self._claims(places, np.arange(i, min(i + step, count))) for i in range(0, count, step))
        keys, claims = map(np.concatenate, zip(*parts, strict=True))
        claims = claims[keys.argsort()]
        keys.sort()
        firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        claims = np.minimum.reduceat(claims, firsts).astype(np.uint32)
        self._keys, self._rows = keys[firsts], claims

    def _places(self, vectors: Array) -> Array:
        """Coordinates in which the cells are unit cubes."""
        return np.asarray((vectors - self._middle) @ self._map + self._shift)

    def _claims(self, places: Array, rows: Array) -> tuple[Array, Array]:
        """The cells within r of these rows, found axis by axis, each as a key and a *claim*.

        A key is a linear hash of the cell's coordinates. A claim has the row in its low 32 bits, and above them the
        bits of its float32 distance from the cell's centre, so that a cell's least claim is its nearest point's.
        """
        keys, to_cell, to_centre = np.zeros(len(rows), np.int64), np.zeros(len(rows)), np.zeros(len(rows))
        steps = np.arange(-math.ceil(self._radius), math.ceil(self._radius) + 1)
        for place, factor in zip(places.T, self._factors, strict=True):
            own = np.floor(place[rows])
            apart = abs((own + 0.5 - place[rows])[:, None] + steps)
            squares = to_cell[:, None] + np.maximum(apart - 0.5, 0) ** 2
            kept, step = np.nonzero(squares <= self._radius**2)
            keys = keys[kept] + factor * (own[kept].astype(np.int64) + steps[step])
            rows, to_cell, to_centre = rows[kept], squares[kept, step], to_centre[kept] + apart[kept, step] ** 2
        return keys, to_centre.astype(np.float32).view(np.int32).astype(np.int64) << 32 | rows

    @property
    def nbytes(self) -> int:
        """The memory that it takes, apart from the points."""
        return int(self._keys.nbytes + self._rows.nbytes + self._map.nbytes)

    def near(self, point: Any) -> int | None:
        """The row that the query's cell stores, if it is within (1 + eps)·r; otherwise None."""
        query = self._query(point)
        key = np.floor(self._places(query)).clip(-(2.0**62), 2.0**62).astype(np.int64) @ self._factors
        found = slice(self._keys.searchsorted(key), self._keys.searchsorted(key, "right"))
        return self._answer(query, self._rows[found])
