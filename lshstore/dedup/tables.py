"""Hash tables that live for one run, and the kernel that looks for a row's first match in them.

They only grow and need not survive a crash, so they are plain arrays with chaining. Kept rows are numbered from 0.
`heads[table, slot]` is 1 + the number of the slot's latest row, or 0. `links[number, table]` holds the top 32 bits of
that row's bucket, and below them the head that it replaced.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.rerank import distinct
from lshstore.metrics.base import Space, prepared_size
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import address, call, copy, keep, pointer, prefetch, shift_right
from lshstore.storage.layout import HASH_BITS
from lshstore.storage.system.folders import scratch

START, SIZE, LABEL_START, LABEL_SIZE = range(4)  # a row's span: where its point and its label are in the spool
NONE = -1  # in place of a match
_LOW = 2**32 - 1
CALL_BYTES = 64  # measuring a point costs as much as this many more bytes of it would

Arrays = tuple[Array, Array, Array]  # spans, heads, links


def _array(shape: tuple[int, int], dtype: Any) -> Array:
    return scratch(Path(tempfile.gettempdir()), shape, dtype)


def empty(tables: int, capacity: int) -> Arrays:
    """`capacity` is a power of two. With no tables, every kept row is a candidate."""
    heads = _array((tables, capacity), np.uint32)
    heads[:] = 0
    return _array((capacity, 4), np.int64), heads, _array((capacity, tables), np.int64)


def doubled(old: Arrays, count: int) -> Arrays:
    spans, heads, links = empty(len(old[1]), 2 * len(old[0]))
    spans[:count], links[:count] = old[0][:count], old[2][:count]
    chain(heads, links, count)
    return spans, heads, links


def links_of(buckets: Array) -> Array:
    """Rows of `links` that are in no chain yet."""
    links: Array = buckets >> (HASH_BITS - 32) << 32
    return links


@inline
def _link(heads: Array, links: Array, number: int, table: int) -> None:
    tag = shift_right(links[number, table], 32)
    slot = tag & (heads.shape[1] - 1)
    links[number, table] = tag << 32 | np.int64(heads[table, slot])
    heads[table, slot] = number + 1


@kernel
def chain(heads: Array, links: Array, count: int) -> None:
    """Fill empty `heads` from the first rows of `links`."""
    for number in range(count):
        for table in range(len(heads)):
            _link(heads, links, number, table)


@inner
def _candidates(heads: Array, links: Array, probes: Array, count: int) -> Array:
    """Each once, and roughly the latest first."""
    if not len(heads):
        return np.arange(count - 1, -1, -1)
    last_slot = heads.shape[1] - 1
    for probe in probes:
        slot = (probe >> (HASH_BITS - 32)) & last_slot
        prefetch(address(heads) + 4 * ((probe >> HASH_BITS) * heads.shape[1] + slot))
    found, size = np.empty(len(probes), np.int64), 0
    for probe in probes:
        table, tag = probe >> HASH_BITS, (probe >> (HASH_BITS - 32)) & _LOW
        number = np.int64(heads[table, tag & last_slot]) - 1
        while number >= 0:
            if size == len(found):
                larger = np.empty(2 * size, np.int64)
                copy(address(larger), address(found), 8 * size)
                keep(found)
                found = larger
            found[size] = number
            size += shift_right(links[number, table], 32) == tag
            number = (links[number, table] & _LOW) - 1
    return found[: distinct(pointer(address(found), np.int64), size) if size else 0]


@kernel
def sift(
    space: Space,
    spool: Array,
    kept: Arrays,
    count: int,
    rows: tuple[Array, Array, Array, Array],
    found: tuple[Array, Array],
    bound: float,
    adding: bool,
    allowance: int,
) -> tuple[int, int, int]:
    """For each row in turn, find the first of the `count` kept rows within `bound`, or else, if `adding`, keep it.

    `rows` are their spans, their links, their probes, and where each one's probes begin. `found` gets the matches and
    their distances. It stops early when `kept` is full or it has measured `allowance` bytes. Returns how many rows are
    done, the new `count`, and the bytes measured in vain.
    """
    (kept_spans, heads, kept_links), (spans, links, probes, offsets), (matches, distances) = kept, rows, found
    spent = wasted = 0
    for row in range(len(spans)):
        if spent >= allowance or count == len(kept_spans):
            return row, count, wasted
        first, others = count, _candidates(heads, kept_links, probes[offsets[row] : offsets[row + 1]], count)
        if len(others):
            point, size = address(spool) + spans[row, START], spans[row, SIZE]
            prepared = np.empty(prepared_size(space, point, size), np.uint8)
            call(space.prepare, space.parameters, point, size, address(prepared))
            for i in range(len(others) - 1, -1, -1):
                other = others[i]
                if other < first:
                    point, size = address(spool) + kept_spans[other, START], kept_spans[other, SIZE]
                    distance = call(space.distance, address(prepared), point, size, bound)
                    spent += size + CALL_BYTES
                    if distance <= bound:
                        first, distances[row] = other, distance
                    else:
                        wasted += size + CALL_BYTES
            keep(prepared)
        matches[row] = first if first < count else NONE
        if first == count and adding:
            for field in range(4):
                kept_spans[count, field] = spans[row, field]
            for table in range(len(heads)):
                kept_links[count, table] = links[row, table]
                _link(heads, kept_links, count, table)
            count += 1
    return len(spans), count, wasted
