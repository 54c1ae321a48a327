"""Queries to calibrate on, made from stored points: some like the data, and some as unlike it as real ones can be."""

from typing import NamedTuple

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.metrics.base import Metric
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader

# A stored point; a blend of two; one with noise added; the mean of four, moved twice as far from the data's mean; and
# noise alone, about that mean.
NAMES = "own", "blend", "noisy", "mean", "unrelated"
OWN, BLEND, NOISY, MEAN, UNRELATED = range(5)
_SOURCES = 1, 2, 1, 4, 1
_FOR_SPREAD = 256  # points


class Trials(NamedTuple):
    queries: Packed
    sources: Array  # for each query, the rows that it was made from. Real queries have no such neighbours.


def make(reader: Reader, metric: Metric, kind: int, count: int, rng: np.random.Generator) -> Trials:
    rows = point_store.sample(reader, max(count * _SOURCES[kind], _FOR_SPREAD), rng)
    sources = np.resize(rows, (count, _SOURCES[kind]))
    if kind == OWN:
        return Trials(metric.as_queries(point_store.points_of(reader, sources[:, 0])), sources)
    points = _numbers(metric, point_store.points_of(reader, rows))
    middle, parts = points.mean(axis=0), np.resize(points, (*sources.shape, points.shape[1]))
    first, spread = parts[:, 0], np.sqrt(np.median(((points - middle) ** 2).mean(axis=1)))
    if kind == BLEND:
        made = first + rng.uniform(0, 0.5, (count, 1)) * (parts[:, 1] - first)
    elif kind == NOISY:
        made = first + spread * rng.uniform(0.2, 2, (count, 1)) * rng.normal(size=first.shape)
    elif kind == MEAN:
        made = 2 * parts.mean(axis=1) - middle
    else:
        made, sources = middle + spread * rng.normal(size=first.shape), sources[:, :0]
    if metric.binary:
        return Trials(Packed.of_matrix(np.packbits(rng.random(made.shape) < made, axis=1)), sources)
    made = made.clip(-3e38, 3e38).astype(np.float32)
    return Trials(Packed.of_matrix(np.where(made.any(axis=1, keepdims=True), made, first.astype(np.float32))), sources)


def _numbers(metric: Metric, points: Packed) -> Array:
    numbers = (metric.vectors(points) if metric.binary else metric.as_queries(points).matrix(np.float32)).astype(float)
    return numbers / np.linalg.norm(numbers, axis=1, keepdims=True) if metric.unit_length else numbers
