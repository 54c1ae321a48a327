"""1 − Jaccard similarity, of sets and of texts cut into shingles."""

import re
import struct
import unicodedata
from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np

from lshstore.common.limits import MAX_POINT_BYTES
from lshstore.common.packed import Array, Packed
from lshstore.common.payloads import TEXT_ERRORS
from lshstore.common.settings import Settings
from lshstore.errors import bad_row
from lshstore.metrics import members as m
from lshstore.metrics.base import Block, Metric, Parameters, Point, Prepared, each
from lshstore.metrics.members import hash_members
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import Pointer, address, copy, keep, leading_zeros, pointer, read, write

# A prepared query: the parameters, these, then a hash table of (member, the last visit that met it; 0 if free).
_SIZE, _MASK, _VISIT, _TABLE = 2, 3, 4, 6

_MEMBER = struct.Struct("<BI")
_HEADERS = [_MEMBER.pack(kind, 0) for kind in (m.PLAIN, m.TWO_FORMS, m.SET)]
_SPACE = re.compile(r"\s+")
_OTHER_SPACE = re.compile(r"[\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]")  # \s beyond ASCII
_ASCII = bytes(range(128))
_LONG_TEXT = 512  # characters. A shorter one is cheap to count, and its count rules out many pairs unmeasured.
_TOO_LARGE = f"is over the limit of {MAX_POINT_BYTES >> 20} MiB for one text or set"


@inline
def _place_of(query: Pointer, member: int) -> int:
    slot = member & query[_MASK]
    while query[_TABLE + 2 * slot + 1] and query[_TABLE + 2 * slot] != member:
        slot = (slot + 1) & query[_MASK]
    place: int = _TABLE + 2 * slot
    return place


@inline
def _table_slots(count: int) -> int:
    """A sparse table is quicker to miss in, which is worth the room while it is small."""
    slots: int = 1 << (64 - leading_zeros(count) + (2 if count < 4096 else 1))
    return slots


@inner
def _fill(query: Pointer, hashes: Array, slots: int) -> int:
    for i in range(_SIZE, _TABLE + 2 * slots):
        query[i] = 0
    query[_MASK], query[_VISIT] = slots - 1, 1
    for member in hashes:
        if query[_SIZE] == slots - 1:  # only a damaged record understates its size
            break
        place = _place_of(query, member)
        query[_SIZE] += query[place + 1] == 0
        query[place], query[place + 1] = member, 1
    size: int = query[_SIZE]
    return size


@inline
def _stated_size(point: Point, size: int) -> int:
    """0 if the members have not been counted."""
    return min(read(point + m.COUNT, np.uint32), size) if size > m.HEADER else 0


@inner
def _distinct(hashes: Array) -> int:
    table = np.empty(_TABLE + 2 * _table_slots(len(hashes)), np.int64)
    count = _fill(pointer(address(table), np.int64), hashes, _table_slots(len(hashes)))
    keep(table)
    return count


def _prepare(parameters: Parameters, point: Point, size: int, out: Prepared) -> float:
    slots = _table_slots(_stated_size(point, size) or size)
    if out:
        copy(out, parameters, 8 * _SIZE)
        _fill(pointer(out, np.int64), hash_members(parameters, point, size), slots)
    return 8.0 * (_TABLE + 2 * slots)


