"""Our side, through lshstore's public interface."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lshstore
from tools.bench.report import Target
from tools.bench.timing import Side, rate, seconds
from tools.bench.vectors import Array, K, VectorSet

DEFAULT_RECALL = Target(least=0.9)
# Enough that the index builds tables and searches them, and does not merely scan.
WARM_UP_POINTS = 30_000


def build(path: Path, metric: str, dim: int | None, points: Any, payloads: Any = None, **settings: Any) -> float:
    """Make the index anew. Returns the seconds from `create` until it is committed and closed."""

    def work() -> None:
        with lshstore.create(path, metric, dim, **settings) as index:
            index.insert_many(points, payloads=payloads)

    remove(path)
    return seconds(work)


def warm_up(scratch: Path, metric: str, dim: int | None, points: Any, **settings: Any) -> None:
    """Compile or load the kernels of a build, so that the timed one does not."""
    build(scratch / "warm-up.lsh", metric, dim, points[:WARM_UP_POINTS], **settings)


def remove(path: Path) -> None:
    if path.exists():
        shutil.rmtree(path)


def file_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in path.iterdir())


def top_k(index: lshstore.Index) -> Callable[[Array], list[Any]]:
    """The call that is timed: default settings, and the ids read."""
    return lambda query: index.query(query, K).ids


def top_k_recall(index: lshstore.Index, vectors: VectorSet) -> float:
    return vectors.recall(map(top_k(index), vectors.queries))


def top_k_pass(index: lshstore.Index, vectors: VectorSet) -> Side:
    """One pass over the queries, in queries a second."""
    return partial(rate, top_k(index), list(vectors.queries))
