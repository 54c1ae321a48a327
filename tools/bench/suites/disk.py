"""Queries with none of the index in memory; and with only its tables there, against DiskANN."""

import json
import mmap
import os
import statistics
import subprocess
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lshstore
from tools.bench import ours, shell
from tools.bench.eviction import Cached, timed
from tools.bench.options import Options
from tools.bench.promise import DELTA, C, plant
from tools.bench.report import MB, Report, Target
from tools.bench.suites.radius import R
from tools.bench.timing import interleave
from tools.bench.vectors import Array, VectorSet

COLD_QUERIES = 60
YARDSTICK = 200  # random pages
WORKER = Path(__file__).parents[1] / "peers" / "diskann_worker.py"
LISTS, BEAMS = (10, 14, 20, 24, 27, 30, 33, 36, 40, 45, 50, 60, 80, 120), (4, 8, 16)


def run(options: Options, report: Report) -> None:
    path = options.scratch / "disk.lsh"
    report.remark(f"A cold figure is the median of {COLD_QUERIES} queries, with the file evicted before each.")
    for name in ("text", "sift"):
        vectors = options.load(name)
        ours.build(path, vectors.metric, vectors.dim, vectors.base)
        cold(report, f"{name}, `query`", path, ours.top_k, vectors.queries)
        if name == "text":
            whole_file(report, path, vectors.queries[0])
            against_diskann(options, report, path, vectors)
    base = options.load("orb").base
    ours.build(path, "hamming", 8 * base.shape[1], base, r=R, c=C, delta=DELTA, seed=0)
    queries = plant("hamming", base, R, COLD_QUERIES + 1, 0).queries
    cold(report, "orb, `within`", path, lambda index: lambda query: index.within(query).ids, queries)


def cold(
    report: Report, title: str, path: Path, search_of: Callable[[lshstore.Index], Callable[[Any], Any]], queries: Array
) -> None:
    rng, figures = np.random.default_rng(0), []
    with lshstore.open(path) as index, closing(Cached(path)) as cached:
        (search := search_of(index))(queries[0])  # loads the kernels and the centroids
        for query in queries[1 : COLD_QUERIES + 1]:
            cached.evict()
            seconds, read = timed(partial(search, query))
            cached.evict()
            figures.append((1000 * seconds, read / MB, 1000 * cached.read_at_random(YARDSTICK, rng)))
    times, reads, yardsticks = zip(*figures, strict=True)
    if not any(reads):
        raise SystemExit("Nothing was read from a disk. Put --scratch on one.")
    notes = f"at most {max(reads):.2f}, of a file of {cached.size / MB:,.0f}"
    report.figure(f"{title}, cold: MB read", statistics.median(reads), Target(most=1.5), notes)
    report.compare(f"{title}, cold: ms", times, f"{YARDSTICK} random pages", yardsticks, Target(most=1))


def whole_file(report: Report, path: Path, query: Array) -> None:
    """Jobs that read all of the file, each from cold, beside a plain read of it."""

    def read_through() -> None:
        with (path / "data.mdb").open("rb", buffering=0) as file:
            while file.read(1 << 20):
                pass

    def back_up() -> None:
        index.backup(copy := path.with_name("backup.lsh"))
        ours.remove(copy)

    with lshstore.open(path) as index, closing(Cached(path)) as cached:
        jobs: dict[str, Callable[[], object]] = {
            "`open(preload=True)`": lambda: lshstore.open(path, preload=True).close(),
            "an exact query": lambda: index.query(query, exact=True),
            "`backup`": back_up,
            "`check`": index.check,
        }
        plain, figures = [], {}
        for name, job in jobs.items():
            cached.evict()
            plain.append(timed(read_through)[0])
            warm = timed(job)[0]
            cached.evict()
            figures[name] = *timed(job), warm
    for name, (seconds, read, warm) in figures.items():
        notes = f"{read / MB:,.0f} MB read; {warm:.2f} s from the page cache"
        report.compare(f"text, {name}, cold: s", [seconds], "reading the file", [statistics.median(plain)], notes=notes)


