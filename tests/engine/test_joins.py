import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lshstore import InvalidInputError
from lshstore.engine import joins
from lshstore.flat import index as flat
from lshstore.index import handle_of
from lshstore.lsh import index as lsh
from tests import brute

pytestmark = pytest.mark.filterwarnings("ignore:The tables promise nothing")


def components(pairs, count):
    graph = sparse.coo_matrix((np.ones(len(pairs)), np.array(list(pairs)).T), (count, count))
    labels = connected_components(graph, directed=False)[1]
    return sorted(group for label in set(labels) if len(group := np.flatnonzero(labels == label).tolist()) > 1)


@pytest.fixture
def never_cheap(monkeypatch):
    """Even a few points are joined through the tables."""
    monkeypatch.setattr(joins, "_CHEAP_NS", -1)


@pytest.mark.parametrize("planned", [False, True])
@pytest.mark.parametrize("metric", brute.WITH_RADIUS)
def test_joins_equal_brute_force(make_index, rng, small, never_cheap, monkeypatch, metric, planned):
    monkeypatch.setattr(joins, "_ROWS_TOGETHER", 25)
    options, r = brute.METRICS[metric]
    index = make_index(metric, **options, **{"r": r, "delta": 1e-9} if planned else {})
    points = list(brute.points_for(metric, rng, 70, copies=5))
    points += points[:3]
    # Rows that were freed and used again, so that ids and rows are in different orders.
    index.insert_many(points[:9], [f"gone {i}" for i in range(9)])
    index.insert_many(points[6:], range(6, 73))
    index.delete_many(f"gone {i}" for i in range(9))
    index.insert_many(points[:6], range(6))
    everything = brute.pairs_within(metric, points, np.inf)
    truth, radius = {pair: d for pair, d in everything.items() if d <= r}, None if planned else r
    found = sorted((tuple(sorted((a, b))), distance) for a, b, distance in index.pairs(radius))
    assert [pair for pair, _ in found] == sorted(truth) and dict(found) == pytest.approx(truth)
    assert sorted(map(sorted, index.clusters(radius))) == components(truth, 73)
    for k in (1, 20, len(truth) + 30, 10**6):
        closest = index.closest_pairs(k)
        assert [d for *_, d in closest] == pytest.approx(sorted(everything.values())[:k])
        named = {tuple(sorted((a, b))): d for a, b, d in closest}
        assert len(named) == len(closest) and np.allclose(list(named.values()), [everything[pair] for pair in named])


def test_each_pair_is_found_with_probability_one_minus_delta(make_index, rng, never_cheap):
    found, trials = 0, 0
    for seed in range(10):
        index, points = make_index("hamming", 64, r=6, delta=0.3, seed=seed), rng.random((200, 64)) < 0.5
        index.insert_many(np.concatenate([points, points ^ (rng.random((200, 64)).argsort() < 6)]))
        found, trials = found + len(list(index.pairs())), trials + 200
    assert found / trials >= 0.7 - 3 * np.sqrt(0.7 * 0.3 / trials)


def borderline_pairs(make_index, rng, count):
    index, points = make_index("hamming", 64, r=6, delta=0.3), rng.random((count, 64)) < 0.5
    index.insert_many(np.concatenate([points, points ^ (rng.random((count, 64)).argsort() < 6)]))
    return index


def miss_chance(index, exact):
    return handle_of(index).read(lambda reader, engine: joins.miss_chance(reader, engine, None, exact))


def test_a_few_points_are_joined_exactly(make_index, rng):
    index = borderline_pairs(make_index, rng, 200)
    assert len(list(index.pairs())) == len(index.clusters()) == 200 and miss_chance(index, False) == 0


def test_exact_misses_no_pair_where_the_tables_would(make_index, rng, never_cheap):
    index = borderline_pairs(make_index, rng, 200)
    assert len(list(index.pairs())) < 200 and miss_chance(index, False) == pytest.approx(1 - index.stats()["success"])
    assert len(list(index.pairs(exact=True))) == len(index.clusters(exact=True)) == 200
    assert miss_chance(index, True) == 0


def test_a_cluster_is_a_chain_and_need_not_be_a_ball(make_index):
    (index := make_index("manhattan", r=1, delta=1e-9)).insert_many([[2], [9], [0], [3], [1]], list("abcde"))
    assert index.clusters() == [["a", "c", "d", "e"]]


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_points_make_no_pair(make_index, count):
    (index := make_index("jaccard", r=0.2)).insert_many(["text"] * count)
    assert list(index.pairs()) == index.closest_pairs(3) == index.clusters() == []
    with pytest.raises(InvalidInputError, match="`k`"):
        index.closest_pairs(0)


def test_pairs_warns_at_the_callers_line_only_when_the_tables_cannot_serve(make_index):
    (index := make_index("hamming", 64, r=2)).insert_many([0, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        index.pairs(2)
    with pytest.warns(RuntimeWarning, match="quadratic") as caught:
        index.pairs(3)
    assert caught[0].filename == __file__


def test_the_warning_advises_no_radius_where_none_would_help(make_index):
    (index := make_index("edit", r=1)).insert_many(["a", "b"])
    with pytest.warns(RuntimeWarning, match=r"number of points\.$"):
        index.pairs()


def test_the_loop_over_pairs_may_delete_them(make_index, monkeypatch):
    monkeypatch.setattr(joins, "_ROWS_TOGETHER", 2)
    (index := make_index("hamming", 64, r=0)).insert_many([7] * 9)
    assert len([index.delete(b, missing_ok=True) for _, b, _ in index.pairs()]) == 36 and list(index) == [0]


@pytest.mark.parametrize(
    ("metric", "point", "options"),
    [("jaccard", "the same text", {"r": 0.2}), ("edit", "same", {"r": 1}), ("euclidean", [1, 2], {})],
)
def test_20000_equal_points_cost_linear_work(make_index, monkeypatch, metric, point, options):
    (index := make_index(metric, **options)).insert_many([point] * 20_000)
    # The points that look for neighbours: each costs up to 20,000 distances.
    searches, join_buckets, scan_rows = [], lsh.join_buckets, flat.scan_rows

    def counted_join(view, space, rows, probes, bound, groups, most):
        searches.append(not len(groups) or not groups[rows[0], 1])
        return join_buckets(view, space, rows[:1], probes, bound, groups, most)

    monkeypatch.setattr(lsh, "join_buckets", counted_join)
    monkeypatch.setattr(flat, "scan_rows", lambda *arguments: searches.append(1) or scan_rows(*arguments))
    assert [len(group) for group in index.clusters(options.get("r", 1))] == [20_000]
    assert [distance for *_, distance in index.closest_pairs(5)] == [0] * 5
    assert next(index.pairs(options.get("r", 1)))[2] == 0
    assert sum(searches) <= 300
