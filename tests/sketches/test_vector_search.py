"""`GridTable`, `RecursiveForest` and `CutTree`, against brute force."""

import itertools
import math
from functools import partial

import numpy as np
import pytest

from lshstore import InvalidInputError
from lshstore.sketches import CutTree, GridTable, RecursiveForest, cut_tree, recursive_forest
from tools.bench.theory.instances import Space, clustered, top_norm, unit

SEARCHES = {
    "grid": partial(GridTable, r=1, eps=1, target_dim=2),
    "forest": partial(RecursiveForest, r=1, c=2),
    "tree": partial(CutTree, r=1),
    "top-k": partial(CutTree, r=1, top=2),
}


def nearby(rng, points, r):
    return Space("euclidean", 0, r).moved(rng, points, r)


@pytest.mark.parametrize("make", SEARCHES.values(), ids=SEARCHES)
def test_one_point_equal_points_and_far_queries(make):
    assert make([[1, 2]]).near((1, 2)) == 0
    search = make(np.array(300 * [[5, 5]] + [[900, 0]], np.int16))
    assert search.near([5.0, 5.0]) in range(300) and search.near(np.array([900, 0], np.float32)) == 300
    assert search.near([400, 400]) is None and search.near([-3e38, 3e38]) is None


@pytest.mark.parametrize("make", SEARCHES.values(), ids=SEARCHES)
def test_a_seed_repeats_the_answers_and_the_points_are_copied(make, rng):
    queries = nearby(rng, points := 2 * rng.normal(size=(150, 6)), 1)
    first, second = make(points, seed=1), make(points.tolist(), seed=1)
    points[:] = 0
    assert list(map(first.near, queries)) == list(map(second.near, queries))


@pytest.mark.parametrize("make", SEARCHES.values(), ids=SEARCHES)
def test_bad_points_are_refused(make):
    for points, cause in (([], "empty"), ([[1, 2], [1]], "ow 1 has 1 numbers"), ([[1, np.nan]], "NaN"), ([[]], "dim")):
        with pytest.raises(InvalidInputError, match=cause):
            make(points)
    for query, cause in (([1, 2, 3], "3 numbers"), ([np.inf, 0], "infinity"), ("ab", "str")):
        with pytest.raises(InvalidInputError, match=f"query .*{cause}"):
            make([[1, 2]]).near(query)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        *(("grid", option) for option in ({"r": 0}, {"eps": 0}, {"target_dim": 0}, {"r": 1e-30})),
        *(("forest", option) for option in ({"r": -1}, {"c": 0.5}, {"delta": 0}, {"seed": -1})),
        *(("tree", option) for option in ({"r": math.nan}, {"rho": 0}, {"top": 0}, {"top": 3})),
    ],
)
def test_bad_options_are_refused(name, option):
    with pytest.raises(InvalidInputError, match=f"`{next(iter(option))}`"):
        SEARCHES[name]([[1, 2], [3, 4]], **option)


@pytest.mark.parametrize(("dim", "eps"), [(1, 0.1), (2, 0.3), (4, 1)])
def test_a_grid_without_a_projection_misses_nothing(rng, dim, eps):
    points = 1e6 + rng.uniform(0, 4 * 200 ** (1 / dim), (200, dim))
    table, queries = GridTable(points, 1, eps, dim, seed=0), points + unit(rng.normal(size=points.shape)) * 0.999999
    assert np.linalg.norm(points[list(map(table.near, queries))] - queries, axis=1).max() <= 1 + eps


def test_a_grid_stores_the_cells_within_r_and_no_others():
    table, side = GridTable([[0, 0, 0]], 1, 0.5, 3, seed=0), 0.5 / math.sqrt(3)
    corners = side * (np.array(list(itertools.product(range(-6, 7), repeat=3))) - table._shift)
    assert len(table._keys) == (np.linalg.norm(np.clip(0, corners, corners + side), axis=1) <= 1).sum()


def test_a_projected_grid_finds_more_with_more_dimensions_and_nothing_too_far(rng):
    queries, found = nearby(rng, points := rng.normal(size=(300, 64)), 1), []
    for target_dim in (1, 3, 5):
        answers = list(map(GridTable(points, 1, 1, target_dim, seed=0).near, queries))
        assert all(row in (None, i) for i, row in enumerate(answers))
        found.append(np.mean([row is not None for row in answers]))
    assert found == sorted(found) and found[-1] > 0.6  # a projection shortens a vector with probability over 1/2


