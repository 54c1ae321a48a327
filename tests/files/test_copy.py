"""Writing a file again with some of its rows."""

import gzip
import io
import itertools
import json
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import pytest

from lshstore.errors import StorageError
from lshstore.files import export
from lshstore.files.feed import reader_for
from lshstore.files.inputs import Input
from lshstore.files.output import writing
from lshstore.files.reader import Reading
from lshstore.results import Item
from tests.files.tables import read
from tests.files.test_arrays import FILES, MATRIX, NAMES, saved


def copied(path, keep, metric="jaccard"):
    out = io.BytesIO()
    with closing(reader_for(Input(str(path), ""), Reading(for_dedup=True).under(metric, None))) as reader:
        assert sum(map(len, reader.batches())) == len(keep)
        reader.copy(np.array(keep, bool), out)
    return out.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "top", "rows"),
    [
        ("a.txt", "", [" café \r\n", "\n", "b\r", "c"]),
        ("a.csv", "Café\n\nID; Text\r\n", ['1;"a\r\nb"\r\n', "2;\n", '3; "c" \n'.replace('" ', '"'), "4;d"]),
        ("a.jsonl", "", ['{"text":"é" }\r\n', '{"text": null}\n', '{"n": 1.50}\n', '{"text": "\\u00e9"}']),
    ],
)
def test_kept_rows_keep_their_bytes(tmp_path, encoding, name, top, rows):
    (tmp_path / name).write_bytes((top + "".join(rows)).encode(encoding))
    for keep in itertools.product([0, 1], repeat=4):
        assert copied(tmp_path / name, keep) == (top + "".join(itertools.compress(rows, keep))).encode(encoding)


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("wrap", [lambda rows: rows, lambda rows: {"v": 1, "data": rows}])
def test_json_stays_valid(tmp_path, small_pieces, indent, wrap):
    rows = [{"text": letter * 70} for letter in "abcd"]
    (tmp_path / "a.json").write_text(json.dumps(wrap(rows), indent=indent))
    for keep in itertools.product([0, 1], repeat=4):
        assert json.loads(copied(tmp_path / "a.json", keep)) == wrap(list(itertools.compress(rows, keep)))


def test_word2vec_gets_its_new_count(tmp_path):
    (tmp_path / "a.vec.gz").write_bytes(gzip.compress(b"3 2\na 1 2\nb 3 4\nc 5 6\n"))
    assert copied(tmp_path / "a.vec.gz", [1, 0, 1], "cosine") == b"2 2\na 1 2\nc 5 6\n"


def hdf5(out):
    with h5py.File(out, "w") as file:
        file.update(vectors=MATRIX, id=NAMES)


BINARY = FILES | {
    "ids.npz": saved(np.savez, x=MATRIX, ids=NAMES),
    "a.hdf5": saved(hdf5),
    "ids.parquet": pd.DataFrame({"id": NAMES, "v": MATRIX.tolist()}).to_parquet(),
    "a.msgpack": saved(export.write, "msgpack", {}, map(Item, NAMES, MATRIX.astype("f4"), NAMES)),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats(tmp_path, small_pieces, name):
    path, keep = tmp_path / name, np.arange(20) % 3 == 0
    path.write_bytes(BINARY[name])
    before = read(path)
    path.write_bytes(copied(path, keep, "cosine"))
    assert (read(path).points, read(path).ids) == (MATRIX[::3].tolist(), before.ids[::3])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), writing(str(path)) as out:
        out.write(b"new")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.txt", "old")]
    with pytest.raises(StorageError, match=r"Cannot write .*No such file"), writing(str(tmp_path / "no" / "out")):
        pass


def test_a_terminal_gets_no_control_codes(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr("sys.stdout", screen)
    with writing("-") as out:
        out.writelines(["é\t\x1b[2J\r\n".encode(), b"a\rb\n"])
    assert screen.getvalue() == "é\t\\x1b[2J\r\na\\rb\n"
