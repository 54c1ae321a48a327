"""A write set and its nested blocks, against a dict."""

from contextlib import suppress
from functools import partial

import numpy as np
import pytest

from lshstore.common.packed import Packed
from lshstore.errors import StorageError
from lshstore.storage.layout import BLOBS, LABELS, PART_BITS, PLACES, RUN
from lshstore.storage.records.columns import read_records, write_records
from lshstore.storage.snapshot import rows_in_run

WIDTH = 4080  # one record to a value, so that a kernel's row is a key
KEYS = [number << PART_BITS for number in range(40)]


class Undo(Exception):
    pass


def agree(reader, model):
    assert reader.state.next_id == model["next_id"]
    for db in (BLOBS, PLACES):
        values = {key: model[db, key] for key in KEYS if (db, key) in model}
        assert [reader.get(db, key) for key in KEYS] == [values.get(key) for key in KEYS]
        assert list(reader.items(db, KEYS[9])) == [item for item in values.items() if item[0] >= KEYS[9]]
        rows = np.array([key >> PART_BITS for key in values], np.int64)
        assert read_records(reader, db, rows, WIDTH).strings() == list(values.values())


def block(store, model, rng, depth):
    """Random changes and inner blocks, kept or undone. Returns the model after them."""
    changed = dict(model)
    with suppress(Undo), store.write(store, sync=False) as writes:
        for choice in rng.random(8):
            db, key = (BLOBS, PLACES)[rng.integers(2)], KEYS[rng.integers(len(KEYS))]
            if choice < 0.45:
                changed[db, key], changed["next_id"] = rng.bytes(WIDTH), changed["next_id"] + 1
                writes.put(db, key, changed[db, key])
                writes.state.next_id += 1
            elif choice < 0.7:
                changed.pop((db, key), None)
                writes.put(db, key, None)
            elif choice < 0.73:
                changed = {place: value for place, value in changed.items() if place[0] != PLACES}
                writes.clear(PLACES)
            elif depth < 3:
                frozen, before = writes.frozen(), changed
                changed = block(store, changed, rng, depth + 1)
                agree(frozen, before)
            if rng.random() < 0.5:  # not always, so that changes also pile up unseen by kernels
                agree(writes, changed)
        if rng.random() < 0.35:
            raise Undo
        model = changed
    return model


def test_nested_blocks_keep_or_undo_exactly_their_own_changes(store, rng):
    assert rows_in_run(WIDTH) == 1
    model = {"next_id": 0}
    for _ in range(20):
        model = block(store, model, rng, 0)
        store.read(partial(agree, model=model))
    assert len(model) > 10


def test_a_transaction_that_ends_before_a_block_inside_it_commits_nothing(store):
    inner = store.write(store, sync=False)
    with pytest.raises(StorageError, match="did not end"), store.write(store, sync=False):
        inner.__enter__().put(BLOBS, 0, b"half")
    assert store.read(lambda snapshot: snapshot.get(BLOBS, 0)) is None


def test_pieces_leave_the_state_to_the_end_even_if_nothing_follows_the_last(store, monkeypatch):
    monkeypatch.setattr("lshstore.storage.write_set._PIECE_BYTES", 0)
    with store.write(store, sync=False, in_pieces=True) as writes:
        writes.state.next_id = 7
        writes.put(BLOBS, 0, b"value")
        writes.checkpoint()
        assert store.read(lambda snapshot: (snapshot.state.next_id, snapshot.get(BLOBS, 0))) == (0, b"value")
    assert store.read(lambda snapshot: snapshot.state.next_id) == 7


def test_addresses_kept_across_commits_lead_to_the_current_values(store, rng):
    """Values of many sizes, so that some have pages of their own and others move with their leaf."""
    widths, model = rng.integers(1, 100, 40 * RUN), {}
    rows = np.arange(len(widths))

    def put(writes, chosen):
        model.update({row: rng.bytes(widths[row] // (1 + row // RUN % 4)) for row in chosen.tolist()})
        write_records(writes, LABELS, chosen, Packed.of_strings([model[row] for row in chosen.tolist()]))

    with store.write(store, sync=False) as writes:
        writes.state.rows = len(rows)
        put(writes, rows)
    for turn in range(60):
        assert store.read(partial(read_records, db=LABELS, rows=rows)).strings() == [model[row] for row in rows]
        with store.write(store, sync=False) as writes:
            put(writes, np.sort(rng.choice(rows, 3, replace=False)))
        kept = store.read(lambda snapshot: np.count_nonzero(snapshot.memo["addresses"]))
        assert 0 < kept < 40, turn


@pytest.mark.parametrize("committed", [False, True])
def test_taking_keys_from_the_front_one_by_one_is_about_linear(store, monkeypatch, committed):
    """As a batch that reuses free rows does. It counts the keys that are hashed or compared."""
    steps = 0

    class Key(int):
        def __hash__(self):
            nonlocal steps
            steps += 1
            return int.__hash__(self)

        def __lt__(self, other):
            nonlocal steps
            steps += 1
            return int.__lt__(self, other)

    def work(count):
        with suppress(Undo), store.write(store, sync=False) as writes:
            for key in range(0 if committed else count):
                writes.put(BLOBS, Key(key), b"value")
            before = steps
            for key in range(count):
                assert next(writes.items(BLOBS)) == (key, b"value")
                writes.put(BLOBS, Key(key), None)
            raise Undo
        return steps - before

    with store.write(store, sync=False) as writes:
        for key in range(2000 if committed else 0):
            writes.put(BLOBS, key, b"value")
    monkeypatch.setattr("lshstore.storage.layout.key_number", lambda _, key: Key(int.from_bytes(key)))
    assert work(2000) < 16 * work(200)
