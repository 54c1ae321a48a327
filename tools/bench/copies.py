"""Up to 128 times as many points as sift has, with neighbours that are as hard to find.

A SIFT descriptor is 16 histograms of 8 bins. Each copy of the set has the histograms, and the bins in them, turned
round by its own number of places. Noisy copies would be one another's nearest neighbours.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from tools.bench.vectors import Array, K, VectorSet

_HISTOGRAMS, _BINS = 16, 8
_BLOCK = 8192


class Copies:
    """An array of uint8 points that is never in memory."""

    def __init__(self, sift: VectorSet, size: int) -> None:
        self._sift, self._base = sift, sift.base[:size].astype(np.uint8)
        self.shape, grid = (size, _HISTOGRAMS * _BINS), np.arange(_HISTOGRAMS * _BINS).reshape(_HISTOGRAMS, _BINS)
        turns = [divmod(copy, _HISTOGRAMS)[::-1] for copy in range(size // len(self._base))]
        self._orders = np.array([np.roll(grid, turn, (0, 1)).ravel() for turn in turns])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Array) -> Array:
        copies, places = np.divmod(rows, len(self._base))
        return np.take_along_axis(self._base[places], self._orders[copies], 1)

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            npy.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": self.shape})
            file.writelines(self._base.take(order, 1).data for order in self._orders)

    def queries(self, count: int) -> Array:
        """Different ones, spread over the copies: up to a thousand for each."""
        laps, places = np.divmod(np.arange(count), len(self._sift.queries))
        return np.take_along_axis(self._sift.queries[places], self._orders[(laps + places) % len(self._orders)], 1)

    def with_truth(self, count: int) -> VectorSet:
        """By brute force, in float32, which holds these sums exactly. It turns the queries back, not the points on."""
        queries, base = self.queries(count), self._base.astype(np.float32)
        lengths, best = np.einsum("ij,ij->i", base, base), np.full((count, K), np.inf, np.float32)
        for order in self._orders:
            asked = -2 * queries[:, np.argsort(order)].astype(np.float32)
            for start in range(0, len(base), _BLOCK):
                scores = asked @ base[start : start + _BLOCK].T
                scores += lengths[start : start + _BLOCK]
                better = np.flatnonzero(scores.min(axis=1) < best[:, -1])
                best[better] = np.sort(np.partition(np.hstack([best[better], scores[better]]), K)[:, :K])
        points: Any = self
        truth = np.sqrt(best + (queries.astype(np.float64) ** 2).sum(axis=1, keepdims=True))
        return VectorSet(f"{len(self):,} points", "euclidean", points, queries, truth)
