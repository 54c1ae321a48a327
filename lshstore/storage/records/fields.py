"""The index of `filterable` fields: from a field's value to the rows that have it.

A key is the field's number (1 byte), the value's kind (1), the value so that it sorts, a zero byte, and the number of
a block of rows (4). Its value lists the rows in the block (2 bytes each, ascending).
"""

import math
import struct
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise, takewhile
from typing import Any

import numpy as np

from lshstore.common import filters
from lshstore.common.filters import Test, Value
from lshstore.common.packed import Array
from lshstore.common.payloads import TEXT_ERRORS
from lshstore.storage.btree.pages import damaged
from lshstore.storage.btree.ranges import mark_between
from lshstore.storage.layout import FIELD_BLOCK_BITS, FIELDS
from lshstore.storage.records import columns, point_store
from lshstore.storage.records.portions import portions
from lshstore.storage.write_set import Reader, WriteSet

# Kinds that stand for no value.
_ROUNDS = b"\xfc"  # the row is under a key with `_ROUNDED`. Not in format 1.
_PRESENT = b"\xfd"  # the field is there, with nothing to compare: a dict, an empty list or NaN. Not in format 1.
_SEVERAL = b"\xfe"  # the row is under more than one of the field's other keys
_UNLISTED = b"\xff"  # a key cannot hold the value, so the row's payload is read instead

_ROUNDED = b"\1"  # follows the nearest float64 to a number that is none, such as Decimal("0.1"). Not in format 1.
_LONGEST = 400  # bytes of a text in a key, which LMDB limits to 511
_FLOAT = struct.Struct(">d")
_SIGN = 1 << 63
_QUANTILES, _QUANTILE_BYTES = 32, 64 << 20  # the most that one field keeps in memory
_SAMPLED = 256  # payloads, to find them
_PATIENCE = 4  # wide ranges, which cost about as much to read as the quantiles do to make

Range = tuple[bytes, bytes]  # the keys from the first up to the second, less their field's number


def _sortable(value: Value) -> tuple[bytes, bool]:
    """A kind, and bytes that sort as the value does; and whether they are exact. If not, no exact ones are nearer."""
    kind, content = value
    if kind == filters.NUMBER:
        try:
            number = float(content) + 0.0  # adding makes -0.0 into 0.0
        except OverflowError:
            number = math.inf if content > 0 else -math.inf
        bits = int.from_bytes(_FLOAT.pack(number))
        raw, exact = (bits ^ (2 * _SIGN - 1 if bits >= _SIGN else _SIGN)).to_bytes(8), number == content
    elif kind in (filters.TEXT, filters.BYTES):
        whole = content.encode(errors=TEXT_ERRORS) if kind == filters.TEXT else content
        exact = len(raw := whole[:_LONGEST].split(b"\0")[0]) == len(whole)
    elif kind < filters.NUMBER:
        raw, exact = bytes([bool(content)]), True
    else:
        raw, exact = content.to_bytes(16) if kind == filters.IDENTIFIER else (content + _SIGN).to_bytes(8), True
    return b"%c%b" % (kind, raw), exact


def _listed(value: Value, format: int) -> bytes:
    (kind, content), (raw, exact) = value, _sortable(value)
    if kind != filters.NUMBER:
        return raw if exact else _UNLISTED
    if format == 1:
        return raw if exact and (isinstance(content, float) or abs(content) <= 2**53) else _UNLISTED
    return raw if exact else raw + _ROUNDED if content == content else _PRESENT


