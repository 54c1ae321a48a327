"""Recall where a fixed effort loses it: queries unlike the stored points, and stores that hold copies."""

import numpy as np
import pytest

import lshstore
from lshstore.index import handle_of
from lshstore.ivf.calibration import stored


def across_a_gap(points, queries, rng):
    """As captions are to pictures: all moved one way, and blurred."""
    spread = points.std()
    return points, 0.5 * queries + 2 * spread * rng.normal(size=48) + spread * rng.normal(size=queries.shape)


def copies(points, queries, rng):
    return np.repeat(points[:4000], 4, axis=0), queries


def near_copies(points, queries, rng):
    return np.repeat(points[:1400], 12, axis=0) + 0.05 * points.std() * rng.normal(size=(16_800, 48)), queries


def islands(points, queries, rng):
    """Any query near a stored point has all of its neighbours in one cell, but these lie between the clusters."""
    offsets = 0.05 * rng.normal(size=(6000, 4)) @ rng.normal(size=(4, 48))
    return rng.normal(size=(60, 48))[rng.integers(60, size=6000)] + offsets, rng.normal(size=queries.shape)


def work(index, queries, recall=0.9):
    return [hits.stats.candidates for hits in index.query_many(queries, recall=recall)]


@pytest.mark.parametrize(
    ("case", "metric"),
    [
        (across_a_gap, "cosine"),
        (across_a_gap, "dot"),
        (copies, "euclidean"),
        (islands, "euclidean"),
        (near_copies, "cosine"),
    ],
)
def test_the_recall_holds_with_no_sample(make_index, clustered, distances, recall_of, rng, case, metric):
    points = clustered(16_300, 48)
    points, queries = (rows.astype(np.float32) for rows in case(points[300:], points[:300], rng))
    index = make_index(metric, 48, seed=1)
    index.insert_many(points)
    true = distances(metric, points, queries)
    for k in (1, 10, 100):
        for asked, least in ((0.9, 0.88), (0.99, 0.98)):
            recall, error = recall_of(index.query_many(queries, k, recall=asked), true, k)
            assert recall >= least - 2 * error, (k, asked)


def test_more_recall_buys_more_effort_past_what_calibration_can_see(make_index, clustered):
    points, index = clustered(12_100, 48), make_index("euclidean", 48, seed=1)
    index.insert_many(points[100:])
    efforts = [sum(work(index, points[:100], recall)) for recall in (0.3, 0.9, 0.99, 0.999, 0.9999, 0.999999)]
    assert efforts == sorted(set(efforts))


def test_a_sample_only_raises_the_effort_and_outlasts_upkeep(make_index, clustered, distances, recall_of, rng):
    points, index = clustered(14_000, 48), make_index("euclidean", 48, seed=1)
    points, queries = points[2000:], points[:2000]
    index.insert_many(points)
    true = distances("euclidean", points, queries)
    found = (np.array([hits.distances for hits in index.query_many(queries)]) <= 1.00001 * np.sort(true)[:, 9:10]).sum(
        1
    )
    easy, hard = np.argsort(-found)[:100], np.argsort(found)[:100]
    before = work(index, queries[hard])
    assert found[hard].mean() < 8
    for sample in (queries[easy], None):
        index.calibrate(queries[hard])
        index.calibrate(sample)
        assert work(index, queries[hard]) == before
    index.calibrate(queries[hard])
    for upkeep in (lambda: None, lambda: index.insert_many(points[:600] + 100), index.compact, index.rebuild):
        upkeep()
        with lshstore.open(index.path, readonly=True) as other:
            assert recall_of(other.query_many(queries[hard]), true[hard], 10)[0] >= 0.88
            assert "sample" in handle_of(other).read(lambda reader, _: stored(reader))["kinds"]
