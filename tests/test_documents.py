"""The calls of a document store: list, count, delete and update by filter, and the other forms of a search."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lshstore import Evaluation, InvalidInputError, UnknownIdError
from lshstore.storage.records import point_store
from lshstore.storage.snapshot import Snapshot
from tests import brute


@pytest.fixture(params=[[], ["n"]], ids=["scanned", "filterable"])
def index(make_index, request):
    """Point i is [i], and its `n` is i modulo 10."""
    index = make_index("manhattan", filterable=request.param)
    index.insert_many(np.arange(3000)[:, None], payloads=[{"n": i % 10} for i in range(3000)])
    return index


@pytest.fixture
def payloads_read(monkeypatch):
    counts, read = [], point_store.payloads_of
    monkeypatch.setattr(point_store, "payloads_of", lambda reader, rows: counts.append(len(rows)) or read(reader, rows))
    return counts


def ids(items):
    return [item.id for item in items]


@pytest.mark.parametrize(("where", "expected"), [(None, range(3000)), ({"n": 3}, range(3, 3000, 10)), ({"n": 10}, [])])
def test_pages_add_up_to_the_whole_listing(index, where, expected):
    assert index.count(where) == len(expected)
    assert ids(index.items(where)) == list(expected)
    for offset, limit in ((0, 0), (0, 7), (100, 1500), (1030, None), (299, 5), (9999, 5)):
        assert ids(index.items(where, offset=offset, limit=limit)) == list(expected)[offset:][:limit]


def test_a_listing_shows_one_snapshot_and_is_checked_at_the_call(index):
    items = index.items({"n": 3})
    assert index.delete_where({"n": {"$lt": 5}}) == 1500
    assert [(item.id, item.point[0], item.payload) for item in items] == [(i, i, {"n": 3}) for i in range(3, 3000, 10)]
    assert sorted(index) == [i for i in range(3000) if i % 10 >= 5]
    for options in ({"offset": -1}, {"limit": 1.5}, {"where": {"n": {"$no": 1}}}):
        with pytest.raises(InvalidInputError):
            index.items(**options)


def test_only_the_payloads_that_are_needed_are_read(index, payloads_read):
    next(index.items({"n": 3}))
    assert 0 < sum(payloads_read) < 1500
    if index.stats()["filterable"]:
        payloads_read.clear()
        assert index.count({"n": 4}) == index.delete_where({"n": 4}) == len(list(index.items({"n": 5}))) == 300
        assert sum(payloads_read) == 600


@pytest.mark.parametrize("where", [None, {}, {"$and": []}, {"$and": [{}]}, {"$or": [{"n": 1}, {}]}])
def test_an_empty_filter_deletes_nothing(index, where):
    with pytest.raises(InvalidInputError, match="empty"):
        index.delete_where(where)
    assert index.delete_where({"n": {"$in": []}}) == 0
    assert len(index) == 3000


def test_an_update_merges_fields_and_loses_none_in_a_race(index):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: index.update_payload(0, {key: 1, "n": 77}), "abcdefgh"))
    assert [item.payload for item in index.items({"n": 77})] == [dict.fromkeys("abcdefgh", 1) | {"n": 77}]
    index.insert_many([[0], [0]], ["bare", "text"], [None, "a text"])
    index.update_payload("bare", {"a": {"b": 1}})
    index.update_payload("bare", {"a": {"c": 2}})
    assert index.get("bare").payload == {"a": {"c": 2}}
    for id, changes, error in (("text", {}, InvalidInputError), (0, [1], InvalidInputError), (-1, {}, UnknownIdError)):
        with pytest.raises(error):
            index.update_payload(id, changes)


def test_unknown_ids_can_be_left_out(index):
    assert ids(index.get_many([5, "5", 2, -1, 5], missing_ok=True)) == [5, 2, 5]
    assert index.get_many(["x"], missing_ok=True) == []


@pytest.mark.parametrize("exclude", [[], [1, 1, "unknown"], range(3), range(2000), range(2998), range(3000)])
@pytest.mark.parametrize("where", [None, {"n": {"$ne": 4}}])
def test_excluded_points_make_room_for_others(index, exclude, where):
    expected = [i for i in range(3000) if i not in exclude and not (where and i % 10 == 4)]
    options = {"exclude": exclude, "where": where}
    assert index.query([0], 5, **options).ids == index.query_many([[0]], 5, **options)[0].ids == expected[:5]
    assert index.query_arrays([[0]], 5, **options)[1].tolist() == [expected[:5]]
    assert index.query_arrays([], 5, **options)[1].shape == (0, len(expected[:5]))
    assert index.within([0], 9, **options).ids == [i for i in expected if i <= 9]
    assert index.similar(0, 5, **options).ids == [i for i in expected if i][:5]


def test_similar_leaves_out_the_point_but_not_its_copies(make_index):
    index = make_index("cosine", dtype="float16")
    index.insert_many([[1, 0], [1, 0], [1, 0], [0, 1]], list("abcd"))
    assert index.similar("c", 1).ids == ["a"]
    assert index.similar("a").ids == ["b", "c", "d"]
    with pytest.raises(UnknownIdError):
        index.similar("e")


@pytest.mark.parametrize("k", [1, 10])
def test_similar_meets_the_recall(make_index, rng, k):
    points = rng.normal(size=(6000, 12)) @ rng.normal(size=(12, 32))
    index = make_index("euclidean")
    index.insert_many(points)
    truths = (brute.distances("euclidean", point, points).argsort()[1 : k + 1] for point in points[:300])
    found = np.array([np.isin(truth, index.similar(id, k).ids).mean() for id, truth in enumerate(truths)])
    assert found.mean() >= 0.9 - 3 * found.std() / len(found) ** 0.5


@pytest.mark.parametrize(
    ("metric", "options", "points"),
    [
        ("euclidean", {"dtype": "float16"}, np.eye(3, dtype=np.float16)),
        ("hamming", {}, np.array([[0, 1], [3, 0], [255, 255]], np.uint8)),
        ("jaccard", {}, [{1, 2}, "a text", {2, 3}]),
    ],
)
def test_hits_bring_their_points(make_index, metric, options, points):
    index = make_index(metric, **options)
    assert len(index.query(points[0], points=True).points) == 0
    index.insert_many(points)
    assert index.query(points[0]).points is None
    for hits in (
        pickle.loads(pickle.dumps(index.query(points[0], points=True))),
        index.query_many(points, points=True)[2],
        index.within(points[1], 1, points=True),
        index.query(points[0], among=[], points=True),
    ):
        if isinstance(points, list):
            assert hits.points == [points[id] for id in hits.ids]
        else:
            np.testing.assert_array_equal(hits.points, points[hits.ids], strict=True)


def test_the_queries_of_a_batch_can_be_named_points(index):
    assert index.query_many(points=[[4]], k=1) == index.query_many([[4]], 1) == [[(4, 0, {"n": 4})]]


@pytest.mark.parametrize("last", [2**63 - 1, "a text"])
def test_arrays_hold_what_hits_do(make_index, rng, small, last):
    edges = [sign * 2**bits + step for bits in (0, 5, 7, 8, 15, 16, 31, 32) for sign in (1, -1) for step in (-1, 0)]
    names, points = [*sorted({*edges, -(2**63), *range(1000, 1600)}), last], rng.normal(size=(700, 4))
    index = make_index("euclidean")
    assert [array.shape for array in index.query_arrays(points[:2])] == [(2, 0), (2, 0)]
    index.insert_many(points[: len(names)], names)
    for options in ({"k": 3}, {"k": 3, "threads": 1}, {"k": 999}, {"among": names[-2:], "exact": True}):
        (distances, found), answers = index.query_arrays(points, **options), index.query_many(points, **options)
        assert found.dtype == (object if isinstance(last, str) else np.int64)
        assert found.tolist() == [hits.ids for hits in answers]
        np.testing.assert_array_equal(distances, [hits.distances for hits in answers], strict=True)


def test_evaluate_scores_the_answers_of_query(make_index, rng, small):
    index, points, where = make_index("euclidean"), rng.normal(size=(3030, 32)), {"n": {"$ne": 0}}
    index.insert_many(points[30:], payloads=[{"n": i % 9} for i in range(3000)])
    answers = ([index.query(point, 5, recall=recall, where=where).ids for recall in (1, 0.3)] for point in points[:30])
    result = index.evaluate(points[:30], 5, recall=0.3, where=where)
    assert isinstance(result, Evaluation)
    assert result.recall == pytest.approx(np.mean([np.isin(*pair) for pair in answers]))


def test_a_filter_in_a_transaction_does_not_step_over_all_of_its_changes(make_index, monkeypatch):
    index, keys_read, items = make_index("manhattan", filterable=["a", "z"]), [], Snapshot.items
    index.insert_many([[0]] * 500, payloads=[{"a": i, "z": i} for i in range(500)])
    with index.transaction():
        index.delete_many(range(1, 500))
        monkeypatch.setattr(Snapshot, "items", lambda *given: (keys_read.append(1) or item for item in items(*given)))
        assert index.count({"a": 0}) == 1
        assert 0 < len(keys_read) < 10
