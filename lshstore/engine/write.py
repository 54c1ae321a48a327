"""Inserts, deletes and new payloads. Each changes a write set, which its caller commits or drops."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace as with_changes
from typing import Any

import numpy as np

from lshstore.common import limits
from lshstore.common.inputs import ParallelColumn
from lshstore.common.packed import Array, Packed
from lshstore.common.payloads import NO_PAYLOAD, Id, pack_ids, pack_payload, plain_id, shown, uses_extension
from lshstore.engine.core import Engine, configure
from lshstore.engine.read import rows_for
from lshstore.engine.reindex import arrange, has_outgrown, is_due
from lshstore.engine.row_filter import filter_for, rows_in_use
from lshstore.errors import DuplicateIdError, InvalidInputError, bad_row
from lshstore.flat.index import NO_ROWS
from lshstore.metrics.base import Block
from lshstore.storage.records import fields, point_store
from lshstore.storage.records.portions import portions
from lshstore.storage.spill import SHARE_OF_FILE
from lshstore.storage.write_set import WriteSet

_EARLIER_BATCH, _THIS_BATCH = 1, 2
_MARKS_TOGETHER = 1 << 20


def insert(
    writes: WriteSet, engine: Engine, blocks: Iterable[Block], ids: Any, payloads: Any, replace: bool
) -> list[Id]:
    insertion = Insertion(writes, engine, replace)
    inserted = insertion.store(blocks, ids, payloads)
    insertion.index()
    return inserted


class Insertion:
    """Store any number of batches of points, and then enter them all in the tables. It holds a byte for each row."""

    def __init__(self, writes: WriteSet, engine: Engine, replace: bool) -> None:
        self._writes, self.engine, self._replace = writes, engine, replace
        self._count = 0  # points stored
        self._anew = False  # the tables will be made anew, so what is replaced need not be taken out of them
        # The rows that are not in the tables yet: the last block's, with its points, and marks on all the others.
        self._last: tuple[Array, Packed] | None = None
        self._marks = NO_ROWS

    def store(self, blocks: Iterable[Block], ids: Any, payloads: Any) -> list[Id]:
        """One batch, in which no id may stand twice."""
        writes, given_ids, given_payloads = (
            self._writes,
            ParallelColumn("ids", ids),
            ParallelColumn("payloads", payloads),
        )
        inserted: list[Id] = []
        marked: list[Array] = []
        self._anew |= _makes_tables_anew(self.engine, writes.state.points + given_ids.count, given_ids.count)
        for block in blocks:
            first, count = len(inserted), len(block)
            if self._last and first and ids is not None:
                marked.append(self._mark_last(_THIS_BATCH))
            elif self._last:
                self._mark_last(_EARLIER_BATCH)
            if not self.engine.has_shape:
                self.engine = configure(writes, with_changes(self.engine.settings, dim=dim_of(self.engine, block)))
            points = self.engine.metric.encode(block, first)
            names, replaced = _claim(writes, given_ids, count, first, self._marks_of, self._replace)
            if len(replaced):
                self._remove(replaced)
            bodies = _bodies(writes, names, given_payloads.take(count), first)
            self._last = store_points(writes, self.engine, names, points, bodies), points
            inserted += names
            self._count += count
            writes.checkpoint()
            # Editing would rewrite most of the tables for each block, and now on disk.
            self._anew |= bool(writes.copy) and SHARE_OF_FILE * self._count >= writes.state.points
        given_ids.finish()
        given_payloads.finish()
        for rows in marked:
            self._marks[rows] = _EARLIER_BATCH
        return inserted

    def _mark_last(self, mark: int) -> Array:
        assert self._last
        (rows, _), self._last, size = self._last, None, self._writes.state.rows
        if len(self._marks) < size:
            old, self._marks = self._marks, np.zeros(size + size // 4, np.uint8)
            self._marks[: len(old)] = old
        self._marks[rows] = mark
        return rows

    def _marks_of(self, rows: Array) -> Array:
        """0 for a row that is in the tables, or is -1."""
        marks, known = np.zeros(len(rows), np.uint8), (rows >= 0) & (rows < len(self._marks))
        marks[known] = self._marks[rows[known]]
        return marks

    def _remove(self, rows: Array) -> None:
        if len(self._marks) and (new := self._marks_of(rows) > 0).any():
            _remove(self._writes, self.engine, rows[new], filed=False)
            self._marks[rows[new]], rows = 0, rows[~new]
        _remove(self._writes, self.engine, rows, filed=not self._anew)

    def index(self) -> None:
        writes, engine, count = self._writes, self.engine, self._count
        if not count:
            return
        new_plan = is_due(engine, writes.state.points, count) or has_outgrown(writes, engine, count)
        if new_plan or self._anew:
            counters = writes.state.uncalibrated, writes.state.untended
            if arrange(writes, engine, keep_hashes=not new_plan).settings.rungs and not new_plan:
                writes.state.uncalibrated, writes.state.untended = counters  # the plan's next review stays due
            return
        step = point_store.block_rows(writes)
        for start in range(0, len(self._marks), _MARKS_TOGETHER):
            rows = start + np.flatnonzero(self._marks[start : start + _MARKS_TOGETHER])
            for at in range(0, len(rows), step):
                engine.method.add(writes, rows[at : at + step], point_store.points_of(writes, rows[at : at + step]))
        if self._last:
            engine.method.add(writes, *self._last)
        engine.method.settle(writes)


def _makes_tables_anew(engine: Engine, points: int, changed: int) -> bool:
    return bool(engine.settings.rotation) and is_due(engine, points, changed)


def dim_of(engine: Engine, block: Block) -> int:
    dim = engine.metric.dim_of(block)
    if not 1 <= dim <= limits.MAX_DIM:
        raise bad_row(0, f"has {dim:,} dimensions, but a point has from 1 to the limit of {limits.MAX_DIM:,}")
    return dim


def store_points(writes: WriteSet, engine: Engine, ids: list[Id], points: Packed, bodies: Packed) -> Array:
    rows = point_store.add(writes, ids, points, bodies)
    index_fields(writes, engine, rows, True)
    return rows


def index_fields(writes: WriteSet, engine: Engine, rows: Array, present: bool) -> None:
    if engine.settings.filterable:  # from the stored payloads, so that the index sees what a scan of them would
        for part in portions(writes, rows):
            fields.update(writes, engine.settings.filterable, part, point_store.payloads_of(writes, part), present)


def _bodies(writes: WriteSet, ids: list[Id], payloads: list[Any] | None, first: int) -> Packed:
    if payloads is None:
        return Packed.of_strings([id + NO_PAYLOAD for id in pack_ids(ids)])
    bodies: list[bytes] = []
    try:
        bodies.extend(id + pack_payload(payload) for id, payload in zip(pack_ids(ids), payloads, strict=True))
    except ValueError as error:
        raise bad_row(first + len(bodies), str(error)) from None
    if writes.state.format == 1:
        for id, body in zip(pack_ids(ids), bodies, strict=True):
            if uses_extension(body[len(id) :]):
                writes.state.require_format_2("A time, date, UUID or Decimal in a payload")
    return Packed.of_strings(bodies)


def _claim(
    writes: WriteSet, ids: ParallelColumn, count: int, first: int, marks_of: Callable[[Array], Array], replace: bool
) -> tuple[list[Id], Array]:
    """An id for each point of a block, and the rows that they replace. `first` is its place in its batch."""
    if (given := ids.take(count)) is None:
        return _fresh_ids(writes, count, (), ()), NO_ROWS
    places: dict[Id, int] = {}
    for row, value in enumerate(given, first):
        try:
            id = None if value is None else plain_id(value)
        except ValueError as error:
            raise bad_row(row, str(error)) from None
        if id is not None and places.setdefault(id, row) != row:
            raise _repeated(row, id)
    named = list(places)
    rows = point_store.find(writes, named)
    if first and (again := marks_of(rows) == _THIS_BATCH).any():
        raise _repeated(places[named[again.argmax()]], named[again.argmax()])
    if len(taken := rows[rows >= 0]) and not replace:
        id, why = named[(rows >= 0).argmax()], "which is taken. Replace it, or choose another"
        raise bad_row(places[id], f"has the id {shown(id)}, {why}", DuplicateIdError)
    taken.sort()
    if len(named) == count:
        return named, taken
    fresh, rest = iter(_fresh_ids(writes, count - len(named), places, ids.numbers)), iter(named)
    return [next(fresh if value is None else rest) for value in given], taken


def _repeated(row: int, id: Id) -> Exception:
    return bad_row(row, f"has the id {shown(id)}, and so has an earlier one", DuplicateIdError)


def _fresh_ids(writes: WriteSet, count: int, claimed: Collection[Id], later: Collection[Id]) -> list[Id]:
    state, tried = writes.state, count
    if not (claimed or later or point_store.may_hold(writes, state.next_id)):
        state.next_id += count
        return list(range(state.next_id - count, state.next_id))
    fresh: list[Id] = []
    while len(fresh) < count:
        numbers: list[Id] = list(range(state.next_id, state.next_id + tried))
        free = (np.flatnonzero(point_store.find(writes, numbers) < 0) + state.next_id).tolist()
        free = [id for id in free if id not in claimed and id not in later][: count - len(fresh)]
        fresh += free
        state.next_id = free[-1] + 1 if len(fresh) == count else state.next_id + tried
        tried = min(2 * tried, 1 << 16)
    return fresh


def delete(writes: WriteSet, engine: Engine, ids: list[Id], missing_ok: bool) -> None:
    rows = rows_for(writes, ids, missing_ok)
    _delete(writes, engine, np.unique(rows[rows >= 0]))


def delete_where(writes: WriteSet, engine: Engine, where: Any) -> int:
    matching = filter_for(writes, engine.settings.filterable, where).settled(writes) or rows_in_use(writes)
    _delete(writes, engine, matching.rows)
    return matching.count


def _delete(writes: WriteSet, engine: Engine, rows: Array) -> None:
    if len(rows):
        anew = _makes_tables_anew(engine, writes.state.points - len(rows), len(rows) // 2)
        _remove(writes, engine, rows, filed=not anew)
        if anew:
            arrange(writes, engine)
        else:
            engine.method.settle(writes)


def _remove(writes: WriteSet, engine: Engine, rows: Array, filed: bool = True) -> None:
    step = point_store.block_rows(writes)
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        if filed:
            engine.method.remove(writes, part)
        index_fields(writes, engine, part, False)
        point_store.remove(writes, part)
        writes.checkpoint()


def set_payload(writes: WriteSet, engine: Engine, id: Id, payload: Any) -> None:
    rows = rows_for(writes, [id])
    body, point = _bodies(writes, [id], [payload], 0), point_store.points_of(writes, rows, checked=True)
    index_fields(writes, engine, rows, False)
    point_store.relabel(writes, rows, point, body)
    index_fields(writes, engine, rows, True)


def update_payload(writes: WriteSet, engine: Engine, id: Id, changes: Any) -> None:
    if not isinstance(changes, Mapping):
        raise InvalidInputError(f"`changes` must be a dict of fields, not {type(changes).__name__}.")
    [old] = point_store.payloads_of(writes, rows_for(writes, [id]))
    if not isinstance(old, dict | None):
        raise InvalidInputError(f"The payload of {shown(id)} is a {type(old).__name__}, not a dict. Use `set_payload`.")
    set_payload(writes, engine, id, {**(old or {}), **changes})
