"""Merge the shards' answers, as reports (see results.py). In Python that would cost as much as the search."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, copy, keep, read, write
from lshstore.results import BUCKETS, COUNT, END, IDS_END, REPORT_HEADER, SCANNED, Hits

# A cursor in one shard's report: its address, the hits left, and the addresses of the next hit's three parts.
_REPORT, _LEFT, _DISTANCE, _ID, _PAYLOAD = range(5)
_LIST_HEADER = 5  # msgpack's longest: 0xDD, and 32 bits of length


def joined(answers: Sequence[Hits]) -> bytes:
    """One shard's answers, as they travel."""
    return b"".join([hits._report for hits in answers])


def merged(replies: Sequence[bytes], queries: int, k: int) -> list[Hits]:
    """For each query, the k nearest in all the shards' `joined` answers."""
    starts = np.cumsum([0, *map(len, replies)])
    reports, offsets = _merge(b"".join(replies), starts, queries, k)
    content = reports.tobytes()
    return [Hits(content[start:stop]) for start, stop in pairwise(offsets.tolist())]


@inline
def _big_endian(place: int, size: int) -> int:
    number = 0
    for i in range(size):
        number = number << 8 | read(place + i, np.uint8)
    return number


@inner
def _head(place: int) -> tuple[int, int]:
    """A msgpack value's own bytes, and how many values nested in it follow them."""
    kind = _big_endian(place, 1)
    size, nested = 1, 0
    if 0x80 <= kind <= 0x9F:  # a short map or list
        nested = (kind & 15) * (2 if kind < 0x90 else 1)
    elif 0xA0 <= kind <= 0xBF:  # a short text
        size += kind & 31
    elif 0xC4 <= kind <= 0xC9 or 0xD9 <= kind <= 0xDB:  # bytes, an extension or a text, after its length
        width = 1 << (kind - 0xD9 if kind >= 0xD9 else (kind - 0xC4) % 3)
        size += width + _big_endian(place + 1, width) + (0xC7 <= kind <= 0xC9)
    elif 0xCA <= kind <= 0xD3:  # a number
        size += 1 << (kind & 3)
    elif 0xD4 <= kind <= 0xD8:  # an extension of fixed size
        size += 1 + (1 << (kind - 0xD4))
    elif 0xDC <= kind <= 0xDF:  # a long list or map
        width = 2 << (kind & 1)
        size, nested = 1 + width, _big_endian(place + 1, width) * (2 if kind >= 0xDE else 1)
    return size, nested


@inner
def _size(place: int) -> int:
    """The bytes of a whole msgpack value."""
    end, left = place, 1
    while left:
        size, nested = _head(end)
        end, left = end + size, left + nested - 1
    return end - place


@inline
def _field(report: int, field: int) -> int:
    value: int = read(report + 8 * field, np.int64)
    return value


@inline
def _before(cursors: Array, a: int, b: int) -> bool:
    """Ties go by the ids' bytes. For ids that count up, that is the order of insertion, as on one index."""
    first, second = read(cursors[a, _DISTANCE], np.float64), read(cursors[b, _DISTANCE], np.float64)
    if first != second:
        return bool(first < second)
    for i in range(_size(cursors[a, _ID])):  # no value is the start of another
        ours, theirs = read(cursors[a, _ID] + i, np.uint8), read(cursors[b, _ID] + i, np.uint8)
        if ours != theirs:
            return bool(ours < theirs)
    return False


@inner
def _begin_list(place: int, count: int) -> int:
    write(place, np.uint8, 0xDD)
    for i in range(4):
        write(place + 4 - i, np.uint8, count >> 8 * i & 255)
    return place + _LIST_HEADER


@inner
def _merge_one(cursors: Array, k: int, out: int, sources: Array) -> int:
    """Write the merged report of the cursors' reports at `out`, move them on, and return its size."""
    for field in range(SCANNED + 1):
        total = 0
        for shard in range(len(cursors)):
            total += _field(cursors[shard, _REPORT], field)
        write(out + 8 * field, np.int64, total if field >= BUCKETS else min(total, k))
    for shard in range(len(cursors)):
        report = cursors[shard, _REPORT]
        ids, payloads = report + REPORT_HEADER + 16 * _field(report, COUNT), report + _field(report, IDS_END)
        cursors[shard, _LEFT], cursors[shard, _DISTANCE] = _field(report, COUNT), report + REPORT_HEADER
        cursors[shard, _ID], cursors[shard, _PAYLOAD] = ids + _head(ids)[0], payloads + _head(payloads)[0]
        cursors[shard, _REPORT] += _field(report, END)
    count = _field(out, COUNT)
    end = _begin_list(out + REPORT_HEADER + 16 * count, count)
    for hit in range(count):
        best = -1
        for shard in range(len(cursors)):
            if cursors[shard, _LEFT] and (best < 0 or _before(cursors, shard, best)):
                best = shard
        write(out + REPORT_HEADER + 8 * hit, np.float64, read(cursors[best, _DISTANCE], np.float64))
        write(out + REPORT_HEADER + 8 * (count + hit), np.int64, 0)  # a row means nothing outside its shard
        end = _take(cursors, best, _ID, end)
        cursors[best, _LEFT] -= 1
        cursors[best, _DISTANCE] += 8
        sources[hit] = best
    write(out + 8 * IDS_END, np.int64, end - out)
    end = _begin_list(end, count)
    for hit in range(count):
        end = _take(cursors, sources[hit], _PAYLOAD, end)
    write(out + 8 * END, np.int64, end - out)
    return end - out


@inline
def _take(cursors: Array, shard: int, part: int, out: int) -> int:
    size = _size(cursors[shard, part])
    copy(out, cursors[shard, part], size)
    cursors[shard, part] += size
    return out + size


@kernel
def _merge(replies: bytes, starts: Array, queries: int, k: int) -> tuple[Array, Array]:
    out, offsets = np.empty(len(replies) + 2 * _LIST_HEADER * queries, np.uint8), np.empty(queries + 1, np.int64)
    cursors, sources = np.empty((len(starts) - 1, 5), np.int64), np.empty(min(k, len(replies) // 16), np.int64)
    for shard in range(len(cursors)):
        cursors[shard, _REPORT] = address(replies) + starts[shard]
    offsets[0] = 0
    for query in range(queries):
        offsets[query + 1] = offsets[query] + _merge_one(cursors, k, address(out) + offsets[query], sources)
    keep(replies)
    return out[: offsets[queries]], offsets
