"""Top-k search of text under a filter on a `filterable` field, matching 1% or 50% of the points."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import lshstore
from tools.bench import ours
from tools.bench.options import Options
from tools.bench.report import Report, Target
from tools.bench.timing import Side, interleave, rate
from tools.bench.vectors import Array, K, VectorSet, true_distances

# Each field, and how many values it takes.
FIELDS = {"half": 2, "group": 100, "day": 1000}


@dataclass(frozen=True)
class Case:
    """Query i keeps `width` consecutive values of `field`, starting at i modulo `starts`."""

    title: str
    field: str
    width: int
    starts: int

    def where(self, query: int) -> dict[str, Any]:
        low = query % self.starts
        return {self.field: low if self.width == 1 else {"$gte": low, "$lt": low + self.width}}

    def allowed(self, values: Array, queries: int, rows: slice | Array) -> Array:
        """For each query, which of the rows pass its filter."""
        low = (np.arange(queries, dtype=np.int16) % self.starts)[:, None]
        return np.asarray((low <= values[rows]) & (values[rows] < low + self.width))


# A cache of recent filters can hide what a new one costs. Only two values can each match half of the points, so
# the ranges are what no cache holds.
CASES = (
    Case("1%, one value repeated", "group", 1, 1),
    Case("1%, 100 values in turn", "group", 1, 100),
    Case("1%, a range that moves", "day", 10, 990),
    Case("50%, one value repeated", "half", 1, 1),
    Case("50%, 2 values in turn", "half", 1, 2),
    Case("50%, a range that moves", "day", 500, 500),
)


def run(options: Options, report: Report) -> None:
    report.remark("The fields are random, and so independent of the points.")
    for name in options.sets or ["text"]:
        vectors, path, rng = options.load(name), options.scratch / "filters.lsh", np.random.default_rng(0)
        columns = {
            field: rng.integers(count, size=len(vectors.base), dtype=np.int16) for field, count in FIELDS.items()
        }
        payloads = [dict(zip(FIELDS, row, strict=True)) for row in np.column_stack([*columns.values()]).tolist()]
        ours.build(path, vectors.metric, vectors.dim, vectors.base, payloads, filterable=list(FIELDS))
        with lshstore.open(path) as index:
            ours.top_k_pass(index, vectors)()
            for case in CASES:
                _try_case(options, report, index, vectors, case, columns[case.field])


def _try_case(
    options: Options, report: Report, index: lshstore.Index, vectors: VectorSet, case: Case, values: Array
) -> None:
    def search(request: tuple[Array, dict[str, Any]]) -> list[Any]:
        return index.query(request[0], K, where=request[1]).ids

    requests = [(query, case.where(i)) for i, query in enumerate(vectors.queries)]
    allowed = partial(case.allowed, values, len(requests))
    # A hit that fails its filter is no hit, however near it is.
    answers = [np.array(search(request), np.int64) for request in requests]
    answers = [rows[allowed(rows)[i]] for i, rows in enumerate(answers)]
    recall = vectors.recall(answers, true_distances(vectors.metric, vectors.base, vectors.queries, allowed, K)[:, -1])

    sides: dict[str, Side] = {"filtered": partial(rate, search, requests), "all": ours.top_k_pass(index, vectors)}
    rates, title = interleave(sides, options.rounds), f"{vectors.name}, {case.title}"
    report.compare(f"{title}: queries a second", rates["filtered"], "ours unfiltered", rates["all"], Target(least=0.4))
    report.figure(f"{title}: recall@{K}", recall, ours.DEFAULT_RECALL)
