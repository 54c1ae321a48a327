"""`query(recall=)` on the random families' tables."""

import numpy as np
import pytest

from lshstore.flat.index import SMALL
from tests.lsh.sampling import tolerance
from tools.bench.theory.instances import CASES, SPACES

COUNT, QUERIES = 5000, 120
OVERSHOOT = 0.05


def data(rng, metric, count):
    """Points near a subspace of 10 dimensions, as real ones tend to be."""
    points = rng.standard_normal((count, 10)) @ rng.standard_normal((10, SPACES[metric].dim or 100))
    if metric == "jaccard":
        return [set(np.flatnonzero(row > 0).tolist()) for row in points]
    return points > 0 if metric == "hamming" else points


def recall_of(index, queries, truths, k, recall, **filters):
    answers = [index.query(query, k, recall=recall, **filters) for query in queries]
    assert all(len(set(hits.ids)) == k for hits in answers)
    found = np.mean([hits.distances <= truth[k - 1] for hits, truth in zip(answers, truths, strict=True)])
    return found, np.mean([hits.stats.distances for hits in answers])


def is_close(found, asked, k):
    """One query's hits are found or missed partly together, so they count as no more than 4 trials."""
    slack = tolerance(asked, QUERIES * min(k, 4))
    return asked - slack <= found <= asked + OVERSHOOT + slack


@pytest.mark.parametrize(("metric", "family"), CASES)
def test_recall_is_what_was_asked_and_little_more(metric, family, make_index, rng):
    points = data(rng, metric, COUNT + QUERIES)
    index = make_index(**SPACES[metric].options() | {"r": None}, family=family, expected_size=COUNT)
    index.insert_many(points[:COUNT])
    queries = points[COUNT:]
    truths = [index.query(query, 100, exact=True).distances for query in queries]
    for k, asked in ((1, 0.9), (10, 0.9), (100, 0.8)):
        found, measured = recall_of(index, queries, truths, k, asked)
        assert is_close(found, asked, k), (k, found)
        assert measured < COUNT / 2 or k == 100


@pytest.mark.parametrize("ladder", [{}, {"r_max": 8}])
def test_tables_for_too_small_a_radius_are_made_up_for(ladder, make_index, rng):
    points = data(rng, "euclidean", 2 * COUNT + QUERIES)
    index = make_index("euclidean", r=1, expected_size=COUNT, **ladder)
    index.insert_many(points[:-QUERIES])
    for filters in ({}, {"among": range(0, 2 * COUNT, 2)}):
        truths = [index.query(query, exact=True, **filters).distances for query in points[-QUERIES:][:60]]
        found, _ = recall_of(index, points[-QUERIES:][:60], truths, 10, 0.8, **filters)
        assert found == pytest.approx(0.8 + OVERSHOOT / 2, abs=OVERSHOOT / 2 + tolerance(0.8, 60 * 4))


def test_manhattan_without_a_radius_scans_while_small_and_then_makes_tables(make_index, rng):
    points, index = data(rng, "manhattan", COUNT + QUERIES), make_index("manhattan")
    for start in range(0, COUNT, 500):
        index.insert_many(points[start : start + 500])
        assert bool(index.stats()["tables"]) == (len(index) >= SMALL)
    truths = [index.query(query, exact=True).distances for query in points[COUNT:]]
    found, measured = recall_of(index, points[COUNT:], truths, 10, 0.9)
    assert is_close(found, 0.9, 10) and measured < COUNT / 2


@pytest.mark.parametrize("by_hand", [{"tables": 1}, {"hashes": 400}, {"tables": 2, "hashes": 30, "delta": 0.001}])
def test_without_a_radius_no_choice_of_tables_makes_an_insert_fail(by_hand, make_index, rng):
    points, index = rng.random((SMALL + 10, 64)) < 0.5, make_index("hamming", 64, **by_hand)
    index.insert_many(points)
    assert index.query(points[7], 3).ids[0] == 7


def test_equal_points_fill_the_answer(make_index):
    index = make_index("manhattan")
    index.insert_many(np.ones((SMALL + 10, 4)))
    assert index.query(np.ones(4)).distances.tolist() == [0] * 10
    assert index.query(np.zeros(4)).distances.tolist() == [4] * 10
