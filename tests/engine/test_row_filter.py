import itertools
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lshstore import InvalidInputError
from lshstore.flat.bitmap import RowBitmap
from lshstore.storage.records import fields as field_index
from tests import brute
from tests.filter_model import ORDERED, ORDERS, TEXTS, VALUES, holds, kind


@pytest.fixture
def twins(make_index, rng):
    """Equal indexes with none, one and all of the fields indexed, and the payloads that they hold."""
    payloads = [{"a": value, "b": VALUES[rng.integers(len(VALUES))]} for value in VALUES]
    payloads += [{"a": [VALUES[i] for i in rng.integers(len(VALUES), size=n % 4)]} for n in range(20)]
    payloads += [None, "a", ["a"], {}, {"a": {"a": 1}}, {"a": [[1]]}, {b"a": 1}, {"a": []}, [{"a": 1}]]
    payloads += [{"d": {"e": value}} for value in VALUES[::3]]
    payloads += [{"d": [{"e": VALUES[i]} for i in rng.integers(len(VALUES), size=n % 4)]} for n in range(8)]
    payloads += [{"d.e": 1, "d": {"e": "a"}}, {"d": [[{"e": [1, "ab"]}], 1, {}]}, {"d": {"e": {"f": 1}}}, {"d": 1}]
    payloads += [{"d": {"e.f": "a", "e": {"f": 0}}}, {"d.e": {"f": 0.5}}, {"d.e": None, "d": {"e": {"f": None}}}]
    indexes = [make_index("manhattan", filterable=fields) for fields in ([], ["a"], ["a", "b", "d.e", "d.e.f"])]
    for index in indexes:
        index.insert([0], "gone", {"a": 1})
        index.insert_many(np.arange(len(payloads))[:, None], payloads=payloads)
        index.delete("gone")
    return indexes, payloads


def agree(twins, where, among=None):
    indexes, payloads = twins
    expected = [id for id, payload in enumerate(payloads) if holds(payload, where) and (among is None or id in among)]
    for index in indexes:
        assert index.query([0], 2, where=where, among=among).ids == expected[:2], where
        assert index.within([0], 999, where=where, among=among).ids == expected, where
        assert index.query_many([[0]], 999, where=where, among=among)[0].ids == expected, where
        if among is None:
            assert index.count(where) == len(expected), where
            assert sorted(item.id for item in index.items(where)) == expected, where


@pytest.mark.parametrize("name", ["$eq", "$ne", *ORDERS])
def test_each_operator_against_each_awkward_value(twins, name):
    for value in [*(ORDERED if name in ORDERS else VALUES), 10**400, -(10**400)]:
        agree(twins, {"a": {name: value}})


@pytest.mark.parametrize("field", ["a", "d", "d.e", "d.e.f", "d.", "nowhere"])
def test_presence_and_substrings(twins, field):
    for test in [{"$exists": True}, {"$exists": False}, *({"$contains": text} for text in [*TEXTS, "b", "xb"])]:
        agree(twins, {field: test})


@pytest.mark.parametrize(("low", "high"), [("$gt", "$lte"), ("$gte", "$lt")])
def test_a_range_over_single_values_and_over_lists(twins, low, high):
    indexes, payloads = twins
    for start, stop in itertools.product(ORDERED, repeat=2):
        if kind(start) != kind(stop) and start != "":
            continue
        for field in "ab" if start in (0, 0.5, "a") else "b":  # only `a` holds lists
            where = {field: {low: start, high: stop}}
            expected = [id for id, payload in enumerate(payloads) if holds(payload, where)]
            assert indexes[2].within([0], 999, where=where).ids == expected, where


