"""The recall delivered, and its speed, for each set's own queries, for foreign ones, and in stores with copies."""

import statistics
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

import lshstore
from tools.bench import cases, ours
from tools.bench.cases import COPIES, FOREIGN, OWN, Case
from tools.bench.options import Options
from tools.bench.report import Report, Target, number
from tools.bench.timing import interleave, rate, seconds
from tools.bench.vectors import Array, K, unit

ASKED = (0.9, 0.99)
KS = (1, 10, 100)
CALIBRATED = "foreign, after `calibrate`"
# For each group, the least recall that any of its cases may have at each of ASKED.
FLOORS = {OWN: (0.9, 0.985), FOREIGN: (0.85, 0.96), CALIBRATED: (0.89, 0.98), COPIES: (0.88, 0.98)}
TIMES_A_SCAN = Target(least=10)
SCANNED_QUERIES = 5


class Result(NamedTuple):
    case: str
    group: str
    recalls: dict[tuple[float, int], float]  # by the recall asked and k
    rates: dict[tuple[float, int], float]
    times_a_scan: float

    def cells(self) -> list[str]:
        recalls = (" / ".join(f"{self.recalls[asked, k]:.3f}" for k in KS) for asked in ASKED)
        rates = (" / ".join(number(self.rates[asked, k]) for k in KS) for asked in ASKED)
        return [self.case, *recalls, *rates, number(self.times_a_scan)]


def run(options: Options, report: Report) -> None:
    report.remark(
        f"{cases.QUERIES} queries a case, one call each on one thread. A cell gives k = {' / '.join(map(str, KS))}. "
        f"The last column is for {ASKED[0]} and k = {K}, beside FAISS's flat index over the points that match."
    )
    results = []
    for name in options.sets or cases.STORES:
        results += _run_store(options, list(cases.STORES[name](options.data, options.limit)))
    columns = [
        *(f"recall, {asked} asked" for asked in ASKED),
        *(f"queries a second, {asked} asked" for asked in ASKED),
        "× a flat scan",
    ]
    for group in FLOORS:
        if found := [result for result in results if result.group == group]:
            report.table([group, *columns], [result.cells() for result in found])
            _judge(report, group, found)


def _run_store(options: Options, its_cases: list[Case]) -> list[Result]:
    store, path = its_cases[0].store, options.scratch / "recall.lsh"
    dim = its_cases[0].vectors.dim
    ours.build(path, store.metric, dim, store.points, store.payloads, seed=0, **store.options)
    results = []
    with lshstore.open(path) as index:
        for case in its_cases:
            scan = _flat_scan(case)
            results.append(_measure(index, case, case.group, scan))
            if case.group == FOREIGN:
                index.calibrate(case.sample)
                results.append(_measure(index, case, CALIBRATED, scan))
                index.calibrate(None)
    return results


def _measure(index: lshstore.Index, case: Case, group: str, scan: Callable[[], float]) -> Result:
    queries, where = list(case.queries), case.where

    def search(asked: float, k: int, query: Array) -> list[Any]:
        return index.query(query, k, recall=asked, where=where).ids

    recalls, rates = {}, {}
    search(ASKED[0], K, queries[0])  # loads the kernels
    for asked, k in product(ASKED, KS):
        answers: list[list[Any]] = []
        rates[asked, k] = len(queries) / seconds(partial(answers.extend, map(partial(search, asked, k), queries)))
        recalls[asked, k] = case.recall(answers, k)
    turns = interleave({"ours": partial(rate, partial(search, ASKED[0], K), queries), "scan": scan}, 2)
    result = Result(case.name, group, recalls, rates, max(turns["ours"]) / max(turns["scan"]))
    print(f"{group}:", *result.cells(), sep="  ", flush=True)
    return result


def _flat_scan(case: Case) -> Callable[[], float]:
    import faiss

    faiss.omp_set_num_threads(1)
    metric = case.store.metric
    flat = {"hamming": faiss.IndexBinaryFlat, "euclidean": faiss.IndexFlatL2}.get(metric, faiss.IndexFlatIP)
    index: Any = flat(case.vectors.dim)
    index.add(unit(case.matching) if metric == "cosine" else case.matching)
    return partial(rate, lambda query: index.search(query, K), list(case.queries[:SCANNED_QUERIES, np.newaxis]))


def _judge(report: Report, group: str, results: list[Result]) -> None:
    for asked, floor in zip(ASKED, FLOORS[group], strict=True):
        worst, case, k = min((result.recalls[asked, k], result.case, k) for result in results for k in KS)
        report.figure(f"{group}: the lowest recall, {asked} asked", worst, Target(least=floor), f"{case}, k = {k}")
    if group == FOREIGN:
        mean, k = min((statistics.mean(result.recalls[ASKED[0], k] for result in results), k) for k in KS)
        measure = f"{group}: the mean over the cases, {ASKED[0]} asked"
        report.figure(measure, mean, Target(least=ASKED[0]), f"k = {k}, where it is lowest")
        if on_text := [(result.times_a_scan, result.case) for result in results if result.case.startswith("text/")]:
            report.figure(
                f"{group}: the slowest on `text`, × a flat scan", min(on_text)[0], TIMES_A_SCAN, min(on_text)[1]
            )
