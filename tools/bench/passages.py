"""The set of text lines, and its exact near-duplicates."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tools.bench.make_datasets import shingle_matrix

SIMILARITY = 0.6
# A similarity of exactly 3 in 5 counts, however it is rounded.
LEAST = SIMILARITY - 1e-9

Pairs = set[tuple[int, int]]


@dataclass(frozen=True)
class Passages:
    base: list[str]
    queries: list[str]
    near: Pairs  # (query, line)

    def score(self, answers: Iterable[Iterable[int]]) -> tuple[float, float]:
        """The recall and the precision of one answer a query."""
        found = {(query, line) for query, answer in enumerate(answers) for line in answer}
        right = len(found & self.near)
        return right / len(self.near), right / max(1, len(found))


def load(data: Path, limit: int | None) -> Passages:
    def lines(name: str) -> list[str]:
        return (data / "passages" / name).read_text(encoding="utf-8").removesuffix("\n").split("\n")

    base, near = lines("base.txt")[:limit], np.load(data / "passages" / "near.npy")
    pairs = {(int(query), int(line)) for query, line, similarity in near if similarity >= LEAST and line < len(base)}
    if not pairs:
        raise SystemExit(f"No query has a near-duplicate in the first {len(base):,} lines. Raise --limit.")
    return Passages(base, lines("queries.txt"), pairs)


def exact_pairs(lines: list[str]) -> Pairs:
    """Every similar pair, smaller number first, from a sparse matrix product."""
    matrix = shingle_matrix(lines)
    order = np.argsort(np.diff(matrix.indptr), kind="stable")
    matrix = matrix[order]
    sizes = np.diff(matrix.indptr)
    pairs: Pairs = set()
    for start in range(0, len(lines), 1000):
        block = slice(start, start + 1000)
        # A set can be similar only to one at most 1 / similarity times its size, which spares most of the product.
        stop = np.searchsorted(sizes, sizes[block][-1] / LEAST, side="right")
        shared = (matrix[start:stop] @ matrix[block].T).tocoo()
        likely = shared.data >= LEAST * sizes[start]
        a, b, both = shared.row[likely] + start, shared.col[likely] + start, shared.data[likely]
        similar = (a > b) & (both >= LEAST * (sizes[a] + sizes[b] - both))
        a, b = order[a[similar]], order[b[similar]]
        pairs.update(zip(np.minimum(a, b).tolist(), np.maximum(a, b).tolist(), strict=True))
    return pairs
