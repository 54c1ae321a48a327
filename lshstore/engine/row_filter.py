"""From `where` and `among` to the rows that a search may return."""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np

from lshstore.common import filters
from lshstore.common.filters import Group, Test
from lshstore.common.packed import Array
from lshstore.common.payloads import pack, plain_ids
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.index import NO_ROWS
from lshstore.results import Hits
from lshstore.storage.btree.pages import damaged
from lshstore.storage.records import fields, point_store
from lshstore.storage.records.portions import portions
from lshstore.storage.write_set import Reader

_REMEMBERED = 512  # filters, for one snapshot
_REMEMBERED_BYTES = 128 << 20
_WEIGH_EVERY = 16  # new filters, since weighing them all takes as long as several queries
_PAYLOADS_TOGETHER = 1024
_MOST_FETCHED = 2048  # hits, in the hope that enough of them match
_FETCHED_SHARE = 64  # nor more than one in this many points: a few dozen queries would pay for reading all payloads
_SAMPLE_STEPS = (32, 96, 384)  # payloads read to estimate what share matches, until `_SAMPLE_MATCHES` do
_SAMPLE_MATCHES = 8
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly, and do not fall in step with periodic data

Search = Callable[[int, RowBitmap | None], Hits]  # the k nearest among those rows


class Filter:
    """What ids and the index of fields can settle is `allowed`. Conditions on other fields are the `rest`.

    The way that a search takes follows from the filter and the snapshot alone, so its answer never depends on what was
    asked before. What is remembered here only saves reading payloads again.
    """

    def __init__(self, reader: Reader, indexed: list[str], where: Any, among: Any) -> None:
        parts = () if where is None else filters.parse(where).parts
        mask = None if among is None else _marked(reader, point_store.find(reader, plain_ids(among)))
        if listed := tuple(part for part in parts if part.fields() <= set(indexed)):
            found = _mask(reader, indexed, Group(True, listed))
            mask = found if mask is None else mask & found
        unindexed = tuple(part for part in parts if not part.fields() <= set(indexed))
        self.allowed = None if mask is None else RowBitmap.of_mask(mask)
        self.rest = Group(True, unindexed) if unindexed else None
        self._known: dict[str, Any] = {}  # by `setdefault`, so that every thread gets the same bitmap

    @property
    def nbytes(self) -> int:
        return sum(bitmap.nbytes for bitmap in (self.allowed, self._known.get("settled")) if bitmap)

    def settled(self, reader: Reader) -> RowBitmap | None:
        """Exactly the matching rows, reading every payload that must be read."""
        if self.rest and "settled" not in self._known:
            mask = np.zeros(reader.state.rows, bool)
            for rows in [self.allowed.rows] if self.allowed else point_store.blocks(reader):
                mask[_sift(reader, rows, self.rest.matches)] = True
            self._known.setdefault("settled", RowBitmap.of_mask(mask))
        return self._known.get("settled", self.allowed)

    def _share(self, reader: Reader, rest: Group) -> float:
        """About how many of the allowed rows match, by a sample that is the same in every process."""
        if "share" not in self._known:
            read = matches = 0
            for size in _SAMPLE_STEPS:
                places = np.arange(read, read + size) * _GOLDEN_RATIO % 1
                rows = (places * (self.allowed.count if self.allowed else reader.state.rows)).astype(np.int64)
                rows = self.allowed.rows[rows] if self.allowed else rows
                read, matches = read + size, matches + len(_sift(reader, _in_use(reader, rows), rest.matches))
                if matches >= _SAMPLE_MATCHES:
                    break
            self._known["share"] = matches / read * (1 if self.allowed else reader.state.rows / reader.state.points)
        return min(1.0, float(self._known["share"]))

    def first_search(self, reader: Reader, k: int) -> tuple[int, RowBitmap | None]:
        """How many hits to fetch, and among which rows. More than k must go through `best`."""
        most = min(_MOST_FETCHED, (self.allowed.count if self.allowed else reader.state.points) // _FETCHED_SHARE)
        wanted = k + 2 * math.sqrt(k) + 2  # two standard deviations to spare
        if self.rest and wanted <= most and wanted <= most * (share := self._share(reader, self.rest)):
            return math.ceil(wanted / share), self.allowed
        return k, self.settled(reader)

    def best(self, reader: Reader, k: int, hits: Hits, search: Search) -> Hits:
        """The first k of `hits` that match. If too few do, it fetches more, and at last reads every payload."""
        found = self.matching(reader, hits, k)
        if len(found) < k:
            found = self.matching(reader, search(4 * len(hits), self.allowed), k)
        return found if len(found) == k else search(k, self.settled(reader))

    def matching(self, reader: Reader, hits: Hits, most: int) -> Hits:
        """The first of `hits` that meet the `rest`."""
        assert self.rest
        return Hits._of(list(islice((hit for hit in hits if self.rest.matches(hit.payload)), most)), hits.stats)


def _in_use(reader: Reader, rows: Array) -> Array:
    return rows if reader.state.points == reader.state.rows else rows[_live(reader)[rows]]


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
