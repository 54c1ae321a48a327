"""The point store: which row holds which id, point and payload, and which rows are free."""

from collections.abc import Iterator
from hashlib import blake2b
from typing import Any

import numpy as np

from lshstore.common.limits import MAX_POINTS
from lshstore.common.packed import Array, Packed, runs_of
from lshstore.common.payloads import TEXT_ERRORS, Id, unpack
from lshstore.errors import CorruptIndexError, InvalidInputError
from lshstore.storage.btree import paging
from lshstore.storage.btree.pages import damaged
from lshstore.storage.layout import FREE, IDS, LABELS, NAMES, PART_BITS, POINTS, RUN
from lshstore.storage.records import columns
from lshstore.storage.records.portions import portions
from lshstore.storage.system.page_cache import PAGING
from lshstore.storage.write_set import Reader, WriteSet

_BLOCK_BYTES = 8 << 20
_BLOCK_ROWS = 1 << 15
_MOST_SHUFFLED = 1 << 22  # rows. To draw without replacement, NumPy may list them all.


def id_key(id: Id) -> tuple[int, int]:
    """The database and key of an id. A text's is a 128-bit digest, since it may be longer than LMDB's keys."""
    if isinstance(id, str):
        return NAMES, int.from_bytes(blake2b(id.encode(errors=TEXT_ERRORS), digest_size=16).digest())
    return IDS, id + 2**63


def find(reader: Reader, ids: list[Id]) -> Array:
    """The row of each id, or -1. A link from an id to its row has no checksum, so the row's own id must agree."""
    rows = linked_rows(reader, ids)
    linked = [i for i, row in enumerate(rows.tolist()) if row >= 0 and row != ids[i]]
    if linked and ids_of(reader, rows[linked]) != [ids[i] for i in linked]:
        raise damaged()
    return rows


def may_hold(reader: Reader, least: int) -> bool:
    """False if certainly no integer id from `least` up is taken."""
    return least < reader.state.rows or reader.has(IDS)


def linked_rows(reader: Reader, ids: list[Id]) -> Array:
    """`find`, without verifying the links. An id that equals its row, as most that count up do, has no link."""
    rows = np.full(len(ids), -1, np.int64)
    if not reader.state.points:
        return rows
    end = reader.state.rows
    if own := [i for i, id in enumerate(ids) if not isinstance(id, str) and 0 <= id < end]:
        guesses = np.array([ids[i] for i in own])
        parts = columns.label_parts(reader, guesses, ids=True, payloads=False)
        used = np.flatnonzero(parts.offsets[1:] > parts.offsets[:-1]).tolist()
        right = [j for j, id in zip(used, _unpacked(parts, len(used)), strict=True) if id == ids[own[j]]]
        rows[[own[j] for j in right]] = guesses[right]
    for db, kind in ((IDS, int), (NAMES, str)):
        if reader.has(db) and (asked := [i for i in np.flatnonzero(rows < 0).tolist() if type(ids[i]) is kind]):
            keys = [id_key(ids[i])[1] for i in asked]
            if PAGING.cold and len(keys) > 1:
                _expect_links(reader, db, keys)
            rows[asked] = reader.rows_of(db, keys)
    return rows


def _expect_links(reader: Reader, db: int, keys: list[int]) -> None:
    starts = sorted(key >> 64 for key in keys) if db == NAMES else sorted(keys)
    paging.fetch_paths(reader.view(), np.array([(db, start) for start in starts], np.uint64).view(np.int64))


def _unpacked(parts: Packed, count: int) -> list[Any]:
    try:
        values: list[Any] = unpack(b"".join((b"\xdd", count.to_bytes(4), parts.data.data)))
    except ValueError:
        raise damaged() from None
    return values


def ids_of(reader: Reader, rows: Array) -> list[Id]:
    return _unpacked(columns.label_parts(reader, rows, ids=True, payloads=False), len(rows))


def payloads_of(reader: Reader, rows: Array) -> list[Any]:
    return _unpacked(columns.label_parts(reader, rows, ids=False, payloads=True), len(rows))


def require_sound(reader: Reader, rows: Array) -> None:
    if (faults := columns.faults(reader.view(), rows, True)).any():
        raise CorruptIndexError(f"The index is damaged: row {rows[faults.argmax()]} fails its checksum.")


def points_of(reader: Reader, rows: Array, checked: bool = False) -> Packed:
    if checked:
        require_sound(reader, rows)
    return columns.read_records(reader, POINTS, rows, reader.state.width)


