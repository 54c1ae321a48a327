import numpy as np
import pytest

from lshstore import InvalidInputError
from tests import brute

VECTORS = ["cosine", "dot", "euclidean", "manhattan", "minkowski", "norm"]


@pytest.mark.parametrize("dtype", ["float32", "float16", "uint8"])
@pytest.mark.parametrize("metric", VECTORS)
def test_distances_are_from_the_points_as_stored(make_index, rng, metric, dtype):
    index = make_index(metric, dtype=dtype, **brute.METRICS[metric][0])
    points = rng.integers(256, size=(50, brute.DIM)) if dtype == "uint8" else 9 * rng.normal(size=(50, brute.DIM))
    stored = np.array([item.point for item in index.get_many(index.insert_many(points))])
    assert stored.dtype == dtype and np.array_equal(stored, points.astype(dtype))
    query = rng.normal(size=brute.DIM).astype(np.float32)
    hits, truth = index.query(query, 7), brute.distances(metric, query, stored)
    assert hits.ids == truth.argsort()[:7].tolist()
    assert hits.distances == pytest.approx(truth[hits.ids], rel=1e-12)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e6), (1e37, 0), (1e-40, 0)])
@pytest.mark.parametrize("metric", VECTORS)
def test_nothing_that_float32_holds_overflows_or_cancels(make_index, rng, metric, scale, offset):
    index = make_index(metric, **brute.METRICS[metric][0])
    points = (scale * rng.normal(size=(20, brute.DIM)) + offset).astype(np.float32)
    index.insert_many(points)
    hits = index.query(points[0], 20)
    expected = brute.distances(metric, points[0], points)[hits.ids]
    assert hits.distances == pytest.approx(expected, rel=1e-9, abs=1e-14 * (metric == "cosine"))


def test_every_finite_float16_is_read_exactly(make_index):
    values = np.arange(2**16, dtype=np.uint16).view(np.float16)
    values, index = values[np.isfinite(values)], make_index("manhattan", dtype="float16")
    index.insert(values)
    assert index.query(values.astype(np.float32), 1)[0].distance == 0


def test_parallel_vectors_are_at_cosine_distance_zero(make_index, rng):
    index, point = make_index("cosine", r=0), rng.integers(-99, 99, 300)
    index.insert_many([point, 3 * point, -point])
    assert index.within(7 * point).ids == [0, 1]
    assert index.query(point)[2].distance == pytest.approx(2)


@pytest.mark.parametrize(
    ("point", "dtype", "cause"),
    [
        ([1, 2], "float32", "has 2 numbers, but this index holds 3"),
        ([1, np.nan, 3], "float32", "NaN at position 1"),
        ([1, 2, -np.inf], "float32", "infinity at position 2"),
        ([1e39, 2, 3], "float32", "too large for float32"),
        ([10**400, 2, 3], "float32", "too large for float32"),
        ([0, 0, 0], "float32", "zero vector"),
        ([1e-60, 0, 0], "float32", "zero vector once rounded"),
        ([1, 2, 3j], "float32", "real numbers"),
        (["1", "2", "3"], "float32", "real numbers"),
        ([1, None, 3], "float32", "real numbers"),
        ([1, [2], 3], "float32", "flat list"),
        ([[1, 2, 3]] * 2, "float32", "shape"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "float32", "masked"),
        ("123", "float32", "single str"),
        ({1, 2, 3}, "float32", "flat list"),
        ([7e4, 2, 3], "float16", "too large for float16"),
        ([256, 2, 3], "uint8", "from 0 to 255"),
        ([-1, 2, 3], "uint8", "from 0 to 255"),
        ([0.5, 2, 3], "uint8", "from 0 to 255"),
    ],
)
def test_bad_vectors_are_refused_by_row(make_index, point, dtype, cause):
    index = make_index("cosine", 3, dtype=dtype)
    with pytest.raises(InvalidInputError, match=f"row 2 .*{cause}.*Nothing was inserted"):
        index.insert_many([[1, 2, 3], [4, 5, 6], point])
    assert len(index) == 0
    if dtype == "float32":
        with pytest.raises(InvalidInputError, match=f"The query .*{cause}"):
            index.query(point)
        with pytest.raises(InvalidInputError, match=f"row 1 .*{cause}"):
            index.query_many([[1, 2, 3], point])


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f4"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 0])
def test_the_quick_path_for_arrays_refuses_the_same_queries(make_index, dtype, value):
    with pytest.raises(InvalidInputError, match="The query"):
        make_index("cosine", 3).query(np.array([0, -0.0, value], dtype))
