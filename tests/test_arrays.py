"""The library takes points in whatever holds them, and never changes them."""

import array
import copy
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from lshstore import InvalidInputError
from lshstore.common import inputs

POINTS = np.array([[1, 0, 0, 1, 0], [0, 1, 1, 0, 0], [1, 1, 1, 1, 1]])


class Tensor:
    """Like a deep-learning library's: `size` is a method."""

    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def __array__(self, dtype=None, copy=None):
        return self.values

    def size(self):
        return self.shape


def refilled(buffer):
    for row in POINTS:
        buffer[:] = row.tolist()
        yield buffer


def mapped(folder):
    np.save(folder / "points.npy", POINTS.astype("f4"))
    return np.load(folder / "points.npy", mmap_mode="r")


FORMS = {
    **{
        dtype: lambda _, dtype=dtype: POINTS.astype(dtype)
        for dtype in ["?", "i1", "u1", ">i2", "u8", "f2", "f4", ">f4", ">f8", "g", "O"]
    },
    "lists": lambda _: POINTS.tolist(),
    "tuples": lambda _: tuple(map(tuple, POINTS)),
    "decimals": lambda _: [list(map(Decimal, row)) for row in POINTS.tolist()],
    "array.array": lambda _: [array.array("f", row) for row in POINTS],
    "generator": lambda _: (row for row in POINTS),
    "refilled array": lambda _: refilled(np.zeros(5, "f4")),
    "refilled list": lambda _: refilled([]),
    "fortran": lambda _: np.asfortranarray(POINTS, "f4"),
    "strided": lambda _: np.repeat(POINTS[::-1].astype("f4"), 2, axis=1)[::-1, ::2],
    "read-only and unaligned": lambda _: np.frombuffer(b"." + POINTS.astype("f4").tobytes(), "f4", offset=1).reshape(
        3, 5
    ),
    "memory map": mapped,
    "matrix": lambda _: sparse.csr_matrix(POINTS).todense(),
    "nothing masked": lambda _: np.ma.array(POINTS),
    "frame": lambda _: pd.DataFrame(POINTS, index=[9, 8, 7], columns=list("abcde")),
    "nullable frame": lambda _: pd.DataFrame(POINTS).astype("Int64"),
    "series of arrays": lambda _: pd.Series(list(POINTS), index=[9, 8, 7]),
    "frame of arrays": lambda _: pd.DataFrame({"vector": list(POINTS)}),
    "list of series": lambda _: [pd.Series(row, index=list("abcde")) for row in POINTS],
    "csr": lambda _: sparse.csr_matrix(POINTS),
    "coo": lambda _: sparse.coo_array(POINTS),
    "sparse rows": lambda _: list(sparse.csr_matrix(POINTS)),
    "sparse array's rows": lambda _: list(sparse.csr_array(POINTS)),
    "__array__": lambda _: Tensor(POINTS),
    "list of __array__": lambda _: list(map(Tensor, POINTS)),
}


@pytest.mark.parametrize("metric", ["manhattan", "hamming"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_points(make_index, tmp_path, monkeypatch, form, metric):
    monkeypatch.setattr(inputs, "_BLOCK_ROWS", 2)
    index = make_index(metric, 5 if form == "u1" else None)
    assert index.insert_many(FORMS[form](tmp_path)) == [0, 1, 2]
    stored = POINTS if metric == "manhattan" else np.packbits(POINTS, axis=1)
    assert np.array_equal([item.point for item in index.get_many(index)], stored)
    assert [hits[0][:2] for hits in index.query_many(FORMS[form](tmp_path))] == [(0, 0), (1, 0), (2, 0)]
    if hasattr(rows := FORMS[form](tmp_path), "__iter__") and "frame" not in form and form != "coo":
        assert [index.query(row)[0][:2] for row in rows] == [(0, 0), (1, 0), (2, 0)]


@pytest.mark.parametrize("options", [{}, {"r": 0.1}])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_input_is_never_changed_and_never_kept(make_index, rng, small, dtype, options):
    index, points = make_index("cosine", **options), rng.normal(size=(100, 16)).astype(dtype)
    given = copy.deepcopy(points)
    with index.transaction():
        index.insert_many(given)
        index.query_many(given)
        index.within(given[0], 0.1)
        assert np.array_equal(given, points)
        given[:] = 1
    assert np.array_equal(index.get(5).point, points[5].astype("f4"))


def test_a_frame_gives_ids_texts_and_payloads_by_position(make_index):
    frame = pd.DataFrame({"id": ["a", "b"], "text": ["one text", "another"], "year": [2020, 2021]}, index=[1, 0])
    index = make_index("jaccard")
    index.insert_many(frame["text"], frame["id"], frame[["year"]])
    assert index.get_many(frame["id"]) == [("a", "one text", {"year": 2020}), ("b", "another", {"year": 2021})]
    assert index.query_many(frame[["text"]], 1) == [[("a", 0, {"year": 2020})], [("b", 0, {"year": 2021})]]
    with pytest.raises(InvalidInputError, match="shape"):
        index.insert(frame)
    assert index.query("one text", among=frame["id"], where={"year": {"$in": frame["year"][1:]}}).ids == ["b"]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        *[(one, "collection of points") for one in (None, 5, "text", {"a": [1, 2]}, np.array(5), np.float32(5))],
        ([1, 2], "row 0 is a single int"),
        (np.zeros(2), "row 0 is a single float64"),
        (np.zeros((2, 3)), "row 0 has 3 numbers"),
        (np.zeros((2, 2, 2)), "row 0 has the shape"),
        (np.zeros((2, 2), "M8[s]"), "row 0 .*real numbers"),
        (np.ma.array(np.eye(2), mask=[[0, 0], [0, 1]]), "row 1 has masked"),
        (pd.DataFrame({"a": [1, 2], "b": [1, None]}).astype("Int64"), "row 1 "),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), "row 0 .*real numbers"),
    ],
)
def test_what_is_no_collection_of_points_is_refused(make_index, points, message):
    index = make_index("euclidean", 2)
    for call in (index.insert_many, index.query_many):
        with pytest.raises(InvalidInputError, match=message):
            call(points)
