"""How long the command line takes to start: on its first run, which compiles, and after."""

import os
import statistics
from unittest import mock

import numpy as np

from tools.bench import shell
from tools.bench.options import Options
from tools.bench.report import Report, Target

POINTS = 10_000  # enough for tables, whose kernels take the longest to compile


def run(options: Options, report: Report) -> None:
    text, path = options.load("text"), options.scratch / "startup.lsh"
    np.save(points := options.scratch / "points.npy", text.base[:POINTS])
    np.save(query := options.scratch / "query.npy", text.queries[:1])
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(options.scratch / "kernels")):
        # An installed package has its bytecode.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        for first in (("build", path, points, "--metric", "cosine"), ("query", path, query)):
            report.figure(f"the first `lshstore {first[0]}`, s", shell.run(*first).seconds, Target(most=30))
        for later, most in ((("--help",), 0.4), (("stats", path), 0.4), (("query", path, query), 1.5)):
            times = [shell.run(*later).seconds for _ in range(options.rounds)]
            report.figure(f"`lshstore {later[0]}`, s", statistics.median(times), Target(most=most))
