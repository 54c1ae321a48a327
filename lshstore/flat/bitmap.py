"""The rows that a filter lets through."""

import numpy as np

from lshstore.common.lazy import once
from lshstore.common.packed import Array
from lshstore.native.jit import inline, kernel
from lshstore.native.memory import address, element, plus, popcount, read, trailing_zeros
from lshstore.native.record import Address, Record


class RowBitmap(Record):
    """All of its rows are in use. It never changes."""

    bits: Address  # least significant first, in whole 64-bit words; NULL lets every row through
    size: int  # how many bits there are
    count: int  # how many are set
    _packed: Array

    @classmethod
    def of_bits(cls, bits: Array) -> "RowBitmap":
        """From bytes, as `np.packbits` makes them with `bitorder="little"`."""
        bits = np.concatenate([bits, np.zeros(-len(bits) % 8, np.uint8)]) if len(bits) % 8 else bits
        made = cls(bits=bits, size=8 * len(bits), count=_count(bits))
        made._packed = bits
        return made

    @classmethod
    def of_mask(cls, mask: Array) -> "RowBitmap":
        return cls.of_bits(np.packbits(mask, bitorder="little"))

    @classmethod
    def of_rows(cls, rows: Array, row_count: int) -> "RowBitmap":
        """From int64 rows under `row_count`, in any order, with or without repeats."""
        return cls.of_bits(_marked(rows, row_count))

    @once
    def rows(self) -> Array:
        """Ascending."""
        return _rows(self._packed, self.count)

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

    @property
    def nbytes(self) -> int:
        return self._packed.nbytes + 8 * len(vars(self).get("rows", ()))


ALL_ROWS = RowBitmap()


@inline
def is_allowed(allowed: RowBitmap, row: int) -> bool:
    return not allowed.bits or (row < allowed.size and bool(read(allowed.bits + (row >> 3), np.uint8) >> (row & 7) & 1))


@kernel
def _count(bits: Array) -> int:
    count = 0
    for i in range(len(bits) // 8):
        count += popcount(element(address(bits), np.int64, i))
    return count


@kernel
def _marked(rows: Array, row_count: int) -> Array:
    bits = np.zeros((row_count + 63) // 64 * 8, np.uint8)
    for row in rows:
        if 0 <= row < row_count:
            bits[row >> 3] |= 1 << (row & 7)
    return bits


@kernel
def _rows(bits: Array, count: int) -> Array:
    rows, found = np.empty(count, np.int64), 0
    for i in range(len(bits) // 8):
        word = element(address(bits), np.int64, i)
        while word:
            rows[found], found, word = 64 * i + trailing_zeros(word), found + 1, word & plus(word, -1)
    return rows
