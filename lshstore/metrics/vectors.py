"""Points that are `dim` numbers: accepting them, and the loop that their metrics share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.errors import bad_row
from lshstore.metrics.base import Block, Metric, Parameters, Point, Prepared
from lshstore.native.jit import inline, kernel, summing
from lshstore.native.memory import CACHE_LINE, Pointer, address, bits_float, copy, element, pointer
from lshstore.native.record import Address, Record
from lshstore.native.record_types import at, size_of


class Header(Record):
    """A vector metric's parameters. A prepared query is a copy of them and, one cache line on, its float64s."""

    dim: int
    item_size: int  # of a stored coordinate
    squared_norm: float  # the query's
    p: float  # minkowski's
    facets: Address  # norm's, as rows of float64s
    facet_count: int


_FLOAT32 = np.dtype("<f4")
_FLOAT64 = np.dtype("<f8")
Term = Callable[[float, float, float], tuple[float, float]]


@inline
def _half(bits: int) -> float:
    """A finite float16. Shifted into a float32's place, it is too small by 2¹¹²."""
    number: float = bits_float((bits & 0x8000) << 16 | (bits & 0x7FFF) << 13) * np.float32(2.0**112)
    return number


@inline
def coordinate(point: Point, item_size: int, i: int) -> float:
    if item_size == 4:
        return np.float64(element(point, np.float32, i))
    return np.float64(_half(element(point, np.uint16, i)) if item_size == 2 else element(point, np.uint8, i))


@inline
def coordinates(prepared: Prepared) -> Pointer:
    return pointer(prepared + CACHE_LINE, np.float64)