def against_diskann(options: Options, report: Report, path: Path, vectors: VectorSet) -> None:
    if not (python := os.environ.get("DISKANN_PYTHON")) or options.limit:
        report.remark("DiskANN was left out. It needs the whole set, and DISKANN_PYTHON: a Python that has diskannpy.")
        _race(options, report, path, vectors, None)
        return
    command = [python, *map(str, (WORKER, (options.cache or options.scratch) / "diskann-text", options.data / "text"))]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as peer:
        assert peer.stdin and peer.stdout
        if not peer.stdout.readline():
            raise SystemExit(f"DiskANN did not start. To see why, run: {' '.join(command)}")

        def ask(beam: int, length: int) -> dict[str, Any]:
            assert peer.stdin and peer.stdout
            print(length, beam, file=peer.stdin)
            return dict(json.loads(peer.stdout.readline()))

        _race(options, report, path, vectors, ask)


def _race(
    options: Options, report: Report, path: Path, vectors: VectorSet, ask: Callable[[int, int], dict[str, Any]] | None
) -> None:
    title = "text, only the tables cached"
    with lshstore.open(path) as index, closing(Cached(path)) as cached:
        before = shell.process_counter(os.getpid(), "status", "RssAnon")
        recall, search = ours.top_k_recall(index, vectors), ours.top_k(index)
        private = 1024 * max(0, shell.process_counter(os.getpid(), "status", "RssAnon") - before)
        cached.evict()
        lshstore.open(path, preload="tables").close()
        tables, reads = cached.pages(), list[int]()
        held, memory = int(tables.sum()) * mmap.PAGESIZE + private, f"{private / MB:.0f} private, the rest cached"

        def our_turn() -> float:
            figures = []
            for query in vectors.queries:
                figures.append(timed(partial(search, query)))
                cached.evict(cached.pages() & ~tables)
            reads.extend(read for _, read in figures)
            return 1000 * statistics.fmean(seconds for seconds, _ in figures)

        if not ask:
            median = statistics.median(our_turn() for _ in range(options.rounds))
            report.figure(f"{title}: ms a query", median, notes=f"recall {recall:.3f}")
            report.figure(f"{title}: MB read a query", statistics.fmean(reads) / MB)
            report.figure(f"{title}: memory, MB", held / MB, notes=memory)
            return
        settings = {beam: _least_list(partial(ask, beam), vectors, recall) for beam in BEAMS}
        beam = min(settings, key=lambda beam: float(settings[beam][1]["seconds"]))
        length, theirs = settings[beam]
        times = interleave({"ours": our_turn, "peer": lambda: 1000 * ask(beam, length)["seconds"]}, options.rounds)
    notes = f"recall {recall:.3f} and {vectors.recall(theirs['answers']):.3f}; list {length}, beam {beam}"
    report.compare(f"{title}: ms a query", times["ours"], "DiskANN", times["peer"], Target(most=1), notes)
    report.compare(f"{title}: MB read a query", [statistics.fmean(reads) / MB], "DiskANN", [theirs["read"] / MB])
    report.compare(f"{title}: memory, MB", [held / MB], "DiskANN", [theirs["memory"] / MB], notes=f"ours: {memory}")


def _least_list(ask: Callable[[int], dict[str, Any]], vectors: VectorSet, recall: float) -> tuple[int, dict[str, Any]]:
    """The shortest search list with which DiskANN reaches our recall, or else the longest."""
    lists: Sequence[int] = LISTS
    while len(lists) > 1:
        half = (len(lists) + 1) // 2
        lists = lists[:half] if vectors.recall(ask(lists[half - 1])["answers"]) >= recall else lists[half:]
    return lists[0], ask(lists[0])
