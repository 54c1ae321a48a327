"""Writes that outgrow memory. The limit is lowered, so that a few thousand points go through many pieces."""

import errno
import logging
import os
import subprocess
import sys

import numpy as np
import pytest

import lshstore
from lshstore.common import inputs
from lshstore.engine import build
from lshstore.index import handle_of
from lshstore.storage import spill
from lshstore.storage.system import disk_room

LIMIT, BLOCK, DIM = 40_000, 100, 32


@pytest.fixture(autouse=True)
def little_memory(monkeypatch, small):
    monkeypatch.setattr(spill, "LEAST_BYTES", LIMIT)
    monkeypatch.setattr(inputs, "_BLOCK_ROWS", BLOCK)


@pytest.fixture
def points(rng):
    return rng.random((2000, DIM), np.float32)


@pytest.fixture(params=[{}, {"r": 0.5}], ids=["adaptive", "random"])
def index(make_index, points, request):
    index = make_index("euclidean", DIM, filterable=["n"], **request.param)
    index.insert_many(points[:100], [f"old{i}" for i in range(100)])
    return index


def contents(index):
    return {item.id: item.point.tobytes() for item in index.items()}


def pending(index):
    return handle_of(index).write_set().pending_bytes


def test_a_stream_is_held_in_pieces_and_appears_at_once(index, points):
    other, held, seen = lshstore.open(index.path), [], set()

    def stream():
        for point in points[100:]:
            held.append(pending(index))
            seen.add(len(other))
            yield point

    ids = index.insert_many(stream(), payloads=({"n": i % 3} for i in range(100, 2000)))
    assert max(held) <= LIMIT < points.nbytes / 5 and seen == {100}
    assert np.array_equal([item.point for item in other.get_many(ids)], points[100:])
    assert other.query(points[1502], 1, where={"n": 2}).ids == [ids[1402]]
    assert sorted(os.listdir(index.path)) == ["data.mdb", "lock.mdb"]
    other.close()


def test_an_id_repeated_many_pieces_later_changes_nothing(index, points):
    before = (index.path / "data.mdb").read_bytes()
    with pytest.raises(lshstore.DuplicateIdError, match="row 1999 has the id 7, and so has an earlier one"):
        index.insert_many(points, [*range(1999), 7], replace=True)
    assert (index.path / "data.mdb").read_bytes() == before
    assert sorted(os.listdir(index.path)) == ["data.mdb", "lock.mdb"]


def test_a_failed_call_in_a_transaction_undoes_only_its_own_pieces(index, points):
    expected = contents(index) | {i: points[i].tobytes() for i in range(1000)}
    del expected["old5"]
    with index.transaction():
        index.insert_many(points[:900])
        index.delete("old5")
        with pytest.raises(KeyError), index.transaction():
            index.delete("old6")
            index.insert_many(points[::-1], range(2000), replace=True)
            assert pending(index) < points.nbytes
            raise KeyError
        index.insert_many(points[900:1000])
        assert contents(index) == expected
    assert contents(index) == expected


def test_many_small_calls_in_a_transaction_spill_too(index, points):
    with index.transaction():
        for start in range(0, 600, 20):
            index.insert_many(points[start : start + 20])
        assert handle_of(index).write_set().copy
    assert np.array_equal([item.point for item in index.get_many(range(600))], points[:600])


def test_an_iterator_keeps_its_pieces_after_the_transaction(index, points):
    with index.transaction():
        index.insert_many(points)
        expected, items = contents(index), index.items()
        index.insert_many(points[::-1], range(2000), replace=True)
    index.delete_many(range(2000))
    index.insert_many(points + 1)
    assert {item.id: item.point.tobytes() for item in items} == expected


def test_a_later_batch_replaces_the_points_of_an_earlier_one(index, points):
    batches = [(points[:50], range(50), None), (points[50:52], [3, "old1"], None), (points[52:60], None, None)]
    expected = contents(index) | {i: points[i].tobytes() for i in range(50)}
    expected |= {3: points[50].tobytes(), "old1": points[51].tobytes()}
    expected |= {i - 2: points[i].tobytes() for i in range(52, 60)}
    index.insert_many(points[1000:1200], [f"more{i}" for i in range(200)])
    expected |= {f"more{i}": points[1000 + i].tobytes() for i in range(200)}
    assert build.add(handle_of(index), batches, replace=True) == 60
    assert contents(index) == expected


def test_a_process_killed_between_pieces_leaves_the_index_as_it_was(make_index, points):
    index = make_index("euclidean", DIM)
    index.insert_many(points[:10])
    program = f"""
import os, sys, numpy, lshstore.storage.spill
lshstore.storage.spill.LEAST_BYTES = {LIMIT}
def stream():
    yield from numpy.ones((70_000, {DIM}), "f")
    os._exit(9)
lshstore.open(sys.argv[1]).insert_many(stream())
"""
    assert subprocess.run([sys.executable, "-c", program, index.path]).returncode == 9
    assert len(index) == 10 and ".partial" in os.listdir(index.path)
    index.insert_many(points)
    assert len(index) == 2010 and ".partial" not in os.listdir(index.path)


@pytest.fixture
def full_disk(monkeypatch):
    monkeypatch.setattr(disk_room, "_SMALL", 0)
    return lambda free=1000: monkeypatch.setattr(disk_room, "free_bytes", lambda _: free)


def test_with_no_room_for_a_copy_the_write_stays_in_memory(index, points, full_disk, caplog):
    full_disk()
    with caplog.at_level(logging.WARNING, "lshstore"):
        index.insert_many(points)
    assert len(index) == 2100 and caplog.text.count("stays in memory") == 1


def test_a_build_that_cannot_fit_is_refused_after_its_first_batch(tmp_path, points, full_disk):
    full_disk(50e9)
    batches = iter([(points[:256], None, None)] * 2)
    # 128 bytes of point, 13 of label, up to 16 of fine code, and two entries of 12 both in the tables and in scratch
    with pytest.raises(lshstore.StorageError, match=r"needs about 20\d\.\d GB .* has 50\.0 GB") as caught:
        build.build(tmp_path / "a.lsh", "euclidean", batches, total=lambda: 10**9)
    assert caught.value.errno == errno.ENOSPC and next(batches) and not (tmp_path / "a.lsh").exists()


def test_upkeep_says_how_much_room_it_needs(index, points, full_disk, tmp_path):
    index.insert_many(points)
    full_disk()
    for job in (index.compact, lambda: index.backup(tmp_path / "copy.lsh"), lambda: index.rebuild(r=0.4, tables=200)):
        with pytest.raises(lshstore.StorageError, match="needs about"):
            job()
