"""The Johnson–Lindenstrauss projection."""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.settings import real, whole
from lshstore.errors import InvalidInputError, bad_row
from lshstore.sketches.arguments import log_ready, require_room, seed_of


class JLProjection:
    """A linear map that keeps every Euclidean distance among `n` points within 1 ± `eps`, with probability 1 − 1/n.

    Attributes:
        target_dim: The length of a mapped point: O(log n / eps²). If `dim` is no more than that, it is `dim`, and
            the map is the identity.
    """

    def __init__(self, dim: int, n: int, eps: float, seed: int | None = None) -> None:
        self._dim, eps = whole("dim", dim, 1, 2**31 - 1), real("eps", eps, 0, 1, ends="()")
        # A mapped squared length is χ². By Chernoff, each of its two tails is at most exp(−target_dim · rate), and
        # there are fewer than n² tails in all.
        rate = eps + eps * eps / 2 - math.log1p(eps)
        exponent, rng = 3 * math.log(log_ready(n)), np.random.default_rng(seed_of(seed))
        self.target_dim = self._dim if rate * self._dim <= exponent else math.ceil(exponent / rate)
        self._matrix = None
        if self.target_dim < self._dim:
            require_room("The projection", 8 * self._dim * self.target_dim, "Raise `eps`")
            self._matrix = rng.normal(0, self.target_dim**-0.5, (self._dim, self.target_dim))

    def transform(self, points: Any) -> Array:
        """Map one point, or each row of a dense or sparse matrix. The result is float64."""
        given = points.tocsr() if hasattr(points, "tocsr") else _dense(points)
        if given.dtype.kind not in "biuf" or given.ndim not in (1, 2) or given.shape[-1] != self._dim:
            raise InvalidInputError(
                f"Expected rows of {self._dim:,} real numbers, but got {given.dtype} in the shape {given.shape}."
            )
        with np.errstate(all="ignore"):
            if self._matrix is None:
                mapped = np.array(given.toarray() if hasattr(given, "toarray") else given, np.float64)
            else:
                mapped = np.asarray(given @ self._matrix, np.float64)
        if not (finite := np.isfinite(mapped).all(axis=-1)).all():
            raise bad_row(int(finite.argmin()), "has NaN, infinity or a number too large to project")
        return mapped


def _dense(points: Any) -> Array:
    if np.ma.is_masked(points):
        raise InvalidInputError("`points` has masked values.")
    try:
        return np.asarray(points)
    except ValueError:
        raise InvalidInputError("The rows of `points` differ in length.") from None
