"""What the engine and the planner ask of a random family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.packed import Array, Packed
from lshstore.lsh.families import universal
from lshstore.metrics.base import Metric
from lshstore.native.threads import in_parts
from lshstore.storage.layout import HASH_BITS

GUESSED_RADII = 8  # the typical distance, where neither the metric nor a sample tells
RADIUS_TOLERANCE = 1 + 1e-6  # a search takes in points this much farther than its radius
_NS_IN_PART = 2e7  # hashing that is worth a thread of its own

# The planner, as a family sees it. It takes designs, a sample of the points that they are for, those points' share of
# the index, and L if that is settled. It returns the best design, sized to keep delta.
Fit = Callable[[Sequence["Family"], Packed | None, float, int | None], "Family"]


def multiples(length: float, factors: Iterable[float]) -> list[float]:
    """Lengths for a hash's cells, kept to where arithmetic with any float32 stays finite."""
    return sorted({min(max(float(length * factor), 1e-60), 1e100) for factor in factors})


def projection_ns(dim: int, count: Array) -> Array:
    """About how long that many inner products take, on one x86 core."""
    return (2 + 0.08 * dim) * count


class Family(ABC):
    """At first it is a design, which states probabilities; `draw` gives one that hashes.

    A *code* is the value of one of the k hashes of a table, and a *bucket* the universal hash of all k.
    A *probe* is a table's number shifted left by 40 bits, plus a bucket.
    """

    name: ClassVar[str]
    multi_probe: ClassVar[bool] = False

    def __init__(
        self,
        metric: Metric,
        parameters: dict[str, Any],
        tables: int = 0,
        hashes: int = 0,
        arrays: dict[str, Array] | None = None,
    ) -> None:
        self.metric, self.tables, self.hashes = metric, tables, hashes
        self.parameters = parameters  # the family's own, as `Plan` shows them
        self.arrays = arrays or {}  # the hash functions. They are stored, since NumPy's random streams may change.

    @classmethod
    def designs(cls, metric: Metric, r: float, c: float, sample: Packed | None) -> list[Self]:
        """The choices of the family's own parameters that the planner should weigh."""
        return [cls(metric, {})]

    @classmethod
    def planned(cls, metric: Metric, r: float, c: float, sample: Packed | None, fit: Fit) -> "Family":
        """A design with its `tables` and `hashes`."""
        return fit(cls.designs(metric, r, c, sample), sample, 1, None)

    def sized(self, tables: int, hashes: int) -> Self:
        return type(self)(self.metric, self.parameters, tables, hashes, self.arrays)

    @property
    def wants_data(self) -> bool:
        """Whether it is slow unless planned from real points."""
        return False

    @property
    def headroom(self) -> float:
        """Tables to plan for each that delta needs: more than 1 where a draw of the hashes is often unlucky."""
        return 1.0

    @abstractmethod
    def collision(self, distances: Array) -> Array:
        """p(x): the probability that one hash gives the same code to two points this far apart."""

    def least_collision(self, distances: Array) -> Array:
        """What promises rest on: p(x), or a lower bound where that is simulated or depends on the points."""
        return self.collision(distances)

    def adjacency(self, distances: Array) -> Array:
        """What the query's alternative code adds: with `least_collision`, a lower bound on having either code."""
        return np.zeros_like(distances)

    @abstractmethod
    def table_ns(self, hashes: Array) -> Array:
        """About how long hashing a point for one table takes on one x86 core, for planning."""

    @abstractmethod
    def hash_bytes(self) -> int:
        """The size of one hash function's stored parameters."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        pass

    def draw(self, rng: np.random.Generator, tables: int, hashes: int) -> Self:
        arrays = self.arrays | {"universal": universal.draw(rng, hashes)} | self._draw(rng, tables, hashes)
        return type(self)(self.metric, self.parameters, tables, hashes, arrays)

    def stored(self) -> dict[str, Any]:
        """The arguments, after the metric, that make this family again."""
        return {"parameters": self.parameters, "tables": self.tables, "hashes": self.hashes, "arrays": self.arrays}

    @abstractmethod
    def codes(self, points: Packed) -> Array:
        """A uint32 for each point and hash, table after table. They must come out the same on every CPU."""

    def alternatives(self, point: Packed) -> Array:
        """For multi-probe: as `codes`, but the code that a near point is next most likely to have."""
        raise NotImplementedError

    def _buckets(self, points: Packed) -> Array:
        return universal.buckets(self.arrays["universal"], self.codes(points), self.tables)

    def buckets(self, points: Packed) -> Array:
        """Where each point is filed in each table."""
        if points.size <= self._part:
            return self._buckets(points)
        return np.concatenate(in_parts(lambda a, b: self._buckets(points.part(a, b)), points.size, self._part))

    @once
    def _part(self) -> int:
        return int(_NS_IN_PART / (self.tables * (self.table_ns(np.array(self.hashes)) + 2 * self.hashes))) // 4 + 1

    @once
    def _table_numbers(self) -> Array:
        return np.arange(self.tables, dtype=np.int64) << HASH_BITS

    def probes(self, query: bytes) -> Array:
        """Where a query looks."""
        probes: Array = self._buckets(Packed.of_one(query))[0] | self._table_numbers
        return probes

    def all_probes(self, points: Packed) -> tuple[Array, Array]:
        """`probes` for many points: all of them, and where each point's begin."""
        return (self.buckets(points) | self._table_numbers).ravel(), np.arange(points.size + 1) * self.tables

    def adjacent_probes(self, query: bytes) -> Array:
        """Multi-probe: the buckets whose keys differ from the query's in one code."""
        point = Packed.of_one(query)
        codes, alternatives = self.codes(point), self.alternatives(point)
        return universal.adjacent_probes(self.arrays["universal"], codes, alternatives, self.tables)

    def table_success(self, distances: Array, adjacent: bool = False) -> Array:
        """The probability, at least, that a query's probes of one table meet a point this far from it."""
        return self._key_success(self.least_collision(distances), self.adjacency(distances) if adjacent else 0)

    def _key_success(self, p: Array, adjacency: Array | float) -> Array:
        return np.asarray(np.minimum(p ** (self.hashes - 1) * (p + self.hashes * adjacency), 1))

    def table_success_of(self, query: bytes, distances: Array, adjacent: bool) -> Array:
        """`table_success` for this query. It is higher where that has to allow for the worst-placed one."""
        return self.table_success(distances, adjacent)

    def success(self, distances: Array, adjacent: bool = False) -> Array:
        """`table_success` for all the tables together."""
        success: Array = 1 - (1 - self.table_success(distances, adjacent)) ** self.tables
        return success
