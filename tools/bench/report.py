"""The rows that a suite measures: printed as they come, and kept as JSON and as Markdown for the docs."""

import json
import os
import platform
import re
import shutil
import statistics
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from tools.bench.timing import median_ratio

MB = 1e6
COLUMNS = ("measure", "ours", "peer", "ratio", "target", "result", "notes")
PACKAGES = ("lshstore", "numpy", "numba", "lmdb", "faiss-cpu", "rabitqlib", "scann", "datasketch", "rensa", "gaoya")


@dataclass(frozen=True)
class Target:
    """A bound on a row's ratio, or on our own figure where the row has no peer."""

    least: float | None = None
    most: float | None = None

    def met_by(self, value: float) -> bool:
        return (self.least is None or value >= self.least) and (self.most is None or value <= self.most)

    def __str__(self) -> str:
        bounds = (("≥", self.least), ("≤", self.most))
        return ", ".join(f"{sign} {number(bound)}" for sign, bound in bounds if bound is not None)


@dataclass(frozen=True)
class Row:
    measure: str
    ours: float
    peer_name: str | None
    peer: float | None
    ratio: float | None
    target: Target | None
    notes: str

    @property
    def met(self) -> bool | None:
        return self.target.met_by(self.ours if self.ratio is None else self.ratio) if self.target else None

    def cells(self) -> tuple[str, ...]:
        times = "" if self.ratio is None else "×"
        return (
            self.measure,
            number(self.ours),
            "" if self.peer is None else f"{number(self.peer)} ({self.peer_name})",
            "" if self.ratio is None else f"{number(self.ratio)}×",
            f"{self.target}{times}" if self.target else "",
            {True: "met", False: "missed", None: ""}[self.met],
            self.notes,
        )


class Report:
    """Writes `stem`.json and `stem`.md anew after every row, so that a run that fails keeps what it had."""

    def __init__(self, stem: Path, command: str) -> None:
        self.stem, self.command = stem, command
        self.rows: list[Row] = []
        self.tables: list[str] = []
        self.remarks: list[str] = []
        self.details: dict[str, Any] = {}
        self._machine, self._versions = _machine(), _versions()
        stem.parent.mkdir(parents=True, exist_ok=True)
        _print(COLUMNS)

    def figure(self, measure: str, ours: float, target: Target | None = None, notes: str = "") -> None:
        self._add(Row(measure, float(ours), None, None, None, target, notes))

    def compare(
        self,
        measure: str,
        ours: Sequence[float],
        peer_name: str,
        peer: Sequence[float],
        target: Target | None = None,
        notes: str = "",
    ) -> None:
        """Add a row from one figure a round on each side. Its ratio is the median of the rounds' ratios."""
        medians = float(statistics.median(ours)), float(statistics.median(peer))
        self._add(Row(measure, medians[0], peer_name, medians[1], float(median_ratio(ours, peer)), target, notes))

    def table(self, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """Add a table of the suite's own shape: a name, then figures. The docs then show it, and not the rows."""
        self.tables.append(_markdown(columns, rows, range(1, len(columns))))
        print(f"\n{self.tables[-1]}\n", flush=True)
        self.save()

    def remark(self, sentence: str) -> None:
        self.remarks.append(sentence)
        print(sentence, flush=True)

    def path(self, suffix: str) -> Path:
        return self.stem.with_name(self.stem.name + suffix)

    def save(self) -> None:
        record = {
            "command": self.command,
            "machine": self._machine,
            "versions": self._versions,
            "remarks": self.remarks,
            "rows": [asdict(row) | {"met": row.met} for row in self.rows],
            "tables": self.tables,
            "details": self.details,
        }
        self.path(".json").write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        self.path(".md").write_text(self.markdown(), encoding="utf-8")

    def markdown(self) -> str:
        """The figures and their method, for readers: without the targets, and without columns that are empty."""
        cells = [dict(zip(COLUMNS, row.cells(), strict=True)) for row in self.rows]
        columns = [name for name in COLUMNS if name not in ("target", "result") and any(row[name] for row in cells)]
        figures = [i for i, name in enumerate(columns) if name not in ("measure", "notes")]
        rows = [_markdown(columns, [[row[name] for name in columns] for row in cells], figures)]
        footer = " ".join([*self.remarks, f"Measured by `{self.command}` on {self._machine}."])
        return "\n\n".join([*(self.tables or rows), textwrap.fill(footer, 120, break_on_hyphens=False)]) + "\n"

    def publish(self, docs: Path) -> None:
        """Replace what stands between `<!-- SUITE -->` and `<!-- /SUITE -->` in the docs, and the suite's plot."""
        name = self.stem.name
        section = re.compile(f"(?<=<!-- {re.escape(name)} -->\n).*(?=<!-- /{re.escape(name)} -->)", re.DOTALL)
        pages = [page for page in docs.glob("*.md") if section.search(page.read_text(encoding="utf-8"))]
        if not pages:
            raise SystemExit(f"No page in {docs} has a place marked <!-- {name} -->. See {self.path('.md')}.")
        for page in pages:
            text = section.sub(lambda _: f"\n{self.markdown()}\n", page.read_text(encoding="utf-8"))
            page.write_text(text, encoding="utf-8")
        if self.path(".png").exists():
            shutil.copy(self.path(".png"), docs / "img")

    def _add(self, row: Row) -> None:
        self.rows.append(row)
        _print(row.cells())
        self.save()


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _markdown(columns: Sequence[str], rows: Sequence[Sequence[str]], figures: Collection[int]) -> str:
    rule = ["--:" if i in figures else "---" for i in range(len(columns))]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (columns, rule, *rows))


def _print(cells: Sequence[str]) -> None:
    print("{:<68} {:>9}  {:<34} {:>8}  {:<9} {:<6}  {}".format(*cells).rstrip(), flush=True)


def _machine() -> str:
    info = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in info if line.startswith("model name"))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    cores = len(os.sched_getaffinity(0))
    flags = {flag for line in info if line.startswith("flags") for flag in line.split()}
    simd = " with AVX-512" if "avx512f" in flags else " with AVX2" if "avx2" in flags else ""
    model = next(models, platform.machine()) + simd
    return f"{cores} cores of {model}, {memory:.0f} GB, Python {platform.python_version()}"


def _versions() -> dict[str, str]:
    return {name: found.version for name in PACKAGES for found in metadata.distributions(name=name)}
