"""list, delete by filter, queries without a file, times in filters and exports, and what `pairs` says."""

import json
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import pytest

import lshstore
from lshstore.engine import joins

TYPED = {"at": datetime(2024, 3, 5, 12, tzinfo=UTC), "key": UUID(int=5), "price": Decimal("1.10")}


@pytest.fixture
def notes(run):
    payloads = [{"day": date(2024, month, 1), "doc": {"source": "ab"[month % 2]}} | TYPED for month in (1, 2, 3)]
    with lshstore.create("a.lsh", "euclidean", r=2, delta=1e-6) as index:
        index.insert_many([[0, 0], [1, 0], [5, 0]], ["x", "y", "z"], payloads)
    return payloads


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ("", "xyz"),
        ("--offset 1 --limit 1", "y"),
        ("""--where '{"doc.source": "b"}'""", "xz"),
        ("""--where '{"day": {"$gte": "2024-02-01"}}'""", "yz"),
        ("""--where '{"$not": {"Day": "2024-02-01"}, "at": {"$lt": "2024-03-05T14:00:00+01:00"}}'""", "xz"),
    ],
)
def test_list_and_count(run, rows, notes, options, ids):
    assert [row["id"] for row in rows(f"list a.lsh {options}")] == list(ids)
    assert run(f"list a.lsh {options} --count").stdout == f"{len(ids)}\n"


def test_delete_by_filter(run, rows, error, notes):
    assert "empty" in error("delete a.lsh --where {}")
    run("delete a.lsh", code=2)
    run("""delete a.lsh x --where '{"day": 1}'""", code=2)
    assert "Deleted 2 points" in run("""delete a.lsh --where '{"day": {"$lt": "2024-03-01"}}'""").stderr
    assert [row["id"] for row in rows("list a.lsh")] == ["z"]


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ("--id y", "xz"),
        ("--id y --radius 2", "x"),
        ("--id y --radius 4 --exact", "xz"),
        ("--text '4, 0' -k 2", "zy"),
        ("--text '[4, 0]' --radius 2", "z"),
    ],
)
def test_a_query_by_id_or_as_typed(rows, notes, options, ids):
    assert [hit["id"] for hit in rows(f"query a.lsh {options}")[0]["hits"]] == list(ids)


def test_a_query_by_text(run, rows, error, notes):
    run("build t.lsh - --metric jaccard", stdin="harbour bridge\nrain in the north\n")
    assert [answer["hits"][0]["id"] for answer in rows("query t.lsh --text 'Rain, north' --text harbour")] == [1, 0]
    assert "--text is empty" in error("query t.lsh --text ''")
    assert "Embed the text" in error("query a.lsh --text harbour")
    assert "No point has the id" in error("query a.lsh --id q")
    run("query a.lsh", code=2)


def test_typed_payloads_survive_an_export(run, notes):
    texts = {"day": "2024-01-01", "at": "2024-03-05T12:00:00+00:00", "key": str(UUID(int=5)), "price": "1.10"}
    for ending in ("msgpack", "jsonl", "csv", "parquet"):
        run(f"export a.lsh a.{ending}")
        run(f"build {ending} a.{ending} --metric euclidean")
        with lshstore.open(ending) as index:
            assert index.get("x").payload == notes[0] | ({} if ending == "msgpack" else texts)


def test_pairs_states_the_chance_of_a_miss(run, monkeypatch):
    Path("a.csv").write_text("file,phash\na.jpg,d1c4e0f0b89c8e0f\nb.jpg,d1c4e0f0b89c8e30\nc.jpg,0f3b5a69c3e1247d\n")
    run("build a.lsh a.csv --metric hamming --r 6 --tables 1 --hashes 48 --seed 0")
    assert "missed" not in run("pairs a.lsh").stderr
    monkeypatch.setattr(joins, "_CHEAP_NS", 0)
    result = run("pairs a.lsh")
    assert (result.stdout, "missed with probability" in result.stderr) == ("", True)
    result = run("pairs a.lsh --exact --format json")
    assert "missed" not in result.stderr
    files = [{"file": "a.jpg"}, {"file": "b.jpg"}]
    assert json.loads(result.stdout) == {"a": 0, "b": 1, "distance": 6, "a_payload": files[0], "b_payload": files[1]}
    assert json.loads(run("pairs a.lsh --exact --clusters --format json").stdout)["payloads"] == files


@pytest.mark.parametrize("options", ["--metric ulam", "--metric transport --places places.txt"])
def test_rankings_and_weights_survive_an_export(run, rows, options):
    Path("places.txt").write_text("0.5 0\n0 1\n2 2\n")
    run(f"build a.lsh - {options} --no-header", stdin="2,0,1\n1,2,0\n")
    run("export a.lsh a.msgpack")
    run("build b.lsh a.msgpack")
    assert rows("get b.lsh 0 1") == rows("get a.lsh 0 1")
