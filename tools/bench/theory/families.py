"""The families against one another, at equal delta, on queries planted r from a stored point."""

from typing import Any, NamedTuple

import numpy as np

from lshstore.common.packed import Array
from tools.bench.promise import DELTA, plant, promised
from tools.bench.report import Target
from tools.bench.theory.instances import CASES, clustered
from tools.bench.theory.lab import Lab, microseconds

_POINTS, _QUERIES, _SEEDS = 100_000, 1000, 3
_REAL = {"cosine": ("text", 0.1), "euclidean": ("sift", 100.0), "manhattan": ("sift", 600.0)}
_EQUAL_TABLES = 32


class Outcome(NamedTuple):
    """Means over the seeds, for one `within`."""

    success: float
    candidates: float
    buckets: float
    microseconds: float
    tables: float

    def __str__(self) -> str:
        work = f"{self.candidates:.0f} candidates, {self.buckets:.0f} buckets, {self.microseconds:.0f} µs"
        return f"{self.tables:.0f} tables; {work}; success {self.success:.3f}"


def _outcome(lab: Lab, points: Array, metric: str, r: float, **options: Any) -> Outcome:
    rows = []
    for seed in range(_SEEDS):
        planted = plant(metric, points, r, _QUERIES, seed)
        with lab.index(points, metric=metric, r=r, delta=DELTA, seed=seed, **options) as index:
            answers = [index.within(query) for query in planted.queries]
            work = np.mean([(hits.stats.candidates, hits.stats.buckets) for hits in answers], axis=0)
            time = microseconds(index.within, planted.queries)
            rows.append((planted.success([hits.ids for hits in answers]), *work, time, index.stats()["tables"]))
    return Outcome(*np.mean(rows, axis=0).tolist())


def real(lab: Lab) -> None:
    """Each family with the plan that it gets by default."""
    for metric, family in (case for case in CASES if case[0] in _REAL):
        name, r = _REAL[metric]
        points = lab.points(name, _POINTS)
        outcome, title = _outcome(lab, points, metric, r, family=family), f"{name}, {metric} r = {r:g}, {family}"
        lab.report.figure(f"{title}: success", outcome.success, promised(_SEEDS * _QUERIES))
        percent = 100 * outcome.candidates / len(points)
        lab.report.figure(f"{title}: % measured", percent, Target(most=2), str(outcome))


def candidates(lab: Lab) -> None:
    """With equal tables too, or the planner would trade candidates against them."""
    families = [family for metric, family in CASES if metric == "euclidean"]
    sets = {
        "sift, r = 100": (lab.points("sift", _POINTS), 100.0),
        "20 clusters, points 2r apart": (clustered(np.random.default_rng(0), _POINTS, 48, 20, 2.0), 1.0),
    }
    with lab.plot("candidates", len(sets), size=(5, 2.6)) as panels:
        for axes, (name, (points, r)) in zip(panels, sets.items(), strict=True):
            outcomes = [_outcome(lab, points, "euclidean", r, family=f, tables=_EQUAL_TABLES) for f in families]
            for family, outcome in zip(families, outcomes, strict=True):
                lab.report.figure(f"{name}, {family}: candidates", outcome.candidates, notes=str(outcome))
            bars = axes.barh(families, [outcome.candidates for outcome in outcomes])
            axes.bar_label(bars, [f"{o.candidates:,.0f} ({o.microseconds:,.0f} µs)" for o in outcomes], padding=3)
            axes.set(title=name, xlabel="candidates for a query", xlim=(0, 1.5 * axes.get_xlim()[1]))
            axes.invert_yaxis()
