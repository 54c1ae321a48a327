"""Bits that differ. Points are stored packed, most significant bit first."""

from typing import Any

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.errors import bad_row
from lshstore.metrics.base import Block, Metric, Parameters, Point, Prepared, each
from lshstore.metrics.vectors import as_numbers, is_array, is_matrix
from lshstore.native.memory import copy, element, popcount

_UINT8 = np.dtype(np.uint8)
_BYTES = bytes | bytearray | memoryview


def _prepare(parameters: Parameters, point: Point, size: int, out: Prepared) -> float:
    if out:
        copy(out, point, size)
    return float(size)


def _hamming(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    differing = 0
    for i in range(size >> 3):
        differing += popcount(element(prepared, np.int64, i) ^ element(point, np.int64, i))
    for i in range(size & ~7, size):
        differing += popcount(element(prepared, np.uint8, i) ^ element(point, np.uint8, i))
    return float(differing)


def _digits(text: str) -> str:
    return text.strip().lower().removeprefix("0x")


def _unwrapped(point: Any) -> Any:
    """The bits of an `imagehash.ImageHash`, in the order of its hex digits. Any other point stays as it is."""
    bits = getattr(point, "hash", None)
    return bits.ravel() if isinstance(bits, np.ndarray) else point


class Hamming(Metric):
    prepare = _prepare
    distance = _hamming
    typical = 0.5
    step = 1.0
    binary = True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.width = (self.dim + 7) // 8
        self._spare = 8 * self.width - self.dim
        self._shape = None if self._spare else (self.width,)

    def parameters(self) -> Array:
        return np.zeros(1)

    def farthest(self) -> float:
        return self.dim

    def reach(self) -> tuple[float, float]:
        return 1.0, 1.0

    @classmethod
    def dim_of(cls, block: Block) -> int:
        point = _unwrapped(block[0])
        if isinstance(point, str):
            return 4 * len(_digits(point))
        if isinstance(point, _BYTES):
            return 8 * len(bytes(point))
        if isinstance(point, int | np.integer):
            raise bad_row(0, "is an integer, which does not tell how many bits it has. Give `dim`")
        try:
            values = as_numbers(point)
        except ValueError as error:
            raise bad_row(0, str(error)) from None
        packed = values.dtype == _UINT8 or (np.asarray(block) if is_matrix(block) else values).max(initial=0) > 1
        return len(values) * (8 if packed else 1)

    def query(self, point: Any) -> bytes:
        if type(point) is np.ndarray and point.shape == self._shape and point.dtype is _UINT8:
            return point.tobytes()
        if type(point) is bytes and (len(point),) == self._shape:
            return point
        return super().query(point)

    def encode(self, block: Block, first: int = 0, stored: bool = True) -> Packed:
        if is_matrix(block):
            try:
                return Packed.of_matrix(self._packed(np.asarray(block)))
            except ValueError:
                pass  # row by row, to name the one at fault
        elif self.dim == 64 and is_array(block, 1, "iu"):
            return Packed.of_matrix(np.asarray(block).astype(">u8").reshape(-1, 1))
        return each(self._one, block, first)

    def _one(self, point: Any) -> bytes:
        if isinstance(point, int | np.integer) and not isinstance(point, bool):
            if not -(1 << (self.dim - 1)) <= int(point) < 1 << self.dim:
                raise ValueError(f"is an integer that does not fit the {self.dim} bits that this index holds")
            return (int(point) % (1 << self.dim) << self._spare).to_bytes(self.width)
        if isinstance(point, str):
            digits = _digits(point)
            if len(digits) not in (2 * self.width, (self.dim + 3) // 4):
                raise ValueError(f"has {len(digits)} hex digits, but {self.dim} bits take {(self.dim + 3) // 4}")
            if digits.strip("0123456789abcdef"):
                raise ValueError("is a text, but not of hex digits")
            point = bytes.fromhex(digits.ljust(2 * self.width, "0"))
        if not isinstance(point, _BYTES):
            return self._packed(as_numbers(_unwrapped(point))[None]).tobytes()
        if len(raw := bytes(point)) != self.width:
            raise ValueError(f"has {len(raw)} bytes, but {self.dim} bits take {self.width}")
        self._check_padding(raw[-1])
        return raw

    def _packed(self, rows: Array) -> Array:
        length = rows.shape[1]
        if length == self.dim and ((rows == 0) | (rows == 1)).all():
            return np.packbits(rows != 0, axis=1)
        if length != self.width:
            if length == self.dim:
                raise ValueError("has a value other than 0 and 1")
            raise ValueError(f"has {length} values, but this index holds {self.dim} bits, or {self.width} bytes packed")
        with np.errstate(invalid="ignore"):
            packed = rows.astype(_UINT8, order="C")
        if rows.dtype == bool or (rows.dtype != _UINT8 and (packed != rows).any()):
            raise ValueError(f"is as long as {self.dim} packed bits, but does not hold bytes from 0 to 255")
        self._check_padding(int(np.bitwise_or.reduce(packed[:, -1])))
        return packed

    def _check_padding(self, last_byte: int) -> None:
        if last_byte % (1 << self._spare):
            raise ValueError(f"has a bit set in the padding after its {self.dim} bits")

    def decode(self, point: bytes) -> Array:
        return np.frombuffer(point, _UINT8).copy()

    def vectors(self, points: Packed) -> Array:
        return np.unpackbits(points.matrix(), axis=1, count=self.dim).astype(np.float32)