def block_rows(reader: Reader) -> int:
    return min(_BLOCK_ROWS, max(1, _BLOCK_BYTES // (reader.state.width or 1024)))


def blocks(reader: Reader, size: int = 0) -> Iterator[Array]:
    """The rows in use, ascending, in blocks whose points and labels fit in memory."""
    size, count = size or block_rows(reader), 0
    for start in range(0, reader.state.rows, size):
        if len(rows := columns.live_rows(reader, start, start + size)):
            count += len(rows)
            if count > reader.state.points:
                break
            yield from portions(reader, rows)
    if count != reader.state.points:
        raise CorruptIndexError(f"The index is damaged: it does not hold the {reader.state.points:,} points it counts.")


def sample(reader: Reader, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` different rows in use, in random order."""
    state = reader.state
    if 4 * count * state.rows > state.points**2:
        return rng.permutation(np.concatenate([np.empty(0, np.int64), *blocks(reader)]))[:count]
    wanted = min(state.rows, 2 * count * state.rows // state.points + 32)
    if state.rows <= _MOST_SHUFFLED:
        drawn = rng.choice(state.rows, wanted, replace=False)
    else:
        drawn = rng.permutation(np.unique(rng.integers(state.rows, size=wanted)))
    order, in_use = np.argsort(drawn), np.empty(len(drawn), bool)
    for start in range(0, len(order), _BLOCK_ROWS):  # in the order of the file
        part = order[start : start + _BLOCK_ROWS]
        in_use[part] = columns.faults(reader.view(), drawn[part], False) == 0
    return drawn[in_use][:count].copy()


def _free_bits(value: bytes) -> bytes:
    if len(value) != RUN // 8:
        raise damaged()
    return value


def free_rows(reader: Reader) -> Iterator[tuple[int, Array]]:
    """Each run that has free rows below the highest handed out, and those rows."""
    for key, value in reader.items(FREE):
        bits = np.unpackbits(np.frombuffer(_free_bits(value), np.uint8), bitorder="little")
        yield key >> PART_BITS, (key >> PART_BITS) * RUN + np.flatnonzero(bits)


def _flip_free(writes: WriteSet, rows: Array) -> None:
    for run, start, stop in runs_of(rows // RUN):
        bits = int.from_bytes(_free_bits(writes.get(FREE, run << PART_BITS) or bytes(RUN // 8)), "little")
        bits ^= sum(1 << (row % RUN) for row in rows[start:stop].tolist())
        writes.put(FREE, run << PART_BITS, bits.to_bytes(RUN // 8, "little") if bits else None)


def _allocate(writes: WriteSet, count: int) -> Array:
    """Rows for new points, ascending. Free ones come first, so that a steady index stops growing."""
    state = writes.state
    if state.points + count > MAX_POINTS:
        raise InvalidInputError(f"An index holds at most {MAX_POINTS:,} points. Use shards.")
    wanted = min(count, state.rows - state.points)
    fresh = np.arange(state.rows, state.rows + count - wanted)
    state.rows += len(fresh)
    if not wanted:
        return fresh
    found = []
    for _, rows in free_rows(writes):
        found.append(rows[:wanted])
        if not (wanted := wanted - len(found[-1])):
            reused = np.concatenate(found)
            # The list of free rows has no checksum, so make sure that no point is about to be overwritten.
            if reused.max() >= state.rows - len(fresh) or len(columns.read_records(writes, LABELS, reused).data):
                break
            _flip_free(writes, reused)
            return np.concatenate([reused, fresh])
    raise damaged()


def add(writes: WriteSet, ids: list[Id], points: Packed, bodies: Packed) -> Array:
    """Store points under ids that are not taken. A body is an id and a payload in msgpack. Returns their rows."""
    rows = _allocate(writes, len(ids))
    columns.write_records(writes, POINTS, rows, points, writes.state.width)
    relabel(writes, rows, points, bodies)
    _link(writes, ids, rows.tolist(), True)
    writes.state.points += len(ids)
    return rows


def relabel(writes: WriteSet, rows: Array, points: Packed, bodies: Packed) -> None:
    columns.write_records(writes, LABELS, rows, columns.seal_labels(rows, points, bodies))


def _link(writes: WriteSet, ids: list[Id], rows: list[int], present: bool) -> None:
    if ids != rows:
        for id, row in zip(ids, rows, strict=True):
            if id != row:
                writes.put(*id_key(id), row.to_bytes(4, "little") if present else None)


def erase(writes: WriteSet, db: int, rows: Array, width: int) -> None:
    """Blank the records of ascending rows."""
    blank = Packed(np.zeros(len(rows) * width, np.uint8), np.arange(len(rows) + 1) * width)
    columns.write_records(writes, db, rows, blank, width)


def remove(writes: WriteSet, rows: Array) -> None:
    """Free ascending rows."""
    _link(writes, ids_of(writes, rows), rows.tolist(), False)
    erase(writes, POINTS, rows, writes.state.width)
    erase(writes, LABELS, rows, 0)
    _flip_free(writes, rows)
    writes.state.points -= len(rows)
