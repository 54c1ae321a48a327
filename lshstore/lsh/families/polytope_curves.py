"""The cross-polytope's collision probability, which has no closed form, by simulation.

A trial is a random great circle, and a point that travels along it from a query. The points with one code form a
convex cone, so the traveller has that code over one stretch of angles, whose ends can be solved for. One set of
trials thus gives the whole curve.
"""

from functools import cache

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inner, kernel

# The rows of a curve. LEAST and LEAST_WITH_SECOND are lower confidence bounds; the latter counts the second code too.
ANGLE, ESTIMATE, LEAST, LEAST_WITH_SECOND = range(4)

TRIALS = 20_000
_SIGMAS = 3.5  # a bound is wrong with probability 0.0002
_TOGETHER = 1000  # trials in memory at a time
_MOST_AXES = 256  # more gain little, and the simulation takes time in proportion
_ANGLES = np.pi * np.linspace(0, 1, 129) ** 2


@inner
def _stretch(start: Array, heading: Array, axes: int, axis: int, sign: float) -> tuple[float, float]:
    """The least and the greatest cot θ at which this signed axis is the largest in start·cos θ + heading·sin θ."""
    low, high = -np.inf, np.inf
    for other in range(axes):
        for way in (-1.0, 1.0):
            lead, gain = sign * start[axis] - way * start[other], sign * heading[axis] - way * heading[other]
            level = -gain / lead
            low = max(low, level if lead > 0 else -np.inf)
            high = min(high, level if lead < 0 else np.inf)
    return low, high


@kernel
def _travel(starts: Array, headings: Array, choices: Array) -> Array:
    """By choice of axes and by trial, as cotangents: leaving the first code; leaving, and reaching, the second."""
    ends = np.empty((len(choices), 3, len(starts)))
    for trial in range(len(starts)):
        start, heading = starts[trial], headings[trial]
        for i in range(len(choices)):
            first = second = 0
            for axis in range(1, choices[i]):
                if abs(start[axis]) > abs(start[first]):
                    first, second = axis, first
                elif second == first or abs(start[axis]) > abs(start[second]):
                    second = axis
            ends[i, 0, trial] = _stretch(start, heading, choices[i], first, np.sign(start[first]))[0]
            sign = np.sign(start[second]) * (-1.0 if second == first else 1.0)
            ends[i, 1, trial], ends[i, 2, trial] = _stretch(start, heading, choices[i], second, sign)
    return ends


def _circles(rng: np.random.Generator, size: int, axes: int) -> tuple[Array, Array]:
    """The first `axes` coordinates of random orthonormal pairs in `size` dimensions."""
    starts, headings = rng.standard_normal((2, _TOGETHER, axes + 2))
    starts[:, axes:] = headings[:, axes:] = 0
    if size > axes:  # Bartlett's decomposition: two columns stand for all the other coordinates
        starts[:, axes] = np.sqrt(rng.chisquare(size - axes, _TOGETHER))
        headings[:, axes] = rng.standard_normal(_TOGETHER)
        headings[:, axes + 1] = np.sqrt(rng.chisquare(size - axes - 1, _TOGETHER))
    starts /= np.sqrt(np.einsum("ij,ij->i", starts, starts))[:, None]
    headings -= np.einsum("ij,ij->i", starts, headings)[:, None] * starts
    headings /= np.sqrt(np.einsum("ij,ij->i", headings, headings))[:, None]
    return starts, headings


def _lower_bound(shares: Array) -> Array:
    """Wilson's score bound, made to fall with the angle."""
    pull = _SIGMAS**2 / TRIALS
    bound = (shares + pull / 2 - np.sqrt(pull * shares * (1 - shares) + pull**2 / 4)) / (1 + pull)
    return np.minimum.accumulate(np.where(shares > 0, bound, 0))


def _share_under(angles: Array) -> Array:
    return np.searchsorted(np.sort(angles), _ANGLES, side="right") / TRIALS


@cache
def curves(size: int) -> dict[int, Array]:
    """A curve for each number of axes that a hash may read, of a point rotated in `size` dimensions."""
    most = min(size, _MOST_AXES)
    choices = 2 ** np.arange(most.bit_length())
    rng = np.random.default_rng(size)
    ends = np.concatenate([_travel(*_circles(rng, size, most), choices) for _ in range(TRIALS // _TOGETHER)], axis=2)
    found = {}
    for axes, (leaving, second_leaving, second_reached) in zip(choices.tolist(), np.arctan2(1, ends), strict=True):
        first = 1 - _share_under(leaving)
        second = _share_under(second_reached) - _share_under(np.maximum(second_leaving, second_reached))
        found[axes] = np.stack([_ANGLES, first, _lower_bound(first), _lower_bound(np.minimum(first + second, 1))])
    return found