def entries(fields: list[str], rows: Array, payloads: list[Any], format: int) -> dict[bytes, list[int]]:
    """The keys that ascending rows belong under, each with those rows' places in its block."""
    found = defaultdict(list)
    for number, field in enumerate(fields):
        for row, payload in zip(rows.tolist(), payloads, strict=True):
            there = filters.found_at(payload, field, paths=format > 1)
            keys = {_listed(value, format) for value in filters.values_in(there)}
            if len(keys) > 1 or (there and not keys and format > 1):
                keys.add(_SEVERAL if keys else _PRESENT)
            if any(listed[0] == filters.NUMBER and listed[9:] for listed in keys):
                keys.add(_ROUNDS)
            for listed in keys:
                found[number, listed, row >> FIELD_BLOCK_BITS].append(row % (1 << FIELD_BLOCK_BITS))
    return {b"%c%b\0%b" % (n, listed, block.to_bytes(4)): places for (n, listed, block), places in found.items()}


def update(writes: WriteSet, fields: list[str], rows: Array, payloads: list[Any], present: bool) -> None:
    for key, places in entries(fields, rows, payloads, writes.state.format).items():
        if (old := writes.get(FIELDS, key)) or not present:
            before = set(_places(old or b"").tolist())
            places = sorted(before.union(places) if present else before.difference(places))
        writes.put(FIELDS, key, struct.pack(f"<{len(places)}H", *places) or None)


def _places(value: bytes) -> Array:
    if len(value) % 2:
        raise damaged()
    return np.frombuffer(value, "<u2")


def can_answer(reader: Reader, fields: list[str], tests: list[Test]) -> bool:
    """Format 1 knows neither paths, nor which fields are merely there."""
    for field, name, _ in tests:
        if field not in fields or (reader.state.format == 1 and ("." in field or name == "$exists")):
            return False
    return True


