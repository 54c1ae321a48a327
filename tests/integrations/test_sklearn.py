import gc
import pickle
import tempfile

import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import DBSCAN
from sklearn.datasets import make_blobs
from sklearn.manifold import TSNE, trustworthiness
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from lshstore.integrations.sklearn import NeighborsTransformer


@pytest.fixture
def points(rng):
    return rng.normal(size=(200, 8)).astype(np.float32).astype(np.float64)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_scikit_learns_own_checks():
    check_estimator(NeighborsTransformer())


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize(("metric", "p"), [("euclidean", 2), ("cosine", 2), ("l1", 2), ("minkowski", 1.5)])
def test_the_graph_is_that_of_scikit_learn(points, metric, p, mode):
    options = {"n_neighbors": 7, "metric": metric, "p": p, "mode": mode}
    ours = NeighborsTransformer(**options).fit(points[:150]).transform(points[100:])
    theirs = KNeighborsTransformer(**options).fit(points[:150]).transform(points[100:])
    assert (type(ours), ours.shape) == (type(theirs), theirs.shape)
    assert np.array_equal(ours.indices, theirs.indices)
    assert np.allclose(ours.data, theirs.data, atol=1e-6)


def test_without_queries_no_point_is_its_own_neighbour(points):
    distances, numbers = NeighborsTransformer(3).fit(points).kneighbors()
    expected = KNeighborsTransformer(n_neighbors=3).fit(points).kneighbors()
    assert np.allclose(distances, expected[0]) and np.array_equal(numbers, expected[1])
    among_copies = NeighborsTransformer(2).fit(np.ones((9, 2))).kneighbors(return_distance=False)
    assert among_copies.shape == (9, 2) and not (among_copies == np.arange(9)[:, None]).any()


def test_sparse_rows_give_the_graph_of_dense_ones(points):
    graphs = [NeighborsTransformer().fit_transform(X) for X in (points, sparse.coo_array(points))]
    assert (graphs[0] != graphs[1]).nnz == 0


def test_a_large_fit_meets_its_recall_and_pickles_to_the_same_answers():
    X, _ = make_blobs(6000, 16, centers=20, random_state=0)
    fitted = NeighborsTransformer(10, mode="connectivity", recall=0.9, random_state=0).fit(X[500:])
    graph = fitted.transform(X[:500])
    truth = KNeighborsTransformer(n_neighbors=10, mode="connectivity").fit(X[500:]).transform(X[:500])
    assert (pickle.loads(pickle.dumps(fitted)).transform(X[:500]) != graph).nnz == 0
    assert graph.multiply(truth).sum() / truth.sum() >= 0.9 - 3 * (0.9 * 0.1 / 500) ** 0.5


@pytest.mark.filterwarnings("error")
def test_it_feeds_dbscan():
    X, _ = make_blobs(300, 4, centers=3, cluster_std=0.3, random_state=0)
    pipeline = make_pipeline(NeighborsTransformer(30), DBSCAN(eps=1, metric="precomputed"))
    assert np.array_equal(pipeline.fit_predict(X), DBSCAN(eps=1).fit_predict(X))


def test_it_feeds_tsne():
    X, _ = make_blobs(90, 10, centers=3, random_state=0)
    tsne = TSNE(metric="precomputed", perplexity=5, init="random", max_iter=300, random_state=0)
    assert trustworthiness(X, make_pipeline(NeighborsTransformer(16), tsne).fit_transform(X)) > 0.85


def test_a_pickle_outlives_the_original_and_nothing_is_left_behind(points, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    fitted = NeighborsTransformer().fit(points[:50]).fit(points)
    assert len(list(tmp_path.iterdir())) == 1
    graph, saved = fitted.transform(points), pickle.dumps(fitted)
    del fitted
    assert not list(tmp_path.iterdir())
    assert (pickle.loads(saved).transform(points) != graph).nnz == 0
    with pytest.raises(ValueError, match="zero vector"):
        NeighborsTransformer(metric="cosine").fit(np.zeros((9, 2)))
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_bad_parameters_are_refused(points):
    with pytest.raises(ValueError, match="'metric' parameter"):
        NeighborsTransformer(metric="chebyshev").fit(points)
    with pytest.raises(ValueError, match="n_neighbors = 6, n_samples_fit = 5"):
        NeighborsTransformer().fit_transform(points[:5])
