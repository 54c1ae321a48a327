import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lshstore
from tests.durability.support import HASHED, Gate, data_file, filled, points
from tools.durability.children import PATIENCE, Child, in_child
from tools.durability.model import contents

HOME = np.full(8, 50, np.float32)  # far from the other points


def count_up(index, name, times):
    """Each commit adds a point, and raises the counter that three points hold."""
    for i in range(times):
        with index.transaction():
            count = index.get("a").payload + 1
            index.insert_many([HOME] * 3, ["a", "b", "c"], [count] * 3, replace=True)
            index.insert(points(1, i)[0], f"{name} {i}")


def watch(index, last):
    """Until the counter is `last`: every query sees one commit, and never an earlier one than before."""
    seen, turns = 0, 0
    while seen < last:
        (count,) = {hit.payload for hit in index.query(HOME, 3)}
        assert count >= seen
        assert len(index.within(HOME)) == 3
        seen, turns = count, turns + 1
        if turns % 10 == 0:
            assert index.check() == []
            assert index.stats()["points"] >= 303 + seen


@pytest.fixture
def counter(index):
    index.insert_many([HOME] * 3, ["a", "b", "c"], [0] * 3)
    return index


def test_threads_on_one_index_lose_no_write_and_see_whole_commits(counter):
    with ThreadPoolExecutor(5) as pool:
        jobs = [pool.submit(count_up, counter, name, 10) for name in range(3)]
        for job in [*jobs, *(pool.submit(watch, counter, 30) for _ in range(2))]:
            job.result(PATIENCE)
    assert len(counter) == 333


def test_four_writing_processes_lose_no_write_and_readers_see_whole_commits(counter, path):
    def reopening():
        for _ in range(25):
            with lshstore.open(path, readonly=True) as index:
                assert index.check() == []

    counter.close()

    def opened(work, *arguments):
        with lshstore.open(path, sync=False) as index:
            work(index, *arguments)

    children = [Child(opened, count_up, name, 25) for name in range(4)]
    children += [Child(opened, watch, 100) for _ in range(4)] + [Child(reopening)]
    for child in children:
        child.result()
    with lshstore.open(path) as index:
        assert (len(index), index.get("b").payload) == (403, 100)


def test_of_processes_that_race_to_create_an_index_all_end_up_in_one(path):
    def work(name):
        with lshstore.create(path, **HASHED, exist_ok=True) as index:
            index.insert(HOME, name)

    for child in [Child(work, name) for name in range(4)]:
        child.result()
    with lshstore.open(path) as index:
        assert sorted(index) == [0, 1, 2, 3]


def test_one_path_opened_twice_or_through_a_link_is_one_index(index, path, tmp_path):
    (tmp_path / "link").symlink_to(path)
    with lshstore.open(path) as second, lshstore.open(tmp_path / "link") as third:
        second.insert(HOME, "second")
        (tmp_path / "link").unlink()
        third.insert(HOME, "third")
        assert sorted(index.within(HOME).ids) == ["second", "third"]
    assert index.insert(HOME) == 300


def test_a_second_handle_sees_only_commits_and_refuses_a_write_that_would_wait_for_ever(index, path):
    with lshstore.open(path) as second, index.transaction():
        index.delete(0)
        assert (0 in index, 0 in second) == (False, True)
        for write in (lambda: second.delete(1), index.rebuild, index.compact):
            with pytest.raises(lshstore.IndexBusyError, match="transaction"):
                write()
    assert len(index) == 299


def test_an_index_pickles_into_a_spawned_process(index):
    assert len(pickle.dumps(index)) < 400
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(len, [index]) == 300
        index.delete(0)
        assert pool.apply(len, [index]) == 299


def test_a_child_forked_while_another_thread_writes_sees_only_commits_and_can_write(index):
    inside, forked = Gate(), Gate()

    def write():
        with index.transaction():
            index.insert(HOME, "thread")
            inside.open()
            forked.wait()

    def child():
        assert "thread" not in index
        forked.open()
        index.insert(HOME, "child")
        assert "thread" in index
        index.close()

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(write)
        inside.wait()
        in_child(child)
        job.result()
    assert len(index) == 302


def test_a_child_can_open_an_index_that_another_thread_is_opening_and_closing(index, path):
    index.close()
    stop = threading.Event()

    def churn():
        while not stop.is_set():
            lshstore.open(path).close()

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(churn)
        try:
            assert [in_child(lambda: len(lshstore.open(path))) for _ in range(15)] == [300] * 15
        finally:
            stop.set()
        job.result()


def churn(index, commits=60):
    for i in range(commits):
        index.insert(points(1, i)[0], i, replace=True)


def test_a_fork_leaves_the_parents_iterator_its_snapshot(index):
    index.insert_many(points(300))
    before, items = contents(index), index.items()
    found = [next(items)]

    def child():
        with pytest.raises(lshstore.ClosedError, match="forked"):
            list(items)
        churn(index, 20)
        index.close()

    in_child(child)
    churn(index, 20)
    assert {item.id: (item.point.tobytes(), item.payload) for item in [*found, *items]} == before


