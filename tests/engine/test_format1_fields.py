"""Format 1 knows neither paths nor times. What it holds must keep its meaning, and gain theirs in a rebuild.

The first release wrote `format1_fields.mdb.xz`: under `manhattan`, with `FIELDS` filterable, point i is [i] and has
`PAYLOADS[i]`. It is never made again.
"""

import lzma
from pathlib import Path

import pytest
from msgpack import ExtType, Timestamp

import lshstore
from tests.filter_model import NOON, holds

FIELDS = ["doc.source", "n"]
PAYLOADS = [
    {"doc.source": "a", "n": 1},
    {"doc": {"source": "a"}, "n": 2**53 + 1},
    {"doc": [{"source": "b"}, {"source": "a"}], "n": [1, 2**60]},
    {"doc.source": "b", "doc": {"source": "a"}, "n": float("inf")},
    {"doc": {}, "n": []},
    {"n": Timestamp(1, 2)},
    {"n": [ExtType(code, b"t2024-05-01") for code in range(128)]},
    {"n": "banana"},
    None,
]
FILTERS = [
    *({"doc.source": test} for test in ("a", {"$ne": "a"}, {"$exists": True})),
    *(
        {"n": test}
        for test in (1, 2**53 + 1, 2**60, {"$gt": 1, "$lt": 2**61}, {"$exists": False}, {"$contains": "nan"})
    ),
    {"n": {"$lte": NOON}},
]


@pytest.fixture
def index(tmp_path):
    (tmp_path / "data.mdb").write_bytes(lzma.decompress(Path(__file__).with_name("format1_fields.mdb.xz").read_bytes()))
    with lshstore.open(tmp_path, sync=False) as index:
        yield index


def require(index, payloads, format):
    assert index.check() == [] and index.stats()["format_version"] == format
    assert {item.id: item.payload for item in index.items()} == payloads
    for where in FILTERS:
        assert {item.id for item in index.items(where)} == {id for id in payloads if holds(payloads[id], where)}


def test_it_gives_back_what_was_stored_through_writes_and_a_rebuild(index):
    payloads = dict(enumerate(PAYLOADS))
    require(index, payloads, 1)
    payloads |= zip(index.insert_many([[0]] * len(PAYLOADS), payloads=PAYLOADS), PAYLOADS, strict=True)
    index.delete_many(range(len(PAYLOADS)))
    payloads = {id: payload for id, payload in payloads.items() if id >= len(PAYLOADS)}
    require(index, payloads, 1)
    index.compact()
    require(index, payloads, 1)
    index.rebuild()
    payloads[index.insert([0], payload={"n": NOON})] = {"n": NOON}
    require(index, payloads, 2)


def test_a_time_needs_a_rebuild(index):
    for write in (lambda: index.insert([0], payload=[NOON]), lambda: index.update_payload(0, {"at": NOON})):
        with pytest.raises(lshstore.UnsupportedError, match="`rebuild`"):
            write()
    require(index, dict(enumerate(PAYLOADS)), 1)
