import os
import shutil
import tracemalloc

import numpy as np
import pytest

import lshstore
from tests.durability.support import Gate, data_file, during, points
from tools.durability.children import Child, in_child
from tools.durability.model import contents

HASHING = {"r": 1.0, "tables": 4, "hashes": 4}


def test_backups_beside_a_writer_are_each_one_commit(index, tmp_path):
    stop = Gate()

    def write():
        while not stop.is_open():
            with index.transaction():
                count = len(index)
                index.insert_many(points(7, count))
                index.set_payload(0, count + 7)

    index.set_payload(0, 300)
    writer, sizes = Child(write), set()
    try:
        while len(sizes) < 6:
            index.backup(tmp_path / "copy")
            with lshstore.open(tmp_path / "copy") as copy:
                assert (copy.check(), copy.get(0).payload) == ([], len(copy))
                sizes.add(len(copy))
            shutil.rmtree(tmp_path / "copy")
    finally:
        stop.open()
        writer.result()


def test_a_backup_holds_only_commits_takes_writes_and_overwrites_nothing(index, path, tmp_path):
    data_file(path).chmod(0o600)
    before = contents(index)
    with index.transaction():
        index.delete(0)
        index.backup(tmp_path / "copy")
    for taken in (tmp_path / "copy", path, data_file(path)):
        with pytest.raises(lshstore.IndexExistsError):
            index.backup(taken)
    assert data_file(tmp_path / "copy").stat().st_mode & 0o777 == 0o600
    with lshstore.open(tmp_path / "copy") as copy:
        assert contents(copy) == before
        assert (copy.insert(points(1)[0]), copy.check()) == (300, [])


def test_the_file_is_no_larger_than_its_contents_so_a_plain_copy_serves(index, path, tmp_path):
    assert sum(file.stat().st_size for file in path.iterdir()) < 1 << 20
    with lshstore.open(shutil.copytree(path, tmp_path / "copy")) as copy:
        assert (contents(copy), copy.check()) == (contents(index), [])


def test_readers_use_the_old_tables_during_a_rebuild(index, monkeypatch):
    monkeypatch.setattr("lshstore.storage.write_set._PIECE_BYTES", 1000)

    def look():
        return index.stats()["tables"], index.within(points(1)[0], 1.0), index.check()

    before = look()
    assert during("writing tables", lambda: index.rebuild(tables=9), lambda: in_child(look)) == before
    assert look()[0] == 9


@pytest.mark.parametrize("piece", [1, 1 << 24], ids=["in many commits", "in one"])
def test_compact_keeps_contents_counter_owner_and_mode(index, path, monkeypatch, piece):
    monkeypatch.setattr("lshstore.storage.write_set._PIECE_BYTES", piece)
    index.delete_many([*range(100), 299])
    owner = 65534 if os.geteuid() == 0 else os.geteuid()
    os.chown(data_file(path), owner, -1)
    data_file(path).chmod(0o640)
    before = contents(index)
    index.compact()
    assert (data_file(path).stat().st_uid, data_file(path).stat().st_mode & 0o777) == (owner, 0o640)
    assert contents(index) == before
    assert index.insert(points(1)[0]) == 300


@pytest.mark.parametrize(
    ("options", "count", "named"),
    [(HASHING, 20_000, False), (HASHING, 20_000, True), ({}, 42_000, False)],
    ids=["hashed", "named", "adaptive"],
)
def test_compact_after_deleting_most_points_is_near_a_fresh_build(make_index, rng, options, count, named):
    vectors, kept = points(count), np.sort(rng.permutation(count)[: count // 10]).tolist()
    ids = [f"id {i}" for i in range(count)] if named else list(range(count))
    index, fresh = make_index("euclidean", **options), make_index("euclidean", **options)
    index.insert_many(vectors, ids)
    index.delete_many(set(ids) - {ids[i] for i in kept})
    fresh.insert_many(vectors[kept], [ids[i] for i in kept])
    assert index.stats()["file_bytes"] > 3 * fresh.stats()["file_bytes"]
    index.compact()
    assert index.stats()["file_bytes"] <= 1.3 * fresh.stats()["file_bytes"]
    assert contents(index) == contents(fresh)


@pytest.mark.parametrize(
    ("options", "count", "turns"), [(HASHING, 1000, 30), ({}, 4200, 12)], ids=["hashed", "adaptive"]
)
def test_the_file_stops_growing_under_endless_deletes_and_inserts(make_index, rng, options, count, turns):
    index, step, sizes = make_index("euclidean", **options), 2 * count // 5, []
    ids = index.insert_many(points(count))
    for turn in range(turns):
        rng.shuffle(ids)
        index.delete_many(ids[:step])
        payloads = ["x" * length for length in rng.choice([10, 100, 3000], step, p=[0.6, 0.38, 0.02])]
        ids[:step] = index.insert_many(points(step, turn), [f"{turn} {i}" for i in range(step)], payloads)
        sizes.append(index.stats()["file_bytes"])
    assert sizes[-1] <= 1.1 * sizes[len(sizes) // 2]


@pytest.mark.parametrize("job", ["check", "rebuild", "compact"])
def test_upkeep_does_not_hold_every_large_payload_at_once(index, monkeypatch, job):
    monkeypatch.setattr("lshstore.storage.records.portions._PORTION_BYTES", 1 << 18)
    monkeypatch.setattr("lshstore.storage.write_set._PIECE_BYTES", 1 << 18)
    index.insert_many(points(100), payloads=[{"group": 1, "text": bytes(100_000)}] * 100)
    getattr(index, job)()  # it may load code
    tracemalloc.start()
    try:
        assert not getattr(index, job)()
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()
