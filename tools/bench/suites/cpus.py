"""Top-k search with the kernels of each class of CPU that this machine can run, beside those of its best class."""

import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import lshstore
from lshstore.native import cpus
from tools.bench import ours
from tools.bench.options import Options
from tools.bench.report import Report, Target, number
from tools.bench.timing import Side, interleave, median_ratio
from tools.bench.vectors import METRICS

TIMES_THE_BEST = dict.fromkeys(("text", "sift"), Target(least=0.75))

_timed_pass: Side  # each worker's own


def run(options: Options, report: Report) -> None:
    classes = cpus.supported()
    if len(classes) < 2:
        raise SystemExit("This machine runs the kernels of one class of CPU at most, so there is nothing to compare.")
    report.remark("Each class searches the same index from a process of its own, and they take turns.")
    best, rows = classes[0].name, []
    for name in options.sets or METRICS:
        vectors, path = options.load(name), options.scratch / "cpus.lsh"
        ours.build(path, vectors.metric, vectors.dim, vectors.base)
        recalls, rates = _race(options, name, path, classes)
        for kind, recall in recalls.items():
            if kind != best:
                measure = f"{vectors.name}, {kind}: queries a second"
                report.compare(measure, rates[kind], best, rates[best], TIMES_THE_BEST.get(name))
            figures = statistics.median(rates[kind]), median_ratio(rates[kind], rates[best])
            rows.append([f"`{vectors.name}`, `{kind}`", f"{recall:.3f}", *map(number, figures)])
    report.table(["set and kernels", "recall", "queries a second", f"× `{best}`"], rows)


def _race(
    options: Options, name: str, path: Path, classes: list[cpus.CpuClass]
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """Each class's recall, and its speed in each round."""
    fresh = multiprocessing.get_context("spawn")  # Numba settles what it compiles for when it is imported
    with ExitStack() as stack:
        workers = {kind.name: stack.enter_context(ProcessPoolExecutor(1, fresh, kind.select)) for kind in classes}
        recalls = {kind: pool.submit(_open, options, name, path, kind).result() for kind, pool in workers.items()}
        sides: dict[str, Side] = {kind: partial(_ask_for_a_turn, pool) for kind, pool in workers.items()}
        return recalls, interleave(sides, options.rounds)


def _open(options: Options, name: str, path: Path, kind: str) -> float:
    """Make this worker ready for its turns. Returns its recall."""
    global _timed_pass
    if cpus.targets() != (kind,):
        raise RuntimeError(f"The worker for {kind} would run the kernels of {cpus.targets()}.")
    vectors = options.load(name)
    index = lshstore.open(path, readonly=True)
    _timed_pass = ours.top_k_pass(index, vectors)
    return ours.top_k_recall(index, vectors)


def _ask_for_a_turn(worker: ProcessPoolExecutor) -> float:
    return worker.submit(_take_turn).result()


def _take_turn() -> float:
    return _timed_pass()
