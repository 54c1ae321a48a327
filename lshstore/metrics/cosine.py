"""1 − cos. Points are stored as given, and never normalised."""

import math

from lshstore.metrics.base import Point, Prepared
from lshstore.metrics.vectors import Header, VectorMetric, summed
from lshstore.native.record_types import at

_ROUNDING = 1e-14  # parallel vectors come out up to this far apart, and are meant to be at 0


@summed
def _product_and_square(a: float, b: float, _: float) -> tuple[float, float]:
    return a * b, b * b


def _cosine(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    product, square = _product_and_square(prepared, point)
    distance = 1.0 - product / math.sqrt(square * at(Header, prepared).squared_norm)
    return 0.0 if distance < _ROUNDING else 2.0 if distance > 2.0 else distance


class Cosine(VectorMetric):
    distance = _cosine
    largest = 2.0
    typical = 0.5
    unit_length = True

    def reach(self) -> tuple[float, float]:
        return 2.0, 1.0
