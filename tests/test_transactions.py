import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import lshstore


class Undo(Exception):
    pass


@pytest.fixture
def index(make_index):
    return make_index("hamming", 64, r=0, filterable=["a"])


def test_calls_see_one_another_and_commit_together(index):
    with lshstore.open(index.path) as other, ThreadPoolExecutor(1) as thread:
        with index.transaction():
            index.insert_many([1, 1, 3], payloads=[{"a": 1}] * 3)
            assert index.query(1, where={"a": 1}).ids == [0, 1, 2]
            index.delete(2)
            index.set_payload(0, {"a": 2})
            assert index.query(1, where={"a": 1}).ids == [1]
            assert (len(index), list(index), 0 in index, index.get(0).payload) == (2, [0, 1], True, {"a": 2})
            assert index.within(1).ids == index.query_many([1] * 20)[19].ids == [0, 1]
            assert list(index.pairs()) == [(0, 1, 0)] and index.stats()["points"] == 2 and index.check() == []
            assert len(other) == thread.submit(len, index).result() == 0
        assert list(other) == [0, 1]


@pytest.mark.parametrize("error", [Undo, KeyboardInterrupt])
def test_an_exception_rolls_everything_back(index, error):
    index.insert_many([1, 2], payloads=[{"a": 1}] * 2)
    with pytest.raises(error), index.transaction():
        index.insert(3)
        index.insert(4, 0, replace=True)
        index.delete(1)
        raise error
    assert index.query(1, where={"a": 1}) == [(0, 0, {"a": 1}), (1, 2, {"a": 1})] and len(index) == 2


def test_a_nested_block_or_a_failed_call_undoes_only_itself(index):
    with index.transaction():
        index.insert(1, "outer")
        with pytest.raises(Undo), index.transaction():
            index.delete("outer")
            with index.transaction():
                index.insert(2, "innermost")
            raise Undo
        with pytest.raises(lshstore.InvalidInputError):
            index.insert_many([3, 4], ["outer", "b"], [None, object()], replace=True)
        with index.transaction():
            index.insert(5, "kept")
    assert set(index) == {"outer", "kept"} and index.within(1).ids == ["outer"]


def test_an_iterator_in_a_transaction_is_not_upset_by_the_loops_writes(index):
    with index.transaction():
        ids = index.insert_many(range(50))
        for id in index:
            index.delete(id)
            index.insert(id, f"moved {id}")
    assert sorted(index) == sorted(f"moved {id}" for id in ids)


def test_another_threads_write_waits_and_is_not_rolled_back(index):
    with ThreadPoolExecutor(1) as thread:
        with pytest.raises(Undo), index.transaction():
            index.insert(1, "mine")
            theirs = thread.submit(index.insert, 2, "theirs")
            with pytest.raises(TimeoutError):
                theirs.result(0.05)
            raise Undo
        assert theirs.result() == "theirs"
    assert list(index) == ["theirs"]


@pytest.mark.parametrize("name", ["rebuild", "compact"])
def test_whole_index_jobs_in_a_transaction_never_hang_or_commit_it(index, name):
    with pytest.raises((Undo, lshstore.LSHStoreError)), index.transaction():
        index.insert(1)
        getattr(index, name)()
        raise Undo
    assert len(index) == 0


def test_a_second_handle_that_would_wait_for_its_own_thread_is_refused(index):
    with lshstore.open(index.path) as other, index.transaction(), pytest.raises(lshstore.IndexBusyError):
        other.insert(1)


def test_another_task_cannot_write_into_a_transaction_and_reads_only_commits(index):
    async def main():
        inside, tried = asyncio.Event(), asyncio.Event()

        async def owner():
            with pytest.raises(Undo), index.transaction():
                index.insert(1, "mine")
                inside.set()
                await tried.wait()
                raise Undo

        task = asyncio.create_task(owner())
        await inside.wait()
        try:
            assert (len(index), list(index), index.query(1)) == (0, [], [])
            for write in (lambda: index.insert(2), lambda: index.insert_if_new(2), index.rebuild, index.compact):
                with pytest.raises(lshstore.IndexBusyError, match="task"):
                    write()
        finally:
            tried.set()
            await task
        index.insert(2, "theirs")

    asyncio.run(main())
    assert list(index) == ["theirs"]


