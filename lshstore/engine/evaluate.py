"""Measures the recall that an index, whole or sharded, delivers for a user's own queries."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from lshstore.common import inputs
from lshstore.errors import InvalidInputError
from lshstore.results import Hits

_TIE = 1e-6  # distances that differ by this share, which is float32's rounding, count as equal


class Evaluation(NamedTuple):
    """How `query` did beside exact search."""

    recall: float  # the share of the true neighbours found, on average over the queries
    standard_error: float  # of that average
    seconds: float  # a query


class Searchable(Protocol):
    def query(self, point: Any, /, k: int, *, recall: float, where: Any) -> Hits: ...

    def query_many(self, points: Any, /, k: int, *, exact: bool, where: Any) -> Sequence[Hits]: ...


def evaluate(index: Searchable, queries: Any, k: int, recall: float, where: Any) -> Evaluation:
    """Ask each query through `query`, as a user would, and score it against exact search."""
    # Sparse rows stay sparse, since a metric of sets reads a dense row as its values and not as its columns.
    blocks = [queries.tocsr()] if hasattr(queries, "tocsr") else inputs.blocks(queries)
    points = [point for block in blocks for point in block]
    if not points:
        raise InvalidInputError("`evaluate` needs at least one query.")
    search = partial(index.query, k=k, recall=recall, where=where)
    index.query_many(points[:1], k, exact=True, where=where)  # names the row, should the first query be unusable
    search(points[0])  # checks `recall` before the slow part, and loads the kernels before the clock starts
    truths = index.query_many(points, k, exact=True, where=where)

    start = time.perf_counter()
    answers = [search(point) for point in points]
    seconds = (time.perf_counter() - start) / len(points)

    shares = np.array([_share_found(hits, truth) for hits, truth in zip(answers, truths, strict=True)])
    mean = float(shares.mean())
    # One query shows no spread, so it is given the most that a share with this mean can have.
    variance = float(shares.var(ddof=1)) if len(shares) > 1 else mean * (1 - mean)
    return Evaluation(mean, math.sqrt(variance / len(shares)), seconds)


def _share_found(hits: Hits, truth: Hits) -> float:
    """A hit counts if it is no farther than the last true neighbour, so it does not matter which of a tie is found."""
    if not truth:
        return 1.0
    last = float(truth.distances[-1])
    return min(1.0, int((hits.distances <= last + _TIE * abs(last)).sum()) / len(truth))
