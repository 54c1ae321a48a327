"""Files that each format's release wrote. They are never regenerated: every later version must pass with them."""

import lzma
import struct
import zlib
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import lmdb
import msgpack
import numpy as np
import pytest

import lshstore
from lshstore.common.registry import METRICS
from tools.make_fixtures import TYPED, plain

TESTS = Path(__file__).parent
NAMES = sorted(f"{file.parent.name}/{file.name.removesuffix('.mdb.xz')}" for file in TESTS.glob("format?/*.mdb.xz"))


@pytest.fixture(params=NAMES)
def released(request, tmp_path):
    (tmp_path / "data.mdb").write_bytes(lzma.decompress((TESTS / f"{request.param}.mdb.xz").read_bytes()))
    expected = msgpack.unpackb(lzma.decompress((TESTS / f"{request.param}.msgpack.xz").read_bytes()))
    return tmp_path, expected | {"format": int(request.param.removeprefix("format")[0])}


def contents(items):
    """As the expected ones were stored: what msgpack has no type for, as its repr."""
    return msgpack.unpackb(msgpack.packb([[item.id, plain(item.point), item.payload] for item in items], default=repr))


def test_every_metric_and_family_has_a_file():
    assert {f"format2/{metric}-{family}" for metric, families in METRICS.items() for family in families} <= set(NAMES)


def test_it_opens_whole_answers_as_it_did_and_takes_writes(released):
    path, expected = released
    before = (path / "data.mdb").read_bytes()
    with lshstore.open(path, readonly=True) as index:
        assert expected["stats"].items() <= index.stats().items()
        assert expected["stats"]["tables"] or len(index) < 4096
        items = index.get_many([id for id, _, _ in expected["items"]])
        assert contents(items) == expected["items"]
        queries = [item.point for item in index.get_many(expected["queries"])]
        for i, query in enumerate(queries):
            np.testing.assert_allclose(index.query(query, 5, exact=True).distances, expected["nearest"][i], atol=1e-9)
            assert len(index.query(query, 5)) == 5
            if expected["within"]:
                assert set(index.within(query).ids) >= set(expected["within"][i])
        assert index.query(queries[0], where={"n": {"$gte": 2, "$lt": 9}, "tags": b"b"}, exact=True).ids
        assert index.check() == []
        if expected["stats"]["family"] == "adaptive":  # its stored calibration still means what it did
            assert index.evaluate([item.point for item in items[100:300]]).recall >= 0.85
        for value in TYPED * (expected["format"] > 1):
            assert [item.payload for item in index.items({"doc.at": value})] == [{"doc": {"at": TYPED}}]
    assert (path / "data.mdb").read_bytes() == before

    with lshstore.open(path, sync=False) as index:
        assert index.insert(queries[0]) == expected["next_id"]
        index.insert_many(queries * 40)
        index.delete_many([item.id for item in items[::7]])
        assert len(index) == len(items) + 241 - len(items[::7])
        assert index.check() == [] and index.stats()["format_version"] == expected["format"]
        if expected["format"] == 1:
            items = contents(index.items())
            index.rebuild()
            assert index.stats()["format_version"] == 2 and contents(index.items()) == items and index.check() == []


def unsealed(value):
    def array(_, data):
        dtype, shape, content = msgpack.unpackb(data)
        return np.frombuffer(content, dtype).reshape(shape)

    assert zlib.crc32(value[4:]) == int.from_bytes(value[:4], "little")
    return msgpack.unpackb(value[4:], ext_hook=array)


def typed(code, data):
    assert (code, data[:5]) == (76, b"\xf5lsh\x9c")
    parsers = {"t": datetime.fromisoformat, "d": date.fromisoformat, "u": UUID, "n": Decimal}
    return repr(parsers[chr(data[5])](data[6:].decode()))


def test_a_reader_written_from_the_docs_gets_every_point(released):
    path, expected = released
    with lmdb.open(str(path), max_dbs=3, lib_version=0) as env, env.begin(write=True) as txn:
        points, labels, blobs = (env.open_db(name, txn=txn) for name in (b"points", b"labels", b"blobs"))

        def varying(db, row):
            run = txn.get(struct.pack(">II", row // 64, 0), bytes(128), db)
            start, end = [0, *struct.unpack("<64H", run[:128])][row % 64 : row % 64 + 2]
            if end >> 15:
                return txn.get(struct.pack(">II", row, db is labels), db=blobs)
            return run[128 + start % 2**15 : 128 + end]

        assert unsealed(txn.get(b"format")) == ["lshstore", expected["format"]]
        _, count, rows, _, width, *_ = unsealed(txn.get(b"state"))
        settings = unsealed(txn.get(b"settings"))
        dtype = "<u2" if settings["metric"] == "ulam" else settings["dtype"] or "uint8"
        found = []
        for row in range(rows):
            if label := varying(labels, row):
                if width:
                    run, place = divmod(row, 4080 // width)  # these points are small enough for one page
                    point = txn.get(struct.pack(">II", run, 0), db=points)[place * width :][:width]
                else:
                    point = varying(points, row)
                assert struct.unpack("<II", label[:8]) == (zlib.crc32(label[4:], row), zlib.crc32(point))
                id, payload = msgpack.unpackb(b"\x92" + label[8:], ext_hook=typed)
                found.append([id, np.frombuffer(point, dtype).tolist() if width else None, payload])
    assert len(found) == count
    assert found == [[id, point if width else None, payload] for id, point, payload in expected["items"]]
