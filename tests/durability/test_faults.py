import errno
import os
import resource
import shutil
import tempfile
from pathlib import Path

import pytest

import lshstore
from lshstore.engine import build
from tests.durability.support import HASHED, data_file, filled, limited, points
from tools.durability.children import in_child
from tools.durability.model import contents

WRITES = {
    "insert": lambda index: index.insert_many(points(5000, 1)),
    "payload": lambda index: index.set_payload(3, "x" * 300_000),
    "rebuild": lambda index: index.rebuild(tables=60),
}


@pytest.mark.parametrize("spare", [0, 5000], ids=["at a page's edge", "inside a page"])
@pytest.mark.parametrize("write", WRITES)
def test_a_full_disk_rolls_back_and_the_index_works_afterwards(index, path, write, spare, monkeypatch):
    monkeypatch.setattr("lshstore.storage.write_set._PIECE_BYTES", 20_000)

    def work():
        before, hits = contents(index), index.within(points(1)[0], 3.0)
        with (
            limited(resource.RLIMIT_FSIZE, data_file(path).stat().st_size + spare),
            pytest.raises(lshstore.StorageError, match=r"too large|disk may be full") as caught,
        ):
            WRITES[write](index)
        assert caught.value.errno in (errno.EFBIG, errno.EIO)
        assert (contents(index), index.within(points(1)[0], 3.0), index.check()) == (before, hits, [])
        assert index.stats()["tables"] == 4
        assert index.insert(points(1)[0]) == 300
        WRITES[write](index)

    in_child(work)


@pytest.mark.parametrize("room", [0, 30_000, 270_000, 400_000])
def test_a_full_disk_stops_compact_backup_and_build_and_leaves_nothing_behind(index, path, tmp_path, room):
    index.insert_many(points(10_000, 1))
    before = contents(index)
    index.close()

    def work():
        with lshstore.open(path) as index:
            jobs = (
                index.compact,
                lambda: index.backup(tmp_path / "copy"),
                lambda: build.build(tmp_path / "built", batches=[(points(10_000), None, None)], **HASHED),
            )
            for job in jobs:
                with limited(resource.RLIMIT_FSIZE, room), pytest.raises(lshstore.StorageError):
                    job()
            assert contents(index) == before
            index.insert(points(1)[0])

    in_child(work)
    assert (os.listdir(tmp_path), sorted(os.listdir(path))) == ([path.name], ["data.mdb", "lock.mdb"])


def test_the_lock_file_has_its_blocks_so_that_a_full_disk_cannot_fault_its_map(index, path):
    status = (path / "lock.mdb").stat()
    assert not hasattr(os, "posix_fallocate") or 512 * status.st_blocks >= status.st_size


@pytest.fixture
def public_folder():
    """Unlike `tmp_path`, one that another user can reach."""
    folder = Path(tempfile.mkdtemp())
    folder.chmod(0o755)
    yield folder
    for inner in folder.iterdir():
        inner.chmod(0o755)
    shutil.rmtree(folder)


def drop_privileges():
    if os.geteuid() == 0:  # root may write anywhere
        os.setgid(65534)
        os.setuid(65534)


@pytest.mark.parametrize("lock_file", [True, False])
def test_an_index_in_a_read_only_folder_can_be_read_and_refuses_writes(public_folder, lock_file):
    path = public_folder / "index.lsh"
    with filled(path) as index:
        before, hits = contents(index), index.query(points(1)[0])
    if not lock_file:
        (path / "lock.mdb").unlink()
    for file in path.iterdir():
        file.chmod(0o444)
    path.chmod(0o555)

    def work():
        drop_privileges()
        for readonly, refusal in ((True, lshstore.ReadOnlyError), (False, lshstore.StorageError)):
            with lshstore.open(path, readonly=readonly) as index:
                for write in (lambda: index.insert(points(1)[0]), index.rebuild, index.compact):
                    with pytest.raises(refusal, match="read-only"):
                        write()
                assert (contents(index), index.query(points(1)[0]), index.check()) == (before, hits, [])
        with pytest.raises(lshstore.StorageError, match="Permission denied"):
            lshstore.create(path / "inner", **HASHED)

    in_child(work)


def test_an_index_that_may_not_be_read_says_so(public_folder):
    filled(public_folder / "index.lsh").close()
    (public_folder / "index.lsh").chmod(0)

    def work():
        drop_privileges()
        with pytest.raises(lshstore.StorageError, match="Permission denied"):
            lshstore.open(public_folder / "index.lsh")

    in_child(work)


def test_an_exception_rolls_back_a_transaction_and_all_that_was_cached_from_it(index):
    probe = points(1, 7)[0]

    def answers():
        return index.query(probe), index.query(probe, where={"group": 1}), index.stats(), contents(index)

    before = answers()
    with pytest.raises(ZeroDivisionError), index.transaction():
        index.delete_many(range(0, 300, 2))
        index.insert_many(points(3000, 7), payloads=[{"group": 1}] * 3000)  # so many that the tables are made anew
        assert answers() != before
        raise ZeroDivisionError
    assert answers() == before
    assert index.insert(probe) == 300


def test_a_rollback_forgets_the_dimension_and_the_cells_that_it_learned(path):
    with lshstore.create(path, "euclidean", seed=0, sync=False) as index:
        with pytest.raises(ZeroDivisionError), index.transaction():
            index.insert_many(points(4200))
            index.query(points(1)[0])
            raise ZeroDivisionError
        index.insert([1, 2, 3])
        assert (index.query([1, 2, 3]).ids, index.stats()["dim"], index.check()) == ([0], 3, [])
