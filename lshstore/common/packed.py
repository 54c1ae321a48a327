"""Byte strings laid end to end: how points and labels travel between the layers."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Packed(NamedTuple):
    """String i is `data[offsets[i]:offsets[i + 1]]`. Both arrays are contiguous and writable, as kernels expect."""

    data: Array  # uint8
    offsets: Array  # int64

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Packed":
        rows = np.ascontiguousarray(matrix)
        rows = rows if rows.flags.writeable else rows.copy()
        width = rows.shape[1] * rows.itemsize
        return cls(rows.reshape(-1).view(np.uint8), np.arange(0, (len(rows) + 1) * width, width))

    @classmethod
    def of_strings(cls, strings: Sequence[bytes]) -> "Packed":
        if len(strings) == 1:
            return cls.of_one(strings[0])
        offsets = np.zeros(len(strings) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, strings), np.int64, len(strings)), out=offsets[1:])
        return cls(np.frombuffer(bytearray().join(strings), np.uint8), offsets)

    @classmethod
    def of_one(cls, string: bytes) -> "Packed":
        return cls(np.frombuffer(bytearray(string), np.uint8), np.array((0, len(string))))

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    def matrix(self, dtype: Any = np.uint8) -> Array:
        """Strings of equal length, as rows. There must be at least one."""
        rows: Array = self.data.view(dtype).reshape(self.size, -1)
        return rows

    def strings(self) -> list[bytes]:
        data, offsets = self.data.tobytes(), self.offsets.tolist()
        return [data[start:stop] for start, stop in pairwise(offsets)]

    def part(self, start: int, stop: int) -> "Packed":
        if not start and stop == self.size:
            return self
        offsets = self.offsets[start : stop + 1]
        return Packed(self.data[offsets[0] : offsets[-1]], offsets - offsets[0])


def runs_of(values: Array) -> list[tuple[int, int, int]]:
    """(value, start, stop) for each run of equal neighbours."""
    if len(values) < 2:
        return [(values.item(), 0, 1)] if len(values) else []
    starts = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()]
    return list(zip(values[starts].tolist(), starts, [*starts[1:], len(values)], strict=True))
