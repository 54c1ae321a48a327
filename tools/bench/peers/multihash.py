"""FAISS's radius searches over bits: IndexBinaryMultiHash, and a flat scan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tools.bench.timing import BUILD_THREADS, seconds
from tools.bench.vectors import Array


class Shape(NamedTuple):
    tables: int
    bits: int

    def __str__(self) -> str:
        return f"{self.tables} tables of {self.bits} bits"


def successes(flips: Array) -> dict[Shape, float]:
    """What each shape will find, fastest first, given the packed bits in which queries differ from their points.

    FAISS keys each table by its own run of consecutive bits, so the answer needs no build: a point is found if some
    run has no flip. For a given success, the longest keys are the fastest, so each shape uses all the runs that fit.
    """
    bits = np.unpackbits(flips, axis=1, bitorder="little")
    shapes = [Shape(bits.shape[1] // width, width) for width in range(32, 11, -1)]
    runs = {shape: bits[:, : shape.tables * shape.bits].reshape(len(bits), *shape) for shape in shapes}
    return {shape: float(np.mean(run.max(axis=2).min(axis=1) == 0)) for shape, run in runs.items()}


def build(base: Array, radius: int, shape: Shape | None) -> tuple[Callable[[Array], Any], float]:
    """A search from a 1-row array to ids, and the seconds to build it. With no shape, it is a flat scan."""
    import faiss

    dim = base.shape[1] * 8
    index = faiss.IndexBinaryFlat(dim) if shape is None else faiss.IndexBinaryMultiHash(dim, *shape)
    faiss.omp_set_num_threads(BUILD_THREADS)
    elapsed = seconds(lambda: index.add(base))
    faiss.omp_set_num_threads(1)
    search, bound = index.range_search, radius + 1  # FAISS leaves the bound out
    return lambda query: search(query, bound)[2], elapsed
