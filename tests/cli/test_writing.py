"""build, add and delete."""

import os
from pathlib import Path

import numpy as np
import pytest

import lshstore
from lshstore.files import reader


def items(path="a.lsh"):
    with lshstore.open(path) as index:
        assert index.check() == []
        return {item.id: (np.asarray(item.point).tolist(), item.payload) for item in index.get_many(list(index))}


def test_build_stores_ids_points_and_payloads(points):
    assert items() == {f"p{row}": (point.tolist(), {"year": 2000 + row}) for row, point in enumerate(points)}


def test_build_needs_only_a_metric_and_reads_several_files(run, rows):
    np.save("a.npy", np.eye(3)[:2])
    result = run("build a.lsh a.npy - --metric cosine", stdin="0 0 2.5\n")
    assert (result.stdout, result.stderr.splitlines()[-1]) == ("", "Built a.lsh with 3 points.")
    assert items() == {0: ([1, 0, 0], None), 1: ([0, 1, 0], None), 2: ([0, 0, 2.5], None)}
    assert rows("query a.lsh - -k 1", stdin="[0.1, 0, 1]")[0]["hits"][0]["id"] == 2


@pytest.mark.parametrize(("option", "dim"), [("", 64), ("--dim 8", 8)])
def test_uint8_is_packed_bits_unless_dim_is_its_width(run, rows, option, dim):
    np.save("a.npy", np.eye(8, dtype=np.uint8))
    run(f"build a.lsh a.npy --metric hamming --r 1 {option}")
    assert rows("stats a.lsh")[0]["dim"] == dim
    assert rows("get a.lsh 0")[0]["point"] == ("80" if option else "0100000000000000")


def test_options_that_name_files(run, rows):
    np.save("a.npy", np.random.default_rng(0).normal(size=(50, 2)))
    run("build a.lsh a.npy --metric euclidean --r 0.1 --sample a.npy --dtype float16")
    assert rows("stats a.lsh")[0]["dtype"] == "float16"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,x,y\na,1,2\n\nb,0,0\n", "a.csv, line 4 is"),
        ("id,x,y\na,1,2\nb,1e39,2\n", "a.csv, line 3 has"),
        ("id,x,y\na,1,2\nb,1,2\na,1,2\n", "a.csv, line 4 has the id 'a'"),
        ("id,x,y\n", "a.csv holds no rows"),
        ("", "a.csv holds no rows"),
    ],
)
def test_a_failed_build_names_the_line_and_leaves_nothing(error, monkeypatch, content, message):
    monkeypatch.setattr(reader, "BATCH_ROWS", 2)
    Path("a.csv").write_text(content)
    assert error("build a.lsh a.csv --metric cosine --r 0.1").startswith(f"Error: {message}")
    assert os.listdir() == ["a.csv"]


def test_build_never_overwrites(points, error):
    assert "a.lsh" in error("build a.lsh queries.npy --metric cosine")
    assert len(items()) == 60


def test_add_is_all_or_nothing(points, error, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_ROWS", 1)
    before = items()
    Path("b.jsonl").write_text('{"id": "new", "vector": [1, 2, 3, 4]}\n')
    Path("c.jsonl").write_text('{"id": "newer", "vector": [1, 2, 3, 4]}\n{"id": "p3", "vector": [1, 2, 3, 4]}\n')
    assert "c.jsonl, line 2 has the id 'p3', which is taken" in error("add a.lsh b.jsonl c.jsonl")
    assert "line 1 has 2 numbers, but the index holds 4" in error("add a.lsh b.jsonl -", stdin="1 2\n")
    assert "Cannot read d.csv" in error("add a.lsh b.jsonl d.csv")
    assert items() == before


def test_add_replaces_and_reads_ids_as_the_index_has_them(points, run):
    assert "Added 1 point. The index holds 61." in run("add a.lsh -", stdin="id,x0,x1,x2,x3\n12,1,2,3,4\n").stderr
    result = run("add a.lsh - --replace", stdin="ID;x0;x1;x2;x3;YEAR\n12;0,5;0;0;0;1999\n")
    assert "Added 0 points and replaced 1." in result.stderr
    assert items()["12"] == ([0.5, 0, 0, 0], {"year": 1999})


def test_delete_is_all_or_nothing(points, run, error):
    assert "'nope'" in error("delete a.lsh p1 nope")
    assert len(items()) == 60
    assert "Deleted 3 points" in run("delete a.lsh p1 nope - --missing-ok", stdin="p2\r\n\r\np3\r\np1").stderr
    assert items().keys() == {f"p{row}" for row in (0, *range(4, 60))}


def test_a_typed_id_is_the_one_that_the_index_holds(run, rows, error):
    with lshstore.create("a.lsh", "euclidean", 1, r=1) as index:
        index.insert_many([[1], [2], [3], [4], [5], [6]], [7, "007", "8", 9, "9", -1])
    assert [row["point"] for row in rows("get a.lsh 7 007 8")] == [[1], [2], [3]]
    assert "Give --id-type" in error("delete a.lsh 9")
    run("delete a.lsh --id-type int -- 9 -1")
    assert items().keys() == {7, "007", "8", "9"}
