"""Covering LSH (Pagh, 2016): bit sampling whose keys are chosen together, so that no point within r is missed.

The bits are shuffled and cut into parts, and each part gets an *order* m, with the orders adding up to r + 1. Two
points within r then differ in fewer than m bits of some part. Each bit of a part has a nonzero label of m bits, and
there is a table for each nonzero v of m bits: its key is the bits whose label has an odd overlap with v. Fewer than m
labels cannot span all m dimensions, so some v has an even overlap with each of them, and that table's keys agree.

With r + 1 parts, each part is simply a key. Fewer parts take more tables, with longer keys.
"""

import math
from functools import lru_cache
from typing import Self

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.limits import MAX_TABLES
from lshstore.common.packed import Array
from lshstore.lsh.families import universal
from lshstore.lsh.families.base import RADIUS_TOLERANCE
from lshstore.lsh.families.bit_sampling import BitSampling
from lshstore.metrics.base import Metric


@lru_cache(maxsize=64)
def _keys(bits: int, order: int) -> Array:
    """For each table of a part, which bits its key has. The labels keep the keys about equally long."""
    labels = range(1, 1 << order)
    odd = np.array([[(v & label).bit_count() & 1 for label in labels] for v in labels], bool)
    rounds, rest = divmod(bits, len(odd))
    chosen, lengths = list(range(len(odd))) * rounds, np.zeros(len(odd))
    for _ in range(rest):  # a key of k bits lets 2^-k of all points through: take the label that stops the most
        chosen.append(int((odd * 0.5 ** lengths[:, None]).sum(axis=0).argmax()))
        lengths += odd[:, chosen[-1]]
    return odd[:, chosen]


def _orders(radius: int, parts: int) -> Array:
    return (radius + 1 + np.arange(parts)) // parts


def _parts(dim: int, radius: int, parts: int) -> list[Array]:
    """Each part's `_keys`. A key has 1 / (2 − 2^(1−m)) of its part, so a higher order gets more bits."""
    orders = _orders(radius, parts)
    needs = np.cumsum(2 - 0.5 ** (orders - 1))
    sizes = np.diff(np.round(dim * needs / needs[-1]).astype(int), prepend=0)
    return [_keys(size, order) for size, order in zip(sizes.tolist(), orders.tolist(), strict=True)]


class Covering(BitSampling):
    """Its `hashes` is the length of its longest key. With no tables at all, it stands for a scan."""

    multi_probe = False

    @classmethod
    def splits(cls, metric: Metric, r: float, most_tables: int) -> list[Self]:
        """A scan, and a sized design for each number of parts that takes at most that many tables, or r + 1."""
        radius = math.floor(min(r * RADIUS_TOLERANCE, metric.dim))
        found = [cls(metric, {"radius": radius, "parts": 0})]
        for parts in range(radius + 1, 0, -1) if radius < min(metric.dim, MAX_TABLES) else ():
            if (2 ** _orders(radius, parts) - 1).sum() > max(most_tables, radius + 1):
                break
            lengths = np.concatenate([keys.sum(axis=1) for keys in _parts(metric.dim, radius, parts)])
            found.append(
                cls(metric, {"radius": radius, "parts": parts}, len(lengths), int(lengths.max()), {"lengths": lengths})
            )
        return found

    @once
    def _agreement(self) -> Array:
        """For each distance, the mean chance that a table's key has none of the bits that differ."""
        left = np.arange(self.metric.dim, 0, -1)
        lengths, counts = np.unique(self.arrays["lengths"], return_counts=True)
        each = np.cumprod(np.maximum(1 - lengths[:, None] / left, 0), axis=1)
        return np.concatenate([[1.0], counts @ each / self.tables])

    def collision(self, distances: Array) -> Array:
        """What one of `hashes` independent hashes would need, for keys to agree as often as these do."""
        if not self.tables:
            return np.ones_like(distances, float)
        return np.asarray(np.interp(distances, np.arange(self.metric.dim + 1), self._agreement) ** (1 / self.hashes))

    def success(self, distances: Array, adjacent: bool = False) -> Array:
        if not self.tables:
            return np.ones_like(distances, float)
        return np.where(distances < self.parameters["radius"] + 1, 1.0, super().success(distances))

    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        masks, shuffled = [], rng.permutation(self.metric.dim)
        for keys in _parts(self.metric.dim, **self.parameters) if tables else ():
            own, shuffled = np.split(shuffled, [keys.shape[1]])
            spread = np.zeros((len(keys), 32 * self._words), bool)
            spread[:, own] = keys
            masks += list(np.packbits(spread, axis=1).view("<u4"))
        # In random order, since a top-k search asks only the first few, and those of one part fail together.
        return {"masks": rng.permutation(np.array(masks, "<u4")), "universal": universal.draw(rng, self._words)}

    @once
    def _masks(self) -> Array:
        return self.arrays["masks"]