@pytest.mark.parametrize("target_dim", [12, 2000])
def test_a_grid_that_will_not_fit_is_refused(target_dim):
    with pytest.raises(InvalidInputError, match="Lower `target_dim`"):
        GridTable(np.eye(50, 2000), 1, 0.5, target_dim)


@pytest.mark.parametrize("delta", [0.3, 0.05])
@pytest.mark.parametrize("clusters", [0, 3])
def test_a_forest_keeps_delta_and_measures_few_points(rng, clusters, delta):
    """At c = 1 only the planted point will do."""
    points = clustered(rng, 900, 32, clusters, 3) if clusters else 2 * unit(rng.normal(size=(900, 32)))
    forest, queries = RecursiveForest(points, 1, 1, delta, seed=0), nearby(rng, points[:400], 1)
    answers = list(map(forest.near, queries))
    assert all(row in (None, i) for i, row in enumerate(answers))
    assert answers.count(None) / 400 <= delta + 3 * math.sqrt(delta * (1 - delta) / 400)
    assert np.mean([forest._work(forest._roots, query) for query in queries[:50]], axis=0).sum() < 900 / 3


def test_a_forest_takes_dense_caps_out_without_losing_their_points(rng, monkeypatch):
    monkeypatch.setattr(recursive_forest, "_MOST_AXES", 0)  # no hashing, so only balls can narrow the search
    centres = 100 * unit(rng.normal(size=(4, 16)))
    forest = RecursiveForest(points := centres.repeat(100, axis=0) + rng.normal(size=(400, 16)), 1, 1, seed=0)
    assert list(map(forest.near, queries := nearby(rng, points, 1))) == list(range(400))
    assert max(forest._work(forest._roots[:1], query)[1] for query in queries) < 130


@pytest.mark.parametrize("r", [0, 1e-30])
def test_a_forest_takes_points_at_every_scale(r):
    points = 1.3 ** np.arange(-200, 300.0).repeat(3)[:, None] * [1, 1]
    forest = RecursiveForest(points, r, 2, 1e-6, seed=0)
    assert all(forest.near(points[row]) // 3 == row // 3 for row in range(0, len(points), 50))


@pytest.mark.parametrize("rho", [0.1, 0.5, 3])
@pytest.mark.parametrize("kind", ["normal", "whole", "sparse", "equal"])
def test_a_cut_tree_never_misses_and_keeps_its_space(rng, kind, rho):
    points, r = {
        "normal": (10 * rng.normal(size=(400, 8)), 0.7),
        "whole": (rng.integers(60, size=(400, 3)), 1),
        "sparse": (rng.exponential(50, (400, 20)) * (rng.random((400, 20)) < 0.05), 1),
        "equal": (rng.integers(3, size=(400, 4)), 0),
    }[kind]
    tree, queries = CutTree(points, r, rho, seed=0), points + r * rng.choice([-1, 1], points.shape)
    assert abs(points[list(map(tree.near, queries))] - queries).max() <= tree.c * r
    assert tree.entries <= 400 ** (1 + rho)
    assert tree.c == 1 + 4 * math.ceil(math.log(math.log2(4 * points.shape[1])) / math.log(1 + rho))


def test_where_no_cut_is_good_one_point_stands_for_a_ball(rng):
    tree = CutTree(points := rng.uniform(0, 2, (1000, 6)), 1, seed=0)
    assert tree.entries < 30 and None not in map(tree.near, points + 1)


@pytest.mark.parametrize("top", [2, 16])
def test_a_cut_tree_finds_near_points_under_a_top_k_norm(rng, top):
    points, away = 100 * rng.normal(size=(300, 16)), rng.normal(size=(300, 16)) ** 5
    queries = points + away / top_norm(away, top)[:, None]
    tree = CutTree(points, 1, top=top, seed=0)
    answers = {i: row for i, query in enumerate(queries) if (row := tree.near(query)) is not None}
    assert len(answers) >= 0.95 * 300
    assert top_norm(points[list(answers.values())] - queries[list(answers)], top).max() <= tree.c
    spike = np.eye(16)[0] * tree.c
    lone = CutTree(np.zeros((300, 16)), 1, top=top, seed=0)
    assert lone.near(spike) is not None and lone.near(0.51 * (spike + spike[::-1])) is None


def test_a_cut_tree_stops_growing_at_the_limit(rng, monkeypatch):
    monkeypatch.setattr(cut_tree, "_NODE_BYTES", 1 << 28)
    with pytest.raises(InvalidInputError, match="Lower `rho`"):
        CutTree(rng.normal(size=(500, 2)), 0.01)
