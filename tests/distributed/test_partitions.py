import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from lshstore import InvalidInputError
from lshstore.distributed import transport


def stored(index, ids):
    return np.array([item.point for item in index.get_many(ids)])


def test_an_array_goes_from_worker_to_worker(make_sharded, monkeypatch):
    index, points = make_sharded("euclidean", r=0.1), da.random.default_rng(0).random((3000, 64), chunks=(700, 16))
    sent, watched = [], transport._watched
    monkeypatch.setattr(transport, "_watched", lambda *call: sent.append(len(call[2])) or watched(*call))
    assert index.insert_many(points, da.arange(3000, chunks=999)) == list(range(3000))
    assert sum(sent) < points.nbytes / 40
    assert np.array_equal(stored(index, range(3000)), points.astype("f4").compute(scheduler="sync"))


def test_a_load_can_run_twice(make_sharded):
    index, ids = make_sharded("euclidean"), [f"n{i}" for i in range(9)]
    for _ in range(2):
        index.insert_many(da.from_array(np.eye(9), (2, 9)), ids, [(i, {"n": i}) for i in range(9)])
    assert len(index) == 9 and index.get("n8").payload == [8, {"n": 8}]


@pytest.mark.parametrize("ids", [None, "id", "series", "list"])
def test_a_frame_holds_a_coordinate_in_each_column(make_sharded, ids):
    frame = dd.from_pandas(pd.DataFrame({"x": range(9), "id": list("abcdefghi"), "y": 0.5}), npartitions=4)
    frame = frame[frame.x > 2]  # so that the partitions' lengths are unknown, and one is empty
    index = make_sharded("euclidean")
    if ids == "list":
        index.insert_many(frame[["x", "y"]], list("defghi"))
    else:
        index.insert_many(frame, frame["id"] if ids == "series" else ids)
    assert stored(index, list("defghi")).tolist() == [[x, 0.5] for x in range(3, 9)]


def test_texts_and_payloads_load_from_parquet(make_sharded, tmp_path):
    rows = pd.DataFrame({"key": range(40), "text": [f"page {i} " * 50 for i in range(40)], "year": range(2000, 2040)})
    for part in range(8):
        rows[5 * part : 5 * part + 5].to_parquet(tmp_path / f"{part}.parquet")
    frame, index = dd.read_parquet(tmp_path), make_sharded("jaccard", r=0.2)
    index.insert_many(frame[["key", "text"]], "key", frame[["year"]])
    assert index.get_many(range(40)) == [(i, rows.text[i], {"year": 2000 + i}) for i in range(40)]


def test_a_bad_load_says_where_it_failed(make_sharded):
    index, points = make_sharded("cosine"), da.from_array(np.diag([1, 1, 1, 0]), (2, 4))
    for ids, message in ((None, "needs `ids`"), (range(3), "more points"), (da.arange(5), "4 points, but 5 `ids`")):
        with pytest.raises(InvalidInputError, match=message):
            index.insert_many(points, ids)
    assert len(index) == 0
    with pytest.raises(InvalidInputError, match=r"Partition 1 failed: row 1 is a zero vector.*Other partitions"):
        index.insert_many(points, range(4))


def test_a_series_holds_a_point_in_each_cell(make_sharded):
    rows = pd.DataFrame({"chunks": ["ff00", "00ff", "0ff0"]}, index=[5, 6, 7])
    frame, index = dd.from_pandas(rows, npartitions=2), make_sharded("hamming")
    assert index.insert_many(frame["chunks"], frame.index, frame) == [5, 6, 7]
    assert index.query("00ff", 1) == [(6, 0, {"chunks": "00ff"})]
