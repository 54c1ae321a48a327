"""The space that cells live in: a metric's vectors, moved near the origin, scaled near 1, and randomly rotated.

The map never changes, and learns nothing that data could drift away from: a code is relative to its own cell's
centroid, and so is as good in a far region as anywhere.
"""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.metrics.base import Metric, Space
from lshstore.native.hadamard import draw_signs, padded, rotate
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import CACHE_LINE, address, pointer, read
from lshstore.native.record import Address, Record
from lshstore.native.simd import floats, load_floats, total
from lshstore.storage.layout import rows_in_run
from lshstore.storage.tables.cells import CellTables

MOST_BITS = 1024  # in a code
LARGEST = 1e15  # coordinates are clipped to it, so that squares fit float32. Clipping makes no distance greater.
FINE_HEADER = 8  # bytes: see fine_codes.py
_HUGE_PAGE = 2 << 20
_STEP = 64  # bytes in a SIMD vector


class Rotated(Address):
    """A vector of the rotated space: `Rotation.size` float32s."""


class Rotation(Record):
    """The map from a metric's points into the rotated space, and the shape of the codes that are made there."""

    dim: int
    size: int  # of a rotated vector: a multiple of 64
    origin: Address  # `dim` float64s
    scale: float
    signs: Address
    zeros: Rotated
    space: Space
    unit_length: bool
    inner_product: bool
    binary: bool
    exact_codes: bool  # a point's bits are their own code
    words: int  # 32-bit words in a point's code
    centroid_words: int  # and in a centroid's
    entry_words: int
    by_byte: bool  # whether cells store their codes byte by byte, as format 2 does, or word by word
    tables: int
    fine_bytes: int  # in the record of a fine code; 0 if the index has none
    fine_run_rows: int
    blur: float  # the origin's length, where the metric has rounded its vectors before they are moved
    reach_factor: float  # see `Metric.reach`
    reach_power: float

    def __init__(self, metric: Metric, origin: Array, scale: float, signs: Array, format: int = 1) -> None:
        size, exact = signs.shape[1], metric.binary and metric.dim <= MOST_BITS
        super().__init__(dim=len(origin), size=size, origin=origin, scale=scale, signs=signs, space=metric.space)
        self.set(zeros=np.zeros(size, np.float32), blur=scale * np.linalg.norm(origin) * metric.embedded)
        self.unit_length, self.inner_product, self.binary = metric.unit_length, metric.inner_product, metric.binary
        self.exact_codes, self.centroid_words = exact, min(size, MOST_BITS) // 32
        self.words = (metric.width + 3) // 4 if exact else self.centroid_words
        self.entry_words = self.words + (1 if exact else 2)
        self.by_byte, self.tables = format > 1, 1 if exact and format == 1 else 2
        fine = FINE_HEADER + _STEP * -(-size // 128)
        if format > 1 and not metric.binary and metric.width >= 4 * fine:  # else the point is nearly as quick to read
            self.fine_bytes, self.fine_run_rows = fine, rows_in_run(fine)
        self.reach_factor, self.reach_power = metric.reach()
        self.metric, self.cells = metric, CellTables(self.entry_words, self.words * self.by_byte)

    def inputs(self, queries: Packed) -> Array:
        """What `rotate_query` takes for each query, as a row of bytes."""
        return queries.matrix() if self.binary else self.metric.vectors(queries).view(np.uint8)

    def __call__(self, points: Packed, out: Array | None = None) -> Array:
        out = aligned(points.size, self.size) if out is None else out
        if points.size:
            _rotate_all(self, np.ascontiguousarray(self.metric.vectors(points)), out)
        return out


def fit(metric: Metric, sample: Packed, rng: np.random.Generator) -> dict[str, Any]:
    """What is stored of a rotation."""
    vectors = metric.vectors(sample).astype(np.float64)
    origin = np.zeros(vectors.shape[1])
    if not metric.unit_length and not metric.inner_product:
        origin = np.median(vectors, axis=0)
    spread = np.median(np.abs(vectors - origin).max(axis=1))
    scale = 1.0 if metric.unit_length else 2.0 ** -math.frexp(spread)[1]
    return {"origin": origin, "scale": scale, "signs": draw_signs(rng, padded(len(origin)))}


def aligned(rows: int, size: int) -> Array:
    """A float32 matrix whose rows begin on cache lines. A large one begins a huge page, which NumPy then asks for."""
    edge = _HUGE_PAGE if 16 * rows * size >= _HUGE_PAGE else CACHE_LINE
    room = np.empty(rows * size + edge // 2, np.float32)
    start = -room.ctypes.data % edge // 4
    return room[start : start + rows * size].reshape(rows, size)


@inner
def _map(rotation: Rotation, vector: Address, packed: bool, unit: bool, out: Rotated) -> float:
    """Map a vector of float32s or, if `packed`, of bits. With `unit` only its direction counts; returns its length."""
    numbers, origin, x = pointer(vector, np.float32), pointer(rotation.origin, np.float64), pointer(out, np.float32)
    dim, scale, length = rotation.dim, rotation.scale, 1.0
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
    for i in range(dim, rotation.size):
        x[i] = 0.0
    rotate(out, rotation.signs, rotation.size)
    return length


@inline
def rotate_query(rotation: Rotation, vector: Address, out: Rotated) -> float:
    """Returns the length that was divided out: under inner products too, only a query's direction counts."""
    return _map(rotation, vector, rotation.binary, rotation.unit_length or rotation.inner_product, out)


@kernel
def _rotate_all(rotation: Rotation, vectors: Array, out: Array) -> None:
    for i in range(len(vectors)):
        vector, target = address(vectors) + 4 * i * vectors.shape[1], address(out) + 4 * i * out.shape[1]
        _map(rotation, vector, False, rotation.unit_length, target)


@inline
def gap(x: Rotated, y: Rotated, size: int, inner_product: bool) -> Any:
    """The rotated space's measure of distance, as a float32: |x − y|², or for inner products −2⟨x, y⟩."""
    a = b = c = d = floats(np.float32(0))
    if inner_product:
        for at in range(0, 4 * size, 2 * _STEP):
            a = a - load_floats(x + at) * load_floats(y + at)
            b = b - load_floats(x + at + _STEP) * load_floats(y + at + _STEP)
        c, d = a, b
    else:
        for at in range(0, 4 * size, 4 * _STEP):
            p = load_floats(x + at) - load_floats(y + at)
            q = load_floats(x + at + _STEP) - load_floats(y + at + _STEP)
            r = load_floats(x + at + 2 * _STEP) - load_floats(y + at + 2 * _STEP)
            s = load_floats(x + at + 3 * _STEP) - load_floats(y + at + 3 * _STEP)
            a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
    return total((a + b) + (c + d))


@inline
def gap_within(rotation: Rotation, distance: float, length: float) -> float:
    """The greatest `gap` of a point at that distance by the metric, from a query whose `length` was divided out."""
    if rotation.inner_product:
        return 2 * distance * rotation.scale / length if length else np.inf
    squared = rotation.reach_factor * distance * (distance if rotation.reach_power == 2 else 1.0)
    return rotation.scale * rotation.scale * squared