def test_tasks_started_inside_a_block_join_it_and_no_later_one(index):
    async def insert(id, wait=None):
        await (wait.wait() if wait else asyncio.sleep(0))
        index.insert(1, id)
        return len(index)

    async def main():
        go = asyncio.Event()
        with index.transaction():
            assert await asyncio.gather(insert("a"), insert("b")) == [1, 2]
            late = asyncio.create_task(insert("late", go))
        with index.transaction(), pytest.raises(lshstore.IndexBusyError):
            go.set()
            await late
        with pytest.raises(Undo), index.transaction():
            await asyncio.create_task(insert("undone"))
            raise Undo

    asyncio.run(main())
    assert list(index) == ["a", "b"]


def test_a_task_cannot_write_into_a_block_that_its_sibling_has_nested(index):
    async def nest():
        with pytest.raises(Undo), index.transaction():
            await asyncio.sleep(0)
            raise Undo

    async def insert():
        with pytest.raises(lshstore.IndexBusyError):
            index.insert(1, "refused")
        await asyncio.sleep(0)
        index.insert(1, "kept")

    async def main():
        with index.transaction():
            await asyncio.gather(nest(), insert())

    asyncio.run(main())
    assert list(index) == ["kept"]


def test_a_nested_block_that_outlives_its_transaction_says_so(index):
    async def nest():
        with index.transaction():
            index.insert(1)
            await asyncio.sleep(0)

    async def main():
        with pytest.raises(lshstore.StorageError, match="did not end"), index.transaction():
            task = asyncio.create_task(nest())
            await asyncio.sleep(0)
        with pytest.raises(lshstore.StorageError, match="ended before"):
            await task

    asyncio.run(main())
    assert len(index) == 0


def test_threads_share_an_index(index):
    def work(point):
        return index.within(point, among=[index.insert(point)]).ids

    with ThreadPoolExecutor(4) as pool:
        assert sorted(id for [id] in pool.map(work, range(200))) == list(range(200))


def test_insert_if_new_reports_the_nearest_match(index):
    first = index.insert_if_new(0b1111, "a", "payload")
    assert first and (first.inserted, first.id, first.match) == (True, "a", None)
    again = index.insert_if_new(0b1111, "b")
    assert not again and (again.inserted, again.id, again.match) == (False, "a", ("a", 0, "payload"))
    assert index.insert_if_new(0b0001).id == 0
    assert index.insert_if_new(0b0011, radius=2).match == (0, 1, None)
    with pytest.raises(lshstore.DuplicateIdError):
        index.insert_if_new(0, "a")
    assert len(index) == 2


def test_insert_if_new_compares_the_point_as_it_would_be_stored(make_index):
    vectors, sets = make_index("euclidean", r=0, dtype="float16"), make_index("jaccard", r=0)
    assert [bool(vectors.insert_if_new([0.1, 0.2])) for _ in range(2)] == [True, False]
    assert [bool(sets.insert_if_new(iter("ab"))) for _ in range(2)] == [True, False]


RACER = """
import sys, lshstore
with lshstore.open(sys.argv[1], sync=False) as index:
    index.insert_if_new(-1)
    print(flush=True)
    input()
    print(sum(bool(index.insert_if_new(point)) for point in range(300)))
"""


def test_processes_that_race_store_each_point_once(index):
    command, pipes = [sys.executable, "-c", RACER, index.path], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    racers = [subprocess.Popen(command, **pipes, bufsize=0) for _ in range(2)]
    for racer in racers:  # all are warm before any starts
        racer.stdout.readline()
    for racer in racers:
        racer.stdin.write(b"\n")
    assert sum(int(racer.communicate(timeout=300)[0]) for racer in racers) == 300
    assert len(index) == 301 and index.clusters() == []
