"""The rows that a filter lets through."""

from collections.abc import Iterator

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, kernel
from lshstore.native.memory import address, element, keep, plus, pointer, popcount, read, trailing_zeros
from lshstore.native.record import Address, Record

_WORDS_TOGETHER = 256
_SPARSE = 32  # with at most one row in this many, the list of rows is at most twice the size of the bits


class RowBitmap(Record):
    """A set of rows, all of them in use. It never changes."""

    bits: Address  # least significant first, in whole 64-bit words; NULL lets every row through
    size: int  # how many bits there are
    count: int  # how many are set
    _packed: Array
    _rows: Array

    @classmethod
    def of_bits(cls, bits: Array) -> "RowBitmap":
        """From bytes, as `np.packbits` makes them with `bitorder="little"`. The caller must not change them again."""
        made = cls()
        made._packed = np.concatenate([bits, np.zeros(-len(bits) % 8, np.uint8)]) if len(bits) % 8 else bits
        _describe(made, made._packed)
        return made

    @classmethod
    def of_mask(cls, mask: Array) -> "RowBitmap":
        return cls.of_bits(np.packbits(mask, bitorder="little"))

    @classmethod
    def of_rows(cls, rows: Array, row_count: int) -> "RowBitmap":
        """From int64 rows under `row_count`, in any order, with or without repeats."""
        return cls.of_bits(_marked(rows, row_count))

    @property
    def rows(self) -> Array:
        """Ascending. The list is kept only if it is short, so that the bitmap's size in memory has a known bound."""
        if (rows := vars(self).get("_rows")) is None:
            rows = _rows_from(self, 0, self.count)
            if _SPARSE * self.count <= self.size:
                self._rows = rows
        return rows

    def blocks(self, start: int, size: int) -> Iterator[Array]:
        """The rows from `start` on, ascending, up to `size` at a time."""
        while len(rows := _rows_from(self, start, size)):
            yield rows
            start = int(rows[-1]) + 1

    @property
    def packed(self) -> Array:
        """Its bytes, which must not be changed."""
        return self._packed

    def has(self, rows: Array) -> Array:
        """Whether each of some rows is set."""
        found: Array = (self._packed[rows >> 3] >> (rows & 7) & 1).astype(bool)
        return found

    def without(self, rows: Array) -> "RowBitmap":
        return RowBitmap.of_bits(self._packed & ~_marked(rows, self.size)) if len(rows) else self


ALL_ROWS = RowBitmap()


@inline
def is_allowed(allowed: RowBitmap, row: int) -> bool:
    return not allowed.bits or (row < allowed.size and bool(read(allowed.bits + (row >> 3), np.uint8) >> (row & 7) & 1))


@kernel
def _describe(bitmap: RowBitmap, bits: Array) -> None:
    count = 0
    for i in range(len(bits) // 8):
        count += popcount(element(address(bits), np.int64, i))
    bitmap.bits, bitmap.size, bitmap.count = address(bits), 8 * len(bits), count


@kernel
def _marked(rows: Array, row_count: int) -> Array:
    bits = np.zeros((row_count + 63) // 64 * 8, np.uint8)
    for row in rows:
        if 0 <= row < row_count:
            bits[row >> 3] |= 1 << (row & 7)
    return bits


@kernel
def _rows_from(bitmap: RowBitmap, start: int, most: int) -> Array:
    """The first `most` rows from `start` on. It avoids branches on the bits, which the CPU could not predict."""
    out, scratch = np.empty(most + 64, np.int64), np.empty(_WORDS_TOGETHER, np.int64)
    rows, used = pointer(address(out), np.int64), pointer(address(scratch), np.int64)
    words, end, found = pointer(bitmap.bits, np.int64), bitmap.size >> 6, 0
    for first in range(start >> 6, end, _WORDS_TOGETHER):
        count = 0  # of the words that are not zero
        for i in range(first, min(first + _WORDS_TOGETHER, end)):
            used[count] = i
            count += words[i] != 0
        for j in range(count):
            base = used[j] << 6
            word = words[used[j]] & (-1 << max(start - base, 0))
            place, found = found, found + popcount(word)
            while True:  # two at a time: a second that is not there is written over later
                rows[place], word = base + trailing_zeros(word), word & plus(word, -1)
                rows[place + 1], word = base + trailing_zeros(word), word & plus(word, -1)
                place += 2
                if not word:
                    break
            if found >= most:
                return out[:most]
    keep(scratch)
    return out[:found]
