"""Installing from a git URL and from the wheel in dist/, and the first run of every metric and command after that."""

import contextlib
import os
import pickle
import re
import shlex
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from lshstore.common.registry import METRICS
from tools.bench.options import Options
from tools.bench.report import MB, Report, Target
from tools.kernels import workload

ROOT = Path(__file__).parents[3]
POINTS = 10_000  # of `text`: enough for tables
USE_METRIC = """
import pickle, sys, lshstore
metric = sys.argv[1]
points, options = pickle.load(open(f"{metric}.pickle", "rb"))
with lshstore.create(f"{metric}.lsh", metric, **options) as index:
    index.insert_many(points)
    assert index.query(points[0]) and index.query_many(points[:10])
"""


class Installed:
    """lshstore in a new environment, read-only, for a user with an empty home folder."""

    def __init__(self, source: str, folder: Path) -> None:
        self.folder, self._bin, self._home = folder, folder / "venv" / "bin", folder / "home"
        self._home.mkdir(parents=True)
        subprocess.run([sys.executable, "-m", "venv", self._bin.parent], check=True)
        plain = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "PYTHON"))}
        install = [f"{self._bin}/pip", "install", "--quiet", "--disable-pip-version-check", "--no-cache-dir", source]
        start = time.perf_counter()
        subprocess.run(install, check=True, env=plain | {"XDG_CACHE_HOME": str(self._home)})
        self.install_seconds = time.perf_counter() - start
        (self._package,) = folder.glob("venv/lib/*/site-packages/lshstore")
        subprocess.run(["chmod", "-R", "a-w", self._package], check=True)
        self._files = self._all_files()

    def _all_files(self) -> set[Path]:
        return {*self._package.rglob("*"), *self._home.rglob("*")}

    def seconds(self, program: str, *arguments: object) -> float:
        command, start = [f"{self._bin}/{program}", *map(str, arguments)], time.perf_counter()
        done = subprocess.run(command, env={"HOME": str(self._home)}, capture_output=True, text=True)
        elapsed = time.perf_counter() - start
        # Root can write to a read-only package, so a compiled kernel would show there.
        if done.returncode or "compiling" in done.stderr.lower() or self._all_files() != self._files:
            raise SystemExit(f"`{program} {shlex.join(map(str, arguments))}` failed or compiled:\n{done.stderr}")
        return elapsed


def _everything(installed: Installed, name: str) -> dict[str, float]:
    """The seconds of the README's example, of each metric and of each command, in a new folder."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[0]
    (folder := installed.folder / name).mkdir()
    with contextlib.chdir(folder):
        times = {"README": installed.seconds("python", "-c", example)}
        for metric in METRICS:
            given = workload.points_for(metric, workload.MANY), workload.NEEDED.get(metric, {})
            Path(f"{metric}.pickle").write_bytes(pickle.dumps(given))
            times[metric] = installed.seconds("python", "-c", USE_METRIC, metric)
        workload.write_inputs()
        return times | {line: installed.seconds("lshstore", *shlex.split(line)) for line in workload.COMMAND_LINES}


def _first_runs(installed: Installed, source: str, report: Report) -> None:
    first, second = _everything(installed, "first"), _everything(installed, "second")
    worst = max(first, key=lambda name: first[name] / second[name])
    notes = f"`{worst}`, of {len(first)} programs, none of which compiled"
    report.figure(f"{source}: the README's example, first run, s", first["README"], Target(most=2))
    report.figure(f"{source}: first run / second, at worst", first[worst] / second[worst], Target(most=1.5), notes)
    report.figure(f"{source}: first run / second, in all", sum(first.values()) / sum(second.values()))
    report.details[source] = {"first": first, "second": second}


def run(options: Options, report: Report) -> None:
    installed = Installed(f"git+{ROOT.as_uri()}", options.scratch / "git")
    notes = "the last commit, with fetching the dependencies"
    report.figure("git URL: `pip install`, s", installed.install_seconds, Target(most=180), notes)
    _first_runs(installed, "git URL", report)

    if wheels := sorted(ROOT.glob(f"dist/lshstore-*-cp3{sys.version_info.minor}-*.whl"), key=os.path.getmtime):
        installed = Installed(str(wheels[-1]), options.scratch / "wheel")
        report.figure("wheel: size, MB", wheels[-1].stat().st_size / MB)
        _first_runs(installed, "wheel", report)
    else:
        report.remark("No wheel was measured. Run `make wheel` first.")

    text, path = options.load("text"), options.scratch / "startup.lsh"
    np.save(points := options.scratch / "points.npy", text.base[:POINTS])
    np.save(query := options.scratch / "query.npy", text.queries[:1])
    report.figure("`lshstore build`, s", installed.seconds("lshstore", "build", path, points, "--metric", "cosine"))
    for command, most in ((("--help",), 0.4), (("stats", path), 0.4), (("query", path, query), 1.5)):
        times = [installed.seconds("lshstore", *command) for _ in range(options.rounds)]
        report.figure(f"`lshstore {command[0]}`, s", statistics.median(times), Target(most=most))
