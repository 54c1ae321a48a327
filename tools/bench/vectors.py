"""The vector sets, and the exact answers that every side is scored against."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

K = 10
DEPTH = 100  # how many true neighbours of a query are known
METRICS = {"fashion": "euclidean", "text": "cosine", "sift": "euclidean", "orb": "hamming", "wide": "cosine"}
HDF5_METRICS = {"euclidean": "euclidean", "angular": "cosine", "hamming": "hamming"}
MAX_QUERIES = 1000


@dataclass(frozen=True)
class VectorSet:
    """Points to store and queries that are not among them. Bits are packed."""

    name: str
    metric: str
    base: Array
    queries: Array
    known_truth: Array | None = None

    @property
    def dim(self) -> int:
        return int(self.base.shape[1]) * (8 if self.metric == "hamming" else 1)

    @cached_property
    def truth(self) -> Array:
        """A row for each query: the true distances of its DEPTH nearest points, rising."""
        return true_distances(self.metric, self.base, self.queries) if self.known_truth is None else self.known_truth

    @cached_property
    def fingerprint(self) -> str:
        """Tells these points from others under the same name, without reading them all."""
        sample = np.ascontiguousarray(self.base[:: max(1, len(self.base) // 1000)])
        return f"{self.name}-{len(self.base)}-{hashlib.sha256(sample.tobytes()).hexdigest()[:8]}"

    def recall(self, answers: Iterable[Sequence[int] | Array], kth: Array | None = None, k: int = K) -> float:
        """Recall@k of one answer a query. A hit counts if it is no farther than the true k-th, so ties are fair."""
        found = 0
        bounds = self.truth[:, k - 1] if kth is None else kth
        for query, answer, bound in zip(self.queries, answers, bounds, strict=True):
            rows = np.unique(np.asarray(answer, np.int64).ravel()[:k])
            rows = rows[(rows >= 0) & (rows < len(self.base))]  # peers pad a short answer with -1 or 2**32 - 1
            found += int((distances(self.metric, self.base[rows], query) <= bound + 1e-6 * abs(bound) + 1e-9).sum())
        return found / (k * len(self.queries))


def load(data: Path, name: str, limit: int | None = None) -> VectorSet:
    """Read one of METRICS from the folder `data`, or the ann-benchmarks file `name`, cut to `limit` points."""
    if name not in METRICS:
        return _load_hdf5(Path(name), limit)
    base = np.load(data / name / "base.npy", mmap_mode="r")
    truth = np.load(data / name / "kth.npy") if limit is None or limit >= len(base) else None
    return VectorSet(name, METRICS[name], np.array(base[:limit]), np.load(data / name / "queries.npy"), truth)


def _load_hdf5(path: Path, limit: int | None) -> VectorSet:
    import h5py

    with h5py.File(path) as file:
        distance = file.attrs["distance"]
        if distance not in HDF5_METRICS:
            raise SystemExit(f"{path} is measured by {distance}; the benchmark takes {', '.join(HDF5_METRICS)}.")
        base, queries = file["train"][:limit], file["test"][:MAX_QUERIES]
    # The file's own distances are float32, and shares of the bits under hamming, so the truth is computed afresh.
    if distance == "hamming":
        return VectorSet(path.stem, "hamming", np.packbits(base != 0, axis=1), np.packbits(queries != 0, axis=1))
    return VectorSet(path.stem, HDF5_METRICS[distance], base.astype(np.float32), queries.astype(np.float32))


def unit(points: Array) -> Array:
    return np.asarray(points / np.linalg.norm(points, axis=-1, keepdims=True))


def distances(metric: str, points: Array, others: Array) -> Array:
    """Exact distances, row by row, or from every row to one point."""
    if metric == "hamming":
        return np.asarray(np.unpackbits(np.bitwise_xor(points, others), axis=-1).sum(axis=-1))
    points, others = points.astype(np.float64), others.astype(np.float64)
    if metric == "dot":
        return np.asarray(-(points * others).sum(axis=-1))
    if metric == "cosine":
        return np.asarray(1 - (unit(points) * unit(others)).sum(axis=-1))
    return np.asarray(np.linalg.norm(points - others, ord=1 if metric == "manhattan" else 2, axis=-1))


def true_distances(
    metric: str, base: Array, queries: Array, allowed: Callable[[slice], Array] | None = None, depth: int = DEPTH
) -> Array:
    """The distances of each query's nearest points, by brute force. `allowed` masks a run of rows for each query."""

    def euclidean(points: Array) -> Array:
        if metric == "hamming":
            return np.unpackbits(points, axis=1).astype(np.float32)  # which counts bits exactly
        return unit(points.astype(np.float64)) if metric == "cosine" else points.astype(np.float64)

    asked = euclidean(queries)
    best = np.full((len(queries), depth), np.inf, asked.dtype)
    for start in range(0, len(base), 8192):
        rows = slice(start, start + 8192)
        block = euclidean(base[rows])
        scores = -asked @ block.T if metric == "dot" else np.einsum("ij,ij->i", block, block) - 2 * asked @ block.T
        if allowed is not None:
            scores = np.where(allowed(rows), scores, np.inf)
        best = np.partition(np.hstack([best, scores]), depth - 1, axis=1)[:, :depth]
    best = np.sort(best, axis=1).astype(np.float64)
    if metric == "dot":
        return best
    squared = (best + np.einsum("ij,ij->i", asked, asked)[:, None]).clip(0)
    return np.asarray({"euclidean": np.sqrt(squared), "cosine": squared / 2, "hamming": squared}[metric])
