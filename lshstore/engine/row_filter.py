"""From `where` and `among` to the rows that match."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import msgpack
import numpy as np

from lshstore.common import filters
from lshstore.common.filters import Condition, Group, Not, Test
from lshstore.common.packed import Array
from lshstore.common.payloads import Id
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.index import NO_ROWS
from lshstore.storage.btree.pages import damaged
from lshstore.storage.records import columns, fields, point_store
from lshstore.storage.records.portions import portions
from lshstore.storage.write_set import Reader

_REMEMBERED = 512  # filters, for one snapshot
_REMEMBERED_BYTES = 32 << 20
_ROWS_FOR_BYTE = 2  # the most that a filter weighs: two bitmaps, and the short list of rows that one may keep
_ROWS_TOGETHER = 1024
_MOST_FETCHED = 2048  # hits, in the hope that enough of them match
_FETCHED_SHARE = 64  # nor more than one in this many points: a few dozen queries would pay for reading all payloads
_SAMPLE_STEPS = (32, 96, 384)  # payloads read to estimate what share matches, until `_SAMPLE_MATCHES` do
_SAMPLE_MATCHES = 8
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly, and do not fall in step with periodic data


class Filter:
    """What ids and the index of fields can settle is `allowed`. Conditions that need payloads read are the `rest`.

    The way that a search takes follows from the filter and the snapshot alone, so its answer never depends on what was
    asked before. What is remembered here only saves reading payloads again.
    """

    def __init__(self, reader: Reader, indexed: list[str], where: Any, among: list[Id] | None) -> None:
        listed: list[Condition] = []
        rest: list[Condition] = []
        for part in () if where is None else filters.parse(where).parts:
            (listed if fields.can_answer(reader, indexed, part.tests()) else rest).append(part)
        self.allowed = None if among is None else RowBitmap.of_rows(rows_with(reader, among), reader.state.rows)
        if listed:
            self.allowed = RowBitmap.of_bits(_all_of(reader, indexed, listed, self.allowed))
        self.rest = Group(True, tuple(rest)) if rest else None
        self._settled = None if rest else self.allowed
        self._share: float | None = None
        self._payloads_read = 0

    def _candidates(self, reader: Reader) -> int:
        return self.allowed.count if self.allowed else reader.state.points

    def settled(self, reader: Reader) -> RowBitmap | None:
        """Exactly the matching rows, or None for all. It reads every payload that must be read."""
        if self.rest and not self._settled:
            self._settled = RowBitmap.of_rows(np.concatenate([NO_ROWS, *self.blocks(reader)]), reader.state.rows)
        return self._settled

    def blocks(self, reader: Reader, start: int = 0) -> Iterator[Array]:
        """The matching rows from `start` on, ascending. Payloads are read only as far as the caller goes."""
        settled = self._settled
        if bitmap := settled or self.allowed:
            blocks = bitmap.blocks(start, _ROWS_TOGETHER)
        elif start:
            places = range(start, reader.state.rows, _ROWS_TOGETHER)
            blocks = (columns.live_rows(reader, at, at + _ROWS_TOGETHER) for at in places)
        else:
            blocks = point_store.blocks(reader, _ROWS_TOGETHER)
        return (
            rows[_verdicts(reader, rows, self.rest.matches)] if self.rest and not settled else rows for rows in blocks
        )

    def verdicts(self, reader: Reader, rows: Array) -> Array:
        """Whether each of some allowed rows matches."""
        assert self.rest
        self._payloads_read += len(rows)
        settled = self.settled(reader) if self._payloads_read > self._candidates(reader) else self._settled
        return settled.has(rows) if settled else _verdicts(reader, rows, self.rest.matches)

    def first_search(self, reader: Reader, k: int) -> tuple[int, RowBitmap | None]:
        """How many hits a search for k matches should fetch, and among which rows. More than k need `verdicts`."""
        if self.rest:
            most = min(_MOST_FETCHED, self._candidates(reader) // _FETCHED_SHARE)
            wanted = k + 2 * math.sqrt(k) + 2  # two standard deviations to spare
            if wanted <= most and wanted <= most * (share := self._estimated_share(reader)):
                return math.ceil(wanted / share), self.allowed
        return k, self.settled(reader)

    def _estimated_share(self, reader: Reader) -> float:
        """About how many of the allowed rows match, by a sample that is the same in every process."""
        if self._share is None:
            drawn = read = matches = 0
            allowed = self.allowed.rows if self.allowed else None
            for size in _SAMPLE_STEPS:
                places, drawn = np.arange(drawn, drawn + size) * _GOLDEN_RATIO % 1, drawn + size
                rows = (places * (reader.state.rows if allowed is None else len(allowed))).astype(np.int64)
                rows = rows[columns.faults(reader.view(), rows, False) == 0] if allowed is None else allowed[rows]
                read, matches = read + len(rows), matches + int(self.verdicts(reader, rows).sum())
                if matches >= _SAMPLE_MATCHES:
                    break
            self._share = matches / max(read, 1)
        return self._share


def filter_for(reader: Reader, indexed: list[str], where: Any, among: list[Id] | None = None) -> Filter:
    """A `where` is remembered for as long as its snapshot is current.

    One that the index of fields answers is kept only when it comes a second time. Keeping bitmaps that are used once
    would push the search's own data out of the CPU's caches.
    """
    if among is not None:
        return Filter(reader, indexed, where, among)
    memo, key = reader.memo, _key(where)
    remembered: OrderedDict[Hashable, Filter | None] = memo.get("filters") or memo.setdefault("filters", OrderedDict())
    if not (found := remembered.get(key)):
        found = Filter(reader, indexed, where, among)
        remembered[key] = found if found.rest or key in remembered else None
        if len(remembered) > min(_REMEMBERED, 2 + _ROWS_FOR_BYTE * _REMEMBERED_BYTES // (reader.state.rows + 1)):
            with suppress(KeyError):  # other threads have emptied it
                remembered.popitem(last=False)
    return found


def _key(where: Any) -> Hashable:
    """Equal only for filters that mean the same. `True` equals `1`, so the filter itself will not do."""
    try:
        packed: bytes = msgpack.packb(where, strict_types=True)  # far quicker than parsing
    except (TypeError, ValueError, OverflowError):
        return filters.parse(where)
    return packed


def rows_with(reader: Reader, ids: Iterable[Id]) -> Array:
    """The rows of those ids that are stored."""
    rows = point_store.find(reader, list(ids))
    if rows.max(initial=-1) >= reader.state.rows:
        raise damaged()
    return rows[rows >= 0]


def rows_in_use(reader: Reader) -> RowBitmap:
    if not (found := reader.memo.get("rows in use")):
        bits, (whole, rest) = fields.no_bits(reader), divmod(reader.state.rows, 8)
        bits[:whole], bits[whole : whole + 1] = 255, (1 << rest) - 1
        free = np.concatenate([NO_ROWS, *(rows for _, rows in point_store.free_rows(reader))])
        found = reader.memo["rows in use"] = RowBitmap.of_bits(bits).without(free)
    return found


def _verdicts(reader: Reader, rows: Array, matches: Callable[[Any], bool]) -> Array:
    parts = (
        part for at in range(0, len(rows), _ROWS_TOGETHER) for part in portions(reader, rows[at:][:_ROWS_TOGETHER])
    )
    return np.array([matches(payload) for part in parts for payload in point_store.payloads_of(reader, part)], bool)


# Each of these returns a new array with a bit for each row, as in a `RowBitmap`.


def _bits(reader: Reader, indexed: list[str], condition: Condition) -> Array:
    if isinstance(condition, Test):
        return _passing(reader, indexed, [condition])
    if isinstance(condition, Not) or condition.every:
        return _all_of(reader, indexed, [condition] if isinstance(condition, Not) else list(condition.parts))
    bits = fields.no_bits(reader)
    for part in condition.parts:
        bits |= _bits(reader, indexed, part)
    return bits


def _all_of(reader: Reader, indexed: list[str], parts: list[Condition], among: RowBitmap | None = None) -> Array:
    bits = among.packed.copy() if among else None
    for part in _paired(reader, indexed, parts):
        found = _passing(reader, indexed, part) if isinstance(part, list) else _bits(reader, indexed, part)
        bits = found if bits is None else np.bitwise_and(bits, found, bits)
    if bits is None:
        bits = rows_in_use(reader).packed.copy()
    for part in parts:
        if isinstance(part, Not):
            bits &= ~_bits(reader, indexed, part.part)
    return bits


def _paired(reader: Reader, indexed: list[str], parts: list[Condition]) -> list[Condition | list[Test]]:
    """The parts that are no `Not`. Two bounds on one field become a pair, which reads only the keys between them."""
    found: list[Condition | list[Test]] = []
    single: dict[tuple[str, int, bool], list[Test]] = {}  # by field, kind, and whether it is a lower bound
    for part in parts:
        if isinstance(part, Test) and part.operator in filters.ORDERS:
            field, kind, lower = part.field, part.operand[0], part.operator in ("$gt", "$gte")
            if (pair := single.pop((field, kind, not lower), None)) and not fields.has_lists(
                reader, indexed.index(field)
            ):
                pair.append(part)
            else:
                single[field, kind, lower] = pair = [part]
                found.append(pair)
        elif not isinstance(part, Not):
            found.append(part)
    return found


def _passing(reader: Reader, indexed: list[str], tests: list[Test]) -> Array:
    bits, unsure = fields.matching(reader, indexed.index(tests[0].field), tests)
    if unsure is not None and unsure.any():
        rows = RowBitmap.of_bits(unsure).rows
        passed = rows[_verdicts(reader, rows, Group(True, tuple(tests)).matches)]
        bits = bits & ~unsure | RowBitmap.of_rows(passed, reader.state.rows).packed
    return bits
