from datetime import date

import numpy as np
import pytest
import scipy.sparse

import lshstore
from lshstore import InvalidInputError, UnknownIdError, UnsupportedError
from lshstore.distributed import items
from lshstore.flat.index import sample_queries
from lshstore.index import handle_of


def unordered(pairs):
    return sorted((*sorted((a, b)), distance) for a, b, distance in pairs)


@pytest.fixture
def both(make_index, make_sharded):
    """The same points in one index and in a sharded one."""

    def make(metric, points, payloads=None, **options):
        made = make_index(metric, **options), make_sharded(metric, **options)
        for index in made:
            index.insert_many(points, range(len(points)), payloads)
        return made

    return make


@pytest.mark.parametrize("direct", [True, False], ids=["direct", "through the scheduler"])
def test_exact_answers_equal_those_of_one_index(both, rng, client, monkeypatch, direct):
    monkeypatch.setattr(client, "direct_to_workers", direct)
    one, sharded = both("euclidean", rng.normal(size=(500, 8)), [{"n": i % 7} for i in range(500)])
    queries = rng.normal(size=(20, 8))
    for options in ({}, {"k": 600}, {"where": {"n": {"$lt": 2}}}, {"among": [3, 4, 999]}, {"among": []}):
        assert sharded.query_many(queries, exact=True, **options) == one.query_many(queries, exact=True, **options)
        assert sharded.query(queries[0], exact=True, **options) == one.query(queries[0], exact=True, **options)
    assert sharded.within(queries[0], 3, where={"n": 1}) == one.within(queries[0], 3, where={"n": 1}) != []
    assert sharded.query_many(iter(queries.tolist()), exact=True) == one.query_many(queries, exact=True)
    assert sharded.query_many([]) == []
    for last in (255, 256, -1, 0.5):  # whether or not they can travel as bytes
        whole = np.array([[1.0] * 8, [last] * 8])
        assert sharded.query_many(whole, exact=True) == one.query_many(whole, exact=True)


def test_ties_fall_as_they_do_on_one_index(both, rng):
    one, sharded = both("hamming", rng.integers(0, 256, (400, 1), np.uint8))
    assert sharded.query_many([0, 77, 255], 30, exact=True) == one.query_many([0, 77, 255], 30, exact=True)


def test_an_empty_index_finds_nothing(make_sharded):
    index = make_sharded("cosine", r=0.1)
    assert (index.query([1, 2]), index.query_many([[1, 2]]), index.within([1, 2])) == ([], [[]], [])
    assert (index.near([1, 2]), list(index.pairs()), len(index)) == (None, [], 0)


@pytest.mark.parametrize("recall", [0.8, 0.95])
def test_approximate_answers_meet_the_recall(make_sharded, rng, recall):
    points = rng.normal(size=(12_500, 12)) @ rng.normal(size=(12, 32))
    index, queries = make_sharded("euclidean", shards=2), points[12_000:]
    index.insert_many(points[:12_000], range(12_000))
    truth = np.argsort((points[:12_000] ** 2).sum(axis=1) - 2 * queries @ points[:12_000].T)[:, :10]
    answers = index.query_many(queries, 10, recall=recall)
    found = np.array([len(set(hits.ids) & set(true)) for hits, true in zip(answers, truth, strict=True)]) / 10
    assert {len(hits) for hits in answers} == {10}
    assert found.mean() >= recall - 3 * found.std() / len(found) ** 0.5
    singly = [
        np.isin(true, index.query(query, recall=recall).ids) for query, true in zip(queries[:20], truth, strict=False)
    ]
    assert index.evaluate(queries[:20], recall=recall).recall == pytest.approx(np.mean(singly))


def test_the_radius_searches_keep_their_promise_across_shards(make_sharded, rng):
    count, delta = 300, 0.1
    bits = rng.integers(0, 2, (count, 128)).astype(bool)
    twins = bits ^ (rng.random((count, 128)).argsort(axis=1) < 8)
    least = count * (1 - delta) - 3 * (count * delta * (1 - delta)) ** 0.5
    index = make_sharded("hamming", 128, r=8, delta=delta, shards=4)
    index.insert_many(bits, range(count))
    near = [index.near(twin) for twin in twins]
    assert sum(hit is not None for hit in near) >= least
    assert all(hit is None or hit[:2] == (i, 8) for i, hit in enumerate(near))
    assert [index.within(twin).ids for twin in twins[:30]] == [[hit.id] if hit else [] for hit in near[:30]]
    index.insert_many(twins, range(count, 2 * count))
    pairs = unordered(index.pairs())
    assert len(set(pairs)) == len(pairs) >= least and set(pairs) <= {(i, i + count, 8) for i in range(count)}
    assert len(list(index.pairs(exact=True))) == count


