"""Lattices of balls (Andoni and Indyk, 2006): project to 8 dimensions, and try randomly shifted lattices in turn.

A hash is the first lattice with a ball that holds the point, and that ball. The lattice is E₈, whose touching balls
fill a quarter of space, so a point needs 4 tries on average, where the paper's cubic grid would need 16,000.
"""

import math
from functools import cache
from typing import Self

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.lsh.families.base import Family, multiples, projection_ns
from lshstore.metrics.base import Metric
from lshstore.native.checksum import mix
from lshstore.native.jit import inline, kernel
from lshstore.native.memory import address, keep, pointer
from lshstore.native.projections import project
from lshstore.native.record import Address

DIMENSION = 8
LATTICES = 32  # one point in 12,000 is in none of them. Those share a code, which only adds collisions.

_RADII = (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 32, 64)  # of a ball, as multiples of r
# Lattice points by their distance from one of them, in radii. Farther balls cannot meet one that meets its own.
_SHELLS = {2.0: 240, math.sqrt(8): 2160, math.sqrt(12): 6720}
_ROUNDING_NS = 130  # roughly, for the 4 tries
_LOG_RATIOS = np.linspace(-16, 3, 381)  # ln(x / radius)


@cache
def _collision_curve() -> Array:
    """The log-odds of a collision at each of _LOG_RATIOS.

    The first lattice to hold either point decides. As shares of a ball's volume, let I be where one ball holds both,
    and J where two different balls do: the probability is I / (2 − I − J). J varies a little with the direction
    between the points, and taking its mean errs low, by convexity.
    """
    z = np.linspace(0, 1, 4001)
    slices = (1 - ((z[1:] + z[:-1]) / 2) ** 2) ** ((DIMENSION - 1) / 2)
    lenses = np.r_[slices[::-1].cumsum()[::-1], 0] / slices.sum()

    def shared(apart: Array) -> Array:
        return np.asarray(np.interp(apart, 2 * z, lenses))

    apart, cosines = np.linspace(0, 2, 401), np.linspace(-1, 1, 201)
    directions = (1 - cosines**2) ** ((DIMENSION - 3) / 2)
    others = sum(
        count * shared(np.sqrt(apart[:, None] ** 2 + far**2 - 2 * far * apart[:, None] * cosines)) @ directions
        for far, count in _SHELLS.items()
    )
    given_projection = shared(apart) / (2 - shared(apart) - others / directions.sum())
    stretches = np.geomspace(1e-3, 3, 1500)  # the projection stretches a distance by χ₈ / √8
    weights = stretches**DIMENSION * np.exp(-DIMENSION * stretches**2 / 2)
    p = np.interp(np.exp(_LOG_RATIOS)[:, None] * stretches, apart, given_projection) @ weights / weights.sum()
    return np.asarray(np.log(p / (1 - p)))


@inline
def _in_ball(projected: Address, shift: Address, half: float, centre: Address) -> bool:
    """Whether a ball about a point of D₈ + `half` holds the point. E₈ is D₈ and D₈ + ½, and D₈ has even sums."""
    point, moved, nearest = pointer(projected, np.float64), pointer(shift, np.float32), pointer(centre, np.float64)
    square = total = worst = 0.0
    for i in range(DIMENSION):
        place = point[i] - (moved[i] + half)
        nearest[i] = np.rint(place)
        square += (place - nearest[i]) * (place - nearest[i])
        total += nearest[i]
        worst = max(worst, abs(place - nearest[i]))
    odd = np.floor(total / 2) != total / 2
    if square + (1 - 2 * worst) * odd >= 0.5:
        return False
    for i in range(DIMENSION if odd else 0):  # the coordinate that rounded worst goes the other way
        error = (point[i] - (moved[i] + half)) - nearest[i]
        if abs(error) == worst:
            nearest[i] += 1.0 if error > 0 else -1.0
            break
    return True


@kernel
def _balls(products: Array, scale: float, shifts: Array) -> Array:
    codes = np.zeros((len(products), len(shifts)), np.uint32)
    point, centre = np.empty(DIMENSION), np.empty(DIMENSION)
    for row in range(len(products)):
        for j in range(len(shifts)):
            for i in range(DIMENSION):
                point[i] = products[row, DIMENSION * j + i] * scale
            for turn in range(2 * LATTICES):
                shift = address(shifts) + 4 * DIMENSION * (j * LATTICES + turn // 2)
                if _in_ball(address(point), shift, 0.5 * (turn & 1), address(centre)):
                    code = mix(turn + 1)
                    for i in range(DIMENSION):
                        code = mix(code ^ int(np.float64(centre[i] + 0.0).view(np.int64)))  # the sum turns −0 to 0
                    codes[row, j] = code
                    break
    keep((point, centre))
    return codes


class BallLattice(Family):
    name = "ball-lattice"

    @classmethod
    def designs(cls, metric: Metric, r: float, c: float, sample: Packed | None) -> list[Self]:
        return [cls(metric, {"ball_radius": radius}) for radius in multiples(r, _RADII)]

    def collision(self, distances: Array) -> Array:
        with np.errstate(divide="ignore"):
            logs = np.log(distances) - math.log(self.parameters["ball_radius"])
        odds = np.interp(logs, _LOG_RATIOS, _collision_curve(), right=-700)
        return np.where(distances > 0, 1 / (1 + np.exp(-odds)), 1.0)

    def table_ns(self, hashes: Array) -> Array:
        return np.asarray(projection_ns(self.metric.dim, DIMENSION * hashes) + _ROUNDING_NS * hashes)

    def hash_bytes(self) -> int:
        return 4 * DIMENSION * (self.metric.dim + LATTICES)

    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        return {
            "directions": rng.standard_normal((self.metric.dim, tables * hashes * DIMENSION), np.float32),
            "shifts": 2 * rng.random((tables * hashes, LATTICES, DIMENSION), np.float32),  # E₈ repeats every 2
        }

    def codes(self, points: Packed) -> Array:
        # The projection stretches by √8, and E₈'s balls have the radius 1/√2.
        scale = 0.25 / self.parameters["ball_radius"]
        return _balls(project(self.metric.vectors(points), self.arrays["directions"]), scale, self.arrays["shifts"])
