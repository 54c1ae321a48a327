"""stats, check, compact, rebuild, backup, export and plan."""

import math
import os
from pathlib import Path

import msgpack
import numpy as np
import pytest

import lshstore
from lshstore.index import handle_of


def contents(path):
    with lshstore.open(path) as index:
        return {item.id: (np.asarray(item.point).tolist(), item.payload) for item in index.get_many(list(index))}


def test_stats_shows_bytes_buckets_and_advice(points, run, rows):
    (found,) = rows("stats a.lsh")
    assert (found["points"], found["dim"], found["family"], found["r"]) == (60, 4, "p-stable", 1)
    text = run("stats a.lsh").stdout
    for part in ("points          60", "ids and payloads", "Buckets by size:", "No need to compact."):
        assert part in text


@pytest.mark.parametrize("damage", ["cut", "flip"])
def test_check_exits_1_and_names_the_trouble(points, run, error, damage):
    assert "a.lsh is sound." in run("check a.lsh").stderr
    file = max(Path("a.lsh").iterdir(), key=lambda path: path.stat().st_blocks)
    data, point = file.read_bytes(), points[9].tobytes()
    file.write_bytes(data[: len(data) // 2] if damage == "cut" else data.replace(point, (-points[9]).tobytes()))
    assert error("check a.lsh").startswith("Error: a.lsh is damaged. ")


def test_compact_shrinks_the_file_once_stats_says_that_it_would(run, rows):
    np.save("a.npy", np.random.default_rng(0).normal(size=(2000, 200)))
    run("build a.lsh a.npy --metric euclidean --r 1")
    run("delete a.lsh -", stdin="\n".join(map(str, range(1900))))
    before, kept = rows("stats a.lsh")[0]["file_bytes"], contents("a.lsh")
    assert "`lshstore compact` would make the file smaller." in run("stats a.lsh").stdout
    with lshstore.open("a.lsh") as in_use:
        run("compact a.lsh")
        assert len(in_use) == 100
    assert rows("stats a.lsh")[0]["file_bytes"] < before / 3
    assert contents("a.lsh") == kept


def test_rebuild_changes_only_what_is_asked(points, run, rows):
    run("rebuild a.lsh --r 0.5")
    (found,) = rows("stats a.lsh")
    assert (found["r"], found["delta"], found["filterable"], found["points"]) == (0.5, 0.00001, ["year"], 60)


def test_backup_copies_and_never_overwrites(points, run, error):
    run("backup a.lsh b.lsh")
    assert contents("b.lsh") == contents("a.lsh")
    assert "b.lsh" in error("backup a.lsh b.lsh")


@pytest.mark.parametrize("name", ["b.jsonl", "b.json", "b.csv.gz", "b.tsv", "b.parquet"])
def test_build_reads_each_export_back(points, run, name):
    assert "Exported 60 points." in run(f"export a.lsh {name}").stderr
    run(f"build b.lsh {name} --metric euclidean --r 1")
    assert contents("b.lsh") == contents("a.lsh")


def test_msgpack_is_lossless_and_carries_the_settings(run, error):
    with lshstore.create("a.lsh", "jaccard", r=0.3, shingle="word:2", filterable=["k"]) as index:
        payloads = [{1: b"\0"}, msgpack.Timestamp(5, 1), None]
        index.insert_many(["A text", {1, "1", b"1"}, "é"], [1, "1", -(2**63)], payloads)
        settings = handle_of(index).settings().options()
    assert "cannot hold" in error("export a.lsh b.jsonl")
    assert os.listdir() == ["a.lsh"]
    run("build b.lsh -", stdin=run("export a.lsh - --format msgpack").stdout_bytes)
    with lshstore.open("b.lsh") as index:
        assert handle_of(index).settings().options() == settings
    assert contents("b.lsh") == contents("a.lsh")


def test_options_win_over_an_exports_settings(points, run, rows):
    run("export a.lsh a.msgpack")
    run("build b.lsh a.msgpack --r 2")
    run("build c.lsh a.msgpack --metric cosine --r 0.1")
    found = [rows(f"stats {name}.lsh")[0] for name in "bc"]
    assert [(each["metric"], each["r"], each["points"]) for each in found] == [
        ("euclidean", 2, 60),
        ("cosine", 0.1, 60),
    ]


def test_an_empty_index_exports_and_builds(run, rows):
    lshstore.create("a.lsh", "hamming", 12, r=1).close()
    run("export a.lsh a.msgpack")
    run("build b.lsh a.msgpack")
    assert (rows("stats b.lsh")[0]["dim"], contents("b.lsh")) == (12, {})
    assert "points          0" in run("stats b.lsh").stdout


def test_plan_follows_the_textbook(run, rows):
    (plan,) = rows("plan --metric hamming --dim 256 -n 1000000 --r 16 --textbook")
    assert (plan["p1"], plan["p2"]) == (1 - 16 / 256, 1 - 32 / 256)
    assert plan["hashes"] == math.ceil(math.log(1e6) / -math.log(plan["p2"]))
    assert "width" in run("plan --metric euclidean --dim 8 -n 1000 --r 1").stdout
