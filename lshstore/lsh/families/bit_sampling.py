"""Bit sampling (Indyk and Motwani, 1998): a hash is one coordinate, drawn with replacement."""

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.packed import Array, Packed
from lshstore.lsh.families import universal
from lshstore.lsh.families.base import Family
from lshstore.native.jit import inner, kernel
from lshstore.native.memory import Pointer, address, copy, keep, plus, pointer, times
from lshstore.storage.layout import HASH_BITS


@inner
def _hash(masks: Array, coefficients: Array, words: Pointer, out: Pointer, numbered: int) -> None:
    """Write each table's bucket or, with `numbered` 1, its probe.

    The key is the point's words with all but the sampled bits masked out. That parts points as the sampled bits
    themselves would, in far fewer steps.
    """
    count = masks.shape[1]
    for table in range(len(masks)):
        first, second = coefficients[0, count], coefficients[1, count]
        for i in range(count):
            word = np.int64(words[i] & masks[table, i])
            first, second = plus(first, times(coefficients[0, i], word)), plus(second, times(coefficients[1, i], word))
        out[table] = universal.finish(first, second) | (table * numbered) << HASH_BITS


@kernel
def _buckets(masks: Array, coefficients: Array, points: Array) -> Array:
    found, words = np.empty((len(points), len(masks)), np.int64), np.zeros(masks.shape[1], np.uint32)
    for row in range(len(points)):
        copy(address(words), address(points) + row * points.shape[1], points.shape[1])
        out = pointer(address(found) + 8 * row * len(masks), np.int64)
        _hash(masks, coefficients, pointer(address(words), np.uint32), out, 0)
    keep(words)
    return found


@kernel
def _probes(masks: Array, coefficients: Array, query: bytes) -> Array:
    found, words = np.empty(len(masks), np.int64), np.zeros(masks.shape[1], np.uint32)
    copy(address(words), address(query), len(query))
    _hash(masks, coefficients, pointer(address(words), np.uint32), pointer(address(found), np.int64), 1)
    keep(words)
    return found


class BitSampling(Family):
    name = "bit-sampling"
    multi_probe = True

    def collision(self, distances: Array) -> Array:
        return np.clip(1 - distances / self.metric.dim, 0, 1)

    def adjacency(self, distances: Array) -> Array:
        return 1 - self.collision(distances)

    @property
    def _words(self) -> int:
        return (self.metric.dim + 31) // 32

    def table_ns(self, hashes: Array) -> Array:
        return np.full(np.shape(hashes), 2.0 + self._words)

    def hash_bytes(self) -> int:
        return 4

    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        positions = rng.integers(0, self.metric.dim, (tables, hashes), np.uint32)
        return {"positions": positions, "universal": universal.draw(rng, self._words)}

    @once
    def _masks(self) -> Array:
        positions = self.arrays["positions"]
        masks = np.zeros((self.tables, 4 * self._words), np.uint8)
        np.bitwise_or.at(masks, (np.arange(self.tables)[:, None], positions // 8), (128 >> positions % 8).astype("u1"))
        return masks.view("<u4")

    def codes(self, points: Packed) -> Array:
        return np.unpackbits(points.matrix(), axis=1)[:, self.arrays["positions"].ravel()].astype(np.uint32)

    def _buckets(self, points: Packed) -> Array:
        return _buckets(self._masks, self.arrays["universal"], points.matrix())

    def probes(self, query: bytes) -> Array:
        return _probes(self._masks, self.arrays["universal"], query)

    def adjacent_probes(self, query: bytes) -> Array:
        positions = self.arrays["positions"].astype(np.int64)
        flipped, each = np.unique(positions, return_inverse=True)
        points = np.tile(np.frombuffer(query, np.uint8), (len(flipped), 1))
        points[np.arange(len(flipped)), flipped // 8] ^= (128 >> flipped % 8).astype(np.uint8)
        buckets = self._buckets(Packed.of_matrix(points))
        probes: Array = buckets[each.reshape(positions.shape), np.arange(self.tables)[:, None]]
        return (probes | self._table_numbers[:, None]).ravel()
