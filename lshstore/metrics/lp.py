"""The ℓp distances: `euclidean`, `manhattan` and `minkowski`."""

import math

import numpy as np

from lshstore.common.settings import Settings
from lshstore.metrics.vectors import EXTRA, VectorMetric, summed
from lshstore.native.memory import pointer


@summed
def _squares(a: float, b: float, _: float) -> tuple[float, float]:
    return (a - b) * (a - b), 0.0


@summed
def _absolutes(a: float, b: float, _: float) -> tuple[float, float]:
    return abs(a - b), 0.0


@summed
def _powers(a: float, b: float, p: float) -> tuple[float, float]:
    return math.pow(abs(a - b), p), 0.0


def _euclidean(prepared: int, point: int, size: int, bound: float) -> float:
    return math.sqrt(_squares(prepared, point)[0])


def _manhattan(prepared: int, point: int, size: int, bound: float) -> float:
    return _absolutes(prepared, point)[0]


def _minkowski(prepared: int, point: int, size: int, bound: float) -> float:
    p = pointer(prepared, np.float64)[EXTRA]
    least = math.sqrt(_squares(prepared, point)[0])  # ℓ2 is at most ℓp, and needs no powers
    return least if least > bound else math.pow(_powers(prepared, point)[0], 1 / p)


class Euclidean(VectorMetric):
    distance = _euclidean
    p = 2.0


class Manhattan(VectorMetric):
    distance = _manhattan
    p = 1.0


class Minkowski(VectorMetric):
    distance = _minkowski

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.p = self.extra = settings.p or 2.0

    def measure_ns(self) -> float:
        return super().measure_ns() + 8 * self.dim
