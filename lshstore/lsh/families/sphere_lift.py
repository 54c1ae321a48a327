"""Lifting: Euclidean points reach the sphere as (x − centre, height), scaled to unit length.

Every lifted point is at least `height` from the origin, so points x apart are within the angle 2·arctan(x / 2·height)
of one another, wherever the centre is. A poor centre makes far points collide too, and never parts near ones.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inner

_POINTS_FOR_CENTRE = 2000


@inner
def to_sphere(vectors: Array, row: int, centre: Array, height: float, out: Array) -> None:
    """Write a lifted point to `out`, and zeros after it. With a height of 0, it only scales."""
    square = height * height
    for i in range(len(centre)):
        square += (vectors[row, i] - centre[i]) * (vectors[row, i] - centre[i])
    scale = 1 / np.sqrt(square)
    for i in range(len(centre)):
        out[i] = (vectors[row, i] - centre[i]) * scale
    for i in range(len(centre), len(out)):
        out[i] = height * scale if i == len(centre) else 0


def centre_and_spread(vectors: Array) -> tuple[Array, float]:
    """The points' middle, and their usual distance from it. A few outliers move neither."""
    some = vectors[:_POINTS_FOR_CENTRE].astype(np.float64)
    low, high = np.quantile(some, (0.01, 0.99), axis=0)
    centre = some.clip(low, high).mean(axis=0)
    return centre, float(np.median(np.linalg.norm(some - centre, axis=1)))


def greatest_angle(distances: Array, height: float) -> Array:
    angles: Array = 2 * np.arctan2(distances, 2 * height)
    return angles


def greatest_angle_from(vector: Array, distances: Array, centre: Array, height: float) -> Array:
    """From a known point, whose lifted length L is more than the height: a ball of radius x spans arcsin(x / L)."""
    length = np.hypot(np.linalg.norm(vector - centre), height)
    spanned = np.where(distances < length, np.arcsin(np.minimum(distances / length, 1)), np.pi)
    angles: Array = np.minimum(spanned, greatest_angle(distances, height))
    return angles


def usual_angle(distances: Array, height: float, spread: float) -> Array:
    """The angle between points that both lie `spread` from the centre."""
    diameter = 2 * np.hypot(height, spread)
    angles: Array = np.minimum(
        2 * np.arcsin(np.minimum(distances, diameter) / diameter), greatest_angle(distances, height)
    )
    return angles
