"""Centroids rounded to a byte a coordinate, which a search reads in place of their float32s.

A coordinate is counted in *steps* from the middle of the centroids. Rounding is an error of fixed size, so the bytes
serve only for a centroid that is many steps from the query. A nearer one is read whole, as all are under inner
products, which cannot tell how near a centroid is.
"""

import math

import numpy as np

from lshstore.common.packed import Array
from lshstore.ivf.rotation import Rotated, gap
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import CACHE_LINE, address, stream
from lshstore.native.record import Address, Record
from lshstore.native.shorts import SHORTS, less_bytes, pair_products, store_shorts
from lshstore.native.simd import LANES, floats, greatest, greatest_lane, ints, load_floats, load_ints, to_floats, total

_LEAST_STEPS = 6  # between a query and a centroid, in the usual coordinate, for the bytes to serve
_FARTHEST = 2.0**29  # squared steps from the middle to a query, so that no integer overflows
_NOISE = 1 / 6  # the variance, in squared steps, of a coordinate's difference once both its sides are rounded


class Rounded(Record):
    whole: Rotated  # the first centroid
    bytes: Address  # int8s, in the same order
    middle: Rotated
    step: float


class RoundedQuery(Record):
    """A query, ready to be compared with centroids."""

    whole: Rotated
    size: int
    inner_product: bool
    shorts: Address  # in steps, as int16s
    origin: Address  # a centroid's bytes are this far past a quarter of its address
    step: float
    least_gap: float  # past which the bytes serve; infinity if they never do
    was_near: bool  # whether the last centroid was read whole, and so the next probably will be


@kernel
def round_centroids(centroids: Array, middle: Array, out: Array) -> float:
    """Write the bytes, and return the step."""
    size, widest = centroids.shape[1], floats(np.float32(1e-15))
    for i in range(len(centroids)):
        for at in range(0, 4 * size, 4 * LANES):
            offset = load_floats(address(centroids) + 4 * size * i + at) - load_floats(address(middle) + at)
            widest = greatest(offset * offset, widest)
    per_step = np.float32(127 / math.sqrt(greatest_lane(widest)))
    for i in range(len(centroids)):
        for j in range(size):
            out[i, j] = np.int32((centroids[i, j] - middle[j]) * per_step + np.float32(128.5)) - 128
    return 1 / float(per_step)


@inner
def round_query(query: RoundedQuery, centroids: Rounded) -> None:
    """Call it once `whole` holds the query."""
    size, step = query.size, centroids.step
    usable = not query.inner_product and gap(query.whole, centroids.middle, size, False) < _FARTHEST * step * step
    query.origin, query.step = centroids.bytes + -(centroids.whole >> 2), step
    query.least_gap, query.was_near = size * (_LEAST_STEPS * step) ** 2 if usable else np.inf, not usable
    per_step = floats(np.float32(1 / step))
    for i in range(0, size if usable else 0, LANES):
        offset = load_floats(query.whole + 4 * i) - load_floats(centroids.middle + 4 * i)
        store_shorts(query.shorts + 2 * i, offset * per_step)


@inline
def bytes_of(query: RoundedQuery, centroid: Rotated) -> Address:
    return query.origin + (centroid >> 2)


@inline
def centroid_gap(query: RoundedQuery, centroid: Rotated) -> float:
    """The `gap`. If it is over `least_gap`, it is an estimate, with the standard error that `gap_error` gives."""
    if query.least_gap < np.inf:
        shorts, own, sums = query.shorts, bytes_of(query, centroid), ints(np.int32(0))
        for i in range(0, query.size, 2 * SHORTS):
            first = less_bytes(load_ints(shorts + 2 * i), own + i)
            second = less_bytes(load_ints(shorts + 2 * (i + SHORTS)), own + (i + SHORTS))
            sums = sums + (pair_products(first, first) + pair_products(second, second))
        rough = (float(total(to_floats(sums))) - _NOISE * query.size) * query.step * query.step
        query.was_near = rough < 1.001 * query.least_gap  # with room for a float32 to hold it
        if not query.was_near:
            return rough
    return float(gap(query.whole, centroid, query.size, query.inner_product))


@inline
def gap_error(query: RoundedQuery, length: float) -> float:
    """For an estimated gap whose square root is `length`."""
    return 2 * math.sqrt(_NOISE) * query.step * length


@inline
def prefetch_centroid(query: RoundedQuery, centroid: Rotated) -> None:
    if query.least_gap < np.inf:
        own = bytes_of(query, centroid)
        for line in range(0, query.size, CACHE_LINE):
            stream(own + line)
    if query.was_near:
        for line in range(0, 4 * query.size, CACHE_LINE):
            stream(centroid + line)
