import numpy as np
import pytest

import lshstore
from lshstore import InvalidInputError
from lshstore.index import handle_of
from tools.bench.theory.instances import moved_items


def ulam(a, b):
    """The length less that of the longest common subsequence, by the usual table."""
    row = np.zeros(len(b) + 1, int)
    for item in a:
        row[1:] = np.maximum.accumulate(np.maximum(row[1:], row[:-1] + (b == item)))
    return len(a) - row[-1]


def rankings(rng, count, dim):
    return rng.random((count, dim)).argsort()


@pytest.mark.parametrize("dim", [1, 2, 7, 63, 64, 65, 300])
def test_distances_equal_the_definition(make_index, rng, dim):
    query = rng.permutation(dim)
    points = np.r_[rankings(rng, 8, dim), moved_items(rng, np.tile(query, (8, 1)), 3), [query[::-1], query]]
    (index := make_index("ulam")).insert_many(points)
    truth, hits = np.array([ulam(query, point) for point in points]), index.query(query, len(points))
    assert hits.distances.tolist() == truth[hits.ids].tolist() == sorted(truth)
    assert sorted(index.within(query, 2).ids) == np.flatnonzero(truth <= 2).tolist()
    assert index.get(0).point.tolist() == points[0].tolist()


def test_the_bound_on_bigrams_holds_and_is_reached(make_index, rng):
    metric, points = handle_of(make_index("ulam", 30)).engine.metric, rankings(rng, 50, 30)
    pairs = np.stack([points, moved_items(rng, points, 2)], axis=1)
    hashed = [metric.all_distances(metric.encode(pair))[0] for pair in pairs]
    assert max(hashed) == metric.hashed_distances(b"", np.array(2)) == 1 - 25 / 37


def test_tables_find_the_nearest_after_deletes_and_reopening(make_index, rng):
    (index := make_index("ulam")).insert_many(points := rankings(rng, 5000, 40))
    index.delete_many(range(100))
    index.close()
    with lshstore.open(index.path) as index:
        answers = index.query_many(moved_items(rng, points[:300], 3), 1)
    assert all(hits.ids[0] >= 100 for hits in answers)
    assert np.mean([hits.ids == [row] for row, hits in enumerate(answers)][100:]) >= 0.9
    assert np.mean([hits.stats.distances for hits in answers[100:]]) < 500


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ([1, 2, 3], "3 at position 2"),
        ([0, -1, 2], "-1 at position 1"),
        ([0, 1.5, 2], "1.5 at position 1"),
        ([0, np.nan, 2], "nan at position 1"),
        ([0, 1, 65538], "65538 at position 2"),
        ([1, 0, 1], "item 1 more than once"),
        ([0, 1], "2 numbers"),
        ("abc", "single str"),
    ],
)
def test_what_is_no_ranking_is_refused(make_index, point, cause):
    (index := make_index("ulam")).insert(np.array([2.0, 0.0, 1.0]))
    with pytest.raises(InvalidInputError, match=f"ow 1 .*{cause}"):
        index.insert_many([[0, 1, 2], point])
    with pytest.raises(InvalidInputError, match=f"query .*{cause}"):
        index.query(np.array(point, np.float32) if isinstance(point, list) else point)
    assert len(index) == 1


def test_the_longest_ranking_is_taken_and_a_longer_one_refused(make_index):
    (index := make_index("ulam")).insert(np.arange(65_536))
    assert index.query(np.roll(np.arange(65_536), 5)).distances.tolist() == [5]
    with pytest.raises(InvalidInputError, match="limit of 65,536"):
        make_index("ulam", 65_537)


def test_joins_equal_brute_force(make_index, rng):
    points = moved_items(rng, rankings(rng, 8, 12).repeat(4, axis=0), 1)
    (index := make_index("ulam", r=1)).insert_many(points)
    truth = {(i, j): ulam(points[i], points[j]) for j in range(32) for i in range(j)}
    assert sorted(index.pairs(2, exact=True)) == sorted((*pair, d) for pair, d in truth.items() if d <= 2)
    assert [d for *_, d in index.closest_pairs(60)] == sorted(truth.values())[:60]