values = st.sampled_from(VALUES)
conditions = values | st.one_of(
    st.dictionaries(st.sampled_from(list(ORDERS)), st.sampled_from(ORDERED), min_size=1, max_size=2),
    st.dictionaries(st.sampled_from(["$in", "$nin"]), st.lists(values, max_size=6), min_size=1),
    st.fixed_dictionaries({"$exists": st.booleans()}),
    st.fixed_dictionaries({"$contains": st.sampled_from(TEXTS)}),
)
wheres = st.recursive(
    st.dictionaries(st.sampled_from(["a", "b", "c", "d.e", "d.e.f"]), conditions, max_size=2),
    lambda inner: (
        st.dictionaries(st.sampled_from(["$and", "$or"]), st.lists(inner, max_size=3), min_size=1)
        | st.fixed_dictionaries({"$not": inner})
    ),
    max_leaves=4,
)


@settings(max_examples=150, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(where=wheres, among=st.none() | st.sets(st.integers(-5, 70), max_size=40))
def test_indexing_a_field_never_changes_an_answer(twins, where, among):
    agree(twins, where, among)


class Undo(Exception):
    pass


@settings(max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(doomed=wheres, where=wheres, value=values)
def test_filters_see_the_changes_of_an_open_transaction(twins, doomed, where, value):
    indexes, payloads = twins
    doomed = {"$and": [doomed, {"a": {"$ne": None}}]}  # so it is not empty, and spares point 0
    left = {id: payload for id, payload in enumerate(payloads) if not holds(payload, doomed)}
    left[0] = left[0] | {"b": value, "d": {"e": [value, 1]}}
    for index in indexes:
        with suppress(Undo), index.transaction():
            assert index.delete_where(doomed) == len(payloads) - len(left)
            index.update_payload(0, {"b": value, "d": {"e": [value, 1]}})
            assert sorted(item.id for item in index.items(where)) == [id for id in left if holds(left[id], where)]
            raise Undo


@pytest.mark.parametrize("filterable", [[], ["n"]])
@pytest.mark.parametrize("options", [{}, {"r": 1}])
def test_a_filtered_query_gives_k_matching_points_however_few_match(make_index, rng, small, options, filterable):
    index, points = make_index("euclidean", filterable=filterable, **options), brute.points_for("euclidean", rng, 5000)
    index.insert_many(points, payloads=[{"n": n} for n in range(5000)])
    truth = brute.distances("euclidean", points[0], points)
    for least in (100, 4000, 4980, 4997, 5000):
        for chosen in ({"where": {"n": {"$gte": np.int16(least)}}}, {"among": range(least, 5010)}):
            hits = index.query(points[0], **chosen)
            assert len(hits) == min(10, 5000 - least) and all(hit.payload["n"] == hit.id >= least for hit in hits)
            assert index.query(points[0], exact=True, **chosen).ids == (least + truth[least:].argsort()[:10]).tolist()


def test_ranges_hold_once_a_field_has_quantiles(make_index, rng, monkeypatch):
    made, make = [], field_index._quantiles
    monkeypatch.setattr(field_index, "_quantiles", lambda *given: made.append(make(*given)) or made[-1])
    index, values = make_index("manhattan", filterable=["n"]), rng.integers(300, size=6000).astype(float)
    values[::7] = np.nan
    others = itertools.cycle([None, {"n": "text"}, {"n": True}, {"n": {}}])
    index.insert_many(np.zeros((6000, 1)), payloads=[next(others) if np.isnan(n) else {"n": n} for n in values])
    for commit in range(2):
        for low, high in np.sort(rng.integers(-10, 310, (40, 2))).tolist():
            assert index.count({"n": {"$gte": low, "$lt": high}}) == ((low <= values) & (values < high)).sum()
            assert index.count({"n": {"$gt": low}}) == (low < values).sum()
            hits = index.within([0], 1, where={"n": {"$lte": high}})
            assert hits.ids == np.flatnonzero(values <= high).tolist()
        assert len(made) == commit + 1 and len(made[-1][0]) > 16
        index.delete_many(range(commit, 6000, 3))
        values[commit::3] = np.nan


def test_a_filter_that_is_used_again_sees_later_writes(make_index):
    index, where = make_index("manhattan", filterable="a"), {"a": 1}
    index.insert([0], 0, where)
    assert index.query([0], where=where).ids == [0]
    index.insert([1], 1, where)
    assert index.query([0], where=where).ids == [0, 1]
    where["a"] = True
    assert index.query([0], where=where).ids == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "a = 1"}, "must be a dict"),
        ({"where": {1: 1}}, "must be a str"),
        ({"where": {"a": {"$gtee": 1}}}, r"Did you mean '\$gte'"),
        ({"where": {"a": {"b": 1}}}, r"not an operator .* written 'a\.b'"),
        ({"where": {"a": [1, 2]}}, r"use \$in"),
        ({"where": {"a": np.timedelta64(1, "ns")}}, "timedelta64"),
        ({"where": {"a": {"$like": 1}}}, r"\$eq, \$ne, .*\$exists, \$contains"),
        ({"where": {"$nor": []}}, r"\$and, \$or, \$not"),
        ({"where": {"a": {"$exists": 1}}}, "True or False"),
        ({"where": {"a": {"$contains": 1}}}, "takes a text"),
        ({"exclude": 7}, "collection of ids"),
        ({"where": {"a": {"$in": "ab"}}}, "takes a list"),
        ({"where": {"a": {"$gt": None}}}, "takes a number or a text"),
        ({"where": {"$not": [{}]}}, "join conditions"),
        ({"where": {"$or": {"a": 1}}}, "takes a list"),
        ({"among": "ab"}, "collection of ids"),
        ({"among": np.array(1)}, "collection of ids"),
    ],
)
def test_a_bad_filter_is_refused(make_index, options, message):
    index = make_index("manhattan", 1)
    for call, arguments in ((index.query, ([0],)), (index.query_many, ([[0]],)), (index.within, ([0], 1))):
        with pytest.raises(InvalidInputError, match=message):
            call(*arguments, **options)


