import numpy as np
import pytest

import lshstore
from lshstore.index import handle_of


def work(index, queries):
    return np.mean([hits.stats.candidates for hits in index.query_many(queries)])


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_sorted_data_grows_an_index_nearly_as_good_as_a_bulk_build(make_index, clustered, distances, recall_of, metric):
    points = clustered(20_400, 48)
    queries, points = points[:400], points[400:]
    points = points[np.argsort(points @ np.linalg.svd(points[:2000], full_matrices=False)[2][0])]
    path = make_index(metric, 48).path
    for part in np.array_split(points, 4):
        with lshstore.open(path, sync=False) as grown:
            for batch in np.array_split(part, 5):
                grown.insert_many(batch)
    bulk = make_index(metric, 48)
    bulk.insert_many(points)
    with lshstore.open(path) as grown:
        recall, error = recall_of(grown.query_many(queries), distances(metric, points, queries), 10)
        assert recall >= 0.9 - 3 * error
        assert work(grown, queries) < 1.6 * work(bulk, queries)


def test_the_data_may_move_to_a_far_region(make_index, clustered, distances, recall_of):
    old, new = clustered(8000, 32), clustered(8300, 32, seed=1) + np.float32(1e4)
    index = make_index("euclidean", 32)
    index.insert_many(old)
    for start in range(0, 8000, 1000):
        index.insert_many(new[start : start + 1000])
        index.delete_many(range(start, start + 1000))
    recall, error = recall_of(index.query_many(new[8000:]), distances("euclidean", new[:8000], new[8000:]), 10)
    assert recall >= 0.9 - 3 * error
    assert work(index, new[8000:]) < 0.25 * len(index)


def test_one_point_at_a_time_from_empty_and_back(make_index, clustered, distances, recall_of):
    points = clustered(5300, 16)
    index = make_index("euclidean")
    with index.transaction():
        for point in points[:4000]:
            index.insert(point)
    for point in points[4000:5000]:
        assert index.query(point, 1, exact=True).distances[0] > 0
        assert index.insert(point) == index.query(point, 1, exact=True).ids[0]
    assert index.stats()["tables"] == 2
    recall, error = recall_of(index.query_many(points[5000:]), distances("euclidean", points[:5000], points[5000:]), 10)
    assert recall >= 0.9 - 3 * error
    for start in range(0, 4997, 263):
        index.delete_many(range(start, start + 263))
        assert len(index.query(points[0])) == min(10, len(index))
    assert sorted(index.query(points[0]).ids) == [4997, 4998, 4999]


def test_equal_points_share_a_cell_whose_values_stay_bounded(make_index, clustered):
    points = clustered(8000, 16)
    index = make_index("euclidean", 16)
    index.insert_many(points)
    for _ in range(4):
        index.insert_many(np.tile(points[0], (1000, 1)))
    index.delete_many(range(8100, 9500))
    assert len(index.within(points[0], 0)) == 2601
    assert index.query(points[0], 50).distances.max() == 0
    with index.transaction():
        index.insert(points[0])
        assert handle_of(index).write_set().pending_bytes < 64 << 10


def test_a_rollback_forgets_the_cells_that_it_split(make_index, clustered):
    points = clustered(7000, 16)
    index = make_index("cosine", 16)
    index.insert_many(points[:5000])
    before = index.query_many(points[5000:5050])
    with pytest.raises(RuntimeError), index.transaction():
        index.insert_many(points[5000:])
        assert index.query(points[5000], 1, recall=0.99).ids == [5000]
        raise RuntimeError
    assert index.query_many(points[5000:5050]) == before


def test_points_that_wait_to_be_filed_are_found_filtered_and_removed(make_index, clustered):
    index, points = make_index("euclidean", filterable=["n"]), clustered(6200, 16)
    index.insert_many(points[:6000], payloads=[{"n": n % 10} for n in range(6000)])
    index.delete_many(range(0, 60, 2))  # some that wait get these rows
    for id in range(6000, 6200):  # enough to be filed thrice
        assert index.insert(points[id], payload={"n": id % 10}) == id
        for options in ({}, {"exact": True}, {"where": {"n": id % 10}}):
            assert index.query(points[id], 3, **options)[0][:2] == (id, 0)
        assert id not in index.query(points[id], where={"n": {"$ne": id % 10}}).ids
        if id % 7 == 0:
            index.delete(id)
            assert id not in index.query(points[id]).ids
    assert handle_of(index).read(lambda reader, _: reader.state.pending) and index.check() == []
    assert index.query(points[6199], where={"n": 9}).ids[0] == 6199
    assert {hit.payload["n"] for hit in index.query(points[6199], where={"n": 8})} == {8}
