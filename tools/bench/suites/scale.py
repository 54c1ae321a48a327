"""`lshstore build` and queries at 100,000, a million and ten million points; and the memory to build sift."""

import os
import statistics
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import lshstore
from tools.bench import ours, shell
from tools.bench.options import Options
from tools.bench.report import MB, Report, Target
from tools.bench.timing import seconds
from tools.bench.vectors import Array, K, VectorSet

COPIES = 10
TURN = 8  # a SIFT descriptor is 16 histograms of 8 bins. Noisy copies would be one another's nearest neighbours.
QUERIES = 300
COLD_QUERIES = 100


@dataclass(frozen=True)
class Cost:
    points: int
    seconds: float
    private_bytes: int
    file_bytes: int


def run(options: Options, report: Report) -> None:
    sift = options.load("sift")
    source, path = options.scratch / "points.npy", options.scratch / "scale.lsh"
    for dtype in ("float32", "uint8"):
        np.save(source, sift.base[: ours.WARM_UP_POINTS].astype(dtype))
        _build(path, source, dtype)

    np.save(source, sift.base)
    cost = _build(path, source, "float32")
    measure = f"sift as float32, {cost.points:,} points: private memory to build, MB"
    report.figure(measure, cost.private_bytes / MB, Target(most=400), f"built in {cost.seconds:.1f} s")

    report.remark(
        f"The other rows store sift as uint8. Past its {len(sift.base):,} points the data is synthetic: "
        f"{COPIES - 1} copies, each with its coordinates turned round by another {TURN} places, as are the queries."
    )
    costs = []
    for size in (len(sift.base) // COPIES, len(sift.base), len(sift.base) * COPIES):
        _write_points(source, sift.base, size)
        costs.append(cost := _build(path, source, "uint8"))
        title = f"{size:,} points"
        report.figure(f"{title}: `lshstore build`, s", cost.seconds)
        report.figure(f"{title}: private memory to build, MB", cost.private_bytes / MB)
        report.figure(f"{title}: file, MB", cost.file_bytes / MB)
        copies = max(1, size // len(sift.base))
        queries = np.array([np.roll(query, i % copies * TURN) for i, query in enumerate(sift.queries[:QUERIES])])
        points = VectorSet(title, sift.metric, np.load(source, mmap_mode="r"), queries)
        _queries(options, report, path, points)
    _growth(report, *costs[-2:])


def _write_points(file: Path, base: Array, size: int) -> None:
    file.unlink()  # the last size may still be mapped
    points = np.lib.format.open_memmap(file, "w+", np.uint8, (size, base.shape[1]))
    for copy, start in enumerate(range(0, size, len(base))):
        points[start : start + len(base)] = np.roll(base[:size], copy * TURN, axis=1)
    points.flush()


def _build(path: Path, source: Path, dtype: str) -> Cost:
    ours.remove(path)
    os.sync()  # or the build's commits would wait for the source to be written out
    built = shell.run("build", path, source, "--metric", "euclidean", "--dtype", dtype)
    return Cost(len(np.load(source, mmap_mode="r")), built.seconds, built.private_bytes, ours.file_bytes(path))


def _queries(options: Options, report: Report, path: Path, vectors: VectorSet) -> None:
    with lshstore.open(path) as index:
        recall = ours.top_k_recall(index, vectors)
        warm = statistics.median(ours.top_k_pass(index, vectors)() for _ in range(options.rounds))
    report.figure(f"{vectors.name}: recall@{K}", recall, ours.DEFAULT_RECALL, f"{len(vectors.queries)} queries")
    report.figure(f"{vectors.name}: a query, warm, ms", 1000 / warm)

    _evict(path)
    before, start = _bytes_read(), time.perf_counter()
    with lshstore.open(path) as index:
        opening = 1000 * (time.perf_counter() - start)
        times = [1000 * seconds(partial(ours.top_k(index), query)) for query in vectors.queries[:COLD_QUERIES]]
    read = _bytes_read() - before
    if not read:
        report.remark(f"{vectors.name}: no cold figure, since nothing was read from a disk. Put --scratch on one.")
        return
    report.figure(f"{vectors.name}: `open` and the first query, cold page cache, ms", opening + times[0])
    notes = f"median {statistics.median(times):.2f} ms; {read / MB:,.0f} MB read from disk in all"
    report.figure(
        f"{vectors.name}: mean of the first {len(times)} queries, cold, ms", statistics.fmean(times), notes=notes
    )


def _evict(path: Path) -> None:
    """Drop a closed index from the page cache. Mapped or dirty pages would stay."""
    for file in path.iterdir():
        with file.open("rb") as handle:
            os.fsync(handle.fileno())
            os.posix_fadvise(handle.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _bytes_read() -> int:
    return shell.process_counter(os.getpid(), "io", "read_bytes")


def _growth(report: Report, small: Cost, large: Cost) -> None:
    title, peer = f"{large.points:,} points", f"ours at {small.points:,}"
    for measure, big, little, most in (
        ("build, µs a point", 1e6 * large.seconds / large.points, 1e6 * small.seconds / small.points, 1.5),
        ("file, bytes a point", large.file_bytes / large.points, small.file_bytes / small.points, 1.1),
        ("private memory to build, MB", large.private_bytes / MB, small.private_bytes / MB, 1.5),
    ):
        report.compare(f"{title}: {measure}", [big], peer, [little], Target(most=most))
    report.remark("The last three bounds are what is meant by time and size about linear, and memory nearly flat.")
