import os

import pytest

import lshstore
from lshstore.engine import build
from lshstore.index import handle_of
from lshstore.storage.file import MappedFile
from tests.durability.support import HASHED, dies_at, points
from tools.durability import kills, model
from tools.durability.model import contents


def test_a_killed_writer_loses_no_acknowledged_write_and_leaves_no_half_batch(tmp_path):
    tally = kills.run(tmp_path, 24, seed=1)
    assert (tally.failures, tally.outcomes.total()) == ([], 24)


def test_the_rounds_notice_a_batch_that_is_not_atomic(tmp_path, monkeypatch):
    trial = kills.Trial(tmp_path, "hashed", seed=0)
    monkeypatch.setattr(model.Write, "perform", lambda _, index: index.delete(next(iter(index))))
    with pytest.raises(AssertionError, match="not as they were acknowledged"):
        for _ in range(20):  # a writer may die before it has done anything
            trial.round("insert")


def test_a_rebuild_killed_between_any_two_commits_leaves_the_old_tables(index, monkeypatch):
    monkeypatch.setattr("lshstore.storage.write_set._PIECE_BYTES", 4000)
    before, commits = contents(index), 0
    while dies_at(MappedFile, "commit", commits, lambda: index.rebuild(tables=7)):
        assert (index.stats()["tables"], index.check(), contents(index)) == (4, [], before)
        commits += 1
    assert commits > 3
    assert (index.stats()["tables"], index.check(), contents(index)) == (7, [], before)


@pytest.mark.parametrize(("name", "call"), [("chmod", 0), ("replace", 0), ("replace", 1), ("rmdir", 0)])
def test_a_compaction_killed_around_its_swap_leaves_one_whole_file(index, path, name, call):
    index.delete_many(range(100))
    before = contents(index)
    index.close()
    assert dies_at(os, name, call, lambda: lshstore.compact(path))
    with lshstore.open(path) as reopened:
        assert contents(reopened) == before
        reopened.compact()
    assert sorted(os.listdir(path)) == ["data.mdb", "lock.mdb"]


def test_a_build_killed_just_before_its_end_leaves_no_index_and_can_be_run_again(path):
    def make():
        return build.build(path, batches=[(points(100), None, None)], **HASHED)

    assert dies_at(os, "rename", 0, make)
    with pytest.raises(lshstore.IndexNotFoundError):
        lshstore.open(path)
    assert make() == 100


def test_a_killed_backup_leaves_no_index(index, tmp_path):
    assert dies_at(os, "rename", 0, lambda: index.backup(tmp_path / "copy"))
    with pytest.raises(lshstore.IndexNotFoundError):
        lshstore.open(tmp_path / "copy")


@pytest.mark.parametrize("first_sync", [True, False])
def test_a_syncing_handle_commits_to_disk_whatever_else_is_open(index, path, first_sync):
    index.close()
    with lshstore.open(path, sync=first_sync) as first, lshstore.open(path) as second:
        second.insert(points(1)[0])
        flags = handle_of(first).store._file.env.flags()
        assert (flags["sync"], flags["metasync"], flags["writemap"]) == (True, True, False)
