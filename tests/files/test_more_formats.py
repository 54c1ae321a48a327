"""Arrow, safetensors, big-ann's files, HDF5 groups, shapes of JSON, compression, nested fields and bad rows."""

import bz2
import io
import json
import lzma
import pickle
import sqlite3
from contextlib import closing

import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from safetensors.numpy import save_file

from lshstore.errors import InvalidInputError
from lshstore.files import compression
from lshstore.files.feed import reader_for
from lshstore.files.inputs import Input
from lshstore.files.reader import Reading
from tests.files.tables import read

ROWS = [[1.0, 2.0], [3.0, 4.0], [5.0, 96.0]]
FRAME = pd.DataFrame({"id": [7, 8, 9], "embedding": ROWS})


def arrow_stream(path):
    with pa.ipc.new_stream(str(path), pa.table(FRAME).schema) as writer:
        writer.write_table(pa.table(FRAME), max_chunksize=2)


def in_a_group(path):
    with h5py.File(path, "w") as file:
        file["run/1/vectors"], file["run/1/ids"] = ROWS, [7, 8, 9]


def tensors(dtype):
    return lambda path: save_file({"embeddings": np.array(ROWS, dtype), "ids": np.array([7, 8, 9])}, path)


def counted(dtype):
    return lambda path: path.write_bytes(np.array([3, 2], "<u4").tobytes() + np.array(ROWS, dtype).tobytes())


SAVERS = {
    "a.arrow": arrow_stream,
    "a.feather": FRAME.to_feather,
    "a.h5": in_a_group,
    "half.safetensors": tensors(np.float16),
    "brain.safetensors": tensors(ml_dtypes.bfloat16),
    "a.fbin": counted("<f4"),
    "a.u8bin": counted("u1"),
    "a.i8bin": counted("i1"),
    "default.json": FRAME.to_json,
    "split.json": lambda path: FRAME.to_json(path, orient="split"),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_format_is_read_and_copied(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    ids = [] if name.endswith("bin") else [7, 8, 9]
    assert (read(path).points, read(path).ids) == (ROWS, ids)
    with closing(reader_for(Input(str(path), name), Reading(for_dedup=True))) as reader:
        list(reader.batches())
        reader.copy(np.array([True, False, True]), out := io.BytesIO())
    (copy := tmp_path / f"copy-{name}").write_bytes(out.getvalue())
    assert (read(copy).points, read(copy).ids) == (ROWS[::2], ids[::2])


def test_arrays_in_several_groups_need_a_choice(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["a/vectors"], file["b/vectors"] = ROWS, ROWS[:1]
    with pytest.raises(InvalidInputError, match=r"/a/vectors, /b/vectors\. Choose with --column"):
        read(path)
    assert read(path, columns=["b/vectors"]).points == ROWS[:1]


def test_hashes_by_name(load):
    table = load("a.json", '{"a.jpg": "d1c4e0f0b89c8e0f", "b.jpg": "0f3b5a69c3e1247d"}', metric="hamming")
    assert (table.ids, table.points) == (["a.jpg", "b.jpg"], ["d1c4e0f0b89c8e0f", "0f3b5a69c3e1247d"])


def zstd(data):
    with compression.compressed("zstd", out := io.BytesIO()) as packed:
        packed.write(data)
    return out.getvalue()


@pytest.mark.parametrize("pack", [zstd, bz2.compress, lzma.compress])
def test_compressed_files_may_be_joined_but_not_cut(load, pack):
    assert load("a", pack(b"1,2\n3,4\n") + pack(b"5,96\n")).points == ROWS
    with pytest.raises(InvalidInputError, match="cut or damaged"):
        load("a", pack(b"1,2\n3,4\n")[:-3])


def test_a_binary_file_is_named_for_what_it_is(load, tmp_path):
    with closing(sqlite3.connect(tmp_path / "real")) as database:
        database.execute("create table a (b)")
    known = {"pickle": pickle.dumps(ROWS), "SQLite": (tmp_path / "real").read_bytes(), "PDF": b"%PDF-1.7\n%\xe2\xe3"}
    for what, content in (known | {"not text": np.random.default_rng(0).bytes(2000)}).items():
        with pytest.raises(InvalidInputError, match=what) as caught:
            load("a.dat", content, metric="jaccard")
        assert "--encoding" not in str(caught.value)


def test_nested_fields(load, tmp_path):
    rows = [{"meta": {"key": n}, "turns": [{"say": f"hello {n}"}, {"say": "bye"}]} for n in (4, 5)]
    pd.DataFrame(rows).to_parquet(tmp_path / "a.parquet")
    options = {"metric": "jaccard", "columns": ["turns.say"], "id_column": "meta.key"}
    for table in (load("a.jsonl", "\n".join(map(json.dumps, rows)), **options), read("a.parquet", **options)):
        assert (table.ids, table.points, table.payloads) == ([4, 5], ["hello 4 bye", "hello 5 bye"], rows)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", b"x0,x1\n1,2\n1\n3,4\n3,oops\n5,96\n"),
        ("a.jsonl", b'{"vector": [1, 2]}\n{"vector": [1]}\n{"vector": [3, 4]}\n{"vec\n{"vector": [5, 96]}\n'),
    ],
)
def test_bad_rows_are_skipped_on_request_and_named(load, name, content):
    with pytest.raises(InvalidInputError):
        load(name, content)
    table, first = load(name, content, skip_bad=True), 2 + name.endswith("csv")
    assert table.points == ROWS
    assert all(part in table.notes[-1] for part in ("skipped 2 bad rows", f"line {first}", f"line {first + 2}"))