def _jaccard(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    query = pointer(prepared, np.int64)
    ours, theirs = query[_SIZE], _stated_size(point, size)
    least: float = abs(ours - theirs) / max(ours, theirs)
    if theirs and least > bound:
        return least
    hashes = hash_members(prepared, point, size)
    visit = query[_VISIT] = query[_VISIT] + 1
    shared = 0
    for member in hashes:
        place = _place_of(query, member)
        last = query[place + 1]
        shared += (last != 0) & (last != visit)
        query[place + 1] = visit if last else 0
    if not theirs:
        missing: float = (ours - shared) / ours  # the distance is no less
        if missing > bound:
            return missing
        theirs = _distinct(hashes)
    distance: float = (ours + theirs - 2 * shared) / (ours + theirs - shared)
    return distance


@kernel
def _count_members(parameters: int, data: Array, offsets: Array) -> int:
    """Write each record's count. Returns the first that has no member, or -1."""
    for i in range(len(offsets) - 1):
        point = address(data) + offsets[i]
        hashes = hash_members(parameters, point, offsets[i + 1] - offsets[i])
        if not len(hashes):
            return i
        write(point + m.COUNT, np.uint32, _distinct(hashes))
    return -1


@kernel
def _all_members(parameters: int, data: Array, offsets: Array) -> tuple[Array, Array]:
    hashes, ends = np.empty(len(data), np.int64), np.zeros(len(offsets), np.int64)
    for i in range(len(offsets) - 1):
        found = hash_members(parameters, address(data) + offsets[i], offsets[i + 1] - offsets[i])
        copy(address(hashes) + 8 * ends[i], address(found), 8 * len(found))
        ends[i + 1] = ends[i] + len(found)
        keep(found)
    return hashes, ends


def _has_only_plain_accents(text: str, raw: bytes) -> bool:
    """A quick test for a text that is mostly ASCII: whether its other characters are all in their normal form."""
    if len(raw) - len(text) > len(text) // 4:
        return False
    others = raw.translate(None, _ASCII).decode(errors=TEXT_ERRORS)
    if any(map(unicodedata.combining, others)):  # it may join the ASCII letter before it
        return False
    return others == unicodedata.normalize("NFC", others.lower()) and not _OTHER_SPACE.search(others)


def _text_record(text: str) -> bytes:
    if len(text) > MAX_POINT_BYTES or len(raw := text.encode(errors=TEXT_ERRORS)) > MAX_POINT_BYTES:
        raise ValueError(_TOO_LARGE)
    if not text.isascii() and not _has_only_plain_accents(text, raw):
        lowered = unicodedata.normalize("NFC", text.lower())
        if lowered.encode(errors=TEXT_ERRORS) != raw.lower() or _OTHER_SPACE.search(lowered):  # beyond the kernels
            normal = _SPACE.sub(" ", lowered).encode(errors=TEXT_ERRORS)
            return b"".join((_HEADERS[m.TWO_FORMS], len(raw).to_bytes(4, "little"), raw, normal))
    return _HEADERS[m.PLAIN] + raw


def _member(value: object) -> bytes:
    if isinstance(value, str):
        kind, raw = m.TEXT, value.encode(errors=TEXT_ERRORS)
    elif isinstance(value, bytes):
        kind, raw = m.BYTES, value
    elif isinstance(value, int | np.integer) and not isinstance(value, bool):
        kind, raw = m.INTEGER, int(value).to_bytes(int(value).bit_length() // 8 + 1, "little", signed=True)
    else:
        raise ValueError(f"has a member of type {type(value).__name__}, but a member is a str, bytes or an int")
    return _MEMBER.pack(kind, len(raw)) + raw


def record_of(point: Any) -> bytes:
    if isinstance(point, str):
        return _text_record(point)
    if hasattr(point, "tocoo"):
        if point.shape[:-1] not in ((), (1,)):
            raise ValueError(f"has the shape {point.shape}, but a point is one row")
        point = point.nonzero()[-1].tolist()
    elif isinstance(point, Iterable) and getattr(point, "ndim", 1) != 1:  # a data frame would give its columns' names
        raise ValueError(f"is an array of the shape {getattr(point, 'shape', ())}, but a point is a text or a set")
    elif isinstance(point, np.ndarray) and point.dtype.kind in "iuUS":
        point = point.tolist()
    if isinstance(point, bytes | bytearray | memoryview | Mapping) or not isinstance(point, Iterable):
        raise ValueError(f"is of type {type(point).__name__}, but a point is a text or a set")
    if isinstance(point, Sized) and len(point) > MAX_POINT_BYTES // _MEMBER.size:
        raise ValueError(_TOO_LARGE)
    if len(record := _HEADERS[m.SET] + b"".join(sorted(set(map(_member, point))))) > MAX_POINT_BYTES:
        raise ValueError(_TOO_LARGE)
    return record


class Jaccard(Metric):
    prepare = _prepare
    distance = _jaccard
    largest = 1.0
    typical = 1.0
    has_dim = False

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        unit, length = (settings.shingle or "").split(":")
        self._parameters = np.array([unit == "word", int(length)], np.int64)
        self._address = self._parameters.ctypes.data

    def parameters(self) -> Array:
        return self._parameters

    def encode(self, block: Block, first: int = 0, stored: bool = True) -> Packed:
        # A row of a sparse matrix is the set of the columns where it is not zero.
        points = each(record_of, list(map(np.flatnonzero, block)) if hasattr(block, "was_sparse") else block, first)
        if (empty := _count_members(self._address, *points)) >= 0:
            raise bad_row(first + empty, "is empty, so its similarity to anything is undefined")
        return points

    def encode_unstored(self, block: Block) -> Packed:
        """For points that are seldom measured. Counting a long text's members costs as much as hashing it."""
        texts = all(isinstance(point, str) and point and not point.isspace() for point in block)
        if texts and sum(map(len, block)) >= _LONG_TEXT * len(block):
            return each(_text_record, block, 0)
        return self.encode(block)

    def decode(self, point: bytes) -> str | set[str | bytes | int]:
        body = point[m.HEADER :]
        if point[0] == m.TWO_FORMS:
            body = body[4 : 4 + int.from_bytes(body[:4], "little")]
        if point[0] != m.SET:
            return body.decode(errors=TEXT_ERRORS)
        found: set[str | bytes | int] = set()
        end = 0
        while end < len(body):
            kind, length = _MEMBER.unpack_from(body, end)
            end += _MEMBER.size + length
            raw = body[end - length : end]
            if kind == m.INTEGER:
                found.add(int.from_bytes(raw, "little", signed=True))
            else:
                found.add(raw.decode(errors=TEXT_ERRORS) if kind == m.TEXT else raw)
        return found

    def members(self, points: Packed) -> tuple[Array, Array]:
        return _all_members(self._address, *points)
