"""Scanning sketches, storing every answer, and LSH, side by side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lshstore.sketches import ExhaustiveTable, SketchScan
from tools.bench.promise import plant
from tools.bench.report import MB
from tools.bench.theory.lab import Lab, microseconds
from tools.bench.timing import interleave

_SIZES = (1000, 10_000, 100_000)
_R, _EPS, _BITS = 16, 1, 24
_QUERIES, _ROUNDS = 500, 3


def _side_by_side(lab: Lab, n: int) -> dict[str, tuple[float, float, float]]:
    """Each method's megabytes apart from the points, microseconds for a query, and success."""
    points = lab.points("orb", n)
    queries = plant("hamming", points, _R, _QUERIES, 0).queries
    scan, table = SketchScan(points, _R, _EPS, 0), ExhaustiveTable(points, _R, _EPS, _BITS, 0)
    with lab.index(points, metric="hamming", dim=256, r=_R, c=1 + _EPS, seed=0) as index:
        methods: dict[str, tuple[Callable[[Any], object], int]] = {
            "sketch scan": (scan.near, scan.nbytes),
            f"exhaustive table, {_BITS} bits": (table.near, table.nbytes),
            "LSH": (index.near, index.stats()["table_bytes"]),
        }
        found = {name: np.mean([near(query) is not None for query in queries]) for name, (near, _) in methods.items()}
        times = interleave({name: partial(microseconds, near, queries) for name, (near, _) in methods.items()}, _ROUNDS)
    return {name: (size / MB, float(np.median(times[name])), float(found[name])) for name, (_, size) in methods.items()}


def compare(lab: Lab) -> None:
    results = [_side_by_side(lab, n) for n in _SIZES]
    with lab.plot("sketches", 3, size=(3.5, 3)) as panels:
        for name in results[0]:
            rows = [result[name] for result in results]
            for n, (size, time, found) in zip(_SIZES, rows, strict=True):
                notes = f"{size:.3g} MB; success {found:.3f}"
                lab.report.figure(f"orb, {n:,} points, {name}: µs a query", time, notes=notes)
            for axes, values in zip(panels, np.transpose(rows), strict=True):
                axes.semilogx(_SIZES, values, "o-", markersize=4, label=name)
        panels[0].set(xlabel="points", title="MB, apart from the points", yscale="log")
        panels[1].set(xlabel="points", title="µs of CPU for a query", yscale="log")
        panels[2].set(xlabel="points", title="success", ylim=(0, 1.05))
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
