"""Merge the shards' answers, as reports (see results.py). In Python that would cost as much as the search."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.payloads import Id
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, copy, keep, read, write
from lshstore.native.msgpack import LIST_HEADER, begin_list, head, value_size
from lshstore.native.record import Address
from lshstore.results import BUCKETS, COUNT, END, IDS_END, REPORT_HEADER, SCANNED, Hits, joined

# A cursor in one shard's report: its address, the hits left, and the addresses of the next hit's three parts.
_REPORT, _LEFT, _DISTANCE, _ID, _PAYLOAD = range(5)


class Reply(NamedTuple):
    """One shard's answers, as they travel."""

    reports: bytes
    points: list[tuple[list[Id], Any]]  # each answer's ids and points, if those were asked for


def reply_of(answers: Sequence[Hits]) -> Reply:
    return Reply(joined(answers), [(hits.ids, hits.points) for hits in answers if hits.points is not None])


def merged_replies(replies: Sequence[Reply], queries: int, k: int) -> list[Hits]:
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
def _before(cursors: Array, a: int, b: int) -> bool:
    """Ties go by the ids' bytes. For ids that count up, that is the order of insertion, as on one index."""
    first, second = read(cursors[a, _DISTANCE], np.float64), read(cursors[b, _DISTANCE], np.float64)
    if first != second:
        return bool(first < second)
    for i in range(value_size(cursors[a, _ID])):  # no value is the start of another
        ours, theirs = read(cursors[a, _ID] + i, np.uint8), read(cursors[b, _ID] + i, np.uint8)
        if ours != theirs:
            return bool(ours < theirs)
    return False


@inner
def _merge_one(cursors: Array, k: int, out: Address, sources: Array) -> int:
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
        cursors[shard, _ID], cursors[shard, _PAYLOAD] = ids + head(ids)[0], payloads + head(payloads)[0]
        cursors[shard, _REPORT] += _field(report, END)
    count = _field(out, COUNT)
    end = begin_list(out + REPORT_HEADER + 16 * count, count)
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
    end = begin_list(end, count)
    for hit in range(count):
        end = _take(cursors, sources[hit], _PAYLOAD, end)
    write(out + 8 * END, np.int64, end - out)
    return end - out


@inline
def _take(cursors: Array, shard: int, part: int, out: Address) -> Address:
    size = value_size(cursors[shard, part])
    copy(out, cursors[shard, part], size)
    cursors[shard, part] += size
    return out + size


@kernel
def _merge(replies: bytes, starts: Array, queries: int, k: int) -> tuple[Array, Array]:
    out, offsets = np.empty(len(replies) + 2 * LIST_HEADER * queries, np.uint8), np.empty(queries + 1, np.int64)
    cursors, sources = np.empty((len(starts) - 1, 5), np.int64), np.empty(min(k, len(replies) // 16), np.int64)
    for shard in range(len(cursors)):
        cursors[shard, _REPORT] = address(replies) + starts[shard]
    offsets[0] = 0
    for query in range(queries):
        offsets[query + 1] = offsets[query] + _merge_one(cursors, k, address(out) + offsets[query], sources)
    keep(replies)
    return out[: offsets[queries]], offsets
