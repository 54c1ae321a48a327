import numpy as np
import pytest

import lshstore
from lshstore import InvalidInputError, ReadOnlyError, UnsupportedError
from lshstore.flat.index import sample_queries
from lshstore.index import handle_of


def sample_of(index):
    return handle_of(index).read(lambda reader, _: sample_queries(reader))


def test_it_raises_the_effort_for_harder_queries_until_they_are_forgotten(make_index, rng):
    queries, index = rng.normal(size=(4000, 16)), make_index("euclidean")
    index.insert_many(rng.normal(size=(6000, 16)))
    found = (index.query_arrays(queries)[0] <= index.query_arrays(queries, exact=True)[0][:, -1:]).sum(axis=1)
    queries = rng.permutation(queries[np.argsort(found, kind="stable")[:400]])  # the hardest tenth
    assert index.evaluate(queries).recall < 0.85

    def work(index):
        return np.array([hits.stats[:3] for hits in index.query_many(queries[200:], threads=1)])

    before = work(index)
    index.calibrate(iter(queries[:200]))
    result = index.evaluate(queries[200:])
    assert result.recall >= 0.9 - 3 * result.standard_error
    with lshstore.open(index.path, readonly=True) as other:
        assert (work(other).sum(axis=0) > before.sum(axis=0)).all()
        with pytest.raises(ReadOnlyError):
            other.calibrate(queries)
    index.calibrate(None)
    assert (work(index) == before).all()


@pytest.mark.parametrize(("metric", "dtype"), [("cosine", "float16"), ("dot", None), ("hamming", None)])
def test_the_sample_outlasts_growth_and_upkeep_and_a_second_replaces_it(make_index, rng, small, metric, dtype):
    index, points = make_index(metric, dtype=dtype), rng.integers(1, 256, (300, 8), np.uint8)
    index.insert_many(points[:10])
    index.calibrate(points[:20])
    for change in (lambda: index.insert_many(points[10:]), index.rebuild, index.compact):
        change()
        assert len(sample_of(index)) == 20 and len(index.query(points[0])) == 10
    index.calibrate(points[:1])
    assert len(sample_of(index)) == 1
    index.calibrate(None)
    assert sample_of(index) is None


def test_a_random_family_only_checks_the_queries(make_index):
    index = make_index("jaccard")
    index.insert("a text")
    index.calibrate(["one", "a longer one"])
    assert sample_of(index) is None
    with pytest.raises(InvalidInputError, match="row 1"):
        index.calibrate(["one", ""])


def test_unusable_queries_leave_the_sample_as_it_was(make_index):
    index = make_index("euclidean")
    index.calibrate(None)
    with pytest.raises(UnsupportedError, match="Insert points first"):
        index.calibrate([[1, 2]])
    index.insert([0, 0])
    index.calibrate([[1, 2]])
    for queries, message in (([], "at least one"), ([[1, 2], [1]], "row 1 has 1"), (3, "collection")):
        with pytest.raises(InvalidInputError, match=message):
            index.calibrate(queries)
    assert len(sample_of(index)) == 1
