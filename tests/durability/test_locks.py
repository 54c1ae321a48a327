"""Locks that must hold when a process copies the folder, is killed, or belongs to the first release."""

import fcntl
import lzma
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import lmdb
import pytest

import lshstore
from lshstore.storage import layout
from lshstore.storage.system import byte_locks
from tests.durability.support import Gate, data_file, during, points
from tools.durability.children import PATIENCE, Child, in_child
from tools.durability.model import contents

needs_descriptor_locks = pytest.mark.skipif(not byte_locks.by_descriptor(), reason="this system has only POSIX locks")


def churn(index):
    for i in range(12):
        index.insert_many(points(600, i + 1), range(600), replace=True)


@needs_descriptor_locks
@pytest.mark.parametrize("writer_was_open", [False, True])
def test_readers_stay_safe_after_their_process_has_copied_the_folder(index, path, tmp_path, writer_was_open):
    opened, copied = Gate(), Gate()

    def write():
        if writer_was_open:
            len(index)
        opened.open()
        copied.wait()
        churn(index)

    index.insert_many(points(300))
    writer, before, items = Child(write), contents(index), index.items()
    opened.wait()
    found = [next(items)]
    assert len(index) == 600
    shutil.copytree(path, tmp_path / "copy")
    copied.open()
    writer.result()
    assert index.get(0).point.tolist() == points(600, 12)[0].tolist()
    assert {item.id: (item.point.tobytes(), item.payload) for item in [*found, *items]} == before


# What a process of the first release holds: a shared lock on the folder, and LMDB's own locks.
FIRST_RELEASE = """if True:
    import fcntl, os, sys, lmdb
    fcntl.flock(os.open(sys.argv[1], os.O_RDONLY), fcntl.LOCK_SH)
    env = lmdb.open(sys.argv[1], max_readers=4096, lib_version=0)
    if sys.argv[2] == "copies":
        open(sys.argv[1] + "/lock.mdb").close()
    print(flush=True)
    sys.stdin.read()
"""


def start_first_release(path, habit="plain"):
    command = [sys.executable, "-c", FIRST_RELEASE, path, habit]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline()
    return process


@contextmanager
def first_release(path, habit="plain"):
    with start_first_release(path, habit) as process:
        yield
        process.communicate(timeout=PATIENCE)


@pytest.fixture
def old(path):
    path.mkdir()
    released = Path(__file__).parents[1] / "format1" / "euclidean-p-stable.mdb.xz"
    data_file(path).write_bytes(lzma.decompress(released.read_bytes()))
    with lshstore.open(path, sync=False) as index:
        before = contents(index)
        yield index
        assert (contents(index), index.check()) == (before, [])


def format_of(index):
    return index.stats()["format_version"]


@pytest.mark.parametrize("habit", ["plain", pytest.param("copies", marks=needs_descriptor_locks)])
def test_the_first_release_holds_the_file_and_the_format_in_place(old, path, habit, caplog):
    with first_release(path, habit):
        with pytest.raises(lshstore.IndexBusyError, match="first release"):
            old.compact()
        old.rebuild(tables=3, hashes=2)
        assert (format_of(old), old.stats()["hashes"]) == (1, 2)
        assert "stays in format 1" in caplog.text
    old.compact()
    assert format_of(old) == 1
    old.rebuild()
    assert format_of(old) == in_child(lambda: format_of(lshstore.open(path))) == 2


def test_the_first_release_is_noticed_beside_later_ones_and_when_it_comes_late(old, path):
    ready, late = Gate(), []
    other = Child(lambda: (len(old), ready.open(), Gate().wait()))
    ready.wait()
    try:
        with pytest.raises(lshstore.IndexBusyError):
            during("copying", old.compact, lambda: late.append(start_first_release(path)))
        late.pop().communicate()
        during("writing tables", old.rebuild, lambda: start_first_release(path)).communicate()
        assert format_of(old) == 1
        old.rebuild()
        assert format_of(old) == 2
    finally:
        other.kill()


def test_an_open_index_keeps_the_first_release_from_compacting(old, path):
    def is_refused():
        with pytest.raises(BlockingIOError):
            fcntl.flock(os.open(path, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)

    for job in (len, lshstore.Index.compact, lshstore.Index.rebuild):
        job(old)
        in_child(is_refused)


def test_a_format_record_that_disagrees_with_the_state_is_damage(index, path, tmp_path):
    index.backup(copy := tmp_path / "copy")
    with lmdb.open(str(copy), map_size=1 << 26, lib_version=0) as env, env.begin(write=True) as txn:
        txn.put(layout.FORMAT_KEY, layout.seal(["lshstore", 1]))
    with pytest.raises(lshstore.CorruptIndexError, match="marked as format 1"):
        lshstore.open(copy)


def test_a_writer_killed_inside_a_transaction_holds_up_nobody(index):
    """It needs a mend only where LMDB uses semaphores: build py-lmdb with CFLAGS=-DMDB_USE_POSIX_SEM to see that."""
    inside = Gate()

    def hold():
        with index.transaction():
            index.delete(0)
            inside.open()
            Gate().wait()

    writer = Child(hold)
    inside.wait()
    writer.kill()
    assert in_child(index.insert, points(1)[0]) == 300
    assert (index.insert(points(1)[0]), 0 in index) == (301, True)
