import shutil
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import lshstore
from lshstore.distributed import ShardError, create
from lshstore.distributed import open as open_sharded


def folders(index):
    return [Path(shard["path"]) for shard in index.stats()["by_shard"]]


@pytest.fixture
def index(client, path, rng):
    with create(client, path, "euclidean", 16, shards=3, r=1.0, sync=False) as index:
        index.insert_many(rng.normal(size=(600, 16)), range(600))
        yield index


def test_each_shard_is_an_ordinary_index_in_its_workers_folder(index, tmp_path_factory):
    stats, found = index.stats(), folders(index)
    assert [folder.name for folder in found] == ["shard-0-of-3", "shard-1-of-3", "shard-2-of-3"]
    assert {folder.parents[2] for folder in found} == {tmp_path_factory.getbasetemp()}
    assert len({folder.parent for folder in found}) == 2
    assert (stats["points"], stats["shards"], stats["dim"]) == (600, 3, 16)
    assert stats["file_bytes"] == sum(shard["file_bytes"] for shard in stats["by_shard"])
    index.close()
    ids = []
    for folder in found:
        lshstore.compact(folder)
        with lshstore.open(folder) as shard:
            assert shard.check() == []
            ids += shard
    assert sorted(ids) == list(range(600))


def test_workers_that_see_one_folder_share_its_shards_out(client, tmp_path):
    create(client, tmp_path / "a.lsh", "cosine", shards=4).close()
    with open_sharded(client, tmp_path / "a.lsh") as index:
        workers = [shard["worker"] for shard in index.stats()["by_shard"]]
    assert [workers.count(worker) for worker in client.nthreads()] == [2, 2]


def test_create_and_open_refuse_as_they_do_for_one_index(client, path, index):
    with pytest.raises(lshstore.IndexNotFoundError):
        open_sharded(client, "elsewhere.lsh")
    for options in ({}, {"exist_ok": True, "shards": 2}, {"exist_ok": True, "r": 2.0}):
        with pytest.raises(lshstore.IndexExistsError):
            create(client, path, "euclidean", **{"shards": 3, **options})
    for arguments, shards in ((("not a client", "b.lsh", "cosine"), 1), ((client, "b.lsh", "cosine"), 0)):
        with pytest.raises(lshstore.InvalidInputError):
            create(*arguments, shards=shards)
    assert len(create(client, path, "euclidean", shards=3, r=1.0, exist_ok=True)) == 600
    with open_sharded(client, path, readonly=True) as reader, pytest.raises(lshstore.ReadOnlyError):
        reader.delete_many([0])
    with pytest.raises(lshstore.ClosedError):
        len(reader)


def test_a_create_that_fails_leaves_no_shard(client, tmp_path):
    (tmp_path / "shard-1-of-3").write_text("in the way")
    with pytest.raises(lshstore.IndexExistsError, match="shard 1"):
        create(client, tmp_path, "cosine", shards=3)
    assert [file.name for file in tmp_path.iterdir()] == ["shard-1-of-3"]


def test_preload_reaches_the_shards(client, path, index):
    with open_sharded(client, path, preload=True) as again:
        assert len(again) == 600
    with pytest.raises(lshstore.InvalidInputError, match="`preload`"):
        open_sharded(client, path, preload="points")


def test_compact_returns_space_while_a_shard_is_in_use(index):
    index.delete_many(range(10, 600))
    before = index.stats()["file_bytes"]
    with lshstore.open(folders(index)[1]) as shard:
        held = len(shard)
        index.compact()
        assert len(shard) == held
    assert index.stats()["file_bytes"] < before and len(index) == 10 and index.check() == []


def test_a_lost_shard_is_named_until_its_backup_is_put_back(client, path, index, tmp_path):
    folder, answer = folders(index)[1], index.query(np.ones(16), exact=True)
    with lshstore.open(folder) as shard:
        shard.backup(tmp_path / "backup")
    shutil.rmtree(folder)
    reopened = open_sharded(client, path)
    for call in (lambda: index.query(np.ones(16)), lambda: reopened.query_many(np.eye(16)), index.pairs, index.stats):
        with pytest.raises(ShardError, match="shard 1 is missing") as raised:
            call()
        assert raised.value.shards == [1]
    assert index.check() == ["Shard 1 is missing: no worker in the cluster has it."]
    shutil.copytree(tmp_path / "backup", folder)
    assert index.query(np.ones(16), exact=True) == answer


def test_a_write_names_the_shards_that_failed_and_can_be_repeated(index, rng, tmp_path):
    folder, points = folders(index)[2], rng.normal(size=(60, 16))
    folder.rename(tmp_path / "away")
    with pytest.raises(ShardError, match=r"shard 2 is missing.*Other shards may have committed") as raised:
        index.insert_many(points, range(600, 660), replace=True)
    assert raised.value.shards == [2]
    (tmp_path / "away").rename(folder)
    assert 600 < len(index) < 660
    index.insert_many(points, range(600, 660))
    assert len(index) == 660


def test_two_copies_of_a_shard_are_refused(client, path, index):
    first, second, _ = folders(index)
    shutil.copytree(first, second.parent / first.name)
    with pytest.raises(ShardError, match="shard 0 has separate copies"):
        open_sharded(client, path)


def test_check_finds_shards_that_do_not_fit_together(index, rng):
    _, second, third = folders(index)
    with lshstore.open(second) as shard:
        shard.insert(np.ones(16), 0)  # which belongs in shard 0
    with lshstore.open(third) as shard:
        shard.rebuild(delta=0.01)
    assert index.check() == [
        "Shard 1: 1 of its ids, such as 0, belong in other shards.",
        "Shard 2 has other settings than shard 0. Rebuild it with the same.",
    ]


@pytest.mark.parametrize("given", ["no", "to the cluster", "in the configuration", "on the command line"])
def test_a_local_directory_that_is_the_temporary_folder_is_used_if_it_was_given(tmp_path, monkeypatch, given):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.chdir(tmp_path)

    @contextmanager
    def client_of(**options):
        options |= {"processes": False, "n_workers": 1, "protocol": "tcp://", "host": "127.0.0.1"}
        options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
        with LocalCluster(dashboard_address=None, **options) as cluster, Client(cluster) as client:
            yield client

    with (
        monkeypatch.context() as patch,
        dask.config.set({"temporary-directory": str(temporary) if "configuration" in given else None}),
        client_of(**{"local_directory": str(temporary)} if "cluster" in given else {}) as client,
    ):
        patch.setattr(sys, "argv", ["dask", "worker", "--local-directory" if "command" in given else "--name", "x"])
        with create(client, "a.lsh", "cosine", 2, shards=1, sync=False) as index:
            made = folders(index)
    assert made == [(tmp_path if given == "no" else temporary) / "a.lsh" / "shard-0-of-1"]
    with client_of(local_directory=str(temporary)) as client, open_sharded(client, "a.lsh") as index:
        assert folders(index) == made
