"""The two ways to search with KOR sketches: compare with them all, or store every answer."""

import math
from typing import Any

import numpy as np

from lshstore.common import inputs
from lshstore.common.limits import MAX_PARAMETER_BYTES
from lshstore.common.packed import Array, Packed
from lshstore.common.settings import whole
from lshstore.errors import InvalidInputError
from lshstore.metrics.hamming import Hamming
from lshstore.native.jit import kernel
from lshstore.native.memory import address, pointer, popcount
from lshstore.sketches.arguments import require_room
from lshstore.sketches.kor import KORSketch, Parities, bits_metric, gap

_ENTRY_BYTES = 4
_UNREACHED = 128  # more than any sketch's distance, with room to add one in a byte


@kernel
def _next_near(sketches: Array, query: Array, threshold: int, start: int) -> int:
    """The first row from `start` on whose sketch is near the query's, or -1."""
    words, ours = sketches.shape[1], pointer(address(query), np.int64)
    for row in range(start, len(sketches)):
        theirs, differing = pointer(address(sketches) + 8 * row * words, np.int64), 0
        for word in range(words):
            differing += popcount(ours[word] ^ theirs[word])
        if differing <= threshold:
            return row
    return -1


@kernel
def _nearest_rows(sketches: Array, bits: int) -> Array:
    """For every possible sketch, a row whose own is nearest. After pass b that holds among equal higher bits."""
    rows, distances = np.zeros(1 << bits, np.uint32), np.full(1 << bits, _UNREACHED, np.uint8)
    for row in range(len(sketches) - 1, -1, -1):
        rows[sketches[row, 0]], distances[sketches[row, 0]] = row, 0
    for bit in range(bits):
        for start in range(0, 1 << bits, 2 << bit):
            for a in range(start, start + (1 << bit)):
                b = a + (1 << bit)
                if distances[a] + 1 < distances[b]:
                    rows[b], distances[b] = rows[a], distances[a] + 1
                elif distances[b] + 1 < distances[a]:
                    rows[a], distances[a] = rows[b], distances[b] + 1
    return rows


class _Checked:
    """A copy of the points, so that no answer is ever too far."""

    def __init__(self, points: Any, r: float, eps: float, dim: int | None) -> None:
        self._r, reach = gap(r, eps)
        self._reach = math.floor(reach * (1 + 1e-6))
        metric, count = None if dim is None else bits_metric(dim), 0
        parts = []
        for block in inputs.blocks(points):
            metric = metric or bits_metric(Hamming.dim_of(block))
            parts.append(metric.encode(block, count).matrix())
            count += len(block)
        if metric is None or not count:
            raise InvalidInputError("`points` is empty. Give at least one.")
        self._metric, self._points = metric, np.concatenate(parts)

    def _is_close(self, query: bytes, row: int) -> bool:
        return (int.from_bytes(query) ^ int.from_bytes(self._points[row].tobytes())).bit_count() <= self._reach


class SketchScan(_Checked):
    """Near-neighbour search that compares the query's sketch with every point's: O(n log n / eps²) time and space.

    `points` take any form that the `hamming` metric does. Give `dim` where they do not show it.
    """

    def __init__(self, points: Any, r: float, eps: float, seed: int | None = None, *, dim: int | None = None) -> None:
        super().__init__(points, r, eps, dim)
        self._kor = KORSketch(self._metric.dim, r, eps, len(self._points), seed)
        self.bits = self._kor.bits
        require_room("The sketches", len(self._points) * self.bits / 8, "Raise `eps`, or use an index")
        self._sketches = self._kor._parities.of(Packed.of_matrix(self._points))

    @property
    def nbytes(self) -> int:
        """The memory that it takes, apart from the points."""
        return int(self._sketches.nbytes + self._kor._parities.subsets.nbytes)

    def near(self, point: Any) -> int | None:
        """A row within (1 + eps)·r, or None. If one lies within r, None has probability at most 1/n³."""
        query, row = self._metric.query(point), -1
        sketch = self._kor._parities.of(Packed.of_one(query))
        while (row := _next_near(self._sketches, sketch, self._kor.threshold, row + 1)) >= 0:
            if self._is_close(query, row):
                return row
        return None


class ExhaustiveTable(_Checked):
    """Near-neighbour search by one look-up, in a table with an answer for each of the 2^`bits` sketches.

    A table that fits in memory has far fewer bits than `KORSketch` needs, so it may miss a point within r.
    `points` take any form that the `hamming` metric does. Give `dim` where they do not show it.
    """

    def __init__(
        self, points: Any, r: float, eps: float, bits: int, seed: int | None = None, *, dim: int | None = None
    ) -> None:
        self.bits = whole("bits", bits, 1, 2**63 - 1)
        if self.bits > (most := (MAX_PARAMETER_BYTES // _ENTRY_BYTES).bit_length() - 1):
            raise InvalidInputError(
                f"A table of 2^{self.bits} answers will not fit: the limit is {MAX_PARAMETER_BYTES >> 30} GiB. "
                f"Give `bits` of at most {most}, or use SketchScan."
            )
        super().__init__(points, r, eps, dim)
        self._parities = Parities(self._metric.dim, self._r, self.bits, seed)
        self._rows = _nearest_rows(self._parities.of(Packed.of_matrix(self._points)), self.bits)

    @property
    def nbytes(self) -> int:
        """The memory that it takes, apart from the points."""
        return int(self._rows.nbytes + self._parities.subsets.nbytes)

    def near(self, point: Any) -> int | None:
        """The row whose sketch is nearest, if it is within (1 + eps)·r; otherwise None."""
        query = self._metric.query(point)
        row = int(self._rows[self._parities.of(Packed.of_one(query))[0, 0]])
        return row if self._is_close(query, row) else None
