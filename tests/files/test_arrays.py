"""The binary formats."""

import datetime
import gzip
import io
import sys

import h5py
import numpy as np
import pandas as pd
import pytest

from lshstore.errors import InvalidInputError
from tests.files.tables import Table, read

MATRIX = np.random.default_rng(0).integers(0, 256, (20, 3))
NAMES = [f"{row:03}" for row in range(20)]


def saved(save, *arrays, **named):
    out = io.BytesIO()
    save(out, *arrays, **named)
    return out.getvalue()


def vecs(dtype):
    return b"".join(np.int32(3).tobytes() + row.astype(dtype).tobytes() for row in MATRIX)


FILES = {
    "a.npy": saved(np.save, MATRIX.astype("f4")),
    "big-endian.npy": saved(np.save, MATRIX.astype(">f8")),
    "fortran.npy": saved(np.save, np.asfortranarray(MATRIX)),
    "a.npy.gz": gzip.compress(saved(np.save, MATRIX)),
    "a.npz": saved(np.savez, MATRIX),
    "fortran.npz": saved(np.savez_compressed, x=np.asfortranarray(MATRIX), scale=2.0),
    "a.fvecs": vecs("<f4"),
    "a.bvecs": vecs("u1"),
    "a.ivecs": vecs("<i4"),
    "lists.parquet": pd.DataFrame({"v": MATRIX.tolist()}).to_parquet(),
    "columns.parquet": pd.DataFrame(MATRIX, index=np.arange(20) ** 2, columns=list("abc")).to_parquet(),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_streams_the_same_rows(load, small_pieces, name):
    table = load(name, FILES[name])
    assert table == Table(MATRIX.tolist())
    assert table.batches == 3


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "lists.parquet"])
def test_standard_input(monkeypatch, name):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FILES[name])))
    assert read("-").points == MATRIX.tolist()


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.fvecs", "lists.parquet"])
@pytest.mark.parametrize("length", [5, 30, -3])
def test_a_cut_file_is_refused(load, name, length):
    with pytest.raises(InvalidInputError, match=f"{name} is cut"):
        load(name, FILES[name][:length])


def test_npz_gives_ids_and_payloads(load):
    table = load("a.npz", saved(np.savez_compressed, x=MATRIX, ids=NAMES, label=np.arange(20)))
    assert table == Table(MATRIX.tolist(), NAMES, [{"label": row} for row in range(20)])


def test_two_matrices_need_a_choice(load):
    data = saved(np.savez, a=MATRIX, b=MATRIX + 1)
    with pytest.raises(InvalidInputError, match=r"a, b. Choose with --column"):
        load("a.npz", data)
    assert load("a.npz", data, columns=["b"]).points == (MATRIX + 1).tolist()


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickles_are_never_loaded(load, save):
    with pytest.raises(InvalidInputError, match="pickled objects"):
        load("a", saved(save, np.array([[1], [2, 3]], object)))


def test_flat_arrays(load):
    assert load("a.npy", saved(np.save, [1.0, 2.0])).points == [[1, 2]]
    assert load("a.npy", saved(np.save, ["a b", "c"]), metric="jaccard").points == ["a b", "c"]
    assert load("a.npy", saved(np.save, [258, -1]), metric="hamming").points == [[0] * 6 + [1, 2], [255] * 8]
    with pytest.raises(InvalidInputError, match=r"shape \(2, 2, 2\)"):
        load("a.npy", saved(np.save, np.zeros((2, 2, 2))))


def test_parquet_gives_ids_and_payloads(load):
    frame = pd.DataFrame({"id": NAMES, "embedding": MATRIX.tolist(), "day": datetime.date(2024, 2, 1), "n": 5})
    assert load("a.parquet", frame.to_parquet()) == Table(MATRIX.tolist(), NAMES, [{"day": "2024-02-01", "n": 5}] * 20)


def test_a_null_vector_in_parquet_is_named(load):
    with pytest.raises(InvalidInputError, match="row 1, column v is empty"):
        load("a.parquet", pd.DataFrame({"v": [[1.0], None]}).to_parquet())


def test_ann_benchmarks_gives_its_base_or_its_queries(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.update(train=MATRIX, test=MATRIX[:2] + 1, neighbors=np.zeros((2, 5)))
    assert read(tmp_path / "a.hdf5") == Table(MATRIX.tolist())
    assert read(tmp_path / "a.hdf5", queries=True) == Table((MATRIX[:2] + 1).tolist())


def test_a_missing_extra_is_named(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InvalidInputError, match=r"needs pyarrow.*`parquet` extra"):
        load("a.parquet", FILES["lists.parquet"])
