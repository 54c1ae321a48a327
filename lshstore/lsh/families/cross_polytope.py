"""Cross-polytope hashing (Andoni et al., 2015): a hash is the largest signed coordinate after a random rotation.

It reads the first `axes` coordinates: the fewer, the coarser the hash. Euclidean points are lifted first.
"""

from collections.abc import Iterable
from typing import Self

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.packed import Array, Packed
from lshstore.lsh.families import sphere_lift, universal
from lshstore.lsh.families.base import GUESSED_RADII, Family, multiples
from lshstore.lsh.families.polytope_curves import ANGLE, ESTIMATE, LEAST, LEAST_WITH_SECOND, curves
from lshstore.metrics.base import Metric
from lshstore.native import hadamard
from lshstore.native.jit import inner, kernel
from lshstore.native.memory import address, copy, keep, pointer, trailing_zeros
from lshstore.native.record import Address
from lshstore.native.simd import LANES, below, greatest, ints, load_ints, store

# The heights of the lift (see sphere_lift.py) that the planner tries, as multiples of the points' spread and of r.
# Those near the spread tell points apart best; those far above r make p₁ as high as need be.
_SPREADS = (0.5, 1, 2)
_RADII = (2, 8, 32)


@inner
def _largest(vector: Address, axes: int, room: Address) -> int:
    """Twice the first of the axes with the largest magnitude, plus 1 if it is negative. `room` takes LANES int32s."""
    words = pointer(vector, np.int32)
    for axis in range(axes, LANES):
        words[axis] = 0
    magnitude, most = ints(np.int32(0x7FFFFFFF)), ints(np.int32(0))  # a float's bits sort as its magnitude does
    for axis in range(0, axes, LANES):
        most = greatest(load_ints(vector + 4 * axis) & magnitude, most)
    store(room, most)
    top = 0
    for lane in range(LANES):
        top = max(top, pointer(room, np.int32)[lane])
    for axis in range(0, axes, LANES):
        lanes = below(ints(np.int32(top - 1)), load_ints(vector + 4 * axis) & magnitude)
        if lanes:
            found: int = axis + trailing_zeros(lanes)
            return 2 * found + int(words[found] < 0)
    return 0


@kernel
def _vertices(vectors: Array, centre: Array, height: float, signs: Array, axes: int, ranks: int) -> Array:
    """Each point's codes and, if `ranks` is 2, those of the second largest signed coordinates.

    The last signs are for a rotation that all the hashes share. One alone leaves a sparse point's coordinates on a
    coarse grid, and their ties would part near points.
    """
    size, count = signs.shape[2], len(signs) - 1
    codes = np.empty((ranks, len(vectors), count), np.uint32)
    unit, turned = np.empty(size, np.float32), np.empty(size + LANES, np.float32)
    for row in range(len(vectors)):
        sphere_lift.to_sphere(vectors, row, centre, height, unit)
        hadamard.rotate(address(unit), address(signs) + count * signs.strides[0], size)
        for j in range(count):
            copy(address(turned), address(unit), 4 * size)
            hadamard.rotate(address(turned), address(signs) + j * signs.strides[0], size)
            codes[0, row, j] = code = _largest(address(turned), axes, address(turned) + 4 * size)
            if ranks == 2:
                turned[code >> 1] = 0
                codes[1, row, j] = _largest(address(turned), axes, address(turned) + 4 * size) if axes > 1 else code ^ 1
    keep((unit, turned))
    return codes


def _size(metric: Metric) -> int:
    """A power of two, where every round mixes every coordinate. The curves assume a thorough rotation."""
    return 1 << (hadamard.padded(metric.dim + (not metric.unit_length)) - 1).bit_length()


class CrossPolytope(Family):
    name = "cross-polytope"
    multi_probe = True

    @classmethod
    def designs(cls, metric: Metric, r: float, c: float, sample: Packed | None) -> list[Self]:
        if metric.unit_length:
            return [cls(metric, {"axes": n}, arrays={"curve": curve}) for n, curve in curves(_size(metric)).items()]
        if sample is None:
            return cls.lifted(metric, r, np.zeros(metric.dim), min(GUESSED_RADII * r / 2**0.5, 1e100))
        return cls.lifted(metric, r, *sphere_lift.centre_and_spread(metric.vectors(sample)))

    @classmethod
    def lifted(cls, metric: Metric, r: float, centre: Array, spread: float, thinning: int = 1) -> list[Self]:
        """Designs for points that lie about `spread` from `centre`. A `thinning` above 1 leaves some out."""
        heights = sorted({*multiples(spread or r or 1, _SPREADS), *multiples(r or spread or 1, _RADII)})
        *others, finest = curves(_size(metric)).items()
        choices: Iterable[tuple[int, Array]] = [*others[::thinning], finest]
        return [
            cls(metric, {"axes": axes, "height": height, "spread": spread}, arrays={"curve": curve, "centre": centre})
            for axes, curve in choices
            for height in heights
        ]

    @property
    def wants_data(self) -> bool:
        return not self.metric.unit_length

    def _read(self, row: int, distances: Array) -> Array:
        if self.metric.unit_length:
            angles = np.arccos(np.clip(1 - distances, -1, 1))
        elif row == ESTIMATE:
            angles = sphere_lift.usual_angle(distances, self.parameters["height"], self.parameters["spread"])
        else:
            angles = sphere_lift.greatest_angle(distances, self.parameters["height"])
        return self._at(row, angles)

    def _at(self, row: int, angles: Array) -> Array:
        curve = self.arrays["curve"]
        return np.where(angles > 0, np.interp(angles, curve[ANGLE], curve[row]), 1.0)

    def collision(self, distances: Array) -> Array:
        return self._read(ESTIMATE, distances)

    def least_collision(self, distances: Array) -> Array:
        return self._read(LEAST, distances)

    def adjacency(self, distances: Array) -> Array:
        share: Array = self._read(LEAST_WITH_SECOND, distances) - self._read(LEAST, distances)
        return share

    def table_success_of(self, query: bytes, distances: Array, adjacent: bool) -> Array:
        if self.metric.unit_length:
            return self.table_success(distances, adjacent)
        vector = self.metric.vectors(Packed.of_one(query))[0]
        angles = sphere_lift.greatest_angle_from(vector, distances, self.arrays["centre"], self.parameters["height"])
        p = self._at(LEAST, angles)
        return self._key_success(p, self._at(LEAST_WITH_SECOND, angles) - p if adjacent else 0)

    def table_ns(self, hashes: Array) -> Array:
        size = _size(self.metric)
        return (30 + 0.25 * size * size.bit_length()) * hashes

    def hash_bytes(self) -> int:
        return 4 * hadamard.ROUNDS * _size(self.metric)

    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        shape = (tables * hashes + 1, hadamard.ROUNDS, _size(self.metric) // 8)
        return {"signs": rng.integers(0, 256, shape, np.uint8)}

    @once
    def _functions(self) -> tuple[Array, float, Array, int]:
        signs = 1 - 2 * np.unpackbits(self.arrays["signs"], axis=2).astype(np.float32)
        centre = self.arrays.get("centre", np.zeros(self.metric.dim))
        return centre, self.parameters.get("height", 0.0), signs, self.parameters["axes"]

    def codes(self, points: Packed) -> Array:
        codes: Array = _vertices(self.metric.vectors(points), *self._functions, 1)[0]
        return codes

    def adjacent_probes(self, query: bytes) -> Array:
        codes, seconds = _vertices(self.metric.vectors(Packed.of_one(query)), *self._functions, 2)
        return universal.adjacent_probes(self.arrays["universal"], codes, seconds, self.tables)
