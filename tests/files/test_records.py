import gzip
import json

import pytest

from lshstore.errors import InvalidInputError
from tests.files.tables import Table

ROWS = [{"id": "007", "vector": [0.5, 1], "tags": ["é"]}, {"id": 8, "vector": [2, -3], "tags": []}]
TABLE = Table([[0.5, 1], [2, -3]], ["007", 8], [{"tags": ["é"]}, {"tags": []}])
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)

SAVED = {
    "lines": LINES,
    "blank lines and crlf": LINES.replace("\n", "\r\n\r\n"),
    "byte-order mark": LINES.encode("utf-8-sig"),
    "utf-16": LINES.encode("utf-16"),
    "gzip": gzip.compress(LINES.encode()),
    "array": json.dumps(ROWS),
    "indented array": json.dumps(ROWS, indent=2),
    "indented values": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "wrapped": json.dumps({"model": "m", "data": ROWS}),
    "columns": json.dumps({"ids": ["007", 8], "embeddings": TABLE.points, "tags": [["é"], []]}),
    "other names": LINES.replace('"id"', '"ID"').replace("vector", "v"),
    "vector in a text": LINES.replace("[0.5, 1]", '"[0.5, 1]"').replace("[2, -3]", '"[2, -3]"'),
    "a field a number": LINES.replace('"vector": [0.5, 1]', '"x": 0.5, "y": 1').replace(
        '"vector": [2, -3]', '"y": -3, "x": 2'
    ),
}


@pytest.mark.parametrize("name", ["a.json", "a.jsonl", "a"])
@pytest.mark.parametrize("form", SAVED)
def test_each_shape_of_json_gives_the_same_rows(load, name, form):
    assert load(name, SAVED[form]) == TABLE


@pytest.mark.parametrize(
    ("content", "metric", "expected"),
    [
        ("[1, 2]\n[3, 4]\n", "cosine", Table([[1, 2], [3, 4]])),
        ("[[1, 2], [3, 4]]", "cosine", Table([[1, 2], [3, 4]])),
        ("[1, 2]", "cosine", Table([[1, 2]])),
        ("[]", "cosine", Table()),
        ('{"a": [1, 2], "b": [3, 4]}', "cosine", Table([[1, 2], [3, 4]], ["a", "b"], [None, None])),
        ('{"id": 1, "vector": [1, 2], "parts": [{}]}', "cosine", Table([[1, 2]], [1], [{"parts": [{}]}])),
        ('{"vector": [1], "payload": 5}', "cosine", Table([[1]], [], [5])),
        ('["a b", "c"]', "jaccard", Table(["a b", "c"])),
        ('["a", 1]\n["b"]\n', "jaccard", Table([{"a", 1}, {"b"}])),
        ('{"title": "t", "text": " a "}', "jaccard", Table([" a "], [], [{"title": "t"}])),
    ],
)
def test_bare_points_maps_and_texts(load, content, metric, expected):
    assert load("a.json", content, metric=metric) == expected


@pytest.mark.parametrize("indent", [None, 1])
def test_an_array_streams_wherever_the_chunks_end(load, small_pieces, indent):
    rows = [{"id": row, "vector": [row / 7, -1e-9], "note": '"\\é' * row, "ok": True} for row in range(60)]
    table = load("a.json", json.dumps(rows, indent=indent))
    assert table.points == [row["vector"] for row in rows]
    assert [payload["note"] for payload in table.payloads] == [row["note"] for row in rows]
    assert table.batches == 9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"id": 9, "vector": [1, 2],}', "line 3, column 2[78] is not valid JSON"),
        ('{"id": 9, "vector": [1, 2', "is not valid JSON.*starts on line 3"),
        ('{"id": 9}', "line 3 has no field 'vector'"),
        ('{"vector": [1, 2]}', "line 3, column id is empty"),
        ('{"id": 1.5, "vector": [1, 2]}', "line 3, column id has the id 1.5"),
        ('{"id": 9, "vector": [1]}', "line 3 has 1 number, but the rows above have 2"),
        ('{"id": 9, "vector": [1, null]}', "line 3, column vector has 'null'"),
        ('{"id": 9, "vector": [1, [2]]}', r"line 3, column vector has '\[2\]'"),
        ('{"id": 9, "vector": null}', "line 3, column vector is empty"),
        ("7", "line 3 has 7, but the rows above are objects"),
        ("[" * 100_000, "line 3, column 1 is not valid JSON: it nests too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_line_is_named(load, line, message):
    with pytest.raises(InvalidInputError, match=message):
        load("a.jsonl", f"{LINES}{line}\n")
