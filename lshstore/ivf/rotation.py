"""The space that cells live in: a metric's vectors, moved near the origin, scaled near 1, and randomly rotated.

The map never changes, and learns nothing that data could drift away from: a sketch is relative to its own cell's
centre, and so is as good in a far region as anywhere.
"""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.metrics.base import Metric
from lshstore.native.hadamard import draw_signs, padded, rotate
from lshstore.native.jit import inner, kernel
from lshstore.native.memory import CACHE_LINE, address, pointer, read
from lshstore.native.record import address_of

MOST_BITS = 1024  # in a sketch
LARGEST = 1e15  # coordinates are clipped to it, so that squares fit float32. Clipping makes no distance greater.
_HUGE_PAGE = 2 << 20

# The family as kernels see it, its "model": an array of int64s, passed by its address. These are its first fields.
DIM, SIZE, ORIGIN, SIGNS, ZEROS = range(5)
UNIT, INNER, BINARY, OWN = range(5, 9)  # OWN: a point's bits are their own sketch
WORDS, CENTRE_WORDS, TABLES, SPACE = range(9, 13)  # WORDS: 32-bit words of sketch in an entry
# Float64s. BLUR: the origin's length, where the metric has rounded its vectors before they are moved.
SCALE, BLUR, REACH_FACTOR, REACH_POWER = range(13, 17)
FIELDS = 17


def aligned(rows: int, size: int) -> Array:
    """A float32 matrix whose rows begin on cache lines. A large one begins a huge page, which NumPy then asks for."""
    edge = _HUGE_PAGE if 16 * rows * size >= _HUGE_PAGE else CACHE_LINE
    room = np.empty(rows * size + edge // 2, np.float32)
    start = -room.ctypes.data % edge // 4
    return room[start : start + rows * size].reshape(rows, size)


@inner
def embed(model: int, vector: int, packed: bool, unit: bool, out: int) -> float:
    """Map a vector of float32s or, if `packed`, of bits. With `unit` only its direction counts; returns its length."""
    fields, numbers = pointer(model, np.int64), pointer(vector, np.float32)
    dim, origin, x = fields[DIM], pointer(fields[ORIGIN], np.float64), pointer(out, np.float32)
    scale, length = read(model + 8 * SCALE, np.float64), 1.0
    if unit:
        a = b = c = d = 0.0  # four sums are quicker than one, and still in a fixed order
        for i in range(0, dim - 3, 4):
            a, b = a + np.float64(numbers[i]) ** 2, b + np.float64(numbers[i + 1]) ** 2
            c, d = c + np.float64(numbers[i + 2]) ** 2, d + np.float64(numbers[i + 3]) ** 2
        for i in range(dim & ~3, dim):
            a += np.float64(numbers[i]) ** 2
        length = math.sqrt((a + b) + (c + d))
        scale = 1 / length if length else 0.0
    if packed:
        for i in range(dim):
            x[i] = (((read(vector + (i >> 3), np.uint8) >> (7 - (i & 7))) & 1) - origin[i]) * scale
    else:
        for i in range(dim):
            x[i] = min(max((numbers[i] - origin[i]) * scale, -LARGEST), LARGEST)
    for i in range(dim, fields[SIZE]):
        x[i] = 0.0
    rotate(out, fields[SIGNS], fields[SIZE])
    return length


@kernel
def _embed_all(model: int, vectors: Array, out: Array) -> None:
    unit = pointer(model, np.int64)[UNIT] != 0
    for i in range(len(vectors)):
        embed(model, address(vectors) + 4 * i * vectors.shape[1], False, unit, address(out) + 4 * i * out.shape[1])


def fit(metric: Metric, sample: Packed, rng: np.random.Generator) -> dict[str, Any]:
    """What is stored of an embedding."""
    vectors = metric.vectors(sample).astype(np.float64)
    origin = np.zeros(vectors.shape[1])
    if not metric.unit_length and not metric.inner_product:
        origin = np.median(vectors, axis=0)
    spread = np.median(np.abs(vectors - origin).max(axis=1))
    scale = 1.0 if metric.unit_length else 2.0 ** -math.frexp(spread)[1]
    return {"origin": origin, "scale": scale, "signs": draw_signs(rng, padded(len(origin)))}


class Embedding:
    def __init__(self, metric: Metric, origin: Array, scale: float, signs: Array) -> None:
        self.metric, self.size = metric, signs.shape[1]
        self.own = metric.binary and metric.dim <= MOST_BITS
        self.centre_words = min(self.size, MOST_BITS) // 32
        self.words = (metric.width + 3) // 4 if self.own else self.centre_words
        self.entry_words = self.words + (1 if self.own else 2)
        # A second table spends a second copy of the sketch, which is too much where that is the whole point.
        self.tables = 1 if self.own else 2
        self._arrays = origin, signs, np.zeros(self.size, np.float32)
        self.fields = fields = np.zeros(FIELDS, np.int64)
        fields[DIM : ZEROS + 1] = len(origin), self.size, *(array.ctypes.data for array in self._arrays)
        fields[UNIT : OWN + 1] = metric.unit_length, metric.inner_product, metric.binary, self.own
        fields[WORDS : SPACE + 1] = self.words, self.centre_words, self.tables, address_of(metric.space)
        fields[SCALE:].view(np.float64)[:] = scale, scale * np.linalg.norm(origin) * metric.embedded, *metric.reach()

    def inputs(self, queries: Packed) -> Array:
        """What `embed` takes for each query, as a row of bytes."""
        return queries.matrix() if self.metric.binary else self.metric.vectors(queries).view(np.uint8)

    def __call__(self, points: Packed, out: Array | None = None) -> Array:
        out = aligned(points.size, self.size) if out is None else out
        if points.size:
            _embed_all(self.fields.ctypes.data, np.ascontiguousarray(self.metric.vectors(points)), out)
        return out