def no_bits(reader: Reader) -> Array:
    """A bit for each row, laid out as in a `RowBitmap`, with none set."""
    return np.zeros((reader.state.rows + 63) // 64 * 8, np.uint8)


def _marked(reader: Reader, number: int, ranges: list[Range], part: bytes = b"") -> Array:
    """The bits of the rows under those keys in `ranges` whose value contains `part`."""
    bits, field = no_bits(reader), b"%c" % number
    changed = type(reader) is WriteSet and (FIELDS in reader.changes or FIELDS in reader.cleared)
    for start, stop in ranges:
        if changed:
            _mark_uncommitted(reader, field + start, field + stop, part, bits)
        else:
            mark_between(reader.view(), field + start, field + stop, part, bits)
    return bits


def _quantiles(reader: Reader, number: int, field: str) -> tuple[list[bytes], list[Array]]:
    """Keys that cut the rows into about equal shares, and for each the bits of the rows from the first key to it."""
    rows = np.unique(np.linspace(0, reader.state.rows - 1, _SAMPLED).astype(np.int64))
    keys: list[bytes] = []
    for part in portions(reader, rows[columns.faults(reader.view(), rows, False) == 0]):
        for key, places in entries([field], part, point_store.payloads_of(reader, part), reader.state.format).items():
            keys += [key[1:-4]] * len(places) if key[1:] < _ROUNDS else []
    most = min(_QUANTILES, 8 * _QUANTILE_BYTES // reader.state.rows)
    edges = sorted(set(sorted(keys)[:: len(keys) // most + 1])) if most else []
    below = [no_bits(reader)]
    for between in pairwise(edges):
        below.append(below[-1] | _marked(reader, number, [between]))
    return edges, below


def _marked_range(reader: Reader, number: int, field: str, start: bytes, stop: bytes) -> Array:
    """`_marked` for a field without lists. After a few wide ranges, only the keys past the outer quantiles are read."""
    memo = reader.memo
    edges, below = memo.get(("quantiles", number), ((), ()))
    if (first := bisect_left(edges, start)) < (last := bisect_right(edges, stop) - 1):
        bits = _marked(reader, number, [(start, edges[first]), (edges[last], stop)])
        bits |= below[last] ^ below[first]
        return bits
    bits = _marked(reader, number, [(start, stop)])
    if not below:
        read = memo["bytes marked", number] = memo.get(("bytes marked", number), 0) + np.count_nonzero(bits)
        if read > _PATIENCE * len(bits):
            memo["quantiles", number] = _quantiles(reader, number, field)
    return bits


def _between(reader: Reader, start: bytes, stop: bytes) -> Iterator[tuple[bytes, bytes]]:
    if isinstance(reader, WriteSet):
        return reader.items_between(FIELDS, start, stop)
    return takewhile(lambda item: item[0] < stop, reader.items(FIELDS, start))


def _mark_uncommitted(reader: Reader, start: bytes, stop: bytes, part: bytes, bits: Array) -> None:
    """`mark_between` for a transaction that has changed the index of fields, which kernels cannot see."""
    listed = _between(reader, start, stop)
    blocks = [(int.from_bytes(key[-4:]), _places(value)) for key, value in listed if part in key[2:-5]]
    if not blocks:
        return
    rows = np.concatenate([places + np.int64(block << FIELD_BLOCK_BITS) for block, places in blocks])
    if rows.max(initial=0) >= reader.state.rows:
        raise damaged()
    np.bitwise_or.at(bits, rows >> 3, (1 << (rows & 7)).astype(np.uint8))


def _only(listed: bytes) -> Range:
    return listed + b"\0", listed + b"\1"


def _marks(reader: Reader, number: int) -> set[bytes]:
    """Which of `_ROUNDS`, `_SEVERAL` and `_UNLISTED` list some row. Most fields have none, which saves work."""
    memo = reader.memo
    found: set[bytes] | None = memo.get(("marks", number))
    if found is None:
        found, start, stop = set(), b"%c%b" % (number, _ROUNDS), b"%c%b" % (number, _only(_UNLISTED)[1])
        for _ in range(4):  # each step finds the next of the four kinds that stand for no value
            if not (item := next(_between(reader, start, stop), None)):
                break
            found.add(item[0][1:2])
            start = item[0][:2] + b"\1"
        memo["marks", number] = found
    return found


def has_lists(reader: Reader, number: int) -> bool:
    """Whether some row has several values in the field, so that two bounds may each be met by another of them."""
    return _SEVERAL in _marks(reader, number)


def matching(reader: Reader, number: int, tests: list[Test]) -> tuple[Array, Array | None]:
    """The bits of the rows that pass, by the index; and of any for which it is unsure, and their payloads must decide.

    `tests` is one test, or a lower and an upper bound of one kind on a field that has no lists.
    """
    field, name, operand = tests[0]
    if name == "$exists":
        return _marked(reader, number, [(b"", _only(_UNLISTED)[1])]), None
    marks, sure, part = _marks(reader, number), [], b""
    unsure = [_only(_UNLISTED)] if _UNLISTED in marks else []
    if name == "$in":
        for value in operand:
            raw, exact = _sortable(value)
            if exact:
                sure.append(_only(raw))
            elif value[0] == filters.NUMBER:
                unsure.append(_only(raw + _ROUNDED))
    else:
        start, stop = b"%c" % operand[0], b"%c" % (operand[0] + 1)
        if name == "$contains":
            part, tests = operand[1].encode(errors=TEXT_ERRORS), []
        for _, name, bound in tests:
            raw, exact = _sortable(bound)
            edge = raw + (b"\1" if name in ("$gt", "$lte") else b"\0")
            start, stop = (edge, stop) if name in ("$gt", "$gte") else (start, edge)
            # Values that share the bound's key may lie on either side of it.
            if not exact:
                unsure.append(_only(raw))
            if _ROUNDS in marks and bound[0] == filters.NUMBER:
                unsure.append(_only(raw + _ROUNDED))
        if start < stop:
            sure.append((start, stop))
    is_range = sure and name in filters.ORDERS and _SEVERAL not in marks
    bits = _marked_range(reader, number, field, *sure[0]) if is_range else _marked(reader, number, sure, part)
    return bits, _marked(reader, number, unsure) if unsure else None
