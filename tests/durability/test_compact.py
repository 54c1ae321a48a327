"""`compact` while other threads and processes use the index."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import lshstore
from tests.durability.support import Gate, dies_at, during, points
from tools.durability.children import PATIENCE, Child, in_child
from tools.durability.model import contents


def deleted_files_held(path):
    with open("/proc/self/maps") as maps:
        return [line for line in maps if str(path) in line and "(deleted)" in line]


def test_idle_handles_move_over_at_their_next_call(index, path):
    index.delete_many(range(250))
    ready, compacted = Gate(), Gate()

    def idle(call):
        size = index.stats()["file_bytes"]
        ready.open()
        compacted.wait()
        return call(), index.stats()["file_bytes"] < size

    children = [Child(idle, lambda: "after" in index), Child(idle, lambda: index.insert(points(1)[0], "child"))]
    ready.wait(), ready.wait()
    with lshstore.open(path, readonly=True) as other:
        in_child(index.compact)
        lshstore.compact(path)
        index.insert(points(1)[0], "after")
        compacted.open(), compacted.open()
        assert [child.result() for child in children] == [(True, True), ("child", True)]
        assert len(other) == 52


@pytest.mark.parametrize("here", [True, False], ids=["in this process", "in another"])
def test_an_iterator_finishes_on_its_snapshot_and_then_lets_go_of_the_old_file(index, path, here):
    index.insert_many(points(400, 1))
    before, items = contents(index), index.items()
    found = [next(items)]
    for start in (0, 300):
        index.delete_many(range(start, start + 300))
        index.compact() if here else in_child(index.compact)
    assert len(index) == 100
    assert sys.platform != "linux" or deleted_files_held(path)
    assert {item.id: (item.point.tobytes(), item.payload) for item in [*found, *items]} == before
    assert sys.platform != "linux" or not deleted_files_held(path)


def test_readers_go_on_and_writers_wait_during_a_compaction(index, path):
    before = contents(index)

    def intrude():
        assert in_child(lambda: contents(lshstore.open(path))) == pool.submit(contents, index).result() == before
        return Child(index.insert, points(1)[0], "process"), pool.submit(index.insert, points(1)[0], "thread")

    with ThreadPoolExecutor(1) as pool:
        process, thread = during("copying", index.compact, intrude)
        process.result(), thread.result()
    assert in_child(lambda: set(lshstore.open(path))) == {*before, "process", "thread"}


def test_a_compaction_from_inside_a_read_is_seen_by_the_calls_inside_it(index):
    def queries():
        yield points(1)[0]
        index.compact()
        index.insert(points(1)[0], "new")
        yield index.get("new").point

    first, second = index.query_many(queries(), 2)
    assert first == second and "new" not in second.ids


def test_no_write_is_lost_and_no_read_fails_while_several_compact(index, path):
    def work(name):
        stop = threading.Event()

        def read():
            while not stop.is_set():
                assert index.query(points(1)[0], 1).ids == [0]
                with lshstore.open(path) as again:
                    assert len(list(again)) >= 300

        with ThreadPoolExecutor(1) as pool:
            reader = pool.submit(read)
            try:
                for i in range(12):
                    index.insert(points(1, 1)[0], f"{name} {i}")
                    if i % 3 == name:
                        index.compact()
                    assert f"{name} {i}" in index
            finally:
                stop.set()
            reader.result(PATIENCE)

    for child in [Child(work, name) for name in range(3)]:
        child.result()
    assert len(index) == 336


@pytest.mark.parametrize("renames", [0, 1])
def test_a_compaction_killed_at_either_rename_leaves_open_handles_on_one_file(index, path, renames):
    index.insert_many(points(400, 1))
    before, items = contents(index), index.items()
    found = [next(items)]
    assert dies_at(os, "replace", renames, index.compact)
    for i in range(4):
        in_child(lambda: lshstore.open(path).insert_many(points(700, 2), range(700), replace=True))
        in_child(lambda i=i: lshstore.open(path).insert(points(1)[0], f"child {i}"))
        assert f"child {i}" in index
        index.insert(points(1)[0], f"parent {i}")
    assert in_child(lambda: len(lshstore.open(path))) == 708
    assert {item.id: (item.point.tobytes(), item.payload) for item in [*found, *items]} == before


def test_the_new_lock_file_has_the_old_ones_owner_and_mode(index, path):
    lock = path / "lock.mdb"
    with suppress(PermissionError):
        os.chown(lock, 65534, -1)
    lock.chmod(0o660)
    before = lock.stat()
    index.compact()
    assert (lock.stat().st_uid, lock.stat().st_mode) == (before.st_uid, before.st_mode)
