import numpy as np
import pytest


@pytest.fixture
def clustered():
    """Points as embeddings have them: clusters of uneven size and spread, in a space of lower dimension."""

    def make(count, dim, seed=0):
        rng = np.random.default_rng(seed)
        inner = min(dim, 24)
        centres, spreads = rng.normal(size=(60, inner)), rng.uniform(0.5, 1.2, 60)
        chosen = rng.choice(60, count, p=rng.dirichlet(np.full(60, 2.0)))
        points = centres[chosen] + spreads[chosen, None] * rng.normal(size=(count, inner))
        return (points @ rng.normal(size=(inner, dim)) + 0.3 * rng.normal(size=(count, dim))).astype(np.float32)

    return make


@pytest.fixture
def distances():
    """Brute force: a row for each query."""

    def measure(metric, points, queries):
        points, queries = points.astype(np.float64), queries.astype(np.float64)
        if metric == "dot":
            return -queries @ points.T
        if metric == "cosine":
            points, queries = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (points, queries))
            return 1 - queries @ points.T
        points, queries = points - queries.mean(axis=0), queries - queries.mean(axis=0)
        squared = (queries**2).sum(axis=1)[:, None] - 2 * queries @ points.T + (points**2).sum(axis=1)
        return squared.round() if metric == "hamming" else np.sqrt(squared.clip(0))

    return measure


@pytest.fixture
def recall_of():
    """The mean recall of answers against brute force's distances, and its standard error."""

    def measure(answers, true, k):
        assert all(len(hits) == k for hits in answers)
        kth = np.partition(true, k - 1, axis=1)[:, k - 1]
        each = [np.mean(hits.distances <= d + 1e-6 * (1 + abs(d))) for hits, d in zip(answers, kth, strict=True)]
        return np.mean(each), np.std(each) / np.sqrt(len(each))

    return measure
