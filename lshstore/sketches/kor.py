"""The sketch of Kushilevitz, Ostrovsky and Rabani (1998): parities of random subsets of a point's bits."""

import math
from typing import Any

import numpy as np

from lshstore.common.limits import MAX_DIM
from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings, real, whole
from lshstore.errors import InvalidInputError
from lshstore.metrics.hamming import Hamming
from lshstore.native.jit import kernel
from lshstore.native.memory import address, pointer
from lshstore.sketches.arguments import log_ready, require_room, seed_of

_ROUNDING = 1e-9  # 1.1 × 10 is meant to be 11


@kernel
def _parities(points: Array, subsets: Array) -> Array:
    """Row i of `subsets` marks the parities that coordinate i is in, so a sketch is the XOR of its ones' rows."""
    words = subsets.shape[1]
    sketches = np.zeros((len(points), words), np.int64)
    for row in range(len(points)):
        out = pointer(address(sketches) + 8 * row * words, np.int64)
        for i in range(len(subsets)):
            if (points[row, i >> 3] >> (7 - (i & 7))) & 1:
                marks = pointer(address(subsets) + 8 * i * words, np.int64)
                for word in range(words):
                    out[word] ^= marks[word]
    return sketches


def bits_metric(dim: Any) -> Hamming:
    return Hamming(Settings("hamming", whole("dim", dim, 1, MAX_DIM)))


class Parities:
    """`bits` random subsets of the coordinates, each taking a coordinate with probability 1 / (2·max(r, 2))."""

    def __init__(self, dim: int, r: float, bits: int, seed: Any) -> None:
        rng = np.random.default_rng(seed_of(seed))
        marks = np.zeros((dim, -(-bits // 64) * 8), np.uint8)
        for row in marks:
            row[: (bits + 7) // 8] = np.packbits(rng.random(bits) < 0.5 / max(r, 2), bitorder="little")
        self.subsets = marks.view(np.int64)

    def of(self, points: Packed) -> Array:
        """A row of int64s for each point, with the unused bits zero."""
        return _parities(points.matrix(), self.subsets)


def gap(r: Any, eps: Any) -> tuple[float, float]:
    """r and (1 + eps)·r."""
    r = real("r", r, 0, MAX_DIM, ends="[]")
    return r, (1 + real("eps", eps, 0, MAX_DIM, ends="(]")) * r


class KORSketch:
    """Tells points within `r` bits from points at least (1 + `eps`)·`r` apart, by their sketches alone.

    For any one pair it errs with probability at most 1/n³. A point takes any form that the `hamming` metric does.

    Attributes:
        bits: The length of a sketch: O(log n / eps²), whatever `dim` is.
        threshold: The most bits in which sketches differ if they are called near.
    """

    def __init__(self, dim: int, r: float, eps: float, n: int, seed: int | None = None) -> None:
        self._metric = bits_metric(dim)
        self._r, reach = gap(r, eps)
        near = math.floor(self._r + _ROUNDING)
        low, high = self.disagreement(near), self.disagreement(max(near + 1, math.ceil(reach - _ROUNDING)))
        # Hoeffding: a mean of m bits strays by half the gap with probability at most exp(−m·gap²/2).
        self.bits = math.ceil(6 * math.log(log_ready(n)) / (high - low) ** 2)
        self.threshold = math.floor(self.bits * (low + high) / 2)
        require_room("The sketch's subsets", self.bits * (self._metric.dim / 8 + 8), "Raise `eps`")
        self._parities = Parities(self._metric.dim, self._r, self.bits, seed)

    def disagreement(self, distance: float) -> float:
        """The probability that one bit of the sketch differs between points this far apart."""
        return (1 - math.pow(1 - 1 / max(self._r, 2), distance)) / 2

    def sketch(self, point: Any) -> Array:
        """The point's `bits` parities, packed as by `numpy.packbits`."""
        words = self._parities.of(Packed.of_one(self._metric.query(point)))
        return np.packbits(np.unpackbits(words.view(np.uint8), count=self.bits, bitorder="little"))

    def is_near(self, sketch_a: Any, sketch_b: Any) -> bool:
        """Whether two sketches, as arrays or as their bytes, differ in at most `threshold` bits."""
        return (self._number(sketch_a) ^ self._number(sketch_b)).bit_count() <= self.threshold

    def _number(self, sketch: Any) -> int:
        size = (self.bits + 7) // 8
        raw = sketch.tobytes() if isinstance(sketch, np.ndarray) and sketch.dtype == np.uint8 else sketch
        if not isinstance(raw, bytes | bytearray) or len(raw) != size:
            raise InvalidInputError(f"A sketch is the {size:,} bytes that `sketch` returns. Sketch the point first.")
        return int.from_bytes(raw)
