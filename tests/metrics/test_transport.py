import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import lshstore
from lshstore import IndexExistsError, InvalidInputError
from lshstore.index import handle_of

GRID = np.indices((4, 4)).reshape(2, -1).T
PLACES = {
    "grid": GRID,
    "line": np.array([3.0, -1, 0, 10, 2.5, 2.5])[:, None],
    "slanted line": np.arange(6)[:, None] * [3, 4],
    "far away": GRID * 1e-3 + 1e6,
    "repeated": np.r_[GRID[:6], GRID[:3]],
    "many axes": np.random.default_rng(0).normal(size=(12, 9)),
    "one place": np.zeros((3, 2)),
}


def transport(places, a, b):
    """By SciPy's linear programming."""
    ones, each = np.ones(len(a)), np.eye(len(a))
    sums, costs = np.r_[np.kron(each, ones), np.kron(ones, each)], cdist(places, places)
    return (
        linprog(costs.ravel() / (costs.max() or 1), A_eq=sums, b_eq=np.r_[a / a.sum(), b / b.sum()]).fun * costs.max()
    )


def histograms(rng, count, dim):
    weights = rng.integers(9, size=(count, dim)) * (rng.random((count, dim)) < 0.7)
    weights[np.arange(count), rng.integers(dim, size=count)] += 1
    return weights


@pytest.mark.parametrize(
    ("name", "dtype"), [*((name, None) for name in PLACES), ("grid", "uint8"), ("grid", "float16")]
)
def test_distances_equal_the_linear_programs(make_index, rng, name, dtype):
    places = PLACES[name]
    query, *points = histograms(rng, 21, len(places))
    (index := make_index("transport", places=places, dtype=dtype)).insert_many([*points, 3 * query])
    truth, hits = np.array([*(transport(places, query, point) for point in points), 0]), index.query(query, 21)
    assert (
        hits.distances == pytest.approx(truth[hits.ids], rel=1e-7)
        and len(hits) == 21
        and 20 in index.within(query, 0).ids
    )
    for radius in truth:  # so that every lower bound is tried against a tie
        assert set(np.flatnonzero(truth <= radius)) <= set(index.within(query, radius).ids)
    assert index.get(0).point.tolist() == points[0].tolist()

    metric = handle_of(index).engine.metric
    hashed = metric.all_distances(metric.encode(np.array([query, *points])))[:20]
    bounds = metric.hashed_distances(b"", truth[:20])
    assert hashed == pytest.approx(bounds, abs=1e-5) if name == "line" else (hashed <= bounds + 1e-5).all()


def test_tables_find_the_nearest_after_deletes_and_reopening(make_index, rng):
    points = rng.random((5000, 16)) ** 8
    (index := make_index("transport", places=GRID)).insert_many(points)
    index.delete_many(range(100))
    index.rebuild(seed=1)
    index.close()
    queries = points[:300] * rng.uniform(0.9, 1.1, (300, 16))
    with lshstore.create(index.path, "transport", places=GRID, exist_ok=True) as index:
        answers, truth = index.query_many(queries, 1), index.query_many(queries, 1, exact=True)
        with pytest.raises(InvalidInputError, match="cannot change `places`"):
            index.rebuild(places=2 * GRID)
    with pytest.raises(IndexExistsError, match="`places`"):
        lshstore.create(index.path, "transport", places=2 * GRID, exist_ok=True)
    assert all(hits.ids[0] >= 100 for hits in answers)
    assert np.mean([ours.ids == true.ids for ours, true in zip(answers, truth, strict=True)]) >= 0.9
    assert np.mean([hits.stats.distances for hits in answers[100:]]) < 1000


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ([1, -2, 3], "-2 at position 1"),
        ([0, 0, 0], "only weights of 0"),
        ([0, np.nan, 2], "NaN"),
        ([0, 1], "2 numbers"),
    ],
)
def test_what_is_no_histogram_is_refused(make_index, point, cause):
    index, point = make_index("transport", places=[0, 1, 2]), np.array(point, np.float32)
    for call in (index.insert, index.query, lambda point: index.insert_many([[1, 1, 1], point])):
        with pytest.raises(InvalidInputError, match=cause):
            call(point)
    assert len(index) == 0


@pytest.mark.parametrize(
    ("metric", "options", "cause"),
    [
        ("transport", {"dim": 3}, "needs `places`"),
        ("transport", {"dim": 3, "places": GRID}, "16 rows, but `dim` is 3"),
        ("transport", {"places": [[0, 1], [np.inf, 2]]}, "finite"),
        ("transport", {"places": [[0, 1], [1e200, 2]]}, "limit"),
        ("transport", {"places": np.arange(1025)}, "limit of 1,024"),
        ("manhattan", {"places": GRID}, "belongs to the metric transport"),
    ],
)
def test_bad_places_are_refused(make_index, metric, options, cause):
    with pytest.raises(InvalidInputError, match=cause):
        make_index(metric, **options)
