"""`exact=True` on a million uniform Euclidean points in 1 and 2 dimensions: the share that it measures."""

import numpy as np

import lshstore
from tools.bench import ours
from tools.bench.options import Options
from tools.bench.report import Report, Target
from tools.bench.timing import rate
from tools.bench.vectors import K, VectorSet

POINTS = 1_000_000
QUERIES = 200


def run(options: Options, report: Report) -> None:
    for dim in (1, 2):
        points = np.random.default_rng(dim).random((QUERIES + (options.limit or POINTS), dim), np.float32)
        _try(options, report, VectorSet(f"{dim}-D", "euclidean", points[QUERIES:], points[:QUERIES]))


def _try(options: Options, report: Report, vectors: VectorSet) -> None:
    ours.build(path := options.scratch / "exact.lsh", vectors.metric, vectors.dim, vectors.base)
    with lshstore.open(path) as index:
        answers = index.query_many(vectors.queries, K, exact=True)
        speed = rate(lambda query: index.query(query, K, exact=True), list(vectors.queries))
    percent = 100 * np.mean([hits.stats.distances for hits in answers]) / len(vectors.base)
    report.figure(
        f"{vectors.name}: points measured, %", float(percent), Target(most=1), f"{1e6 / speed:.0f} µs a query"
    )
    base, right = vectors.base.astype(np.float64), 0
    for query, hits in zip(vectors.queries, answers, strict=True):
        true = np.sort(np.partition(np.linalg.norm(base - query, axis=1), K)[:K])
        right += np.allclose(hits.distances, true, rtol=1e-9, atol=0)
    report.figure(f"{vectors.name}: answers equal to brute force's", right, Target(least=len(answers)))
