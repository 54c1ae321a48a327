"""p-stable projections (Datar et al., 2004): a hash is ⌊(⟨a, v⟩ + b) / w⌋."""

import math
from functools import cache
from typing import Self, cast

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.lsh.families.base import Family, multiples, projection_ns
from lshstore.metrics.base import Metric
from lshstore.metrics.vectors import VectorMetric
from lshstore.native.jit import kernel
from lshstore.native.memory import shift_right
from lshstore.native.projections import project

_WIDTHS = (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 32)  # as multiples of r
_HEADROOM = 0.3  # more tables under ℓ1, by choice. With them `sift` has a success of 0.94 where 0.9 is asked.
_LOG_RATIOS = np.linspace(-12, 18, 601)  # ln(w / x)


@cache
def _collision_curve(p: float) -> Array:
    """The log-odds of a collision at each of _LOG_RATIOS, for a law with characteristic function exp(-|t|^p).

    By Parseval, ∫₀^w f(t)(1 − t/w) dt = ∫₀^∞ exp(-(u/w)^p) K(u) du, where K(u) = 2(1 − cos u)/(πu²) integrates to 1.
    """
    near = np.concatenate([np.geomspace(1e-10, 0.5, 1500), np.linspace(0.5, 64 * np.pi, 4000)[1:]])
    far = np.geomspace(near[-1], 1e16, 1500)  # there the cosine averages out
    u = np.concatenate([near, far])
    kernel = np.concatenate([np.sinc(near / (2 * np.pi)) ** 2, 2 / far**2])
    steps = np.diff(u, prepend=u[0], append=u[-1])
    weights = kernel * (steps[1:] + steps[:-1])
    exponents = (-((u / math.exp(ratio)) ** p) for ratio in _LOG_RATIOS)
    return np.array([math.log(np.exp(e) @ weights / (-np.expm1(e) @ weights)) for e in exponents])


def _collision(p: float, ratios: Array) -> Array:
    """p(x) for each w / x."""
    with np.errstate(divide="ignore"):
        logs = np.log(ratios)
    odds = np.interp(logs, _LOG_RATIOS, _collision_curve(p), left=-700, right=None)
    return np.where(np.isinf(ratios), 1.0, 1 / (1 + np.exp(-odds)))


def _stable(rng: np.random.Generator, p: float, shape: tuple[int, int]) -> Array:
    """Chambers, Mallows and Stuck's method. For p = 1 it is Cauchy's law, and for p = 2 a normal one of variance 2."""
    angle, wait = rng.uniform(-np.pi / 2, np.pi / 2, shape), rng.exponential(size=shape)
    draws: Array = np.sin(p * angle) / np.cos(angle) ** (1 / p) * (np.cos((1 - p) * angle) / wait) ** ((1 - p) / p)
    return draws


@kernel
def _cells(products: Array, offsets: Array, width: float, adjacent: bool) -> Array:
    codes = np.empty(products.shape, np.uint32)
    for row in range(len(products)):
        for j in range(len(offsets)):
            place = (products[row, j] + offsets[j]) / width
            cell = np.floor(place)
            if adjacent:
                cell += 1.0 if place - cell >= 0.5 else -1.0
            # Not the cell's number modulo 2³²: at a tiny r it is a multiple of that. The sum turns −0 to 0.
            bits = np.float64(cell + 0.0).view(np.int64)
            codes[row, j] = bits ^ shift_right(bits, 32)
    return codes


class PStable(Family):
    name = "p-stable"
    multi_probe = True

    @classmethod
    def designs(cls, metric: Metric, r: float, c: float, sample: Packed | None) -> list[Self]:
        return [cls(metric, {"width": width}) for width in multiples(r, _WIDTHS)]

    @property
    def _p(self) -> float:
        return cast(VectorMetric, self.metric).p

    @property
    def headroom(self) -> float:
        """Under ℓ2 all directions are about as long. With heavy tails, one huge coordinate spoils a table for good."""
        return 1 + _HEADROOM * (2 - self._p)

    @property
    def _scale(self) -> float:
        """Under ℓ2 the directions are standard normal, as in the paper."""
        return math.sqrt(0.5) if self._p == 2 else 1.0

    def _collision(self, distances: Array, widths: Array | float) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return _collision(self._p, widths * self.parameters["width"] / (self._scale * np.asarray(distances, float)))

    def collision(self, distances: Array) -> Array:
        return self._collision(distances, 1)

    def adjacency(self, distances: Array) -> Array:
        # The nearer edge is t away, for t uniform up to w/2, and a·p(at width a) integrates P(|step| < t) up to a.
        widths = np.array([0.5, 1, 1.5])
        shares = self._collision(np.asarray(distances)[..., None], widths) @ (widths * (-1, -1, 1))
        return np.asarray(np.maximum(shares, 0))

    def table_ns(self, hashes: Array) -> Array:
        return projection_ns(self.metric.hashed_dim, hashes)

    def hash_bytes(self) -> int:
        return 4 * self.metric.hashed_dim + 8

    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        directions = self._scale * _stable(rng, self._p, (self.metric.hashed_dim, tables * hashes))
        offsets = rng.uniform(0, self.parameters["width"], tables * hashes)
        return {"directions": directions.astype(np.float32), "offsets": offsets}

    def codes(self, points: Packed, adjacent: bool = False) -> Array:
        products = project(self.metric.vectors(points), self.arrays["directions"])
        return _cells(products, self.arrays["offsets"], self.parameters["width"], adjacent)

    def alternatives(self, point: Packed) -> Array:
        return self.codes(point, adjacent=True)
