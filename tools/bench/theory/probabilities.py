"""Do hashes collide, and does `near` succeed, as often as the formulas say?"""

import math

import numpy as np

from lshstore.lsh.families.polytope_curves import TRIALS
from tools.bench.report import Target
from tools.bench.theory.instances import CASES, SPACES, share_met
from tools.bench.theory.lab import Lab

_RADII = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4])
_SEEDS, _TABLES = 20, 1000
_DELTAS = (0.5, 0.1, 0.01)
_INDEXES, _QUERIES = 30, 200
_SIGMAS = 4  # with a hundred figures, one would pass 3 by chance in every fourth run


def collisions(lab: Lab) -> None:
    with lab.plot("collisions", 5, math.ceil(len(CASES) / 5), (2.3, 2.2)) as panels:
        for axes, (metric, name) in zip(panels, CASES, strict=False):
            space, met = SPACES[metric], []
            design, distances = space.design(name), space.r * _RADII
            for rng in map(np.random.default_rng, range(_SEEDS)):
                family = design.draw(rng, _TABLES, 1)
                met.append([share_met(family, *space.pair(rng, distance)) for distance in distances])
            rates, stated = np.mean(met, axis=0), design.collision(distances)
            variance = stated * (1 - stated) * (1 / (_SEEDS * _TABLES) + ("curve" in design.arrays) / TRIALS)
            errors, title = abs(rates - stated), f"{metric}, {name}"
            measure = f"{title}: collision rate off p(x), in standard errors"
            lab.report.figure(measure, max(errors / np.sqrt(variance)), Target(most=_SIGMAS), f"{errors.max():.4f}")
            grid = np.linspace(0, 1.05 * distances[-1], 200)
            axes.plot(grid, design.collision(grid), label="p(x)")
            if (design.least_collision(grid) < design.collision(grid)).any():
                axes.plot(grid, design.least_collision(grid), "C0:", label="promised")
            axes.plot(distances, rates, "ko", markersize=3.5, label="measured")
            axes.set(ylim=(0, 1.02), xlabel="distance x")
            axes.set_title(title, fontsize="medium")
            if name == "cross-polytope":
                axes.legend(fontsize="small")


def _near_success(lab: Lab, metric: str, family: str, delta: float) -> tuple[float, float, float]:
    """The measured rate, its standard error, and the rate that the index states."""
    space, rates = SPACES[metric], []
    for seed in range(_INDEXES):
        rng = np.random.default_rng(seed)
        points = space.points(rng, _QUERIES)
        with lab.index(points, **space.options(), family=family, delta=delta, seed=seed) as index:
            rates.append(np.mean([index.near(query) is not None for query in space.moved(rng, points, space.r)]))
            stated = index.stats()["success"]
    # Queries share their index's hashes, so the spread between seeds can exceed that of independent trials.
    variance = max(float(np.var(rates, ddof=1)), stated * (1 - stated) / _QUERIES)
    return float(np.mean(rates)), math.sqrt(variance / _INDEXES), stated


def success(lab: Lab) -> None:
    with lab.plot("success", len(_DELTAS), size=(3.6, 3.4)) as panels:
        places = np.arange(len(CASES))[::-1]
        for axes, delta in zip(panels, _DELTAS, strict=True):
            rates, errors, stated = np.transpose([_near_success(lab, *case, delta) for case in CASES])
            for (metric, family), rate, error, promise in zip(CASES, rates, errors, stated, strict=True):
                measure, notes = f"{metric}, {family}: `near` success at delta = {delta}", f"states {promise:.4f}"
                lab.report.figure(measure, rate, Target(least=float(promise - 3 * error)), f"{notes}; ± {error:.4f}")
            axes.axvline(1 - delta, color="C3", label="1 − delta")
            axes.plot(stated, places, "C0|", markersize=12, markeredgewidth=2, label="stated")
            axes.errorbar(rates, places, xerr=2 * errors, fmt="ko", markersize=3.5, label="measured ± 2 s.e.")
            axes.set(title=f"delta = {delta}", xlabel="success of near")
            axes.set_yticks(places, [", ".join(case) if axes is panels[0] else "" for case in CASES])
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
