"""Any polyhedral norm: the largest |⟨a, x − y⟩| over the rows a of `facets`."""

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.errors import CorruptIndexError
from lshstore.metrics.base import Parameters, Point, Prepared
from lshstore.metrics.ellipsoid import embedding_of
from lshstore.metrics.vectors import Header, VectorMetric, coordinate, coordinates, inner_product, prepare_vector
from lshstore.native.jit import inner
from lshstore.native.memory import pointer
from lshstore.native.projections import project
from lshstore.native.record import Record
from lshstore.native.record_types import at

_PRODUCTS_IN_NS = 16  # roughly, given that most points are ruled out before the last facet
_prepare_vector = inner(prepare_vector)


def _prepare(parameters: Parameters, point: Point, size: int, out: Prepared) -> float:
    """As for any vector, with room after it for a difference."""
    return _prepare_vector(parameters, point, size, out) + 8 * at(Header, parameters).dim


def _norm(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    header, query = at(Header, prepared), coordinates(prepared)
    dim, item_size, largest = header.dim, header.item_size, 0.0
    difference = coordinates(prepared + 8 * dim)
    for i in range(dim):  # first, so that points far from the origin lose nothing
        difference[i] = query[i] - coordinate(point, item_size, i)
    for i in range(header.facet_count):
        largest = max(largest, abs(inner_product(pointer(header.facets + 8 * dim * i, np.float64), difference, dim)))
        if largest > bound:
            break
    return largest


class Norm(VectorMetric):
    prepare = _prepare
    distance = _norm
    embedded = True
    embedding_of = staticmethod(embedding_of)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if settings.facets is None or settings.embedding is None:
            raise CorruptIndexError("The index is damaged: its settings lack the norm's facets or their map.")
        self._facets, self._map = settings.facets, settings.embedding["map"]
        self._reach: float = settings.embedding["reach"]

    def parameters(self) -> Record:
        return Header(dim=self.dim, item_size=self.dtype.itemsize, facets=self._facets, facet_count=len(self._facets))

    def vectors(self, points: Packed) -> Array:
        return project(super().vectors(points), self._map).astype(np.float32)

    def vector(self, query: bytes) -> bytes:
        return project(np.frombuffer(bytearray(query), np.float32)[None], self._map).astype(np.float32).tobytes()

    def reach(self) -> tuple[float, float]:
        return self._reach, 2.0

    def measure_ns(self) -> float:
        return super().measure_ns() + self._facets.size / _PRODUCTS_IN_NS
