"""Our readers and checkers of LMDB's pages, against LMDB itself."""

from itertools import islice

import numpy as np
import pytest

from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.btree import audit, open_checks, verify
from lshstore.storage.btree.pages import Pages
from lshstore.storage.layout import BLOBS, FIELDS, NAMES

SIZES = [0, 1, 7, 300, 2013, 2022, 2023, 4080, 4081, 20_000]  # around those that fill a node, and a page


def new_key(db, rng):
    if db == FIELDS:  # long, so that the tree is deep
        return rng.choice(np.array([0, 1, 255], np.uint8), rng.choice([1, 2, 5, 400])).tobytes()
    return int.from_bytes(rng.choice(np.array([0, 1, 127, 128, 255], np.uint8), 16 if db == NAMES else 8).tobytes())


def edit(store, db, model, rng, puts, deletes):
    with store.write(store, sync=False) as writes:
        old = list(model)
        for i in rng.permutation(len(old))[:deletes]:
            writes.put(db, old[i], None)
            del model[old[i]]
        for _ in range(puts):
            model[key := new_key(db, rng)] = rng.bytes(4 if db == NAMES else rng.choice(SIZES))
            writes.put(db, key, model[key])


@pytest.mark.parametrize("db", [BLOBS, NAMES, FIELDS])
def test_readers_agree_with_lmdb_as_a_tree_grows_and_shrinks(store, rng, monkeypatch, db):
    monkeypatch.setattr(audit, "CHECKED_WHOLE", 0)
    model, depths = {}, set()

    def compare(snapshot):
        handle = snapshot.file._handles[layout.database_name(db, 0)]
        keys = [*islice(model, 0, None, 7), *(new_key(db, rng) for _ in range(40))]
        with snapshot.file.env.begin(db=handle) as txn:
            theirs = [(layout.key_number(db, key), value) for key, value in txn.cursor()]
            assert list(snapshot.items(db)) == theirs == sorted(model.items())
            for key in keys:
                raw, cursor = layout.key_bytes(db, key), txn.cursor()
                assert snapshot.get(db, key) == txn.get(raw)
                following = list(islice(cursor.iternext(), 3)) if cursor.set_range(raw) else []
                assert list(islice(snapshot.pages.items(snapshot.trees[db].root, raw), 3)) == following
            stat, tree = txn.stat(handle), snapshot.trees[db]
        assert tree[1:6] == tuple(
            stat[name] for name in ("depth", "branch_pages", "leaf_pages", "overflow_pages", "entries")
        )
        if db == NAMES:
            rows = [int.from_bytes(model[key], "little") if key in model else -1 for key in keys]
            assert snapshot.rows_of(db, keys).tolist() == rows
        assert snapshot.file.problems() == []
        depths.add(tree.depth)

    for puts, deletes in [(1, 0), (700, 0), (900, 300), (5, 5), (0, 900), (300, 100), (0, 10**6), (3, 0)]:
        edit(store, db, model, rng, puts, deletes)
        store.read(compare)
    assert depths >= ({0, 1, 3} if db == FIELDS else {0, 1, 2})


def test_a_long_and_broken_up_free_list_is_sound(store, rng):
    model = {}
    edit(store, BLOBS, model, rng, 3000, 0)
    for turn in range(60):
        if turn % 20 == 0:  # a reader lets records of free pages pile up
            next(held := store.stream(lambda _: iter(()), None))
        if turn % 20 == 10:
            held.close()
        edit(store, BLOBS, model, rng, int(rng.choice([1, 20, 400])), int(rng.choice([1, 20, 400])))
        assert store.read(lambda snapshot: snapshot.file.problems()) == []


def test_a_file_whose_last_pages_were_freed_unwritten_is_sound(store, tmp_path):
    def unwritten(snapshot):
        return (snapshot.file.latest().last_page + 1) * snapshot.file.page_size - snapshot.file.size

    with store.write(store, sync=False) as writes:
        writes.put(BLOBS, 0, b"")
    file = store._file
    for _ in range(4):  # until LMDB has a free list to put the pages on
        with file.env.begin(write=True, db=file._handles[b"blobs"]) as txn:
            txn.put(b"gone", bytes(100_000))
            txn.delete(b"gone")
        if store.read(unwritten) > 0:
            break
    assert store.read(unwritten) > 0
    assert open_checks.vet_header(tmp_path, store._locks.data)
    assert store.read(lambda snapshot: snapshot.file.problems()) == []


def test_a_flipped_bit_of_a_branch_is_found_or_leaves_every_key_in_reach(store, rng):
    model = {}
    edit(store, NAMES, model, rng, 400, 0)
    memory, size, tree = store.read(lambda s: (np.array(s.pages.memory), s.pages.page_size, s.trees[NAMES]))
    pages, page, found = Pages(memory.data, size), tree.root * size, 0
    lower, upper = memory[page + 12 : page + 16].view("<u2").tolist()
    edges = [(layout.key_bytes(NAMES, key), value) for key, value in sorted(model.items())][::3]
    for place in [*range(page, page + lower), *range(page + upper, page + size)]:
        memory[place] ^= (bit := 1 << place % 8)
        used, counts = np.zeros(len(memory) // size, bool), np.zeros(4, np.int64)
        if verify.tree_fault(memory.ctypes.data, size, tree.root, tree.depth, verify.PLAIN, used, counts)[0]:
            found += 1
        else:
            assert all(pages.get(tree.root, key) == value for key, value in edges)
        memory[place] ^= bit
    assert found > 40


def test_a_branch_that_leads_to_itself_is_damage_not_a_hang(store, rng):
    edit(store, NAMES, {}, rng, 400, 0)
    memory, size, tree = store.read(lambda s: (bytearray(s.pages.memory), s.pages.page_size, s.trees[NAMES]))
    node = tree.root * size + int.from_bytes(memory[tree.root * size + 16 :][:2], "little")
    memory[node : node + 6] = tree.root.to_bytes(6, "little")
    with pytest.raises(CorruptIndexError):
        list(Pages(memoryview(memory), size).items(tree.root))