def prepare_vector(parameters: Parameters, point: Point, size: int, out: Prepared) -> float:
    dim = at(Header, parameters).dim
    if out:
        copy(out, parameters, size_of(Header))
        query = coordinates(out)
        if size == 4 * dim:
            for i in range(dim):
                query[i] = coordinate(point, 4, i)
        else:
            for i in range(dim):
                query[i] = coordinate(point, size // dim, i)
        at(Header, out).squared_norm = inner_product(query, query, dim)
    return CACHE_LINE + 8.0 * dim


@summing
def inner_product(first: Pointer, second: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


def summed(term: Term) -> Callable[[Prepared, Point], tuple[float, float]]:
    """A compiled loop that adds up `term(query's coordinate, point's, p)`, which gives two numbers.

    It works in float64, so nothing that float32 holds can overflow or cancel. Memory is the bottleneck anyway.
    """
    step = summing(term)

    def total(prepared: Prepared, point: Point) -> tuple[float, float]:
        header, query = at(Header, prepared), coordinates(prepared)
        dim, p, first, second = header.dim, header.p, 0.0, 0.0
        if header.item_size == 4:  # a loop for each type, so that each vectorises
            for i in range(dim):
                a, b = step(query[i], coordinate(point, 4, i), p)
                first, second = first + a, second + b
        elif header.item_size == 2:
            for i in range(dim):
                a, b = step(query[i], coordinate(point, 2, i), p)
                first, second = first + a, second + b
        else:
            for i in range(dim):
                a, b = step(query[i], coordinate(point, 1, i), p)
                first, second = first + a, second + b
        return first, second

    total.__qualname__ = f"sum_of_{term.__name__}"  # cached kernels link by name
    return summing(total)


@kernel
def _is_plain(vector: bytes) -> bool:
    """Whether float32s are all finite, and not all zero."""
    words, largest = pointer(address(vector), np.int32), 0
    for i in range(len(vector) // 4):
        largest = max(largest, words[i] & 0x7FFFFFFF)
    return 0 < largest < 0x7F800000


def as_numbers(point: Any) -> Array:
    """One point as a flat array. A ValueError's text continues the sentence "row 41 ..."."""
    if hasattr(point, "toarray"):
        point = point.toarray()
    if np.ma.is_masked(point):
        raise ValueError("has masked values")
    try:
        numbers = np.asarray(point)
        if numbers.dtype == object and not any(isinstance(value, str | bytes | None) for value in numbers.flat):
            numbers = numbers.astype(np.float64)
    except OverflowError:
        raise ValueError("has a number too large for float32") from None
    except (TypeError, ValueError):
        raise ValueError("is not a flat list of real numbers") from None
    if not numbers.ndim:
        raise ValueError(f"is a single {type(point).__name__}, not a list of numbers")
    if numbers.dtype.kind not in "biuf":
        raise ValueError("holds something other than real numbers")
    if numbers.size != numbers.shape[-1]:
        raise ValueError(f"has the shape {numbers.shape}, but a point is one row of numbers")
    return numbers.reshape(-1)


def is_array(block: Block, axes: int, kinds: str) -> bool:
    """Whether it can be taken whole. Masked arrays go row by row, to name the one at fault."""
    return isinstance(block, np.ndarray) and block.ndim == axes and block.dtype.kind in kinds and not np.ma.isMA(block)


def is_matrix(block: Block) -> bool:
    return is_array(block, 2, "biuf")


class VectorMetric(Metric):
    prepare = prepare_vector
    p = 2.0  # its `vectors` are hashed as points of ℓp

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.dtype = np.dtype(settings.dtype)
        self.width = self.dim * self.dtype.itemsize
        self._shape = (self.dim,)

    def parameters(self) -> Record:
        return Header(dim=self.dim, item_size=self.dtype.itemsize, p=self.p)

    @classmethod
    def dim_of(cls, block: Block) -> int:
        try:
            return len(as_numbers(block[0]))
        except ValueError as error:
            raise bad_row(0, str(error)) from None

    def _plain(self, point: Any) -> bytes | None:
        """The usual point, a sound array of floats, as float32s. It takes a tenth of the time of the general way."""
        if type(point) is np.ndarray and point.shape == self._shape:
            if point.dtype is _FLOAT64 and abs(point).max() < 1e38:
                point = point.astype(_FLOAT32)
            numbers: bytes = point.tobytes()
            if point.dtype == _FLOAT32 and _is_plain(numbers):
                return numbers
        return None

    def query(self, point: Any) -> bytes:
        return self._plain(point) or super().query(point)

    def encode(self, block: Block, first: int = 0, stored: bool = True) -> Packed:
        if type(block) is list and len(block) == 1 and self.dtype == _FLOAT32 and (one := self._plain(block[0])):
            return Packed.of_one(one)
        given = self.matrix(block, first)
        dtype = self.dtype if stored else _FLOAT32
        with np.errstate(all="ignore"):
            rows = given.astype(dtype, order="C", copy=stored)
            wrong = rows != given if dtype == np.uint8 else ~np.isfinite(rows)
        if wrong.any():
            row, column = divmod(int(wrong.argmax()), self.dim)
            raise bad_row(first + row, _fault(given[row, column], column, dtype))
        if self.unit_length and not (used := rows.any(axis=1)).all():
            row = int(used.argmin())
            rounded = f" once rounded to {dtype}" if given[row].any() else ""
            raise bad_row(first + row, f"is a zero vector{rounded}, which has no direction, and so no cosine")
        return Packed.of_matrix(rows)

    def matrix(self, block: Block, first: int) -> Array:
        """The points as rows of `dim` numbers, in the type that they came in."""
        if is_matrix(block) and len(block[0]) == self.dim:
            return np.asarray(block)
        rows = []
        for row, point in enumerate(block, first):
            try:
                rows.append(as_numbers(point))
            except ValueError as error:
                raise bad_row(row, str(error)) from None
            if len(rows[-1]) != self.dim:
                raise bad_row(row, f"has {len(rows[-1])} numbers, but this index holds {self.dim}")
        return np.array(rows)

    def decode(self, point: bytes) -> Array:
        return np.frombuffer(point, self.dtype).copy()

    def as_queries(self, points: Packed) -> Packed:
        return Packed.of_matrix(points.matrix(self.dtype).astype(_FLOAT32, copy=False))

    def vectors(self, points: Packed) -> Array:
        dtype = _FLOAT32 if points.offsets[1] == 4 * self.dim else self.dtype
        return points.matrix(dtype).astype(_FLOAT32, copy=False)


def _fault(value: Any, column: int, dtype: np.dtype[Any]) -> str:
    if np.isnan(value):
        return f"has NaN at position {column}"
    if np.isinf(value):
        return f"has infinity at position {column}"
    if dtype == np.uint8:
        return f"has {value} at position {column}, but uint8 holds only whole numbers from 0 to 255"
    return f"has {value} at position {column}, which is too large for {dtype}"
