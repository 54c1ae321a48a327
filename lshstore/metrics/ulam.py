"""Ulam distance between rankings: the least number of items to move. For hashing, a ranking is its set of bigrams."""

from dataclasses import replace
from typing import Any

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.errors import bad_row
from lshstore.metrics.base import Block, Metric, Parameters, Point, Prepared
from lshstore.metrics.vectors import VectorMetric
from lshstore.native.memory import element, pointer

_BIGRAMS_MOVED = 3  # a move parts the item from both of its neighbours, and the two that it comes between


def _prepare(parameters: Parameters, point: Point, size: int, out: Prepared) -> float:
    """Each item's place in the query, as int64s, and then as much room for `_ulam`'s piles."""
    dim = size // 2
    if out:
        places = pointer(out, np.int64)
        for i in range(dim):
            places[i] = 0
        for i in range(dim):
            places[min(element(point, np.uint16, i), dim - 1)] = i  # only a damaged record has a greater item
    return 16.0 * dim


def _ulam(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    """The items that stay are the longest subsequence whose places in the query ascend: see patience sorting."""
    dim, places, moves = size // 2, pointer(prepared, np.int64), 0
    if dim <= 64:  # the piles' tops are the bits of one word
        tops = 0
        for i in range(dim):
            bit = 1 << places[min(element(point, np.uint16, i), dim - 1)]
            above = tops & -bit
            tops = tops ^ (above & -above) | bit
            moves += above != 0
            if moves > bound:
                break
        return float(moves)
    piles = pointer(prepared + 8 * dim, np.int64)
    for i in range(dim):
        place, low, high = places[min(element(point, np.uint16, i), dim - 1)], 0, i - moves
        if high and piles[high - 1] < place:  # the usual case, between rankings that are alike
            low = high
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if piles[middle] < place else (low, middle)
        piles[low] = place
        moves += low < i - moves
        if moves > bound:
            break
    return float(moves)


class Ulam(VectorMetric):
    prepare = _prepare
    distance = _ulam
    typical = 1.0
    step = 1.0
    embedded = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(replace(settings, dtype="<u2"))

    def query(self, point: Any) -> bytes:
        return Metric.query(self, point)

    def encode(self, block: Block, first: int = 0, stored: bool = True) -> Packed:
        given = self.matrix(block, first)
        if (wrong := (np.sort(given, axis=1) != np.arange(self.dim)).any(axis=1)).any():
            row = int(wrong.argmax())
            raise bad_row(first + row, _fault(given[row]))
        return Packed.of_matrix(given.astype(self.dtype, order="C"))

    def as_queries(self, points: Packed) -> Packed:
        return points

    def _successors(self, points: Packed) -> Array:
        """For each ranking, what follows each item. The number `dim` stands before the first and after the last."""
        padded = np.full((points.size, self.dim + 2), self.dim, np.int32)
        padded[:, 1:-1] = np.minimum(points.matrix(self.dtype), self.dim)
        successors = np.zeros((points.size, self.dim + 1), np.int32)
        successors[np.arange(points.size)[:, None], padded[:, :-1]] = padded[:, 1:]
        return successors

    def members(self, points: Packed) -> tuple[Array, Array]:
        bigrams = np.arange(self.dim + 1, dtype=np.int64) << 32 | self._successors(points)
        return bigrams.ravel(), np.arange(points.size + 1) * (self.dim + 1)

    def _jaccard(self, changed: Array) -> Array:
        """The distance between two sets of bigrams, when each lacks that many of the other's."""
        return np.asarray(2 * changed / (self.dim + 1 + changed))

    def hashed_distances(self, query: bytes, distances: Array) -> Array:
        return self._jaccard(np.minimum(_BIGRAMS_MOVED * distances, self.dim + 1))

    def all_distances(self, points: Packed) -> Array:
        successors = self._successors(points)
        return self._jaccard(
            np.concatenate([(successors[i + 1 :] != own).sum(axis=1) for i, own in enumerate(successors)])
        )

    def farthest(self) -> float:
        return 1.0


def _fault(items: Array) -> str:
    rule = f"but a ranking holds each whole number from 0 to {len(items) - 1} once"
    if (foreign := ~np.isin(items, np.arange(len(items)))).any():
        return f"has {items[foreign.argmax()].item():g} at position {foreign.argmax()}, {rule}"
    return f"has the item {np.bincount(items.astype(np.int64)).argmax()} more than once, {rule}"
