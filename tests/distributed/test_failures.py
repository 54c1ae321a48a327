import os
import signal
from contextlib import suppress

import dask.array as da
import numpy as np
import pytest

from lshstore import ClosedError
from lshstore.distributed import ShardError, create, transport
from lshstore.distributed import open as open_sharded
from tests.distributed.clusters import frozen, process_of, running, wait_for_successor


def test_nothing_acknowledged_is_lost_when_a_worker_is_killed_and_the_cluster_restarted(tmp_path, rng):
    def die_inside_the_next_write():
        from lshstore.engine import write

        insert = write.insert
        write.insert = lambda *arguments: (insert(*arguments), os.kill(os.getpid(), signal.SIGKILL))

    points, folders = rng.normal(size=(900, 8)).astype(np.float32), (tmp_path / "a", tmp_path / "b")
    with running(*folders) as client:
        index = create(client, "x.lsh", "euclidean", 8, shards=2)
        index.insert_many(points[:300], range(300))
        victim = index.stats()["by_shard"][1]["worker"]
        client.run(die_inside_the_next_write, workers=[victim])
        load = da.from_array(points[300:], (100, 8)), range(300, 900)
        with suppress(ShardError):  # unless the worker is back in time
            index.insert_many(*load)
        wait_for_successor(client, victim, 2)
        assert len(index.get_many(range(300))) == 300
        index.insert_many(*load)
        index.delete_many([899])
        for address in client.nthreads():
            os.kill(process_of(client, address), signal.SIGKILL)
    with pytest.raises(ClosedError):
        len(index)

    with running(*reversed(folders)) as client, open_sharded(client, "x.lsh") as index:
        assert len(index) == 899 and index.check() == []
        assert np.array_equal([item.point for item in index.get_many(range(899))], points[:899])

        gone = index.stats()["by_shard"][0]["worker"]
        client.retire_workers([gone], close_workers=True)
        for call in (lambda: index.query(points[0]), lambda: index.insert_many(*load)):
            with pytest.raises(ShardError, match="shard 0 is missing") as raised:
                call()
            assert raised.value.shards == [0]


def test_a_query_does_not_wait_for_ever_on_a_worker_that_hangs(client, make_sharded, monkeypatch):
    index = make_sharded("euclidean", 2, shards=2)
    with (
        frozen(client, index.stats()["by_shard"][1]["worker"]),
        monkeypatch.context() as patch,
        pytest.raises(ShardError, match=r"shard 1 is missing: its worker \S+ does not answer"),
    ):
        patch.setattr(transport, "_patience", lambda: 2.0)
        index.query([0, 0])


def test_a_write_that_timed_out_says_that_it_may_still_land(client, make_sharded, monkeypatch):
    index = make_sharded("euclidean", 2, shards=1)
    with (
        frozen(client, index.stats()["by_shard"][0]["worker"]),
        monkeypatch.context() as patch,
        pytest.raises(ShardError, match=r"does not answer.*may still do so later.*safe to repeat"),
    ):
        patch.setattr(transport, "_patience", lambda: 1.0)
        index.insert_many([[0, 0]], ["late"], replace=True)
    index.insert_many([[0, 0]], ["late"])
    assert len(index) == 1
