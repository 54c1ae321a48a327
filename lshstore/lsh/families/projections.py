"""Inner products with random directions, and what they cost."""

from lshstore.common.packed import Array
from lshstore.native.projections import project as project


def projection_ns(dim: int, hashes: Array) -> Array:
    return (2 + 0.08 * dim) * hashes
