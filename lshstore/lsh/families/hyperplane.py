"""Random hyperplanes (Charikar, 2002): a hash is the side of one that the point lies on."""

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.lsh.families.base import Family, projection_ns
from lshstore.native.projections import project


class Hyperplane(Family):
    name = "hyperplane"
    multi_probe = True

    def collision(self, distances: Array) -> Array:
        probability: Array = 1 - np.arccos(np.clip(1 - distances, -1, 1)) / np.pi
        return probability

    def adjacency(self, distances: Array) -> Array:
        return 1 - self.collision(distances)

    def table_ns(self, hashes: Array) -> Array:
        return projection_ns(self.metric.dim, hashes)

    def hash_bytes(self) -> int:
        return 4 * self.metric.dim

    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        return {"directions": rng.standard_normal((self.metric.dim, tables * hashes), np.float32)}

    def codes(self, points: Packed) -> Array:
        return (project(self.metric.vectors(points), self.arrays["directions"]) > 0).astype(np.uint32)

    def alternatives(self, point: Packed) -> Array:
        return self.codes(point) ^ np.uint32(1)
