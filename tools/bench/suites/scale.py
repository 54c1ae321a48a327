"""`lshstore build` and queries up to ten million points, in memory and from disk; and the memory of `add`."""

import os
import resource
import statistics
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import lshstore
from tools.bench import ours, shell
from tools.bench.copies import Copies
from tools.bench.eviction import Cached, timed
from tools.bench.options import Options
from tools.bench.report import MB, Report, Target
from tools.bench.suites import disk
from tools.bench.vectors import K, VectorSet

QUERIES = 300
STREAM = 2000  # queries that are timed, once the cache has filled
SHARE_CACHED = 1 / 4
TRIM_EVERY = 10  # queries
SETTINGS = ("--metric", "euclidean", "--dtype", "uint8")
SYNTHETIC = (
    "The points are sift's, as uint8. Past its million they are synthetic: copies of the set, each with its "
    "coordinates turned round by another number of places, as are the queries."
)


@dataclass(frozen=True)
class Cost:
    points: int
    seconds: float
    cpu_seconds: float
    private_bytes: int
    file_bytes: int


def run(options: Options, report: Report) -> None:
    sift, source, path = warmed_up(options)
    report.remark(SYNTHETIC)
    costs = []
    for size in (len(sift.base) // 10, len(sift.base), len(sift.base) * 10):
        (points := Copies(sift, size)).save(source)
        costs.append(built(report, path, source, size))
        queries(options, report, path, points.with_truth(QUERIES))
    stream(report, path, points)
    small, large = costs[-2:]
    for measure, big, little, most in (
        ("build, µs a point", 1e6 * large.seconds / large.points, 1e6 * small.seconds / small.points, 1.5),
        ("file, bytes a point", large.file_bytes / large.points, small.file_bytes / small.points, 1.1),
        ("private memory to build, MB", large.private_bytes / MB, small.private_bytes / MB, 1.5),
    ):
        report.compare(f"{size:,} points: {measure}", [big], f"ours at {small.points:,}", [little], Target(most=most))

    _added(report, f"{size:,} points", path, source, "uint8")
    np.save(source, sift.base)
    _added(report, "sift as float32", path, source, "float32")
    ours.remove(path)
    cost = _cost(path, len(sift.base), "build", path, source, "--metric", "euclidean")
    report.figure(
        "sift as float32: private memory to build, MB", cost.private_bytes / MB, Target(most=400), _time(cost)
    )


def warmed_up(options: Options) -> tuple[VectorSet, Path, Path]:
    """sift, and paths for an input and an index, once the kernels are compiled."""
    sift, source, path = options.load("sift"), options.scratch / "points.npy", options.scratch / "scale.lsh"
    for dtype in ("float32", "uint8"):
        np.save(source, sift.base[: ours.WARM_UP_POINTS].astype(dtype))
        shell.run("build", path, source, "--metric", "euclidean", "--dtype", dtype)
        ours.remove(path)
    return sift, source, path


def _cost(path: Path, points: int, *command: object) -> Cost:
    os.sync()  # or the commit would wait for the source to be written out
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done, after = shell.run(*command), resource.getrusage(resource.RUSAGE_CHILDREN)
    return Cost(points, done.seconds, sum(after[:2]) - sum(before[:2]), done.private_bytes, ours.file_bytes(path))


def _time(cost: Cost) -> str:
    return f"{cost.seconds:,.0f} s, and {cost.cpu_seconds:,.0f} s of CPU"


def built(report: Report, path: Path, source: Path, size: int) -> Cost:
    ours.remove(path)
    cost, title = _cost(path, size, "build", path, source, *SETTINGS), f"{size:,} points"
    report.figure(f"{title}: `lshstore build`, s", cost.seconds, notes=f"{cost.cpu_seconds:,.0f} s of CPU")
    report.figure(f"{title}: private memory to build, MB", cost.private_bytes / MB, Target(most=1000))
    report.figure(f"{title}: file, MB", cost.file_bytes / MB)
    return cost


def _added(report: Report, title: str, path: Path, source: Path, dtype: str) -> None:
    ours.remove(path)
    lshstore.create(path, "euclidean", dtype=dtype).close()
    cost = _cost(path, 0, "add", path, source)
    report.figure(f"{title}: private memory to `add`, MB", cost.private_bytes / MB, Target(most=1000), _time(cost))


def queries(options: Options, report: Report, path: Path, vectors: VectorSet) -> None:
    with lshstore.open(path) as index:
        recall = ours.top_k_recall(index, vectors)
        warm = statistics.median(ours.top_k_pass(index, vectors)() for _ in range(options.rounds))
        with closing(Cached(path)) as cached:
            figures = []
            for query in vectors.queries[: disk.COLD_QUERIES]:
                cached.evict()
                figures.append(timed(partial(ours.top_k(index), query)))
    seconds, read = np.median(figures, axis=0)
    report.figure(f"{vectors.name}: recall@{K}", recall, ours.DEFAULT_RECALL, f"{len(vectors.queries)} queries")
    report.figure(f"{vectors.name}: a query, warm, ms", 1000 / warm)
    report.figure(f"{vectors.name}: a query, cold, ms", 1000 * seconds, notes=f"{read / MB:.2f} MB read")


def stream(report: Report, path: Path, points: Copies) -> None:
    """Different queries, with a quarter of the file allowed in the page cache."""
    figures: list[tuple[float, int]] = []
    with lshstore.open(path) as index, closing(Cached(path)) as cached:
        search, most, full = ours.top_k(index), SHARE_CACHED * cached.size, 0
        cached.evict()
        for query in points.queries(4 * STREAM):
            figures.append(timed(partial(search, query)))
            if not len(figures) % TRIM_EVERY:
                room = sum(read for _, read in figures[-TRIM_EVERY:])  # for the next few queries
                if cached.trim(most - room) > most - room:
                    full = full or len(figures)
            if full and len(figures) == full + STREAM:
                break
    seconds, reads = np.transpose(figures[-STREAM:])
    title = f"{len(points):,} points, a quarter cached"
    report.figure(f"{title}: MB read a query", reads.mean() / MB, Target(most=3), f"{STREAM:,} different queries")
    report.figure(f"{title}: median, ms", 1000 * np.median(seconds))
    report.figure(f"{title}: 99th percentile, ms", 1000 * np.quantile(seconds, 0.99))
