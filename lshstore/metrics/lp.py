"""The ℓp distances: `euclidean`, `manhattan` and `minkowski`."""

import math

from lshstore.common.settings import Settings
from lshstore.metrics.base import Point, Prepared
from lshstore.metrics.vectors import Header, VectorMetric, summed
from lshstore.native.record_types import at

_POWER_NS = 8  # about what one call of `pow` takes


@summed
def _squares(a: float, b: float, _: float) -> tuple[float, float]:
    return (a - b) * (a - b), 0.0


@summed
def _absolutes(a: float, b: float, _: float) -> tuple[float, float]:
    return abs(a - b), 0.0


@summed
def _powers(a: float, b: float, p: float) -> tuple[float, float]:
    return math.pow(abs(a - b), p), 0.0


def _euclidean(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    return math.sqrt(_squares(prepared, point)[0])


def _manhattan(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    return _absolutes(prepared, point)[0]


def _minkowski(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    p = at(Header, prepared).p
    least = math.sqrt(_squares(prepared, point)[0])  # ℓ2 is at most ℓp, and needs no powers
    return least if least > bound else math.pow(_powers(prepared, point)[0], 1 / p)


class Euclidean(VectorMetric):
    distance = _euclidean


class Manhattan(VectorMetric):
    distance = _manhattan
    p = 1.0


class Minkowski(VectorMetric):
    distance = _minkowski

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.p = settings.p or 2.0

    def measure_ns(self) -> float:
        return super().measure_ns() + _POWER_NS * self.dim