def test_pairs_beyond_the_tables_are_exact_and_warn(both, rng):
    sets = [set(rng.choice(12, 5).tolist()) for _ in range(80)]
    one, sharded = both("jaccard", sets)
    with pytest.warns(RuntimeWarning, match="quadratic"):
        expected = unordered(one.pairs(0.4))
    with pytest.warns(RuntimeWarning, match="quadratic"):
        found = sharded.pairs(0.4)
    sharded.delete_many(range(80))
    assert unordered(found) == expected != []


def test_a_ladder_finds_the_nearest(make_sharded):
    index = make_sharded("hamming", 64, r=1, r_max=4)
    index.insert_many([0, 2**40 - 1, -1], ["none", "some", "all"])
    assert index.nearest(0b111)[:2] == ("none", 3)


def test_a_bad_search_raises_what_it_does_on_one_index(both):
    one, sharded = both("euclidean", np.eye(3))
    for search in (
        lambda index: index.query([1, 2]),
        lambda index: index.query([1, 2, 3], 0),
        lambda index: index.query([1, 2, 3], where={"a": {"$like": 1}}),
        lambda index: index.query_many([[1, 2, 3], [1, np.nan, 3]], exact=True),
        lambda index: index.near([1, 2, 3]),
        lambda index: index.pairs(),
    ):
        with pytest.raises((InvalidInputError, UnsupportedError)) as expected:
            search(one)
        with pytest.raises(expected.type) as raised:
            search(sharded)
        assert str(raised.value) == str(expected.value)


def test_listing_counting_and_changing_by_filter_match_one_index(both, rng, monkeypatch):
    monkeypatch.setattr(items, "_PAGE_ITEMS", 7)
    payloads = [{"doc": {"n": i % 3}, "day": date(2024, 1, 1 + i % 28)} for i in range(200)]
    one, sharded = both("euclidean", rng.normal(size=(200, 4)), payloads, filterable=["doc.n"])
    for index in (one, sharded):
        index.update_payload(3, {"seen": True})
        index.set_payload(6, None)
        assert index.delete_where({"day": {"$gt": date(2024, 1, 27)}}) == 7
        assert [item.id for item in index.get_many([5, 27, 3], missing_ok=True)] == [5, 3]
        with pytest.raises(InvalidInputError, match="empty"):
            index.delete_where({})
        with pytest.raises(UnknownIdError):
            index.update_payload(27, {})
    for where in (None, {"doc.n": 0}, {"seen": {"$exists": True}}, {"doc.n": 7}):
        listed = [(item.id, item.payload) for item in sharded.items(where)]
        assert sorted(listed) == [(item.id, item.payload) for item in one.items(where)]
        assert sharded.count(where) == len(listed)
        pages = [sharded.items(where, offset=offset, limit=30) for offset in range(0, 240, 30)]
        assert [(item.id, item.payload) for page in pages for item in page] == listed


def test_the_other_forms_of_a_search_match_one_index(both, rng):
    points = rng.normal(size=(200, 4))
    one, sharded = both("euclidean", points, [{"n": i % 3} for i in range(200)])
    options = {"exclude": range(0, 200, 5), "where": {"n": {"$ne": 1}}, "points": True}
    for search in (
        lambda index: index.query(points[0], exact=True, **options),
        lambda index: index.similar(2, exact=True, **options),
        lambda index: index.within(points[0], 2, **options),
        lambda index: index.query_many(points[:2], exact=True, **options)[1],
    ):
        assert search(sharded) == search(one) != []
        np.testing.assert_array_equal(search(sharded).points, search(one).points, strict=True)
    for queries, k in ((points[:5], 3), (points[:5], 500), ([], 3), ([], 500)):
        each = (index.query_arrays(queries, k, exact=True, **options) for index in (one, sharded))
        for ours, theirs in zip(*each, strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)


def test_every_shard_is_calibrated(make_sharded, rng):
    index, points = make_sharded("euclidean", 4), rng.normal(size=(30, 4))
    index.insert_many(points, range(30))
    for queries in (iter(points[:7]), None):
        index.calibrate(queries)
        for shard in index.stats()["by_shard"]:
            with lshstore.open(shard["path"], readonly=True) as one:
                sample = handle_of(one).read(lambda reader, _: sample_queries(reader))
            assert sample is None if queries is None else len(sample) == 7
    with pytest.raises(InvalidInputError, match=r"^row 0 has 2 numbers"):
        index.calibrate([[1, 2]])


def test_sparse_queries_stay_sets(both):
    one, sharded = both("jaccard", [{2, 3}, {0, 1}])
    queries = scipy.sparse.csr_array([[0, 0, 1, 1], [1, 1, 0, 0]])
    assert sharded.query_many(queries, 1) == one.query_many(queries, 1) == [[(0, 0, None)], [(1, 0, None)]]
