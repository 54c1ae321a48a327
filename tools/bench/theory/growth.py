"""How work and space grow with n."""

import math
from typing import Any

import numpy as np

import lshstore
from tools.bench.report import MB, Target
from tools.bench.theory.instances import Space
from tools.bench.theory.lab import Lab

_SIZES = 500 * 2 ** np.arange(7)
_QUERIES = 300
# The hardest case: c·r is the distance of unrelated points, so every point but the planted one is barely far enough.
_PLANTED = [
    (Space("hamming", 256, 64), "bit-sampling", 2),
    (Space("cosine", 64, 0.25), "hyperplane", 4),
    (Space("cosine", 64, 0.25), "cross-polytope", 4),
    (Space("euclidean", 64, math.sqrt(2 * 64) / 2), "p-stable", 2),
    (Space("euclidean", 64, math.sqrt(2 * 64) / 2), "ball-lattice", 2),
]
_STORED = (10_000, 30_000, 100_000, 300_000, 1_000_000)


def _work(lab: Lab, space: Space, family: str, c: float, n: int) -> tuple[float, float]:
    """The buckets and distances of one `within`, which unlike `near` cannot stop early; and the plan's ρ."""
    rng = np.random.default_rng(n)
    options: dict[str, Any] = space.options() | {"family": family, "c": c, "textbook": True}
    points = space.points(rng, n)
    if space.metric == "euclidean":  # on a sphere, or those near the middle would be close to all
        points *= math.sqrt(space.dim) / np.linalg.norm(points, axis=1, keepdims=True)
    queries = space.moved(rng, points[:_QUERIES], space.r)
    with lab.index(points, seed=n, **options) as index:
        work = [stats.buckets + stats.distances for stats in (index.within(query).stats for query in queries)]
    return float(np.mean(work)), lshstore.plan(n=n, **options).rho


def exponent(lab: Lab) -> None:
    with lab.plot("exponent", 1, size=(7, 4)) as (axes,):
        for i, (space, family, c) in enumerate(_PLANTED):
            work, rhos = np.transpose([_work(lab, space, family, c, n) for n in _SIZES.tolist()])
            (slope, intercept), rho = np.polyfit(np.log(_SIZES), np.log(work), 1), float(rhos.mean())
            notes = f"c = {c}, ρ = {rho:.3f}; work {work[0]:.0f} to {work[-1]:.0f}"
            lab.report.figure(f"{space.metric}, {family}: fitted exponent", slope, Target(most=rho + 0.1), notes)
            axes.loglog(_SIZES, work, f"C{i}o", markersize=4, label=f"{family}: fitted {slope:.2f}, ρ = {rho:.2f}")
            axes.loglog(_SIZES, np.exp(intercept) * _SIZES**slope, f"C{i}-", linewidth=1)
        axes.set(xlabel="points, n", ylabel="buckets + distances, for one query")
        axes.legend(fontsize="small")


def space(lab: Lab) -> None:
    rows = []
    for n in _STORED:
        with lab.index(lab.points("orb", n), metric="hamming", dim=256, r=16, seed=0) as index:
            index.compact()
            stats = index.stats()
        entries, size = stats["points"] * stats["tables"], stats["table_bytes"]
        rows.append((entries * math.log2(stats["points"]) / 8 / MB, size / MB))
        notes = f"{stats['tables']} tables, {size / MB:.1f} MB: {rows[-1][1] / rows[-1][0]:.2f} × n·L·log₂n bits"
        measure = f"orb, {stats['points']:,} points: table bytes an entry"
        lab.report.figure(measure, size / entries, Target(most=8) if n >= 100_000 else None, notes)
    with lab.plot("space", 1, size=(5, 3.4)) as (axes,):
        bounds, sizes = np.transpose(rows)
        axes.loglog(bounds, sizes, "ko-", markersize=4, label="tables, 10⁴ to 10⁶ points")
        axes.loglog(bounds, bounds, "C0--", label="the row numbers alone")
        axes.set(xlabel="n·L·log₂n bits, in MB", ylabel="MB")
        axes.legend(fontsize="small")
