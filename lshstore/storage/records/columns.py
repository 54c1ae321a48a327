"""Records by row number, stored in runs: the points, their labels, and the adaptive family's places."""

import struct
from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate
from operator import sub

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.native.checksum import crc32
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import Pointer, address, copy, keep, pointer, prefetch, read, write
from lshstore.native.msgpack import head
from lshstore.native.record import NULL
from lshstore.native.record_types import local
from lshstore.storage.btree.lookup import damage, gather, lookup, lookup_part, prefetch_lookup, reading
from lshstore.storage.btree.pages import damaged
from lshstore.storage.btree.paging import WHOLE, Request, add, announce_values, is_cold, send
from lshstore.storage.btree.view import Value, View
from lshstore.storage.layout import (
    BLOBS,
    INLINE_LIMIT,
    LABEL_HEADER,
    LABELS,
    PART_BITS,
    POINTS,
    RUN,
    RUN_HEADER,
    SPILLED,
)
from lshstore.storage.snapshot import rows_in_run
from lshstore.storage.write_set import Reader, WriteSet

_ENDS = struct.Struct(f"<{RUN}H")
_AHEAD_BYTES = 1 << 20  # that a scan reads between announcements
_USUAL_RECORD = 256  # bytes, where the length varies


@inner
def varying_record(view: View, db: int, row: int) -> tuple[Value, int]:
    """The address and size of a record whose length varies. A free row's has size 0."""
    run, size = lookup(view, db, row // RUN)
    if not run:
        return NULL, 0
    if size < RUN_HEADER:
        return damage(view)
    end = read(run + 2 * (row % RUN), np.uint16)
    if end & SPILLED:
        place, size = lookup_part(view, BLOBS, row, db)
        return (place, size) if place else damage(view)
    start = read(run + 2 * (row % RUN) - 2, np.uint16) & ~SPILLED if row % RUN else 0
    if not start <= end <= size - RUN_HEADER:
        return damage(view)
    return run + RUN_HEADER + start, end - start


@inline
def run_of(row: int, run_rows: int) -> int:
    """Dividing 32 bits is several times quicker than 64 on many CPUs."""
    return int(np.int64(np.uint32(row) // np.uint32(run_rows)))


@inline
def fixed_record(view: View, db: int, row: int, width: int, run_rows: int) -> tuple[Value, int]:
    number = run_of(row, run_rows)
    run, size = lookup(view, db, number)
    start = (row - number * run_rows) * width
    return (run + start, width) if start + width <= size else (NULL, 0)


@inline
def point_at(view: View, row: int) -> tuple[Value, int]:
    """A free row has size 0, or is all zeros: only its label tells for sure."""
    width = view.width
    if width:
        return fixed_record(view, POINTS, row, width, view.run_rows)
    return varying_record(view, POINTS, row)


@inline
def label_at(view: View, row: int) -> tuple[Value, int]:
    return varying_record(view, LABELS, row)


@inline
def prefetch_point(view: View, row: int) -> None:
    prefetch_lookup(view, POINTS, run_of(row, view.run_rows))


@inline
def prefetch_label(view: View, row: int) -> None:
    run = lookup(view, LABELS, row // RUN)[0]
    prefetch(run + 2 * (row % RUN))


@inner
def announce_records(view: View, db: int, rows: Pointer, count: int, width: int, run_rows: int) -> None:
    """Announce the pages of these rows' records: see btree/paging.py. `width` is 0 where their length varies."""
    keys, runs, request = np.empty((count, 2), np.int64), 0, local(Request)
    for i in range(count):
        keys[runs, 0], keys[runs, 1] = db, run_of(rows[i], run_rows) << PART_BITS
        runs += not runs or keys[runs, 1] != keys[runs - 1, 1]
    announce_values(view, keys, runs, 0 if width else RUN_HEADER)
    spilled = 0
    for i in range(count):
        run, size = lookup_part(view, db, run_of(rows[i], run_rows), 0)
        if width:
            add(view, request, run + rows[i] % run_rows * width, width)
        elif size >= RUN_HEADER and read(run + 2 * (rows[i] % RUN), np.uint16) & SPILLED:
            keys[spilled, 0], keys[spilled, 1] = BLOBS, rows[i] << PART_BITS | db
            spilled += 1
        else:
            place, size = varying_record(view, db, rows[i])
            add(view, request, place, size)
    send(request)
    announce_values(view, keys, spilled, WHOLE)


@inline
def expect_points(view: View, rows: Pointer, count: int) -> None:
    """Say that these rows' points are read next. It costs a few nanoseconds while the index is in memory."""
    if is_cold(count):
        announce_records(view, POINTS, rows, count, view.width, view.run_rows)


@inline
def expect_labels(view: View, rows: Pointer, count: int) -> None:
    if is_cold(count):
        announce_records(view, LABELS, rows, count, 0, RUN)


@inner
def _announce_range(view: View, db: int, start: int, stop: int, width: int, run_rows: int) -> None:
    rows = np.empty(max(0, stop - start), np.int64)
    for i in range(len(rows)):
        rows[i] = start + i
    announce_records(view, db, pointer(address(rows), np.int64), len(rows), width, run_rows)
    keep(rows)


@inline
def read_ahead(view: View, row: int, stop: int) -> int:
    """For a scan of the points from `row` up to `stop`. Returns the row at which to call it again."""
    size = view.width or _USUAL_RECORD
    step = _AHEAD_BYTES // size + 1
    if is_cold(min(step, stop - row) * size // view.page_size + 1):
        _announce_range(view, POINTS, row, min(stop, row + 2 * step), view.width, view.run_rows)
    return row + step


@inner
def label_is_sound(row: int, place: Value, size: int) -> bool:
    return size > LABEL_HEADER and crc32(place + 4, size - 4, row) == read(place, np.uint32)


@reading
def _read(view: View, db: int, rows: Array, width: int, run_rows: int) -> tuple[Array, Array]:
    places, offsets = np.empty(len(rows), np.int64), np.empty(len(rows) + 1, np.int64)
    if is_cold(len(rows)):
        announce_records(view, db, pointer(address(rows), np.int64), len(rows), width, run_rows)
    for i in range(len(rows)):
        if width:
            places[i], offsets[i + 1] = fixed_record(view, db, rows[i], width, run_rows)
        else:
            places[i], offsets[i + 1] = varying_record(view, db, rows[i])
    return gather(places, offsets), offsets


def read_records(reader: Reader, db: int, rows: Array, width: int = 0) -> Packed:
    """The records of rows in use. Where their length varies, a free row may be asked for too, and is empty."""
    records = Packed(*_read(reader.view(len(rows) // 256 + 1), db, rows, width, rows_in_run(width)))
    if width and len(records.data) != width * len(rows):
        raise damaged()
    return records


def write_records(writes: WriteSet, db: int, rows: Array, records: Packed, width: int = 0) -> None:
    """Store records at ascending rows. An empty record, or for a fixed width one of zeros, frees its row."""
    run_rows = rows_in_run(width)
    for run, places, part in _by_run(rows, records, run_rows):
        key = run << PART_BITS
        if width:
            writes.put(db, key, _fixed_run(writes.get(db, key) or b"", places, part, width))
        else:
            writes.put(db, key, _varying_run(writes, db, run, places, part))


def _by_run(rows: Array, records: Packed, run_rows: int) -> Iterator[tuple[int, list[int], Packed]]:
    """Each run's number, the places in it, and their records. `runs_of` is slower for a single row."""
    numbers, start = rows.tolist(), 0
    while start < len(numbers):
        run, place = divmod(numbers[start], run_rows)
        first = numbers[start] - place
        stop = bisect_left(numbers, first + run_rows, start)
        yield run, [row - first for row in numbers[start:stop]], records.part(start, stop)
        start = stop


def _fixed_run(old: bytes, places: list[int], records: Packed, width: int) -> bytes:
    first, end = places[0] * width, places[-1] * width + width
    if end - first == len(records.data):
        return b"".join((old[:first].ljust(first, b"\0"), records.data.data, old[end:]))
    run = np.frombuffer(bytearray(old.ljust(end, b"\0")), np.uint8)
    run[:end].reshape(-1, width)[places] = records.matrix()
    return run.tobytes()


def _appended(ends: tuple[int, ...], body: bytes, places: list[int], records: Packed) -> bytes | None:
    """The new run in the usual case, where nothing moves: short records, in a row, after all that it has."""
    first, used, offsets = places[0], len(body), records.offsets.tolist()
    in_a_row = places[-1] - first + 1 == len(places)
    start = ends[first - 1] & ~SPILLED if first else 0
    at_the_end = start == used and ends[first:].count(used) == RUN - first
    if not (in_a_row and at_the_end and 0 < max(map(sub, offsets[1:], offsets)) <= INLINE_LIMIT):
        return None
    added = [used + end for end in offsets[1:]]
    header = _ENDS.pack(*ends[:first], *added, *added[-1:] * (RUN - first - len(added)))
    return b"".join((header, body, records.data.data))


def _varying_run(writes: WriteSet, db: int, run: int, places: list[int], records: Packed) -> bytes | None:
    old = writes.get(db, run << PART_BITS)
    if old is not None and len(old) < RUN_HEADER:
        raise damaged()
    ends = _ENDS.unpack_from(old) if old else (0,) * RUN
    if appended := _appended(ends, (old or b"")[RUN_HEADER:], places, records):
        return appended
    marks = [end & SPILLED for end in ends]
    bounds = [RUN_HEADER, *(RUN_HEADER + (end & ~SPILLED) for end in ends)]
    pieces = [old[bounds[i] : bounds[i + 1]] for i in range(RUN)] if old else [b""] * RUN
    for place, record in zip(places, records.strings(), strict=True):
        spill = len(record) > INLINE_LIMIT
        if spill or marks[place]:
            writes.put(BLOBS, (run * RUN + place) << PART_BITS | db, record if spill else None)
        pieces[place], marks[place] = (b"", SPILLED) if spill else (record, 0)
    new_ends = [end | mark for end, mark in zip(accumulate(map(len, pieces)), marks, strict=True)]
    return _ENDS.pack(*new_ends) + b"".join(pieces) if any(new_ends) else None


@reading
def _live_rows(view: View, start: int, stop: int) -> Array:
    rows, count = np.empty(stop - start, np.int64), 0
    if is_cold(stop - start):
        _announce_range(view, LABELS, start, stop, 0, RUN)
    for row in range(start, stop):
        rows[count] = row
        count += label_at(view, row)[1] > 0
    return rows[:count]


def live_rows(reader: Reader, start: int, stop: int) -> Array:
    return _live_rows(reader.view((stop - start) // 256 + 1), start, min(stop, reader.state.rows))


@kernel
def _seal_labels(rows: Array, points: Array, point_offsets: Array, bodies: Array, offsets: Array) -> Array:
    labels = np.empty(len(bodies) + LABEL_HEADER * len(rows), np.uint8)
    for i in range(len(rows)):
        label, size = address(labels) + offsets[i] + LABEL_HEADER * i, offsets[i + 1] - offsets[i]
        point_size = point_offsets[i + 1] - point_offsets[i]
        write(label + 4, np.uint32, crc32(address(points) + point_offsets[i], point_size, 0))
        copy(label + LABEL_HEADER, address(bodies) + offsets[i], size)
        write(label, np.uint32, crc32(label + 4, size + 4, rows[i]))
    return labels


def seal_labels(rows: Array, points: Packed, bodies: Packed) -> Packed:
    """Labels from their ids and payloads. The checksum starts from the row, so a label in the wrong place fails."""
    offsets = bodies.offsets + np.arange(0, LABEL_HEADER * (len(rows) + 1), LABEL_HEADER)
    return Packed(_seal_labels(rows, *points, *bodies), offsets)


@reading
def faults(view: View, rows: Array, with_points: bool) -> Array:
    """For each row in use: 1 if its label fails its checksum, 2 if its point does, else 0."""
    found = np.zeros(len(rows), np.uint8)
    expect_labels(view, pointer(address(rows), np.int64), len(rows))
    if with_points:
        expect_points(view, pointer(address(rows), np.int64), len(rows))
    for i in range(len(rows)):
        label, size = label_at(view, rows[i])
        if not label_is_sound(rows[i], label, size):
            found[i] = 1
        elif with_points:
            point, size = point_at(view, rows[i])
            if not size or crc32(point, size, 0) != read(label + 4, np.uint32):
                found[i] = 2
    return found


@inner
def id_size(label: Value, size: int) -> int:
    """The length of the msgpack id in a sound label, which the payload follows."""
    return min(head(label + LABEL_HEADER)[0], size - LABEL_HEADER)


@reading
def _label_parts(view: View, rows: Array, with_id: bool, with_payload: bool) -> tuple[Array, Array]:
    places, offsets = np.zeros(len(rows), np.int64), np.zeros(len(rows) + 1, np.int64)
    expect_labels(view, pointer(address(rows), np.int64), len(rows))
    for i in range(len(rows)):
        label, size = label_at(view, rows[i])
        if size and not label_is_sound(rows[i], label, size):
            damage(view)
        elif size:
            middle = LABEL_HEADER + id_size(label, size)
            start, end = LABEL_HEADER if with_id else middle, size if with_payload else middle
            places[i], offsets[i + 1] = label + start, end - start
    return gather(places, offsets), offsets


def label_parts(reader: Reader, rows: Array, *, ids: bool, payloads: bool) -> Packed:
    """The msgpack of the rows' ids, their payloads or both, checked against their checksums. Empty for a free row."""
    return Packed(*_label_parts(reader.view(), rows, ids, payloads))
