"""The index of `filterable` fields: from a field's value to the rows that have it.

A key is the field's number (1 byte), the value's kind (1), the value so that it sorts, a zero byte, and the number of
a block of rows (4). Its value lists the rows in the block (2 bytes each, ascending).
"""

import struct
from collections import defaultdict
from itertools import takewhile
from typing import Any

import numpy as np

from lshstore.common import filters
from lshstore.common.filters import Test, Value
from lshstore.common.packed import Array
from lshstore.common.payloads import TEXT_ERRORS
from lshstore.storage.btree.pages import damaged
from lshstore.storage.btree.ranges import mark_between
from lshstore.storage.layout import FIELD_BLOCK_BITS, FIELDS
from lshstore.storage.write_set import Reader, WriteSet

# A value that a key cannot hold exactly is filed under this kind, and its row's payload is read instead.
_UNLISTED = b"\xff"
_SEVERAL = b"\xfe"  # a row with more than one value in the field is filed under this kind too
_LONGEST = 400
_FLOAT = struct.Struct(">d")
_SIGN = 1 << 63


def _raw(value: Value) -> bytes:
    raw: bytes = value[1].encode(errors=TEXT_ERRORS) if value[0] == filters.TEXT else value[1]
    return raw


def _sortable(value: Value) -> bytes:
    """A kind, and bytes that sort as the value does. No listed value lies between it and what they stand for."""
    kind, content = value
    if kind == filters.NUMBER:
        number = content if isinstance(content, float) or content.bit_length() < 1024 else np.inf * (content > 0 or -1)
        bits = int.from_bytes(_FLOAT.pack(number + 0.0))  # adding makes -0.0 into 0.0
        raw = (bits ^ (2 * _SIGN - 1 if bits >= _SIGN else _SIGN)).to_bytes(8)
    else:
        raw = bytes([bool(content)]) if kind < filters.NUMBER else _raw(value)[:_LONGEST].split(b"\0")[0]
    return bytes([kind]) + raw


def _listed(value: Value) -> bytes:
    kind, content = value
    if kind == filters.NUMBER:
        exact = content == content if isinstance(content, float) else abs(content) <= 2**53
    else:
        exact = kind < filters.NUMBER or (len(raw := _raw(value)) <= _LONGEST and b"\0" not in raw)
    return _sortable(value) if exact else _UNLISTED


def entries(fields: list[str], rows: Array, payloads: list[Any]) -> dict[bytes, list[int]]:
    """The keys that ascending rows belong under, each with those rows' places in its block."""
    found = defaultdict(list)
    for number, field in enumerate(fields):
        for row, payload in zip(rows.tolist(), payloads, strict=True):
            values = {_listed(value) for value in filters.values_of(payload, field)}
            for listed in values | {_SEVERAL} if len(values) > 1 else values:
                found[number, listed, row >> FIELD_BLOCK_BITS].append(row % (1 << FIELD_BLOCK_BITS))
    return {b"%c%b\0%b" % (n, listed, block.to_bytes(4)): places for (n, listed, block), places in found.items()}


def update(writes: WriteSet, fields: list[str], rows: Array, payloads: list[Any], present: bool) -> None:
    for key, places in entries(fields, rows, payloads).items():
        if (old := writes.get(FIELDS, key)) or not present:
            before = set(_places(old or b"").tolist())
            places = sorted(before.union(places) if present else before.difference(places))
        writes.put(FIELDS, key, struct.pack(f"<{len(places)}H", *places) or None)


def _places(value: bytes) -> Array:
    if len(value) % 2:
        raise damaged()
    return np.frombuffer(value, "<u2")


def _mark(reader: Reader, start: bytes, stop: bytes, mask: Array) -> None:
    """Set the rows under the keys from `start` up to `stop`."""
    if not (isinstance(reader, WriteSet) and (FIELDS in reader.changes or FIELDS in reader.cleared)):
        mark_between(reader.view(), start, stop, mask)
        return
    for key, value in takewhile(lambda item: item[0] < stop, reader.items(FIELDS, start)):
        rows = _places(value) + np.int64(int.from_bytes(key[-4:]) << FIELD_BLOCK_BITS)
        if rows.max(initial=0) >= len(mask):
            raise damaged()
        mask[rows] = True


def matching(reader: Reader, number: int, test: Test) -> tuple[Array, Array]:
    """A mask of the rows that the index shows to have a value that `test` accepts; those whose payloads must tell."""
    field = bytes([number])
    sure, unsure = np.zeros((2, reader.state.rows), bool)
    _mark(reader, field + _UNLISTED, field + _UNLISTED + b"\1", unsure)
    for value in [test.bound] if test.bound else test.choices:
        edge = field + _sortable(value)
        if _listed(value) == _UNLISTED:  # the closest listed value may be on either side of it
            _mark(reader, edge + b"\0", edge + b"\1", unsure)
        elif test.accepts(value):
            _mark(reader, edge + b"\0", edge + b"\1", sure)
        if test.bound and value[1] == value[1]:
            below, above = (field + bytes([value[0]]), edge + b"\0"), (edge + b"\1", field + bytes([value[0] + 1]))
            _mark(reader, *(above if test.order.startswith("$g") else below), sure)
    return sure, np.flatnonzero(unsure)


def between(reader: Reader, number: int, low: Test, high: Test) -> tuple[Array, Array] | None:
    """`matching` for a lower and an upper bound together, which reads only the keys between them.

    None if that will not do: each bound may be met by another of a row's values.
    """
    assert low.bound and high.bound
    field, start, stop = bytes([number]), _listed(low.bound), _listed(high.bound)
    sure, unsure = np.zeros((2, reader.state.rows), bool)
    _mark(reader, field + _SEVERAL, field + _UNLISTED, unsure)
    if start[0] != stop[0] or start == _UNLISTED or unsure.any():
        return None
    _mark(reader, field + _UNLISTED, field + _UNLISTED + b"\1", unsure)
    _mark(reader, field + start + bytes([low.order == "$gt"]), field + stop + bytes([high.order == "$lte"]), sure)
    return sure, np.flatnonzero(unsure)
