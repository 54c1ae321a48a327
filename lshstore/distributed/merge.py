"""Merge the shards' answers, on their bytes (see results.py). In Python it would cost as much as the search."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.payloads import Id
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, copy, keep, read, write
from lshstore.native.msgpack import LIST_HEADER, begin_list, head, value_size
from lshstore.native.record import Address, Record
from lshstore.native.record_types import at, nth, size_of
from lshstore.results import BUCKETS, COUNT, END, IDS_END, REPORT_HEADER, SCANNED, Hits, joined


class _Cursor(Record):
    """How far the merge has read one shard's reply."""

    report: Address  # the next query's
    left: int  # hits that are not yet taken, of the current query
    distance: Address  # of the first of those
    id: Address
    payload: Address


class Reply(NamedTuple):
    """One shard's answers, as they travel."""

    reports: bytes
    points: list[tuple[list[Id], Any]]  # each answer's ids and points, if those were asked for


def reply_of(answers: Sequence[Hits]) -> Reply:
    return Reply(joined(answers), [(hits.ids, hits.points) for hits in answers if hits.points is not None])


def merged_replies(replies: Sequence[Reply], queries: int, k: int) -> list[Hits]:
    """`merged`, with the hits' points if the replies have them."""
    answers = merged([reply.reports for reply in replies], queries, k)
    for hits, *offered in zip(answers, *(reply.points for reply in replies), strict=False):
        by_id = {id: point for ids, points in offered for id, point in zip(ids, points, strict=True)}
        hits.points, like = [by_id[id] for id in hits.ids], offered[0][1]
        if isinstance(like, np.ndarray):
            hits.points = np.array(hits.points, like.dtype).reshape(len(hits), like.shape[1])
    return answers


def merged(replies: Sequence[bytes], queries: int, k: int) -> list[Hits]:
    """For each query, the k nearest in all the shards' `joined` answers."""
    starts = np.cumsum([0, *map(len, replies)])
    reports, offsets = _merge(b"".join(replies), starts, queries, k)
    content = reports.tobytes()
    return [Hits(content[start:stop]) for start, stop in pairwise(offsets.tolist())]


@inline
def _field(report: Address, field: int) -> int:
    value: int = read(report + 8 * field, np.int64)
    return value


@inline
def _before(a: _Cursor, b: _Cursor) -> bool:
    """Ties go by the ids' bytes. For ids that count up, that is the order of insertion, as on one index."""
    first, second = read(a.distance, np.float64), read(b.distance, np.float64)
    if first != second:
        return bool(first < second)
    for i in range(value_size(a.id)):  # no msgpack value is a prefix of another, so they differ within both
        ours, theirs = read(a.id + i, np.uint8), read(b.id + i, np.uint8)
        if ours != theirs:
            return bool(ours < theirs)
    return False


@inline
def _start_report(cursor: _Cursor) -> None:
    report = cursor.report
    ids, payloads = report + REPORT_HEADER + 16 * _field(report, COUNT), report + _field(report, IDS_END)
    cursor.left, cursor.distance = _field(report, COUNT), report + REPORT_HEADER
    cursor.id, cursor.payload = ids + head(ids)[0], payloads + head(payloads)[0]
    cursor.report = report + _field(report, END)


@inline
def _copy_value(out: Address, value: Address) -> int:
    size = value_size(value)
    copy(out, value, size)
    return size


@inner
def _merge_one(cursors: _Cursor, shards: int, k: int, out: Address, sources: Array) -> int:
    """Write one query's merged report at `out`, and return its size. `sources` is scratch for each hit's shard."""
    for field in range(SCANNED + 1):
        total = 0
        for shard in range(shards):
            total += _field(nth(cursors, shard).report, field)
        write(out + 8 * field, np.int64, total if field >= BUCKETS else min(total, k))
    for shard in range(shards):
        _start_report(nth(cursors, shard))
    count = _field(out, COUNT)
    end = begin_list(out + REPORT_HEADER + 16 * count, count)
    for hit in range(count):
        best = -1
        for shard in range(shards):
            if nth(cursors, shard).left and (best < 0 or _before(nth(cursors, shard), nth(cursors, best))):
                best = shard
        cursor, sources[hit] = nth(cursors, best), best
        write(out + REPORT_HEADER + 8 * hit, np.float64, read(cursor.distance, np.float64))
        write(out + REPORT_HEADER + 8 * (count + hit), np.int64, 0)  # a row means nothing outside its shard
        size = _copy_value(end, cursor.id)
        end, cursor.id, cursor.distance, cursor.left = (
            end + size,
            cursor.id + size,
            cursor.distance + 8,
            cursor.left - 1,
        )
    write(out + 8 * IDS_END, np.int64, end - out)
    end = begin_list(end, count)
    for hit in range(count):
        cursor = nth(cursors, sources[hit])
        size = _copy_value(end, cursor.payload)
        end, cursor.payload = end + size, cursor.payload + size
    write(out + 8 * END, np.int64, end - out)
    return end - out


@kernel
def _merge(replies: bytes, starts: Array, queries: int, k: int) -> tuple[Array, Array]:
    out, offsets = np.empty(len(replies) + 2 * LIST_HEADER * queries, np.uint8), np.empty(queries + 1, np.int64)
    shards, sources = len(starts) - 1, np.empty(min(k, len(replies) // 16), np.int64)
    memory = np.empty(shards * size_of(_Cursor), np.uint8)
    cursors = at(_Cursor, address(memory))
    for shard in range(shards):
        nth(cursors, shard).report = address(replies) + starts[shard]
    offsets[0] = 0
    for query in range(queries):
        offsets[query + 1] = offsets[query] + _merge_one(cursors, shards, k, address(out) + offsets[query], sources)
    keep((replies, memory))
    return out[: offsets[queries]], offsets
