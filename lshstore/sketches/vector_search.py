"""What the in-memory searches over vectors share: a copy of the points, and the exact check of an answer."""

from typing import Any

import numpy as np

from lshstore.common import inputs
from lshstore.common.limits import MAX_DIM
from lshstore.common.packed import Array
from lshstore.common.settings import Settings, whole
from lshstore.errors import InvalidInputError
from lshstore.metrics.lp import Euclidean
from lshstore.metrics.vectors import as_numbers

ROUNDING = 1 + 1e-9  # a point at the very radius counts as within it, however its distance was rounded


class VectorSearch:
    """It takes and refuses the points that a `euclidean` index does, but keeps them as float64."""

    def __init__(self, points: Any, reach: float = 0.0) -> None:
        self._reach, parts, count = reach, [], 0
        for block in inputs.blocks(points):
            if not count:
                dim = whole("dim", Euclidean.dim_of(block), 1, MAX_DIM)
                self._metric = Euclidean(Settings("euclidean", dim, dtype="float32"))
            self._metric.encode(block, count)
            parts.append(self._metric.matrix(block, count))
            count += len(block)
        if not count:
            raise InvalidInputError("`points` is empty. Give at least one.")
        self._points = np.concatenate(parts, dtype=np.float64)

    def _query(self, point: Any) -> Array:
        self._metric.query(point)
        return as_numbers(point).astype(np.float64)

    def _lengths(self, vectors: Array) -> Array:
        return np.asarray(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)))

    def _answer(self, query: Array, rows: Array) -> int | None:
        """The nearest of `rows`, if it is within reach."""
        distances = self._lengths(self._points[rows] - query)
        return int(rows[distances.argmin()]) if len(rows) and distances.min() <= self._reach * ROUNDING else None
