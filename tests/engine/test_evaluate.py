import math

import numpy as np
import pytest
import scipy.sparse

from lshstore import InvalidInputError
from lshstore.engine.evaluate import evaluate


class Forgetful:
    """An index whose approximate search cannot see some ids."""

    def __init__(self, index, unseen):
        self.query_many, self._index, self._seen = index.query_many, index, set(index) - set(unseen)

    def query(self, point, k, *, recall, where):
        return self._index.query(point, k, exact=True, where=where, among=self._seen)


@pytest.fixture
def line(make_index):
    """The point with id i lies at i."""
    index = make_index("euclidean")
    index.insert_many([[i, 0] for i in range(20)], payloads=[{"odd": i % 2} for i in range(20)])
    return index


def test_recall_is_the_mean_share_of_true_neighbours_found(line):
    result = evaluate(Forgetful(line, [0, 1]), [[-1, 0], [30, 0]], 4, 0.9, None)
    assert result.recall == (2 / 4 + 4 / 4) / 2
    assert result.standard_error == pytest.approx(0.25)
    assert result.seconds > 0


def test_a_tie_with_the_last_true_neighbour_is_a_hit(line):
    assert evaluate(Forgetful(line, [4]), [[4.5, 0]], 1, 0.9, None).recall == 1
    assert evaluate(Forgetful(line, [4]), [[4.4, 0]], 1, 0.9, None).recall == 0


def test_ties_count_where_distances_are_negative(make_index):
    index = make_index("dot")
    index.insert_many([[3, 1], [3, 2], [1, 0]])
    assert evaluate(Forgetful(index, [0]), [[1, 0]], 1, 0.9, None).recall == 1
    assert evaluate(Forgetful(index, [0, 1]), [[1, 0]], 1, 0.9, None).recall == 0


def test_the_truth_is_the_points_that_match_however_few(line):
    result = evaluate(Forgetful(line, [0, 1]), [[0, 0]], 50, 0.9, {"odd": 1})
    assert (result.recall, result.standard_error) == pytest.approx((0.9, math.sqrt(0.9 * 0.1)))
    assert evaluate(line, [[0, 0]], 5, 0.9, {"odd": 7}).recall == 1


def test_a_low_recall_is_measured_as_brute_force_measures_it(make_index, small, rng):
    points, queries = rng.normal(size=(3000, 32)).astype(np.float32), rng.normal(size=(50, 32)).astype(np.float32)
    index = make_index("euclidean")
    index.insert_many(points)
    true = np.linalg.norm(queries[:, None] - points, axis=2).argsort(axis=1)[:, :10]
    shares = [np.isin(index.query(query, recall=0.3).ids, ids).mean() for query, ids in zip(queries, true, strict=True)]
    assert evaluate(index, iter(queries), 10, 0.3, None).recall == pytest.approx(np.mean(shares))
    assert np.mean(shares) < 0.95


def test_the_rows_of_a_sparse_matrix_are_sets(make_index):
    index = make_index("jaccard")
    index.insert_many([{2, 3}, {0, 1}])
    assert evaluate(Forgetful(index, [0]), scipy.sparse.csr_array([[0, 0, 1, 1]]), 1, 0.9, None).recall == 0


@pytest.mark.parametrize(
    ("queries", "k", "recall", "message"),
    [
        ([], 1, 0.9, "at least one query"),
        ([[0, 0], [0, 0, 0]], 1, 0.9, "[Rr]ow 1"),
        ([[0, 0]], 0, 0.9, "`k`"),
        ([[0, 0]], 1, 90, "`recall`"),
    ],
)
def test_bad_input_is_refused_by_name(line, queries, k, recall, message):
    with pytest.raises(InvalidInputError, match=message):
        evaluate(line, queries, k, recall, None)
