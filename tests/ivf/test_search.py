import numpy as np
import pytest

import lshstore
from lshstore.index import handle_of

QUERIES = 500


@pytest.mark.parametrize(
    ("metric", "dim"), [("cosine", 96), ("euclidean", 48), ("euclidean", 2), ("dot", 48), ("hamming", 128)]
)
def test_queries_get_the_recall_asked_with_little_work(make_index, clustered, distances, recall_of, metric, dim):
    points = clustered(20_000 + QUERIES, dim)
    points = points > 0 if metric == "hamming" else points + 1000 * (metric == "euclidean")
    queries, points = points[:QUERIES], points[QUERIES:]
    index = make_index(metric, dim)
    index.insert_many(points)
    true = distances(metric, points, queries)
    for k in (1, 10, 33, 100):
        work = []
        for asked in (0.5, 0.9, 0.99):
            answers = index.query_many(queries, k, recall=asked)
            recall, error = recall_of(answers, true, k)
            assert recall >= asked - 3 * error, (k, asked)
            work.append(np.mean([hits.stats.candidates + hits.stats.distances for hits in answers]))
        assert work[0] <= work[1] <= work[2] and work[0] < work[2] < 0.5 * len(points), k
    answers = index.query_many(queries)
    assert np.mean([hits.stats.distances for hits in answers]) < 0.01 * len(points)
    assert answers[:20] == [index.query(query) for query in queries[:20]]
    for query, row in zip(queries[:20], true, strict=False):
        np.testing.assert_allclose(index.query(query, 25, exact=True).distances, np.sort(row)[:25], atol=1e-6)
        if metric != "dot":
            radius = np.sort(row)[5:7].mean()
            assert set(index.within(query, radius).ids) == set(np.flatnonzero(row <= radius))


@pytest.mark.parametrize(("metric", "dim", "dtype"), [("euclidean", 1100, "uint8"), ("cosine", 32, "float16")])
def test_narrow_types_and_long_vectors_keep_the_recall(make_index, clustered, distances, recall_of, metric, dim, dtype):
    points = (6 * clustered(5200, dim) + 128 * (dtype == "uint8")).clip(-255, 255)
    points = (points.clip(0) if dtype == "uint8" else points).astype(dtype)
    index = make_index(metric, dim, dtype=dtype)
    index.insert_many(points[200:])
    queries = points[:200] + np.float32(0.25)
    recall, error = recall_of(index.query_many(queries), distances(metric, points[200:], queries), 10)
    assert recall >= 0.9 - 3 * error


def test_bits_too_long_to_be_their_own_code(make_index, clustered, distances, recall_of):
    points = clustered(5200, 1030) > 0
    index = make_index("hamming", 1030)
    index.insert_many(points[200:])
    true = distances("hamming", points[200:], points[:200])
    recall, error = recall_of(index.query_many(points[:200]), true, 10)
    assert recall >= 0.9 - 3 * error
    assert index.query(points[0], exact=True).distances.tolist() == np.sort(true[0])[:10].tolist()


@pytest.mark.parametrize("dim", [1, 2])
def test_exact_search_skips_cells_in_few_dimensions(make_index, rng, distances, dim):
    points, queries = rng.normal(size=(40_000, dim)).astype(np.float32), 2 * rng.normal(size=(50, dim)).astype("f4")
    index = make_index("euclidean", dim)
    index.insert_many(points)
    answers = index.query_many(queries, exact=True)
    true = np.sort(distances("euclidean", points, queries), axis=1)[:, :10]
    np.testing.assert_allclose([hits.distances for hits in answers], true, atol=1e-6)
    assert np.mean([hits.stats.distances for hits in answers]) < 0.01 * len(points)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("metric", ["euclidean", "dot"])
def test_magnitudes_unlike_the_first_points_are_still_found(make_index, rng, distances, metric, scale):
    points = rng.normal(size=(6000, 8)).astype(np.float32)
    points[5000:] *= scale
    index = make_index(metric, 8)
    index.insert_many(points[:5000])
    index.insert_many(points[5000:])
    for query in (points[0], points[-1], np.zeros(8, np.float32)):
        true = np.sort(distances(metric, points, query[None])[0])[:10]
        np.testing.assert_allclose(index.query(query, exact=True).distances, true, rtol=1e-6)
        assert len(index.query(query)) == 10


