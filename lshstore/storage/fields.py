"""The index of `filterable` fields: from a field's value to the rows that have it.

A key is the field's number (1 byte), the value's kind (1), the value so that it sorts, a zero byte, and the number of
a block of rows (4). Its value lists the rows in the block (2 bytes each, ascending).
"""

import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from lshstore import filters
from lshstore.filters import Test, Value
from lshstore.packed import Array
from lshstore.payloads import TEXT_ERRORS
from lshstore.storage.draft import Draft, Reader
from lshstore.storage.layout import FIELD_BLOCK_BITS, FIELDS
from lshstore.storage.pages import damaged

# A value that a key cannot hold exactly is filed under this kind, and its row's payload is read instead.
_UNLISTED = b"\xff"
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
            for listed in {_listed(value) for value in filters.values_of(payload, field)}:
                found[number, listed, row >> FIELD_BLOCK_BITS].append(row % (1 << FIELD_BLOCK_BITS))
    return {b"%c%b\0%b" % (n, listed, block.to_bytes(4)): places for (n, listed, block), places in found.items()}


def update(draft: Draft, fields: list[str], rows: Array, payloads: list[Any], present: bool) -> None:
    for key, places in entries(fields, rows, payloads).items():
        if (old := draft.get(FIELDS, key)) or not present:
            before = set(_places(old or b"").tolist())
            places = sorted(before.union(places) if present else before.difference(places))
        draft.put(FIELDS, key, struct.pack(f"<{len(places)}H", *places) or None)


def _places(value: bytes) -> Array:
    if len(value) % 2:
        raise damaged()
    return np.frombuffer(value, "<u2")


def rows_of(found: list[tuple[bytes, bytes]]) -> Array:
    """The rows that these keys and values list."""
    blocks = np.frombuffer(b"".join([key[-4:].rjust(4, b"\0") for key, _ in found]), ">u4").astype(np.int64)
    starts = np.repeat(blocks << FIELD_BLOCK_BITS, [len(value) // 2 for _, value in found])
    places = _places(b"".join([value for _, value in found]))
    if len(starts) != len(places):
        raise damaged()
    rows: Array = starts + places
    return rows


def _between(reader: Reader, start: bytes, stop: bytes) -> Iterator[tuple[bytes, bytes]]:
    for key, value in reader.items(FIELDS, start):
        if key >= stop:
            return
        yield key, value


def _with_value(reader: Reader, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
    return _between(reader, prefix + b"\0", prefix + b"\1")


def matching(reader: Reader, number: int, test: Test) -> tuple[Array, Array]:
    """The rows that the index shows to have a value that `test` accepts, and those whose payloads must tell."""
    field = bytes([number])
    sure: list[tuple[bytes, bytes]] = []
    unsure = list(_with_value(reader, field + _UNLISTED))
    for value in [test.bound] if test.bound else test.choices:
        edge = field + _sortable(value)
        if _listed(value) == _UNLISTED:  # the closest listed value may be on either side of it
            unsure += _with_value(reader, edge)
        elif test.accepts(value):
            sure += _with_value(reader, edge)
        if test.bound and value[1] == value[1]:
            below, above = (field + bytes([value[0]]), edge + b"\0"), (edge + b"\1", field + bytes([value[0] + 1]))
            sure += _between(reader, *(above if test.order.startswith("$g") else below))
    return rows_of(sure), rows_of(unsure)
