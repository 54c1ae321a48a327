"""Writing to text: growth from empty in sorted order, committed single inserts, and inserts between queries."""

import itertools
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import lmdb
import numpy as np

import lshstore
from tools.bench import ours
from tools.bench.options import Options
from tools.bench.report import MB, Report, Target
from tools.bench.timing import interleave, seconds
from tools.bench.vectors import Array, K, VectorSet

BATCH = 1000
STORED = 50_000
INSERTS_A_ROUND = 1000  # so that each round pays for its share of tending and calibration
QUERIES_A_ROUND = 200


def run(options: Options, report: Report) -> None:
    for name in options.sets or ["text"]:
        vectors = options.load(name)
        bulk, small = options.scratch / "bulk.lsh", options.scratch / "small.lsh"
        ours.build(bulk, vectors.metric, vectors.dim, vectors.base)
        _sorted_growth(options, report, vectors, bulk)

        stored = min(STORED, len(vectors.base) // 2)
        ours.build(small, vectors.metric, vectors.dim, vectors.base[:stored])
        unseen = itertools.cycle(vectors.base[stored:])
        with lshstore.open(small) as index:
            _single_inserts(options, report, index, vectors, unseen)
            _insert_then_query(options, report, index, vectors, unseen)
        # What a commit costs the next query may grow with the index, so the whole set is tried too.
        with lshstore.open(bulk) as index:
            _insert_then_query(options, report, index, vectors, unseen)


def _principal_order(vectors: VectorSet) -> Array:
    points = np.unpackbits(vectors.base, axis=1) if vectors.metric == "hamming" else vectors.base
    _, axes = np.linalg.eigh(np.cov(points[:: max(1, len(points) // 50_000)], rowvar=False))
    axis = axes[:, -1].astype(np.float32)
    # An eigenvector's sign is arbitrary, and would decide from which end the index grows.
    return np.argsort(points @ (axis * np.sign(axis[np.abs(axis).argmax()])), kind="stable")


def _grow(path: Path, vectors: VectorSet, order: Array) -> list[float]:
    """Insert the rows of `order` into a new index, and return the seconds of each batch."""
    ours.remove(path)
    with lshstore.create(path, vectors.metric, vectors.dim) as index:
        batches = (order[start : start + BATCH] for start in range(0, len(order), BATCH))
        return [seconds(partial(index.insert_many, vectors.base[rows], rows.tolist())) for rows in batches]


def _sorted_growth(options: Options, report: Report, vectors: VectorSet, bulk_path: Path) -> None:
    path, order = options.scratch / "grown.lsh", _principal_order(vectors)
    _grow(path, vectors, order[: ours.WARM_UP_POINTS])
    batches = _grow(path, vectors, order)
    title = f"{vectors.name} grown in sorted order"
    notes = (
        f"{len(batches)} batches of {BATCH:,}: median {statistics.median(batches):.2f} s, "
        f"{sum(batches):.0f} s in all; the file is {ours.file_bytes(path) / MB:,.0f} MB"
    )
    report.figure(f"{title}: slowest batch, s", max(batches), Target(most=1), notes)
    with lshstore.open(path) as grown, lshstore.open(bulk_path) as bulk:
        notes = f"the bulk build has {ours.top_k_recall(bulk, vectors):.3f}"
        report.figure(f"{title}: recall@{K}", ours.top_k_recall(grown, vectors), ours.DEFAULT_RECALL, notes)
        sides = {"grown": ours.top_k_pass(grown, vectors), "bulk": ours.top_k_pass(bulk, vectors)}
        rates = interleave(sides, options.rounds)
    report.compare(f"{title}: queries a second", rates["grown"], "our bulk build", rates["bulk"], Target(least=0.6))


def _single_inserts(
    options: Options, report: Report, index: lshstore.Index, vectors: VectorSet, unseen: Iterator[Array]
) -> None:
    stored = len(index)
    keys = (number.to_bytes(8, "big") for number in itertools.count())
    ours.remove(options.scratch / "bare.lmdb")
    # The same LMDB that the index uses, with its default of a synced commit.
    with lmdb.open(str(options.scratch / "bare.lmdb"), map_size=1 << 34, lib_version=0) as bare:
        with bare.begin(write=True) as txn:
            for point in vectors.base[:stored]:
                txn.put(next(keys), point.tobytes(), append=True)

        def put(point: Array) -> None:
            with bare.begin(write=True) as txn:
                txn.put(next(keys), point.tobytes())

        index.insert(next(unseen))

        def a_second(write: Callable[[Array], object]) -> float:
            points = list(itertools.islice(unseen, INSERTS_A_ROUND))
            return len(points) / seconds(lambda: [write(point) for point in points])

        rates = interleave({"ours": partial(a_second, index.insert), "bare": partial(a_second, put)}, options.rounds)
    measure = f"{vectors.name}: committed single inserts a second, into {stored:,} points"
    report.compare(measure, rates["ours"], "bare LMDB puts", rates["bare"], Target(least=0.5))


def _insert_then_query(
    options: Options, report: Report, index: lshstore.Index, vectors: VectorSet, unseen: Iterator[Array]
) -> None:
    search, queries, stored = ours.top_k(index), vectors.queries[:QUERIES_A_ROUND], len(index)

    def microseconds(inserting: bool) -> float:
        times = []
        for query in queries:
            if inserting:
                index.insert(next(unseen))
            times.append(seconds(partial(search, query)))
        return 1e6 * statistics.fmean(times)

    def at_rest() -> float:
        microseconds(inserting=False)  # pays for whatever the last insert left to the next queries
        return microseconds(inserting=False)

    times = interleave({"rest": at_rest, "busy": partial(microseconds, inserting=True)}, options.rounds)
    measure = f"{vectors.name}: a query after each insert, {stored:,} points, µs"
    report.compare(measure, times["busy"], "ours at rest", times["rest"], Target(most=3))