@pytest.mark.parametrize("options", [{}, {"r": 2}])
def test_an_answer_does_not_depend_on_what_was_asked_before(make_index, rng, options):
    index, points = make_index("euclidean", **options), rng.normal(size=(6000, 24))
    index.insert_many(points, payloads=[{"n": n % 4} for n in range(6000)])
    index.delete_many(range(0, 6000, 11))
    where, queries = {"n": {"$ne": 3}}, points[:20] + 0.1

    def answers():
        found = [index.query(query, 3, recall=0.5, where=where) for query in queries]
        assert all(len(hits) == 3 and all(hit.id % 4 != 3 for hit in hits) for hits in found)
        near = [index.near(query, where=where) for query in queries if options]
        return [(hits.ids, hits.stats) for hits in found], near

    first = answers()
    batch = index.query_many(queries, 3, recall=0.5, where=where)
    index.query(queries[0], 3000, where=where)  # this reads every payload
    assert answers() == first
    assert index.query_many(queries, 3, recall=0.5, where=where) == batch


@pytest.mark.parametrize("share", [0, 0.001, 0.02, 0.5, 1])
def test_a_bitmap_lists_its_rows_from_any_start(rng, share):
    mask = rng.random(40_001) < share
    bitmap, rows = RowBitmap.of_mask(mask), np.flatnonzero(mask)
    assert bitmap.count == len(rows) and bitmap.rows.tolist() == bitmap.rows.tolist() == rows.tolist()
    for start, size in ((0, 1000), (63, 64), (20_001, 77), (39_990, 1), (50_000, 5)):
        assert [row for block in bitmap.blocks(start, size) for row in block.tolist()] == rows[rows >= start].tolist()


def test_ranges_over_many_blocks_of_rows_and_pages_of_keys(make_index, rng):
    index, values = make_index("euclidean", r=1, tables=1, hashes=1, filterable=["n"]), rng.zipf(1.3, 13_000) % 3000
    values[:4096] = 1  # a full block
    index.insert_many(values[:, None], payloads=[{"n": n} for n in values.tolist()])
    for low, high in ((0, 3000), (1, 2), (2, 40), (700, 2900), (2999, 5000)):
        expected = np.flatnonzero((low <= values) & (values < high)).tolist()
        assert [item.id for item in index.items({"n": {"$gte": low, "$lt": high}})] == expected
