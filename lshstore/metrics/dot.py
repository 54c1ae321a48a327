"""The negated inner product. It is no distance, so it has no radius, and serves only top-k search."""

from lshstore.metrics.base import Point, Prepared
from lshstore.metrics.vectors import VectorMetric, summed


@summed
def _products(a: float, b: float, _: float) -> tuple[float, float]:
    return a * b, 0.0


def _dot(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    return 0.0 - _products(prepared, point)[0]


class Dot(VectorMetric):
    distance = _dot
    has_radius = False
    inner_product = True
