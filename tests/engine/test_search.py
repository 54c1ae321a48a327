import pickle

import numpy as np
import pytest

from lshstore import InvalidInputError, UnsupportedError
from tests import brute

CERTAIN = 1e-9  # a delta at which no seed misses


def filled(make_index, rng, metric, count=150, **options):
    index, points = make_index(metric, **brute.METRICS[metric][0], **options), brute.points_for(metric, rng, count, 5)
    index.insert_many(points)
    return index, points


@pytest.mark.parametrize("metric", brute.METRICS)
def test_exact_queries_equal_brute_force_and_all_give_k_true_distances(make_index, rng, small, metric):
    index, points = filled(make_index, rng, metric, r=brute.METRICS[metric][1])
    for query in (points[7], *brute.points_for(metric, rng, 2)):
        truth = brute.distances(metric, query, points)
        for k in (1, 10, 150, 10**9):
            assert index.query(query, k, exact=True).distances == pytest.approx(np.sort(truth)[:k])
            hits = index.query(query, k, recall=0.5)
            assert len(set(hits.ids)) == min(k, 150) and hits.distances == pytest.approx(np.sort(truth[hits.ids]))
            assert hits.distances == pytest.approx(truth[hits.ids])
    for options in ({"exact": True}, {"threads": 1}, {"threads": 3}):
        singly = [index.query(point, 3, exact="exact" in options).distances for point in points[:20]]
        assert np.allclose([hits.distances for hits in index.query_many(points[:20], 3, **options)], singly)


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize("metric", brute.WITH_RADIUS)
def test_within_equals_brute_force_at_and_past_the_planned_radius(make_index, rng, small, metric, planned):
    r = brute.METRICS[metric][1]
    index, points = filled(make_index, rng, metric, **{"r": r, "delta": CERTAIN} if planned else {})
    for query in points[::40]:
        truth = brute.distances(metric, query, points).round(12)
        for radius in (0, r / 2, r, 3 * r, np.inf):
            hits = index.within(query, radius)
            assert sorted(hits.ids) == np.flatnonzero(truth <= radius).tolist()
            assert hits.distances == pytest.approx(np.sort(truth[hits.ids]))
        assert not planned or index.within(query) == index.within(query, r)


def test_near_answers_within_c_r_or_not_at_all(make_index):
    index = make_index("hamming", 64, r=2, c=3, delta=CERTAIN)
    assert index.near(0) is None
    index.insert_many([0, -1], payloads=[{"a": 1}, {"a": 2}])
    assert index.near(0b11) == (0, 2, {"a": 1}) and index.near(0b111111) in (None, (0, 6, {"a": 1}))
    assert index.near(0b1111111) is index.near(0, where={"a": 2}) is index.near(0, among=[1]) is None


def test_a_radius_includes_its_bound_to_a_millionth(make_index):
    (index := make_index("euclidean")).insert_many([[1000], [1000.01]])
    assert index.within([0], 999.9995).ids == [0] and not index.within([0], 999.99)


def test_nearest_on_a_ladder_is_at_most_2c_times_too_far(make_index, rng):
    assert make_index("euclidean", 2, r=1, r_max=2).nearest([0, 0]) is None
    index, points = filled(make_index, rng, "euclidean", r=0.25, r_max=2, c=1.5, delta=1e-4, expected_size=1000)
    for noise in (0.01, 0.1, 0.3, 3):
        query = points[0] + noise * rng.normal(size=brute.DIM)
        assert index.nearest(query).distance <= max(1.5 * 0.25, 3 * brute.distances("euclidean", query, points).min())


def test_hits_are_a_sequence(make_index):
    (index := make_index("manhattan")).insert_many([[3], [1], [2]], ["a", "b", "c"], [1, 2, 3])
    hits = index.query([0])
    assert list(hits) == [("b", 1, 2), ("c", 2, 3), ("a", 3, 1)] == pickle.loads(pickle.dumps(hits))
    assert (hits[-1].id, hits[0].distance, hits[1].payload, hits[1:]) == ("a", 1, 3, list(hits)[1:])
    assert hits.ids == ["b", "c", "a"] and hits.distances.dtype == np.float64 and next(reversed(hits)) in hits
    assert hits.stats._asdict() == {"buckets": 0, "candidates": 3, "distances": 3, "scanned": True}
    assert not (empty := index.within([9], 1)) and empty.ids == [] and empty.distances.shape == (0,)


def test_stats_of_a_search_by_the_tables(make_index, rng):
    index, points = filled(make_index, rng, "cosine", r=0.02)
    stats = index.within(points[0]).stats
    assert stats.buckets == index.stats()["tables"] and 0 < stats.distances <= stats.candidates < 50
    assert not stats.scanned and index.within(points[0], 0.5).stats.scanned


@pytest.mark.parametrize(
    "options",
    [{"k": 0}, {"k": -1}, {"k": 1.5}, {"k": True}, {"k": None}, {"recall": 0}, {"recall": 1.1}, {"recall": np.nan}],
)
def test_bad_effort_is_refused(make_index, options):
    index = make_index("edit")
    for call, point in ((index.query, "a"), (index.query_many, ["a"])):
        with pytest.raises(InvalidInputError, match=f"`{next(iter(options))}`"):
            call(point, **options)


@pytest.mark.parametrize("radius", [-1, np.nan, "1", True])
def test_a_bad_radius_is_refused_at_the_call(make_index, radius):
    index = make_index("edit")
    for call in (
        index.pairs,
        index.clusters,
        lambda r: index.within("a", r),
        lambda r: index.insert_if_new("a", radius=r),
    ):
        with pytest.raises(InvalidInputError, match="`radius`"):
            call(radius)


def test_questions_that_an_index_cannot_answer(make_index):
    plain, dot = make_index("euclidean", 1), make_index("dot", 1)
    calls = [plain.pairs, plain.clusters, dot.closest_pairs, lambda: dot.within([1], 1), lambda: dot.pairs(1)]
    for call in (plain.within, plain.near, plain.insert_if_new, make_index("euclidean", 1, r=1).nearest):
        calls.append(lambda call=call: call([1]))
    for call in calls:
        with pytest.raises(UnsupportedError):
            call()
