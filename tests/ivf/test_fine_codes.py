import numpy as np
import pytest

from lshstore.index import handle_of
from lshstore.storage.layout import FINE_CODES


@pytest.mark.parametrize(("metric", "dim"), [("cosine", 128), ("euclidean", 192), ("dot", 100)])
def test_screening_spares_most_points_and_keeps_the_recall(make_index, rng, distances, recall_of, metric, dim):
    """In noise, many points are nearly as near as the tenth. The filter leaves too few to be worth probing for."""
    points, queries = np.split(rng.normal(size=(6200, dim)).astype(np.float32), [6000])
    index = make_index(metric, dim)
    index.insert_many(points[:5000])
    index.insert_many(points[5000:5990])
    index.delete_many(range(0, 30, 3))
    index.insert_many(points[5990:], ids=range(0, 30, 3))  # these take the free rows, and stay pending
    points[0:30:3] = points[5990:]
    answers = index.query_many(queries, among=range(0, 5990, 3), recall=0.99)
    recall, error = recall_of(answers, distances(metric, points[:5990:3], queries), 10)
    assert recall >= 0.99 - 2 * error
    assert np.mean([hits.stats.distances for hits in answers]) < 100
    if metric != "dot":
        assert index.query(points[3], 1, among=range(0, 5990, 3)).ids == [3]


def test_clusters_too_tight_for_the_fine_codes_are_measured(make_index, rng, distances, recall_of):
    points = (1e4 * np.repeat(rng.normal(size=(5, 96)), 1040, axis=0) + rng.normal(size=(5200, 96))).astype(np.float32)
    points, queries = np.split(rng.permutation(points), [5000])
    index = make_index("euclidean", 96)
    index.insert_many(points)
    true = np.array([distances("euclidean", points, query[None])[0] for query in queries])
    recall, error = recall_of(index.query_many(queries), true, 10)
    assert recall >= 0.9 - 2 * error


def test_check_finds_a_wrong_fine_code(make_index, rng):
    index = make_index("cosine", 96)
    index.insert_many(rng.normal(size=(4200, 96)))
    run = handle_of(index).read(lambda reader, _: reader.get(FINE_CODES, 0))
    handle_of(index).write(lambda writes, _: writes.put(FINE_CODES, 0, run[:90] + bytes([run[90] ^ 1]) + run[91:]))
    assert index.check() == ["The fine code of row 1 is not the one that its point implies."]
    index.rebuild()
