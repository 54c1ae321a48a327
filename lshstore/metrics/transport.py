"""The earth mover's distance between histograms: the least work that turns one's shares into the other's.

For hashing, a histogram is embedded in ℓ1, as its weight in each cell of randomly shifted grids times the cell's side
(Charikar, 2002; Indyk and Thaper, 2003). Places on a line embed exactly, as running sums.
"""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.errors import CorruptIndexError, InvalidInputError, bad_row
from lshstore.metrics.base import Block, Metric, Parameters, Point, Prepared
from lshstore.metrics.flow import least_cost
from lshstore.metrics.lp import Manhattan
from lshstore.metrics.vectors import VectorMetric, coordinate, inner_product
from lshstore.native.jit import inner, summing
from lshstore.native.memory import Pointer, pointer
from lshstore.native.projections import project
from lshstore.native.record import Address, Record
from lshstore.native.record_types import at

_MOST_AXES = 4  # for the lower bounds and the grids. Places with more are seen along their principal axes.
_SHIFTS = 4  # of each grid
_MOST_LEVELS = 12  # of grids, each with half the side of the one before
_PLACE_NS = 10  # a mean over candidates: the lower bounds, and a flow for the few that pass them
_ROUNDING = 1 + 1e-9  # a lower bound must pass the search's bound by this much, so that ties are measured


class _Ground(Record):
    """The places, as kernels see them."""

    dim: int
    item_size: int
    axes: int
    is_line: bool
    costs: Address  # float64s: the distance between each two places
    # For each axis, `dim` of each: the places' float64 coordinates; their int64 numbers in order along it; and the
    # float64 gap from each of those to the next.
    coordinates: Address
    orders: Address
    gaps: Address


@summing
def _weights(point: Point, item_size: int, dim: int, out: Pointer) -> float:
    """Write them as float64s, and return their sum."""
    total = 0.0
    for i in range(dim):
        out[i] = coordinate(point, item_size, i)
    for i in range(dim):
        total += out[i]
    return total


