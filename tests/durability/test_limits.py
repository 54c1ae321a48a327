import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import lshstore
from lshstore.common import limits
from tests.durability.support import points

PAGE = Path(__file__).parents[2] / "docs" / "promises.md"
ROWS = {
    "dimensions": "MAX_DIM",
    "places": "MAX_PLACES",
    "an id": "MAX_ID_BYTES",
    "a payload": "MAX_PAYLOAD_BYTES",
    "nesting": "MAX_NESTING",
    "a text or set": "MAX_POINT_BYTES",
    "`k`": "MAX_K",
    "`tables`": "MAX_TABLES",
    "`hashes`": "MAX_HASHES",
    "hash functions": "MAX_PARAMETER_BYTES",
    "points": "MAX_POINTS",
    "`filterable` fields": "MAX_FILTERABLE",
}


def test_the_table_in_the_docs_states_every_limit():
    table = re.findall(r"(?m)^\| (.+?) \| ([\d,]+) ?(\w*) \|", PAGE.read_text(encoding="utf-8").split("## Limits")[1])
    stated = {ROWS[what]: int(n.replace(",", "")) << {"MiB": 20, "GiB": 30}.get(unit, 0) for what, n, unit in table}
    assert stated == {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}


def nested(levels):
    payload = 0
    for _ in range(levels):
        payload = [payload]
    return payload


def test_the_longest_ids_and_the_largest_payloads_come_back(make_index):
    index, name = make_index("euclidean", 8), "é" * (limits.MAX_ID_BYTES // 2 - 1)
    payloads = {name + "aa": bytes(limits.MAX_PAYLOAD_BYTES - 5), name + "ab": nested(limits.MAX_NESTING)}
    index.insert_many(points(2), list(payloads), list(payloads.values()))
    assert index.get(name + "aa").payload == payloads[name + "aa"]
    assert index.query(points(2)[1], 1)[0] == (name + "ab", 0, payloads[name + "ab"])
    index.delete(name + "aa")
    assert index.query(points(1)[0], limits.MAX_K).ids == [name + "ab"]


def test_the_most_dimensions_work(make_index, rng):
    index, vectors = make_index("euclidean", limits.MAX_DIM), rng.random((3, limits.MAX_DIM), np.float32)
    index.insert_many(vectors)
    assert index.query(vectors[1], 1).ids == [1]
    assert np.array_equal(index.get(2).point, vectors[2])


def test_the_most_tables_work_and_can_be_rebuilt(make_index):
    index = make_index("euclidean", 8, r=1.0, tables=limits.MAX_TABLES, hashes=1)
    index.insert_many(points(3))
    index.rebuild()
    assert (index.stats()["tables"], index.within(points(3)[1], 0).ids) == (limits.MAX_TABLES, [1])


def refused_cheaply(call):
    tracemalloc.start()
    try:
        with pytest.raises(lshstore.InvalidInputError, match=r"limit|at most"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "options",
    [
        {"dim": limits.MAX_DIM + 1},
        {"tables": limits.MAX_TABLES + 1},
        {"hashes": limits.MAX_HASHES + 1},
        {"dim": limits.MAX_DIM, "tables": 4096, "hashes": 64},
        {"filterable": [f"f{i}" for i in range(limits.MAX_FILTERABLE + 1)]},
    ],
    ids=lambda options: " ".join(options),
)
def test_settings_past_a_limit_are_refused_before_anything_is_made(path, options):
    refused_cheaply(lambda: lshstore.create(path, "euclidean", **{"dim": 8, "r": 1.0} | options))
    assert not path.exists()


def test_calls_past_a_limit_are_refused_before_any_large_allocation(index, make_index):
    point, large, loop = points(1)[0], "x" * (limits.MAX_PAYLOAD_BYTES + 1), []
    loop.append(loop)
    shapeless, texts = make_index("euclidean"), make_index("jaccard")
    texts.insert("loads the kernels")
    for call in (
        lambda: index.insert(point, "x" * (limits.MAX_ID_BYTES + 1)),
        lambda: index.insert(point, large),
        lambda: index.insert(point, payload={"text": large}),
        lambda: index.insert(point, payload=nested(limits.MAX_NESTING + 1)),
        lambda: index.set_payload(0, loop),
        lambda: index.query(point, limits.MAX_K + 1),
        lambda: shapeless.insert_many(np.broadcast_to(np.float32(1), (10**6, limits.MAX_DIM + 1))),
        lambda: texts.insert(large),
    ):
        refused_cheaply(call)
    assert (len(index), len(shapeless), len(texts)) == (300, 0, 1)


def test_a_full_index_refuses_the_whole_batch(index, monkeypatch):
    monkeypatch.setattr("lshstore.storage.records.point_store.MAX_POINTS", 302)
    refused_cheaply(lambda: index.insert_many(points(3)))
    assert index.insert_many(points(2)) == [300, 301]
