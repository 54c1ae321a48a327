"""The searches over vectors that live in memory: `RecursiveForest`, `CutTree` and `GridTable`."""

import itertools
import math

import numpy as np

from lshstore import InvalidInputError
from lshstore.common.packed import Array
from lshstore.sketches import CutTree, GridTable, RecursiveForest
from tools.bench.promise import DELTA, plant, promised
from tools.bench.report import MB, Target
from tools.bench.theory.instances import clustered, top_norm, unit
from tools.bench.theory.lab import Lab, microseconds

_SIZES = 500 * 2 ** np.arange(6)
_DIM, _C, _QUERIES, _COUNTED = 64, 2, 400, 100
_CLUSTERS = 5
_CUT_POINTS, _CUT_DIM = 10_000, 16
_CUTS = ((1, 0.1, 0.5), (1, 0.3, 0.5), (1, 0.3, 0.25), (1, 0.5, 0.5), (1, 0.7, 0.5), (4, 0.3, 0.5))  # top, r, rho
_GRID_POINTS = 1000


def _forest_row(lab: Lab, points: Array) -> tuple[float, ...]:
    """For the forest and then for `p-stable`: the work of a search that does not stop early, and its success."""
    planted = plant("euclidean", points, 1, _QUERIES, len(points))
    forest = RecursiveForest(points, 1, _C, DELTA, seed=len(points))
    met = [np.concatenate([forest._descend(root, query)[1] for root in forest._roots]) for query in planted.queries]
    work = np.mean([sum(forest._work(forest._roots, query)) for query in planted.queries[:_COUNTED]])
    with lab.index(points, metric="euclidean", r=1, c=_C, textbook=True, seed=len(points)) as index:
        answers = list(map(index.within, planted.queries))
    theirs = np.mean([hits.stats.buckets + hits.stats.distances for hits in answers])
    return float(work), planted.success(met), float(theirs), planted.success([hits.ids for hits in answers])


def forest(lab: Lab) -> None:
    """Other points, or those of the same cluster, are about c·r apart. So success means meeting the planted one."""
    rng = np.random.default_rng(0)
    sets = {
        "planted": (unit(rng.normal(size=(_SIZES[-1], _DIM))) * _C / math.sqrt(2)).astype(np.float32),
        "clustered": clustered(rng, _SIZES[-1], _DIM, _CLUSTERS, _C),
    }
    with lab.plot("forest", len(sets)) as panels:
        for axes, (name, points) in zip(panels, sets.items(), strict=True):
            rows = np.transpose([_forest_row(lab, points[:n]) for n in _SIZES]).reshape(2, 2, -1)
            for method, (work, success) in zip(("RecursiveForest", "p-stable"), rows, strict=True):
                slope = np.polyfit(np.log(_SIZES), np.log(work), 1)[0]
                notes = f"1/c² = {1 / _C**2:.3f}, 1/(2c² − 1) = {1 / (2 * _C**2 - 1):.3f}; work {work.round()}"
                lab.report.figure(f"{name}, {method}: fitted exponent", slope, notes=notes)
                lab.report.figure(f"{name}, {method}: success", success.mean(), promised(len(_SIZES) * _QUERIES))
                axes.loglog(_SIZES, work, "o-", markersize=4, label=f"{method}: {slope:.2f}")
            axes.set(title=name, xlabel="points, n", ylabel="nodes or buckets + distances")
            axes.legend(fontsize="small")


def cut_tree(lab: Lab) -> None:
    """Points with a spread of 1, and queries exactly r from one: under ℓ∞, in every coordinate."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(_CUT_POINTS, _CUT_DIM))
    for top, r, rho in _CUTS:
        away = rng.normal(size=(1000, _CUT_DIM))
        away = np.sign(away) if top == 1 else away**5
        queries = points[:1000] + r * away / top_norm(away, top)[:, None]
        tree = CutTree(points, r, rho, top, seed=0)
        found = {i: row for i, query in enumerate(queries) if (row := tree.near(query)) is not None}
        lengths = top_norm(points[list(found.values())] - queries[list(found)], top) / r
        title, trees = f"CutTree, top = {top}, r = {r}, rho = {rho}", len(tree._roots)
        notes = f"c = {tree.c:g}; {np.mean(lengths < 1.001):.3f} within r, the farthest {lengths.max():.1f}·r"
        notes += f"; {microseconds(tree.near, queries):.0f} µs"
        lab.report.figure(f"{title}: success", len(found) / len(queries), Target(least=1 if top == 1 else 0.95), notes)
        exponent = math.log(tree.entries / trees, len(points))
        lab.report.figure(f"{title}: a tree's space, as a power of n", exponent, Target(most=1 + rho))


def grid_table(lab: Lab) -> None:
    points = lab.points("sift", _GRID_POINTS)
    queries = plant("euclidean", points, 100, 1000, 0).queries
    for target_dim in itertools.count(1):
        try:
            tables = [GridTable(points, 100, 1, target_dim, seed) for seed in range(2)]
        except InvalidInputError as error:
            lab.report.remark(f"At target_dim = {target_dim}: {error}")
            break
        success = np.mean([table.near(query) is not None for table in tables for query in queries])
        notes = f"{np.mean([table.nbytes for table in tables]) / MB:.3g} MB"
        lab.report.figure(f"GridTable, target_dim = {target_dim}: success", float(success), notes=notes)
