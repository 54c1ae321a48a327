"""Tries the promise of a random family where it is weakest: on queries exactly r from a stored point."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import lshstore
from tools.bench.report import Report, Target
from tools.bench.vectors import Array, distances, unit

C = 2.0
DELTA = 0.1
QUERIES = 10_000


@dataclass(frozen=True)
class Planted:
    """Queries, and for each the row that it was made from."""

    queries: Array
    rows: Array

    def first(self, count: int) -> "Planted":
        return Planted(self.queries[:count], self.rows[:count])

    def success(self, answers: list[Any]) -> float:
        return float(np.mean([row in answer for row, answer in zip(self.rows.tolist(), answers, strict=True)]))


def plant(metric: str, base: Array, r: float, count: int, seed: int) -> Planted:
    # A stream apart from any that the index may draw from the same seed.
    rng = np.random.default_rng([seed, count])
    rows = rng.integers(len(base), size=count)
    if metric == "hamming":
        flips = rng.permuted(np.tile(np.arange(base.shape[1] * 8) < r, (count, 1)), axis=1)
        return Planted(base[rows] ^ np.packbits(flips, axis=1), rows)
    r *= 1 - 1e-4  # so that rounding to float32 leaves the query inside
    points, away = base[rows].astype(np.float64), rng.standard_normal((count, base.shape[1]))
    if metric == "cosine":
        points = unit(points)
        away = unit(away - (away * points).sum(axis=1, keepdims=True) * points)
        queries = (1 - r) * points + math.sqrt(1 - (1 - r) ** 2) * away
    else:
        queries = points + r * away / distances(metric, away, np.zeros(1))[:, None]
    return Planted(queries.astype(np.float32), rows)


def promised(queries: int) -> Target:
    """1 - delta, less three standard errors."""
    return Target(least=1 - DELTA - 3 * math.sqrt(DELTA * (1 - DELTA) / queries))


@dataclass
class Trials:
    """What `near` and `within` answered, over indexes of several seeds. Distances are checked against `base`."""

    metric: str
    base: Array
    r: float
    near_by_seed: list[float] = field(default_factory=list)
    within_by_seed: list[float] = field(default_factory=list)
    measured: list[int] = field(default_factory=list)
    near_queries: int = 0
    too_far: int = 0

    def try_near(self, index: lshstore.Index, planted: Planted) -> None:
        hits = [index.near(query) for query in planted.queries]
        found = {i: int(hit.id) for i, hit in enumerate(hits) if hit is not None}
        true = distances(self.metric, self.base[list(found.values())], planted.queries[list(found)])
        self.too_far += int((true > C * self.r * (1 + 1e-5)).sum())
        self.near_by_seed.append(len(found) / len(hits))
        self.near_queries += len(hits)

    def try_within(self, index: lshstore.Index, planted: Planted) -> None:
        answers = [index.within(query) for query in planted.queries]
        self.within_by_seed.append(planted.success([hits.ids for hits in answers]))
        self.measured += [hits.stats.distances for hits in answers]

    def write(self, report: Report, title: str, share: Target | None) -> None:
        report.figure(f"{title}: `near` answers beyond c·r", self.too_far, Target(most=0))
        for measure, by_seed, count in (
            ("`near` success", self.near_by_seed, self.near_queries),
            ("`within` finds the planted point", self.within_by_seed, len(self.measured)),
        ):
            notes = f"{count:,} queries; by seed {', '.join(f'{success:.3f}' for success in by_seed)}"
            if len(by_seed) > 1:
                # One index's queries share its hash functions, so this can far exceed the error that the target allows.
                notes += f"; standard error across seeds {np.std(by_seed, ddof=1) / math.sqrt(len(by_seed)):.3f}"
            report.figure(f"{title}: {measure}", float(np.mean(by_seed)), promised(count), notes)
        percent = 100 * float(np.mean(self.measured)) / len(self.base)
        report.figure(f"{title}: points measured by `within`, %", percent, share)
