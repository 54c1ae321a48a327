"""The promise of the other random families, on text and sift."""

import math
import statistics

import lshstore
from tools.bench import ours
from tools.bench.options import Options
from tools.bench.promise import DELTA, QUERIES, C, Trials, plant
from tools.bench.report import MB, Report, Target
from tools.bench.vectors import VectorSet

CASES = {
    "text": [("cosine", "hyperplane", 0.1), ("cosine", "cross-polytope", 0.1)],
    "sift": [("euclidean", "p-stable", 100.0), ("manhattan", "p-stable", 600.0)],
}
# `within` cannot stop at the first hit, as `near` does, so it gets fewer queries a seed.
WITHIN_QUERIES = 1000


def run(options: Options, report: Report) -> None:
    if unknown := set(options.sets) - set(CASES):
        raise SystemExit(f"This suite has radii for {' and '.join(CASES)}, not for {', '.join(sorted(unknown))}.")
    report.remark(f"c = {C:g}, delta = {DELTA}; each query lies r from a stored point, in a random direction.")
    for name in options.sets or CASES:
        vectors = options.load(name)
        for case in CASES[name]:
            _try_family(options, report, vectors, *case)


def _try_family(options: Options, report: Report, vectors: VectorSet, metric: str, family: str, r: float) -> None:
    path, settings = options.scratch / "family.lsh", {"family": family, "r": r, "c": C, "delta": DELTA}
    ours.warm_up(options.scratch, metric, vectors.dim, vectors.base, **settings)
    trials, builds = Trials(metric, vectors.base, r), []
    for seed in range(options.seeds):
        builds.append(ours.build(path, metric, vectors.dim, vectors.base, seed=seed, **settings))
        planted = plant(metric, vectors.base, r, math.ceil(QUERIES / options.seeds), seed)
        with lshstore.open(path) as index:
            trials.try_near(index, planted)
            trials.try_within(index, planted.first(WITHIN_QUERIES))
            stats = index.stats()
    title = f"{vectors.name}, {metric} {family}, r = {r:g}"
    trials.write(report, title, share=Target(most=2))
    notes = f"{stats['tables']} tables of {stats['hashes']} hashes, {ours.file_bytes(path) / MB:,.0f} MB"
    report.figure(f"{title}: build, s", statistics.median(builds), notes=notes)
