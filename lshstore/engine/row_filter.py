"""From `where` and `among` to the rows that a search may return."""

import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from lshstore.common import filters
from lshstore.common.filters import Group, Test
from lshstore.common.packed import Array
from lshstore.common.payloads import pack, plain_ids
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.index import NO_ROWS
from lshstore.results import Hits, total_work
from lshstore.storage.btree.pages import damaged
from lshstore.storage.records import fields, point_store
from lshstore.storage.records.portions import portions
from lshstore.storage.write_set import Reader

_REMEMBERED = 512  # filters, for one snapshot
_REMEMBERED_BYTES = 128 << 20
_WEIGH_EVERY = 16  # new filters, since weighing them all takes as long as several queries
_PAYLOADS_TOGETHER = 1024
_MOST_GUESSED = 2048  # hits fetched in the hope that enough of them match


class Filter:
    """What ids and the index of fields can settle is `allowed`. Conditions on other fields are the `rest`."""

    def __init__(self, reader: Reader, indexed: list[str], where: Any, among: Any) -> None:
        parts = () if where is None else filters.parse(where).parts
        mask = None if among is None else _marked(reader, point_store.find(reader, plain_ids(among)))
        if listed := tuple(part for part in parts if part.fields() <= set(indexed)):
            found = _mask(reader, indexed, Group(True, listed))
            mask = found if mask is None else mask & found
        unindexed = tuple(part for part in parts if not part.fields() <= set(indexed))
        # One attribute, so that another thread sees both change or neither.
        self._stage = None if mask is None else RowBitmap.of_mask(mask), Group(True, unindexed) if unindexed else None
        self._payloads_read = 0

    @property
    def nbytes(self) -> int:
        return self._stage[0].nbytes if self._stage[0] else 0

    def settled(self, reader: Reader) -> RowBitmap | None:
        """Exactly the matching rows, reading every payload that must be read."""
        allowed, rest = self._stage
        if rest:
            mask = np.zeros(reader.state.rows, bool)
            for rows in [allowed.rows] if allowed else point_store.blocks(reader):
                mask[_sift(reader, rows, rest.matches)] = True
            self._stage = allowed, rest = RowBitmap.of_mask(mask), None
        return allowed

    def nearest(self, reader: Reader, k: int, search: Callable[[int, RowBitmap | None], Hits]) -> Hits:
        """The k best that match. Until it has read as many payloads as there are, it only reads those of hits."""
        allowed, rest = self._stage
        unread = (allowed.count if allowed else reader.state.points) - self._payloads_read
        asked, searches = 4 * k + 8, []
        while rest and asked <= min(_MOST_GUESSED, unread):
            searches.append(search(asked, allowed))
            self._payloads_read += asked
            if len(found := [hit for hit in searches[-1] if rest.matches(hit.payload)]) >= k:
                return Hits._of(found[:k], total_work(searches))
            asked *= 4
        return search(k, self.settled(reader))

    def within(self, search: Callable[[RowBitmap | None, bool], Hits], one: bool) -> Hits:
        allowed, rest = self._stage
        hits = search(allowed, one and not rest)
        return Hits._of([hit for hit in hits if rest.matches(hit.payload)], hits.stats) if rest else hits


def filter_for(reader: Reader, indexed: list[str], where: Any, among: Any) -> Filter:
    """A `where` is remembered for as long as its snapshot is current."""
    key = None
    if among is None:
        with suppress(TypeError, ValueError, OverflowError):
            key = pack(where)
    remembered: dict[bytes | None, Filter] = reader.memo.setdefault("filters", {})
    if found := remembered.get(key):
        return found
    found = Filter(reader, indexed, where, among)
    if key:
        if len(remembered) < _WEIGH_EVERY or not len(remembered) % _WEIGH_EVERY:
            _forget_oldest(remembered)
        remembered[key] = found
    return found


def _forget_oldest(remembered: dict[bytes | None, Filter]) -> None:
    known = list(remembered.items())
    size = sum(old.nbytes for _, old in known)
    for count, (key, old) in enumerate(known):
        if size <= _REMEMBERED_BYTES and len(known) - count <= _REMEMBERED - _WEIGH_EVERY:
            break
        size -= old.nbytes
        remembered.pop(key, None)


def _marked(reader: Reader, rows: Array) -> Array:
    mask = np.zeros(reader.state.rows, bool)
    if rows.max(initial=-1) >= len(mask):
        raise damaged()
    mask[rows[rows >= 0]] = True
    return mask


def _live(reader: Reader) -> Array:
    mask = np.ones(reader.state.rows, bool)
    for _, rows in point_store.free_rows(reader):
        mask[rows[rows < len(mask)]] = False
    return mask


def _sift(reader: Reader, rows: Array, matches: Callable[[Any], bool]) -> Array:
    starts = range(0, len(rows), _PAYLOADS_TOGETHER)
    parts = (part for start in starts for part in portions(reader, rows[start : start + _PAYLOADS_TOGETHER]))
    return np.concatenate(
        [NO_ROWS, *(part[list(map(matches, point_store.payloads_of(reader, part)))] for part in parts)]
    )


def _mask(reader: Reader, indexed: list[str], condition: Test | Group) -> Array:
    if isinstance(condition, Test):
        found = fields.matching(reader, indexed.index(condition.field), condition)
        mask = _decided(reader, *found, condition._replace(negated=False))
        return _live(reader) & ~mask if condition.negated else mask
    if not condition.parts:
        return _live(reader) if condition.every else np.zeros(reader.state.rows, bool)
    if condition.every:
        return reduce(operator.iand, _all_of(reader, indexed, list(condition.parts)))
    return reduce(operator.ior, (_mask(reader, indexed, part) for part in condition.parts))


def _all_of(reader: Reader, indexed: list[str], parts: list[Test | Group]) -> Iterator[Array]:
    """Masks whose common rows meet every part. Two bounds on one field make one."""
    lows, highs = ({p.field: p for p in parts if isinstance(p, Test) and p.order[:2] == side} for side in ("$g", "$l"))
    for field in lows.keys() & highs.keys():
        both = lows[field], highs[field]
        if found := fields.between(reader, indexed.index(field), *both):
            parts = [part for part in parts if part is not both[0] and part is not both[1]]
            yield _decided(reader, *found, Group(True, both))
    yield from (_mask(reader, indexed, part) for part in parts)


def _decided(reader: Reader, mask: Array, unsure: Array, condition: Test | Group) -> Array:
    mask[_sift(reader, unsure, condition.matches)] = True
    return mask