def test_a_child_cannot_commit_its_parents_transaction(index):
    block = index.transaction()
    with block:
        index.delete(0)

        def child():
            with pytest.raises(lshstore.ClosedError, match="forked"):
                block.__exit__(None, None, None)
            assert 0 in index

        in_child(child)
    assert 0 not in index


@pytest.mark.parametrize("reader", ["idle", "killed", "iterating"])
def test_only_a_living_iterator_makes_the_file_grow(index, path, reader):
    ready = Gate()

    def read():
        index.query(HOME)
        held = None if reader == "idle" else iter(index)
        ready.open()
        Gate().wait()
        return held

    churn(index)
    child, before = Child(read), data_file(path).stat().st_size
    ready.wait()
    if reader == "killed":
        child.kill()
    churn(index)
    if reader != "killed":
        child.kill()
    assert (data_file(path).stat().st_size > 1.5 * before) == (reader == "iterating")


def test_a_full_table_of_readers_is_busy_until_a_killed_readers_slots_are_taken_back(path, monkeypatch):
    monkeypatch.setattr("lshstore.storage.system.lock_file.MAX_READERS", 8)
    with filled(path) as index:
        ready = Gate()

        def hog():
            held = []
            with pytest.raises(lshstore.IndexBusyError, match="most readers"):
                held.extend(iter(index) for _ in range(9))
            ready.open()
            Gate().wait()

        child = Child(hog)
        ready.wait()
        child.kill()
        assert [len(list(ids)) for ids in [iter(index) for _ in range(4)]] == [300] * 4


def test_close_while_other_threads_work_ends_each_call_well_or_with_closed_error(index, path):
    index.close()

    def until_closed(started, call):
        done = 0
        with pytest.raises(lshstore.ClosedError):
            while True:
                call()
                done += 1
                started.set()
        return done

    def once():
        index = lshstore.open(path, sync=False)
        calls = (
            lambda: index.insert(HOME),
            lambda: index.query(HOME, exact=True),
            lambda: list(index.pairs()),
            lambda: index.query_many(index.get(i).point for i in range(20)),
        )
        with ThreadPoolExecutor(len(calls)) as pool:
            events = [threading.Event() for _ in calls]
            jobs = [pool.submit(until_closed, *pair) for pair in zip(events, calls, strict=True)]
            assert all(event.wait(PATIENCE) for event in events)
            index.close()
            return [job.result() for job in jobs][0]  # noqa: RUF015

    inserted = in_child(lambda: sum(once() for _ in range(8)))
    with lshstore.open(path) as reopened:
        assert len(reopened) == 300 + inserted


def closing(index):
    """Points, from a generator that closes the index half way."""
    yield HOME
    index.close()
    yield HOME


def test_close_inside_a_call_a_transaction_or_a_loop_changes_nothing(index, path):
    index.close()

    def work():
        index = lshstore.open(path)
        assert len(index.query_many(closing(index))) == 2
        with pytest.raises(lshstore.ClosedError), lshstore.open(path) as index:
            index.insert_many(closing(index))
        with pytest.raises(lshstore.ClosedError), lshstore.open(path) as index, index.transaction():
            index.delete(0)
            index.close()
        with pytest.raises(lshstore.ClosedError), lshstore.open(path) as index:
            for _ in index:
                index.close()
        lshstore.compact(path)
        return len(lshstore.open(path))

    assert in_child(work) == 300


def test_the_program_can_exit_while_a_daemon_thread_is_in_a_transaction(index, path):
    program = """if True:
        import sys, threading, lshstore
        index, inside = lshstore.open(sys.argv[1]), threading.Event()
        def hold():
            with index.transaction():
                inside.set()
                threading.Event().wait()
        threading.Thread(target=hold, daemon=True).start()
        inside.wait()
    """
    subprocess.run([sys.executable, "-c", program, path], check=True, timeout=PATIENCE)
    index.insert(HOME)


def empty_out(path):
    for file in path.iterdir():
        file.unlink()


@pytest.mark.parametrize("remove", [shutil.rmtree, empty_out, lambda path: os.rename(path, path.parent / "old")])
def test_a_handle_whose_index_was_replaced_still_reads_but_cannot_write(index, path, tmp_path, remove):
    remove(path)
    with filled(path, 5) as new:
        for write in (lambda: index.insert(HOME), index.rebuild, index.compact):
            with pytest.raises(lshstore.IndexNotFoundError, match="moved or deleted"):
                write()
        assert (len(index), index.check(), len(new)) == (300, [], 5)
        index.backup(tmp_path / "rescued")
        index.close()
        assert in_child(new.insert, HOME) == 5
    with lshstore.open(tmp_path / "rescued") as rescued:
        assert len(rescued) == 300
