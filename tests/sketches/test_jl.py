import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import pdist

from lshstore import InvalidInputError
from lshstore.sketches import JLProjection


@pytest.mark.parametrize("eps", [0.2, 0.5])
def test_every_distance_is_kept_even_far_from_the_origin(rng, eps):
    points = np.concatenate([rng.normal(size=(50, 1000)), np.eye(1000)[:50]]) + 1e9
    for seed in range(3):
        projection = JLProjection(1000, 100, eps, seed)
        mapped = projection.transform(points)
        assert mapped.shape == (100, projection.target_dim) and projection.target_dim < 400
        assert abs(pdist(mapped) / pdist(points) - 1).max() <= eps


@pytest.mark.parametrize(("n", "eps"), [(2, 0.9), (100, 0.1), (10**6, 0.3)])
def test_exact_tails_over_all_pairs_add_up_to_under_one_in_n(n, eps):
    k = JLProjection(2000, n, eps, seed=0).target_dim
    one_pair = stats.chi2.cdf(k * (1 - eps) ** 2, k) + stats.chi2.sf(k * (1 + eps) ** 2, k)
    assert one_pair * n * (n - 1) / 2 <= 1 / n


@pytest.mark.parametrize("eps", [0.5, 1e-200])
def test_rows_lists_and_sparse_matrices_map_alike(rng, eps):
    points = rng.integers(0, 2, (5, 300))
    projection = JLProjection(300, 5, eps, seed=0)
    mapped = projection.transform(points)
    assert np.allclose(projection.transform(sparse.coo_matrix(points)), mapped)
    assert np.allclose(projection.transform(points[3].tolist()), mapped[3])
    assert np.array_equal(JLProjection(300, 5, eps, seed=0).transform(points), mapped)


def test_points_that_are_short_already_stay_as_they_are(rng):
    points = rng.normal(size=(4, 10))
    mapped = JLProjection(10, 1000, 0.1).transform(points)
    assert np.array_equal(mapped, points) and not np.shares_memory(mapped, points)


@pytest.mark.parametrize("points", [[[1, 2]], [[1] * 99, [1]], "text", [[0] * 99, [np.nan] * 99], [[1j] * 99], 3])
def test_bad_points_are_refused(points):
    with pytest.raises(InvalidInputError):
        JLProjection(99, 2, 0.5).transform(points)
