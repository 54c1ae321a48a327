"""Measure lshstore beside its peers, and against its targets. Needs Linux and the `bench` extra.

Make the data with make_datasets.py. Each suite prints its rows, and writes them to --out as JSON and Markdown.
"""

import argparse
import os
import shlex
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from tools.bench import cases, suites
from tools.bench.options import Options
from tools.bench.report import Report
from tools.bench.timing import BUILD_THREADS
from tools.bench.vectors import METRICS

SUITES = {found.name: import_module(f"{suites.__name__}.{found.name}") for found in iter_modules(suites.__path__)}
DOCS = Path(__file__).parents[2] / "docs"
TAKE_SETS = ("topk", "recall", "writes", "filters", "cpus")


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m tools.bench",
        description=__doc__,
        epilog="suites:\n" + "\n".join(f"  {name:<11} {module.__doc__}" for name, module in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suite", choices=SUITES, metavar="SUITE")
    add("--data", type=Path, default=Path("data"), metavar="DIR", help="the data sets (default: data)")
    add("--sets", nargs="+", default=[], metavar="SET", help=f"{', '.join(METRICS)}, or an ann-benchmarks HDF5 file")
    add("--all-peers", action="store_true", help="topk: also SymphonyQG, RaBitQ IVF and ScaNN, where installed")
    add("--cache", type=Path, metavar="DIR", help="topk: keep the peers' indexes and build times here, and reuse them")
    add("--cached-only", action="store_true", help="topk: build no peer, and race those that --cache holds")
    add("--publish", action="store_true", help="also write the tables into their marked place under docs/")
    add("--limit", type=positive, metavar="N", help="use the first N points of a set, for a quick trial")
    add("--rounds", type=positive, default=5, metavar="N", help="timed turns of each side (default: 5)")
    add("--seeds", type=positive, default=3, metavar="N", help="radius: indexes built (default: 3)")
    add("--out", type=Path, default=Path("build/bench"), metavar="DIR", help="for results (default: build/bench)")
    add("--scratch", type=Path, metavar="DIR", help="a folder on the disk to measure (default: the temporary folder)")
    arguments = parser.parse_args()

    if arguments.sets and arguments.suite not in TAKE_SETS:
        parser.error(f"{arguments.suite} has its own set; --sets is for {', '.join(TAKE_SETS)}")
    known = cases.STORES if arguments.suite == "recall" else METRICS
    files = [name for name in arguments.sets if name not in known]
    if missing := [name for name in files if known is not METRICS or not Path(name).is_file()]:
        parser.error(f"{missing[0]} is not {'a file or ' * (known is METRICS)}one of {', '.join(known)}")
    if not arguments.data.is_dir() and not (files and files == arguments.sets):
        parser.error(f"{arguments.data} is not a folder; make it with tools/bench/make_datasets.py")
    return arguments


def keep_to_two_cores() -> None:
    """Start again on BUILD_THREADS cores: libraries size their thread pools as they load, which they have by now."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) > BUILD_THREADS:
        os.sched_setaffinity(0, cores[:BUILD_THREADS])
        os.execv(sys.executable, sys.orig_argv)


def main() -> None:
    given = parse()
    keep_to_two_cores()
    name = "-".join([given.suite, *(Path(name).stem for name in given.sets)])
    if given.limit:
        name += f"-first-{given.limit}"  # a trial must not overwrite a full run's results
    report, start = Report(given.out / name, command(given)), time.perf_counter()
    if given.limit:
        report.remark(f"A trial on the first {given.limit:,} points; the targets are meant for the whole sets.")
    with tempfile.TemporaryDirectory(prefix="lshstore-bench-", dir=given.scratch) as scratch:
        options = Options(
            given.data,
            Path(scratch),
            tuple(given.sets),
            given.limit,
            given.rounds,
            given.seeds,
            given.cache,
            given.all_peers,
            given.cached_only,
        )
        SUITES[given.suite].run(options, report)
    report.save()
    if given.publish:
        report.publish(DOCS)
    verdicts = [row.met for row in report.rows if row.target]
    elapsed = time.perf_counter() - start
    print(f"{verdicts.count(True)} of {len(verdicts)} targets met, in {elapsed:.0f} s. See {report.path('.md')}.")


def command(given: argparse.Namespace) -> str:
    """The command as the docs should quote it, with DIR for folders that only this machine has."""
    folders = [value for value in vars(given).values() if isinstance(value, Path)]
    words = ["DIR" if Path(word) in folders and word != given.suite else word for word in sys.argv[1:]]
    return f"python -m tools.bench {shlex.join(words)}"


if __name__ == "__main__":
    main()
