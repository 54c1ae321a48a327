"""Inner products with random directions, and what they cost."""

from lshstore.native.projections import project as project
from lshstore.packed import Array


def projection_ns(dim: int, hashes: Array) -> Array:
    return (2 + 0.08 * dim) * hashes
