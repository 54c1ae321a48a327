"""Files that are one binary array: .npy, and .fvecs, .fbin and their kin."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from tokenize import TokenError
from typing import IO, Any
from zipfile import BadZipFile

import numpy as np
from numpy.lib import format as npy

from lshstore.common.packed import Array
from lshstore.errors import LSHStoreError
from lshstore.files import values
from lshstore.files.batch import Batch
from lshstore.files.reader import FileReader, Reading, rows_per_batch
from lshstore.files.source import Source

VECS = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}
BINS = {"fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}
# What NumPy, zipfile and h5py raise for a damaged file.
_DAMAGE = (ValueError, KeyError, RuntimeError, EOFError, OSError, SyntaxError, TokenError, BadZipFile, zlib.error)


class ArrayReader(FileReader):
    """Anything with a shape, a dtype and slices of rows."""

    def __init__(self, source: Source, reading: Reading) -> None:
        super().__init__(source, reading)
        self._points = values.Points(reading)

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        try:
            yield
        except LSHStoreError:
            raise
        except _DAMAGE as error:
            if "Python objects" in str(error) or "allow_pickle" in str(error):
                raise self.refusal("holds pickled objects, which are never loaded. Save numbers or strings") from None
            raise self.refusal(f"is cut, damaged or not {what}: {str(error).rstrip('.')}") from None

    def as_rows(self, array: Any) -> Any:
        """`array`, or, if it is a single point, a matrix of that one row."""
        kind, dimensions = self.reading.kind, len(array.shape)
        if array.dtype.kind in "SUO" and dimensions == 1:
            return array
        if array.dtype.kind not in "biuf" or dimensions not in (1, 2):
            raise self.refusal(f"holds {array.dtype} in the shape {array.shape}, but needs a row of numbers a point")
        if self.reading.textual and (kind == "text" or dimensions == 1 or array.dtype.kind == "f"):
            raise self.refusal("holds vectors, not texts or sets. Give a --metric for vectors, such as cosine")
        if dimensions == 2 or not array.shape[0]:
            return array
        hashes = kind == "bits" and array.dtype.kind in "iu" and array.dtype.itemsize > 1
        if hashes and (array.shape[0] != self.reading.dim or not np.isin(array[:], (0, 1)).all()):
            return array
        return array[:][None]

    def slices(self, array: Any) -> Iterator[slice]:
        count = array.shape[0]
        step = rows_per_batch(prod(array.shape[1:]) * array.dtype.itemsize)
        for start in range(0, count, step):
            self.source.reached(min(count, start + step), count)
            yield slice(start, min(count, start + step))

    def fill(self, batch: Batch, block: Array) -> None:
        batch.points, points = block, self._points
        with batch.naming():
            if block.dtype.kind in "SUO":
                batch.points = points.of_values(plain(block))
            elif self.reading.textual:  # rows of flags mark their members; rows of integers list them
                rows_of_members = map(np.flatnonzero, block) if block.dtype == bool else block
                batch.points = points.of_values([members.tolist() for members in rows_of_members])
            elif block.ndim == 1 and self.reading.dim in (None, 8 * block.itemsize):
                batch.points = block.astype(block.dtype.newbyteorder(">")).view(np.uint8).reshape(len(block), -1)
            elif block.ndim == 1:
                batch.points = block.tolist()

    def write_npy(self, array: Any, keep: Array, out: IO[bytes]) -> None:
        shape = (int(keep.sum()), *array.shape[1:])
        npy.write_array_header_1_0(
            out, {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": False, "shape": shape}
        )
        out.writelines(array[rows][keep[rows]].tobytes() for rows in self.slices(array))


def plain(block: Array) -> list[Any]:
    return [value.decode(errors="surrogateescape") if isinstance(value, bytes) else value for value in block.tolist()]


class NpyReader(ArrayReader):
    def batches(self) -> Iterator[Batch]:
        if self.reading.columns or self.reading.id_column:
            raise self.refusal("is one array, which has no named columns")
        with self.parsing("a .npy file"):
            self._array = self.as_rows(np.asarray(npy.open_memmap(self.source.path(), mode="r")))
        for rows in self.slices(self._array):
            yield self.batch(self._array[rows], self.fill)

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        self.write_npy(self._array, keep, out)


class VecsReader(ArrayReader):
    """Each row is its length, as a little-endian int32, and then its numbers."""

    def batches(self) -> Iterator[Batch]:
        dtype = np.dtype(VECS[self.format])
        self._records = np.empty((0, 1), np.uint8)
        if not self.source.head:
            return
        dim = int.from_bytes(self.source.head[:4], "little", signed=True)
        data, size = np.asarray(np.memmap(self.source.path(), np.uint8, "r")), 4 + dim * dtype.itemsize
        if dim < 1 or len(data) % size:
            raise self.refusal(f"is cut or in another format: its {len(data):,} bytes are not rows of {dim:,} numbers")
        self._records = data.reshape(-1, size)
        for rows in self.slices(self._records):
            lengths = self._records[rows, :4].copy().view("<i4").ravel()
            for row in np.flatnonzero(lengths != dim)[:1]:
                raise self.refusal(f"gives row {rows.start + row} {lengths[row]:,} numbers, but the rows above {dim:,}")
            yield self.batch(self.as_rows(self._records[rows, 4:].copy().view(dtype)), self.fill)

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        out.writelines(self._records[rows][keep[rows]].tobytes() for rows in self.slices(self._records))


class BinReader(ArrayReader):
    """As in big-ann-benchmarks: the counts of rows and of columns, as little-endian uint32s, and then the numbers."""

    def batches(self) -> Iterator[Batch]:
        dtype, path = np.dtype(BINS[self.format]), self.source.path()
        count, dim = (int.from_bytes(self.source.head[at : at + 4], "little") for at in (0, 4))
        if (size := os.path.getsize(path)) != 8 + count * dim * dtype.itemsize or not dim:
            raise self.refusal(f"is cut or in another format: its {size:,} bytes are not {count:,} rows of {dim:,}")
        self._array = self.as_rows(np.asarray(np.memmap(path, np.uint8, "r"))[8:].view(dtype).reshape(count, dim))
        for rows in self.slices(self._array):
            yield self.batch(self._array[rows], self.fill)

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        out.write(np.array([keep.sum(), self._array.shape[1]], "<u4").tobytes())
        out.writelines(self._array[rows][keep[rows]].tobytes() for rows in self.slices(self._array))
