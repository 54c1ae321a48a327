"""Levenshtein distance over code points. For hashing, a text is the set of its counted, padded bigrams."""

from typing import Any

import numpy as np

from lshstore.common.limits import MAX_POINT_BYTES
from lshstore.common.packed import Array, Packed
from lshstore.common.payloads import TEXT_ERRORS
from lshstore.metrics.base import Block, Metric, each
from lshstore.metrics.levenshtein import HEADER, length_of, levenshtein, next_code, prepare
from lshstore.native.checksum import mix
from lshstore.native.jit import kernel
from lshstore.native.memory import address, keep, plus, pointer
from lshstore.native.sorting import sort

_PADDING = 0x110000  # no code point
_CODE_BITS = 21
_WORD_NS = 80  # about what fetching and measuring a word takes


@kernel
def _bigrams(data: Array, offsets: Array) -> tuple[Array, Array]:
    """A text of n code points has n + 1 members. A repeat is a member of its own: the second "an" of "banana"."""
    members, ends = np.empty(len(data) + len(offsets), np.int64), np.zeros(len(offsets), np.int64)
    for i in range(len(offsets) - 1):
        point, size = address(data) + offsets[i], offsets[i + 1] - offsets[i]
        grams, length = pointer(address(members) + 8 * ends[i], np.int64), length_of(point, size)
        last, at = _PADDING, point + HEADER
        for j in range(length):
            code, at = next_code(at, point + size)
            grams[j], last = last << _CODE_BITS | code, code
        grams[length] = last << _CODE_BITS | _PADDING
        sort(grams, length + 1)
        last, repeats = -1, 0
        for j in range(length + 1):
            last, repeats = grams[j], repeats + 1 if grams[j] == last else 0
            grams[j] = mix(plus(mix(last), repeats))
        ends[i + 1] = ends[i] + length + 1
    return members, ends


@kernel
def _all_jaccard(members: Array, ends: Array) -> Array:
    count = len(ends) - 1
    distances, found = np.empty(count * (count - 1) // 2), 0
    for i in range(count):
        sort(pointer(address(members) + 8 * ends[i], np.int64), ends[i + 1] - ends[i])
    for i in range(count):
        for j in range(i + 1, count):
            a, b, shared = ends[i], ends[j], 0
            while a < ends[i + 1] and b < ends[j + 1]:
                ours, theirs = members[a], members[b]
                a, b, shared = a + (ours <= theirs), b + (theirs <= ours), shared + (ours == theirs)
            distances[found] = 1 - shared / (ends[i + 1] - ends[i] + ends[j + 1] - ends[j] - shared)
            found += 1
    keep(members)
    return distances


def _record(text: Any) -> bytes:
    if not isinstance(text, str):
        raise ValueError(f"is of type {type(text).__name__}, but a point is a text")
    if len(text) > MAX_POINT_BYTES or len(raw := text.encode(errors=TEXT_ERRORS)) > MAX_POINT_BYTES:
        raise ValueError(f"is over the limit of {MAX_POINT_BYTES >> 20} MiB for one text")
    return len(text).to_bytes(HEADER, "little") + raw


class Edit(Metric):
    prepare = prepare
    distance = levenshtein
    typical = 1.0
    step = 1.0
    has_dim = False
    embedded = True

    def parameters(self) -> Array:
        return np.zeros(1)

    def query(self, point: Any) -> bytes:
        try:
            return _record(point)
        except ValueError:
            return super().query(point)

    def encode(self, block: Block, first: int = 0, stored: bool = True) -> Packed:
        return each(_record, block, first)

    def decode(self, point: bytes) -> str:
        return point[HEADER:].decode(errors=TEXT_ERRORS)

    def members(self, points: Packed) -> tuple[Array, Array]:
        return _bigrams(*points)

    def hashed_distances(self, query: bytes, distances: Array) -> Array:
        """An edit takes at most two of the query's n bigrams away, and adds at most two.

        After d of them, the texts share at least n − 2d bigrams, and have at most n + 2d between them.
        """
        bigrams = int.from_bytes(query[:HEADER], "little") + 1
        changed = np.minimum(2 * distances, bigrams)
        bounds: Array = 2 * changed / (bigrams + changed)
        return bounds

    def all_distances(self, points: Packed) -> Array:
        return _all_jaccard(*self.members(points))

    def farthest(self) -> float:
        return 1.0

    def measure_ns(self) -> float:
        return _WORD_NS
