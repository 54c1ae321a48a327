"""`check`: from LMDB's pages up to the tables. It stops after a stage that fails, since the next would rely on it."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby, islice

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.payloads import shown
from lshstore.common.progress import report
from lshstore.engine.core import Engine, engine_of, stored_settings
from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.records import columns, fields, point_store
from lshstore.storage.snapshot import Snapshot
from lshstore.storage.write_set import Reader, WriteSet

_MOST = 100  # problems of each kind that are named


def problems(reader: Reader) -> list[str]:
    found: list[str] = []
    try:
        file = (reader.base if isinstance(reader, WriteSet) else reader).file
        report("checking pages")
        found += file.problems()
        if not found:
            stored_settings(reader)
            found += islice(_point_problems(reader), _MOST)
        if not found:
            engine = engine_of(reader)
            found += islice(_link_problems(reader), _MOST)
            found += islice(_field_problems(reader, engine), _MOST)
            found += islice(engine.method.problems(reader), _MOST)
    except CorruptIndexError as error:
        found.append(str(error))
    return found


def needs_new_file(snapshot: Snapshot) -> bool:
    """Whether there is damage that new tables would not mend, but a copy of the points may."""
    try:
        return bool(snapshot.file.problems()) or any(_link_problems(snapshot))
    except CorruptIndexError:
        return True


def _point_problems(reader: Reader) -> Iterator[str]:
    state, count = reader.state, 0
    for rows in point_store.blocks(reader):
        faults = columns.faults(reader.view(), rows, True)
        for row in rows[faults == 1].tolist():
            yield f"The id and payload in row {row} fail their checksum."
        for id in point_store.ids_of(reader, rows[faults == 2]):
            yield f"The point with the id {shown(id)} fails its checksum."
        report("checking points", count := count + len(rows), state.points)


def _field_problems(reader: Reader, engine: Engine) -> Iterator[str]:
    names, listed = engine.settings.filterable, 0
    blocks = point_store.blocks(reader, 1 << layout.FIELD_BLOCK_BITS) if names else ()
    for block, parts in groupby(blocks, lambda rows: int(rows[0]) >> layout.FIELD_BLOCK_BITS):
        implied = defaultdict[bytes, list[int]](list)
        for rows in parts:
            payloads = point_store.payloads_of(reader, rows)
            for key, places in fields.entries(names, rows, payloads, reader.state.format).items():
                implied[key] += places
        listed += len(implied)
        if any(reader.get(layout.FIELDS, key) != np.array(at, "<u2").tobytes() for key, at in implied.items()):
            yield f"The index of fields is wrong for the rows from {block << layout.FIELD_BLOCK_BITS} on."
    if _count(reader, layout.FIELDS) != listed:
        yield "The index of fields lists values that no payload has."


def _link_problems(reader: Reader) -> Iterator[str]:
    """The ids and the list of free rows."""
    linked, free = 0, np.ones(reader.state.rows, bool)
    for rows in point_store.blocks(reader):
        free[rows] = False
        ids = point_store.ids_of(reader, rows)
        linked += sum(id != row for id, row in zip(ids, rows.tolist(), strict=True))
        for i in np.flatnonzero(point_store.linked_rows(reader, ids) != rows).tolist():
            yield f"The id {shown(ids[i])} does not lead to its point."
    if _count(reader, layout.IDS) + _count(reader, layout.NAMES) != linked:
        yield "The index lists ids that no point has."
    free_rows = np.flatnonzero(free)
    listed = np.concatenate([free_rows[:0], *(rows for _, rows in point_store.free_rows(reader))])
    if not np.array_equal(listed, free_rows) or any(key % 2**layout.PART_BITS for key, _ in reader.items(layout.FREE)):
        yield "The list of free rows is wrong."
    elif not _blank(reader, free_rows):
        yield "A free row still holds a point."


def _count(reader: Reader, db: int) -> int:
    return sum(1 for _ in reader.items(db))


def _blank(reader: Reader, rows: Array) -> bool:
    step = point_store.block_rows(reader)
    return not any(point_store.points_of(reader, rows[at : at + step]).data.any() for at in range(0, len(rows), step))