def _prepare(parameters: Parameters, point: Point, size: int, out: Prepared) -> float:
    """The address of the ground, the query's shares, and as much room for a point's."""
    dim = at(_Ground, parameters).dim
    if out:
        pointer(out, np.int64)[0], shares = parameters, pointer(out + 8, np.float64)
        total = _weights(point, size // dim, dim, shares)
        for i in range(dim):
            shares[i] /= total
    return 8.0 + 16 * dim


@inner
def _along_axes(ground: _Ground, surplus: Pointer) -> float:
    """A lower bound: along one axis, the work is what must cross each gap, and the axes add up as a length does."""
    orders, gaps, squares = pointer(ground.orders, np.int64), pointer(ground.gaps, np.float64), 0.0
    for axis in range(ground.axes):
        crossing = work = 0.0
        for i in range(axis * ground.dim, (axis + 1) * ground.dim):
            crossing += surplus[orders[i]]
            work += abs(crossing) * gaps[i]
        squares += work * work
    return math.sqrt(squares)


@inner
def _carried(ground: _Ground, surplus: Pointer, bound: float) -> float:
    """Weight that both have at a place stays there, so only the surplus is carried."""
    dim, sources, sinks = ground.dim, 0, 0
    places, amounts = np.empty((2, dim), np.int64), np.empty((2, dim))
    for i in range(dim):
        places[0, sources], amounts[0, sources], places[1, sinks], amounts[1, sinks] = i, surplus[i], i, -surplus[i]
        sources, sinks = sources + (surplus[i] > 0), sinks + (surplus[i] < 0)
    costs, between = np.empty((sources, sinks)), pointer(ground.costs, np.float64)
    for i in range(sources):
        for j in range(sinks):
            costs[i, j] = between[places[0, i] * dim + places[1, j]]
    return least_cost(costs, amounts[0], amounts[1], bound) if sources and sinks else 0.0


def _transport(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    """Each lower bound is dearer and tighter than the one before. The first is the distance between the means."""
    ground = at(_Ground, pointer(prepared, np.int64)[0])
    dim, bound, squares = ground.dim, bound * _ROUNDING, 0.0
    shares, surplus = pointer(prepared + 8, np.float64), pointer(prepared + 8 * (1 + dim), np.float64)
    total = _weights(point, ground.item_size, dim, surplus)
    if not 0 < total < np.inf:  # a free row
        return np.inf
    for i in range(dim):
        surplus[i] = shares[i] - surplus[i] / total
    for axis in range(ground.axes):
        squares += inner_product(surplus, pointer(ground.coordinates + 8 * dim * axis, np.float64), dim) ** 2
    if math.sqrt(squares) > bound:
        return math.sqrt(squares)
    least = _along_axes(ground, surplus)
    return least if least > bound or ground.is_line else _carried(ground, surplus, bound)


def _between(places: Array) -> Array:
    return np.array([np.linalg.norm(places - place, axis=1) for place in places])


def _grid_cells(coordinates: Array, costs: Array, rng: np.random.Generator) -> Array:
    """A column for each cell, with its side at the places in it. Cells of the same places share one."""
    sides: dict[bytes, float] = {}
    finest = max(costs[costs > 0].min(), costs.max() / 2**_MOST_LEVELS)
    for level in range(math.ceil(math.log2(costs.max() / finest)) or 1):
        side = finest * 2**level
        # Each shift is uniform, but together they are evenly spread along each axis.
        turns = rng.permuted(np.tile(np.arange(_SHIFTS), (coordinates.shape[1], 1)), axis=1).T
        for shift in (turns + rng.random(coordinates.shape[1])) / _SHIFTS:
            cells = np.unique(np.floor(coordinates / side + shift), axis=0, return_inverse=True)[1].ravel()
            for inside in cells == np.arange(cells.max() + 1)[:, None]:
                sides[inside.tobytes()] = sides.get(inside.tobytes(), 0) + side
    return np.transpose([side * np.frombuffer(inside, bool) for inside, side in sides.items()])


class Transport(VectorMetric):
    prepare = _prepare
    distance = _transport
    embedded = True
    p = 1.0

    @staticmethod
    def embedding_of(places: Array, seed: int) -> dict[str, Any]:
        """`map` takes shares into ℓ1, and lengthens no distance by more than the factor `stretch`."""
        if abs(places).max() > 1e100:
            raise InvalidInputError("`places` has a number over the limit of 1e100.")
        costs, coordinates = _between(places), places - places[0]
        moving = coordinates[:, coordinates.any(axis=0)]
        if moving.shape[1] > _MOST_AXES:
            moving = moving @ np.linalg.svd(moving - moving.mean(axis=0), full_matrices=False)[2][:_MOST_AXES].T
        if moving.shape[1] > 1:
            cells = _grid_cells(moving, costs, np.random.default_rng(seed))
        else:
            line = np.sort(moving.sum(axis=1))
            cells = (moving.sum(axis=1)[:, None] <= line) * np.diff(line, append=line[-1])
        cells = np.ascontiguousarray(cells / (cells.max() or 1), np.float32)
        only_first = cells.astype(np.float64) @ (cells == 0).T  # the sides of the cells with one place, but not another
        stretch = ((only_first + only_first.T)[costs > 0] / costs[costs > 0]).max(initial=0)
        return {"places": places, "axes": np.ascontiguousarray(moving.T), "map": cells, "stretch": float(stretch)}

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if settings.embedding is None:
            raise CorruptIndexError("The index is damaged: its settings lack the places.")
        self._embedding = settings.embedding
        self.hashed_dim = self._embedding["map"].shape[1]

    def parameters(self) -> Record:
        axes = self._embedding["axes"]
        ordered = np.sort(axes, axis=1)
        ground = _Ground(dim=self.dim, item_size=self.dtype.itemsize, axes=len(axes), is_line=len(axes) < 2)
        ground.set(costs=_between(self._embedding["places"]), coordinates=axes, orders=np.argsort(axes, axis=1))
        ground.set(gaps=np.diff(ordered, append=ordered[:, -1:]))
        return ground

    def query(self, point: Any) -> bytes:
        return Metric.query(self, point)

    def encode(self, block: Block, first: int = 0, stored: bool = True) -> Packed:
        points = super().encode(block, first, stored)
        weights = super().vectors(points) if points.size else np.empty((0, self.dim))
        if (negative := weights < 0).any():
            row, column = divmod(int(negative.argmax()), self.dim)
            raise bad_row(first + row, f"has {weights[row, column]:g} at position {column}, but no weight is negative")
        if not (used := weights.any(axis=1)).all():
            raise bad_row(first + int(used.argmin()), "has only weights of 0 as it is stored, so it has no shares")
        return points

    def vectors(self, points: Packed) -> Array:
        weights = super().vectors(points).astype(np.float64)
        shares = weights / weights.cumsum(axis=1)[:, -1:]  # `sum` may add in another order on another CPU
        return project(shares.astype(np.float32), self._embedding["map"]).astype(np.float32)

    def hashed_distances(self, query: bytes, distances: Array) -> Array:
        return np.asarray(self._embedding["stretch"] * distances)

    def all_distances(self, points: Packed) -> Array:
        hashed = Manhattan(Settings("manhattan", self.hashed_dim, dtype="float32"))
        return hashed.all_distances(Packed.of_matrix(self.vectors(points)))

    def measure_ns(self) -> float:
        return super().measure_ns() + _PLACE_NS * self.dim