@pytest.mark.parametrize("count", [3, 5000])
def test_a_query_returns_every_point_when_there_are_fewer_than_k(make_index, rng, count):
    index = make_index("cosine", 8)
    index.insert_many(rng.normal(size=(count, 8)))
    for k in (count // 10 + 1, count, 10**6):
        assert len(set(index.query(np.ones(8), k, recall=0.5).ids)) == min(k, count)


@pytest.mark.parametrize("filterable", [["share", "side"], []])
def test_filters_keep_the_recall_at_any_selectivity(make_index, clustered, distances, recall_of, rng, filterable):
    points = clustered(20_200, 48)
    queries, points = points[:200], points[200:]
    shares, far = rng.random(len(points)), points[:, 0] > np.quantile(points[:, 0], 0.8)
    index = make_index("euclidean", 48, filterable=filterable)
    index.insert_many(points, payloads=[{"share": s, "side": f} for s, f in zip(shares, far, strict=True)])
    true = distances("euclidean", points, queries)
    cases = [({"share": {"$lt": share}}, shares < share) for share in (0.0002, 0.005, 0.03, 0.2, 0.5, 1)]
    for where, mask in [*cases, ({"side": True}, far)]:
        k = min(10, int(mask.sum()))
        ways = [[index.query(query, where=where) for query in queries], index.query_many(queries, where=where)]
        ways.append([index.query(query, among=np.flatnonzero(mask)) for query in queries[:30]])
        for answers in ways:
            assert all(mask[hits.ids].all() for hits in answers)
            recall, error = recall_of(answers, true[: len(answers), mask], k)
            assert recall >= 0.9 - 3 * error, where
        exact = index.query(queries[0], where=where, exact=True)
        np.testing.assert_allclose(exact.distances, np.sort(true[0, mask])[:k])


@pytest.mark.parametrize(("metric", "dim"), [("cosine", 96), ("euclidean", 160), ("dot", 48), ("hamming", 96)])
def test_a_far_filter_gets_quicker_when_repeated_and_keeps_its_answers(make_index, rng, metric, dim):
    points = rng.normal(size=(20_000, dim))
    far = np.arange(len(points)) % 5 == 0
    points[:, :12] += np.where(far, 1.5, -1.5)[:, None]
    points = points > 0 if metric == "hamming" else points
    index = make_index(metric, dim, filterable=["far"])
    index.insert_many(points, payloads=[{"far": flag} for flag in far.tolist()])
    queries, where = points[~far][:30], {"far": True}

    def compare():
        once = [index.query(query, among=np.flatnonzero(far)) for query in queries]  # a new filter each time
        assert all(len(hits) == 10 and far[hits.ids].all() for hits in once)
        assert index.query_many(queries, where=where, threads=4) == once
        again = [index.query(query, where=where) for query in queries]
        assert again == once
        assert again[-1].stats.candidates <= far.sum() < once[-1].stats.candidates / 2
        return again[0].ids

    gone = compare()
    index.delete_many(gone)
    far[gone] = False
    compare()


def test_a_reopened_index_gives_the_same_answers(make_index, clustered):
    points = clustered(6000, 32)
    index = make_index("cosine", 32)
    index.insert_many(points[:5000])
    index.insert_many(points[5000:])
    answers = index.query_many(points[:50])
    index.backup(copy := index.path.with_name("copy"))
    with lshstore.open(copy) as other:
        handle_of(other).engine = type(handle_of(index).engine)(
            handle_of(index).engine.settings, handle_of(index).engine.stamp
        )  # nothing cached
        assert other.query_many(points[:50]) == answers


def test_a_filter_holds_when_its_search_ends_in_a_scan(make_index, rng):
    """In noise every point is about as far, so a bounded scan can rule out nothing."""
    index, points = make_index("euclidean", filterable=["odd"]), rng.normal(size=(24_000, 64))
    index.insert_many(points, payloads=[{"odd": n % 2} for n in range(len(points))])
    answers = [index.query(query, 2000, exact=True, where={"odd": 1}) for query in points[:5]]
    assert all(id % 2 for hits in answers for id in hits.ids)
    assert answers[-1].stats.scanned
