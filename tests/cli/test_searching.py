"""query, get and pairs."""

import csv
import io
import itertools
import json

import numpy as np
import pytest

import lshstore


def nearest(points, row):
    distances = np.linalg.norm(points - points[row], axis=1)
    return [(f"p{other}", pytest.approx(distances[other], rel=1e-5)) for other in np.argsort(distances)]


def found(answer):
    return [(hit["id"], hit["distance"]) for hit in answer["hits"]]


def test_query_gives_one_object_a_query(points, rows):
    answers = rows("query a.lsh queries.npy -k 4 --exact")
    assert [(answer["query"], found(answer)) for answer in answers] == [(q, nearest(points, q)[:4]) for q in range(3)]
    assert answers[0]["hits"][0] == {"id": "p0", "distance": 0, "payload": {"year": 2000}}
    assert [len(answer["hits"]) for answer in rows("query a.lsh queries.npy --recall 0.5")] == [10] * 3


@pytest.mark.parametrize(("options", "radius", "most"), [("", 1, None), ("--exact", 2, None), ("-k 2", 2, 2)])
def test_query_within_a_radius(points, rows, options, radius, most):
    for row, answer in enumerate(rows(f"query a.lsh queries.npy --radius {radius} {options}")):
        assert found(answer) == [hit for hit in nearest(points, row) if hit[1].expected <= radius][:most]


def test_near_finds_one_point_or_none(points, rows):
    answers = rows("query a.lsh - --near", stdin=f"{points[5].tolist()}\n[90, 0, 0, 0]\n")
    assert [len(answer["hits"]) for answer in answers] == [1, 0]
    assert answers[0]["hits"][0]["distance"] <= 2


def test_where_filters_by_payload(points, rows, run):
    where = """--where '{"year": {"$gte": 2058}}'"""
    assert {hit["id"] for hit in rows(f"query a.lsh queries.npy {where}")[0]["hits"]} == {"p58", "p59"}
    assert "must be a JSON object" in run("query a.lsh queries.npy --where year=1", code=2).stderr


def test_queries_with_ids_are_named_in_tables_and_csv(points, run):
    table = run("query a.lsh a.csv -k 1").stdout.splitlines()
    assert table[:2] == ["query  query_id  id   distance  payload", '    0  p0        p0          0  {"year": 2000}']
    cells = list(csv.reader(io.StringIO(run("query a.lsh a.csv -k 1 --format csv").stdout)))
    assert cells[60] == ["59", "p59", "p59", "0.0", '{"year": 2059}']


@pytest.mark.parametrize("options", ["", "--radius 1", "--near"])
def test_a_bad_query_is_named(points, error, options):
    np.save("bad.npy", np.array([[1, 2, 3, 4], [1, 2, np.nan, 4]]))
    assert error(f"query a.lsh bad.npy {options}").startswith("Error: bad.npy, row 1 ")


def test_get_prints_points_that_read_back_exactly(points, rows):
    (item,) = rows("get a.lsh p7")
    assert (item["id"], item["payload"]) == ("p7", {"year": 2007})
    assert np.float32(item["point"]).tolist() == points[7].tolist()


def test_text_from_users_stays_text(run):
    hostile = "=cmd()\x1b[2J\x9b\u202e[bold]é"
    with lshstore.create("a.lsh", "euclidean", 1, r=1) as index:
        index.insert([1], hostile, {"k": hostile, 1: b"\xff", "nan": float("nan")})
    table, line, cells = (run(f"query a.lsh - --format {form}", stdin="1").stdout for form in ("table", "json", "csv"))
    assert "=cmd()\\x1b[2J\\x9b\\u202e[bold]é" in table
    assert not set("\x1b\x9b\u202e") & set(table + line)
    assert json.loads(line)["hits"][0]["payload"] == {"k": hostile, "1": "ff", "nan": None}
    assert list(csv.reader(io.StringIO(cells)))[1][1] == f"'{hostile}"
    assert "\x1b" not in run("query a.lsh '\x1b[2J.csv'", code=1).stderr


def test_pairs_and_clusters(points, rows, run):
    close = {
        (f"p{a}", f"p{b}"): pytest.approx(distance, rel=1e-5)
        for a, b in itertools.combinations(range(60), 2)
        if (distance := np.linalg.norm(points[a] - points[b])) <= 0.7
    }
    listed = rows("pairs a.lsh --radius 0.7")
    assert len(listed) == len(close) > 3
    assert {tuple(sorted((p["a"], p["b"]), key=lambda id: int(id[1:]))): p["distance"] for p in listed} == close
    clusters = [set(cluster["ids"]) for cluster in rows("pairs a.lsh --radius 0.7 --clusters")]
    assert set().union(*clusters) == {id for pair in close for id in pair}
    assert all(any(set(pair) <= cluster for cluster in clusters) for pair in close)
    assert "Warning: " in run("pairs a.lsh --radius 30").stderr
