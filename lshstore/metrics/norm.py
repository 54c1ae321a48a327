"""Any polyhedral norm: the largest |⟨a, x − y⟩| over the rows a of `facets`."""

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.errors import CorruptIndexError
from lshstore.metrics.ellipsoid import embedding_of
from lshstore.metrics.vectors import COORDINATES, DIM, EXTRA, ITEM_SIZE, VectorMetric, coordinate, prepare_vector
from lshstore.native.jit import inner, summing
from lshstore.native.memory import Pointer, pointer
from lshstore.native.projections import project

_FACETS = 4  # the parameter that holds their address, as an int64. EXTRA is their number.
_prepare_vector = inner(prepare_vector)


def _prepare(parameters: int, point: int, size: int, out: int) -> float:
    """As for any vector, with room after it for a difference."""
    return _prepare_vector(parameters, point, size, out) + 8 * float(pointer(parameters, np.float64)[DIM])


@summing
def _product(facet: Pointer, difference: Pointer, dim: int) -> float:
    total = 0.0
    for i in range(dim):
        total += facet[i] * difference[i]
    return total


def _norm(prepared: int, point: int, size: int, bound: float) -> float:
    header, query = pointer(prepared, np.float64), pointer(prepared + 8 * COORDINATES, np.float64)
    dim, item_size, facets = int(header[DIM]), int(header[ITEM_SIZE]), pointer(prepared, np.int64)[_FACETS]
    difference, largest = pointer(prepared + 8 * (COORDINATES + dim), np.float64), 0.0
    for i in range(dim):  # first, so that points far from the origin lose nothing
        difference[i] = query[i] - coordinate(point, item_size, i)
    for facet in range(int(header[EXTRA])):
        largest = max(largest, abs(_product(pointer(facets + 8 * dim * facet, np.float64), difference, dim)))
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
        self.extra = len(self._facets)

    def parameters(self) -> Array:
        parameters = super().parameters()
        parameters.view(np.int64)[_FACETS] = self._facets.ctypes.data
        return parameters

    def vectors(self, points: Packed) -> Array:
        return project(super().vectors(points), self._map).astype(np.float32)

    def vector(self, query: bytes) -> bytes:
        return project(np.frombuffer(bytearray(query), np.float32)[None], self._map).astype(np.float32).tobytes()

    def reach(self) -> tuple[float, float]:
        return self._reach, 2.0

    def measure_ns(self) -> float:
        return super().measure_ns() + self._facets.size / 16
