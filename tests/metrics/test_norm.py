from fractions import Fraction

import numpy as np
import pytest

import lshstore
from lshstore.common.settings import checked
from lshstore.metrics import ellipsoid
from lshstore.metrics.norm import Norm
from tests import brute


def shapes():
    rng = np.random.default_rng(0)
    return {
        "line": np.array([[1.0], [-3.0], [0.0]]),
        "cube": np.eye(6),
        "random": rng.normal(size=(200, 10)),
        "crowded": np.concatenate([np.eye(5), np.tile([1.0, 0, 0, 0, 0], (500, 1))]),
        "units": rng.normal(size=(30, 5)) * [1e-12, 1, 1e12, 1e-3, 1e5],
        "thin": rng.normal(size=(30, 4)) * [1, 1, 1, 1e-4] @ np.linalg.qr(rng.normal(size=(4, 4)))[0],
    }


@pytest.mark.parametrize("name", shapes())
def test_the_map_is_within_root_d_of_the_norm(rng, name):
    facets = shapes()[name]
    found, dim = ellipsoid.embedding_of(facets), facets.shape[1]
    matrix = found["map"].astype(np.float64) / np.sqrt(found["reach"])
    # The facets' own directions are where the norm is largest for a mapped length.
    mapped = np.concatenate([rng.normal(size=(2000, dim)), np.linalg.solve(matrix, facets[facets.any(axis=1)].T).T])
    ratios = abs(np.linalg.solve(matrix.T, mapped.T).T @ facets.T).max(axis=1) / np.linalg.norm(mapped, axis=1)
    assert 1 <= ratios.min() <= ratios.max() <= np.sqrt(1.06 * dim)


def test_a_cube_maps_to_a_ball():
    found = ellipsoid.embedding_of(np.diag([1.0, 10.0, 100.0]))
    assert found["map"] @ found["map"].T / found["reach"] == pytest.approx(np.diag([1, 100, 10_000]) / 3, rel=1e-3)


def test_vectors_are_the_same_bits_in_any_batch_and_by_exact_arithmetic(rng):
    metric, points = Norm(checked(metric="norm", facets=brute.FACETS)), brute.points_for("norm", rng, 40)
    vectors = metric.vectors(metric.encode(points))
    assert [metric.vector(metric.query(point)) for point in points] == [row.tobytes() for row in vectors]
    exact = [
        sum(Fraction(float(a)) * Fraction(float(b)) for a, b in zip(points[0], column, strict=True))
        for column in metric._map.T
    ]
    assert vectors[0].tolist() == np.array(exact, float).astype(np.float32).tolist()
    factor, power = metric.reach()
    assert (
        np.square(vectors - vectors[0]).sum(axis=1) <= factor * brute.distances("norm", points[0], points) ** power
    ).all()


def test_the_largest_points_do_not_overflow():
    metric = Norm(checked(metric="norm", facets=1e20 * brute.FACETS))
    assert np.isfinite(metric.vectors(metric.encode(np.full((1, brute.DIM), 3e38)))).all()


def test_the_map_is_stored_and_not_made_again(make_index, monkeypatch):
    index = make_index("norm", facets=[[1, 0], [0, 1], [1, 1]])
    index.insert([1, 2])
    index.close()
    monkeypatch.delattr(ellipsoid, "weights_for")
    lshstore.compact(index.path)
    with lshstore.open(index.path) as again:
        assert again.query([0, 0])[0].distance == 3


@pytest.mark.parametrize(
    ("facets", "message"),
    [
        ([[1, 1], [2, 2], [-1, -1]], "span only 1 of the 2"),
        ([[1, 2, 3]], "span only 1 of the 3"),
        ([[1, 0], [2, 0]], "span only 1 of the 2"),
        ([[0, 0], [0, 0]], "span only 0"),
        ([[1e200, 0], [0, 1]], "Scale"),
        ([[1, np.nan], [0, 1]], "finite"),
        ([[1j, 0], [0, 1]], "finite"),
        ([[1, 0], [1]], "matrix"),
        ([1, 2], "matrix"),
        (None, "needs `facets`"),
    ],
)
def test_facets_that_are_no_norm_are_refused(tmp_path, facets, message):
    with pytest.raises(lshstore.InvalidInputError, match=message):
        lshstore.create(tmp_path / "x", "norm", facets=facets)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("offset", [0, 1e6])
def test_tables_serve_top_k_and_radius_search_is_exact(make_index, rng, offset):
    index = make_index("norm", facets=brute.FACETS)
    points = brute.points_for("norm", rng, 5000, copies=20) + np.float32(offset)
    index.insert_many(points)
    assert index.stats()["tables"] > 0
    recalls = []
    for query in points[::50]:
        truth = brute.distances("norm", query, points)
        tenth = np.sort(truth)[9]
        recalls.append(np.mean(truth[index.query(query, 10).ids] <= tenth))
        assert set(index.within(query, tenth).ids) >= set(np.flatnonzero(truth <= tenth))
    assert np.mean(recalls) >= 0.87  # 0.9, less three standard errors of 1,000 neighbours


@pytest.mark.parametrize("facets", [[[3.0]], np.eye(2)])
def test_exact_search_survives_the_rounding_of_far_points(make_index, rng, small, facets):
    # Neighbouring float32s, in directions where the map's bound has no slack.
    index, points = make_index("norm", facets=facets), 1e6 + rng.integers(40, size=(500, len(facets))) / 16
    index.insert_many(points)
    for query in points[:50]:
        truth = abs((points - query) @ facets).max(axis=1)
        assert len(index.within(query, np.sort(truth)[19])) == (truth <= np.sort(truth)[19]).sum()
