"""What the engine asks of a metric."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.errors import InvalidInputError, bad_row
from lshstore.native.jit import entry_point, inner, kernel
from lshstore.native.memory import address, call, keep
from lshstore.native.record import Address, Record

# Rough times on one x86 core, for planning. Only their ratios to the planner's other costs matter.
_FETCH_NS = 40  # a cache miss, partly overlapped with others
_BYTES_IN_NS = 12  # read from memory
_SET_NS = 700  # a text of some hundred shingles


class Function(Address):
    """Compiled code, from `entry_point`."""


class Point(Address):
    """A point's bytes, as `Metric.encode` made them."""


class Prepared(Address):
    """A query, as its metric has laid it out for measuring."""


class Parameters(Address):
    """What `Metric.parameters` returned."""


class Space(Record):
    """A metric as kernels see it. They call it through these addresses, so one compiled search serves every metric."""

    # (parameters, point, size, out): lay out a query at `out`; with `out` NULL, only say how many bytes that takes.
    prepare: Function
    # (prepared, point, size, bound): exact, except that past `bound` it may be any larger number.
    distance: Function
    parameters: Parameters


Block = Array | list[Any]  # some points, as the user gave them


class Metric(ABC):
    largest: ClassVar[float] = math.inf  # no distance is greater
    typical: ClassVar[float | None] = None  # the distance of unrelated points, as a share of `largest`
    step: ClassVar[float] = 0.0  # 1 where distances are whole numbers
    has_radius: ClassVar[bool] = True
    has_dim: ClassVar[bool] = True
    embedded: ClassVar[bool] = False  # hashing distorts it, so the tables cannot promise a radius

    # For the adaptive family, which works on `vectors` in Euclidean space.
    unit_length: ClassVar[bool] = False  # only directions count
    inner_product: ClassVar[bool] = False
    binary: ClassVar[bool] = False  # points are packed bits, and their vectors 0s and 1s

    prepare: ClassVar[Callable[[Parameters, Point, int, Prepared], float]]
    distance: ClassVar[Callable[[Prepared, Point, int, float], float]]

    def __init__(self, settings: Settings) -> None:
        self.name = settings.metric
        self.dim = settings.dim or 0
        self.hashed_dim = self.dim  # the length of its `vectors`
        self.width = 0  # bytes in a stored point; 0 where that varies

    @classmethod
    def dim_of(cls, block: Block) -> int:
        """The `dim` that the first points imply."""
        raise NotImplementedError

    @abstractmethod
    def encode(self, block: Block, first: int = 0, stored: bool = True) -> Packed:
        """Points as they are stored or, without `stored`, as queries. Errors count rows from `first`."""

    @abstractmethod
    def decode(self, point: bytes) -> Any:
        """A stored point as `get` returns it."""

    @abstractmethod
    def parameters(self) -> Array | Record:
        """What `prepare` reads."""

    def query(self, point: Any) -> bytes:
        try:
            return self.encode([point], stored=False).data.tobytes()
        except InvalidInputError as error:
            error.args, error._row = (f"The query {error._cause}.",), None
            raise

    def as_queries(self, points: Packed) -> Packed:
        """Stored points in the form of queries."""
        return points

    def vectors(self, points: Packed) -> Array:
        """What families of vectors hash: a float32 row for each point or query."""
        raise NotImplementedError

    def vector(self, query: bytes) -> bytes:
        """One query's row of `vectors`. A binary metric leaves it packed."""
        return query

    def members(self, points: Packed) -> tuple[Array, Array]:
        """What families of sets hash: a well-mixed int64 for each member, and where each point's begin."""
        raise NotImplementedError

    def reach(self) -> tuple[float, float]:
        """(a, b): points within d have `vectors` whose squared Euclidean distance is at most a * d**b."""
        return 1.0, 2.0

    def hashed_distances(self, query: bytes, distances: Array) -> Array:
        """How far, at most, points this far from the query are in the space that the family hashes."""
        return distances

    def farthest(self) -> float:
        """For the planner: the greatest distance that the family sees."""
        return self.largest

    def measure_ns(self) -> float:
        """About how long fetching a point and measuring it takes, for planning."""
        return _FETCH_NS + self.width / _BYTES_IN_NS if self.width else _SET_NS

    @once
    def space(self) -> Space:
        prepare = entry_point(type(self).prepare, "f8(i8, i8, i8, i8)")
        distance = entry_point(type(self).distance, "f8(i8, i8, i8, f8)")
        return Space(prepare=prepare, distance=distance, parameters=self.parameters())

    def all_distances(self, points: Packed) -> Array:
        """For the planner: how far apart the family sees each pair of points: (0, 1), (0, 2), ..., (1, 2), ..."""
        return _all_distances(self.space, *points)


def each(convert: Callable[[Any], bytes], block: Block, first: int) -> Packed:
    """Encode points one by one. `convert` raises a ValueError whose text continues the sentence "row 41 ..."."""
    encoded: list[bytes] = []
    try:
        encoded.extend(map(convert, block))
    except ValueError as error:
        raise bad_row(first + len(encoded), str(error)) from None
    return Packed.of_strings(encoded)


@inner
def prepared_size(space: Space, point: Address, size: int) -> int:
    return int(call(space.prepare, space.parameters, point, size, 0))


@kernel
def _all_distances(space: Space, data: Array, offsets: Array) -> Array:
    count = len(offsets) - 1
    distances, found = np.empty(count * (count - 1) // 2), 0
    for i in range(count):
        point, size = address(data) + offsets[i], offsets[i + 1] - offsets[i]
        prepared = np.empty(prepared_size(space, point, size), np.uint8)
        call(space.prepare, space.parameters, point, size, address(prepared))
        for j in range(i + 1, count):
            other = address(data) + offsets[j]
            distances[found] = call(space.distance, address(prepared), other, offsets[j + 1] - offsets[j], np.inf)
            found += 1
        keep(prepared)
    return distances
