"""Binary arrays: .npy, .fvecs and its kin, and the named arrays of .npz and HDF5."""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from math import prod
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lshstore.common.packed import Array
from lshstore.errors import LSHStoreError
from lshstore.files import columns, values
from lshstore.files.columns import Content
from lshstore.files.reader import Batch, FileReader, require, rows_per_batch

VECS = {"fvecs": "<f4", "bvecs": "u1", "ivecs": "<i4"}
_DAMAGE = (ValueError, EOFError, OSError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error)


class ArrayReader(FileReader):
    """Anything with a shape, a dtype and slices of rows."""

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

    def batch(self, points: values.Points, block: Array, rows: slice) -> Batch:
        batch = Batch(self.name, "row", range(rows.start, rows.stop), block)
        with batch.naming():
            if block.dtype.kind in "SUO":
                batch.points = points.of_values(_plain(block))
            elif self.reading.textual:  # rows of flags mark their members; rows of integers list them
                rows_of_members = map(np.flatnonzero, block) if block.dtype == bool else block
                batch.points = points.of_values([members.tolist() for members in rows_of_members])
            elif block.ndim == 1 and self.reading.dim in (None, 8 * block.itemsize):
                batch.points = block.astype(block.dtype.newbyteorder(">")).view(np.uint8).reshape(len(block), -1)
            elif block.ndim == 1:
                batch.points = block.tolist()
        return batch

    def write_npy(self, array: Any, keep: Array, out: IO[bytes]) -> None:
        shape = (int(keep.sum()), *array.shape[1:])
        npy.write_array_header_1_0(
            out, {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": False, "shape": shape}
        )
        out.writelines(array[rows][keep[rows]].tobytes() for rows in self.slices(array))


def _plain(block: Array) -> list[Any]:
    return [value.decode(errors="surrogateescape") if isinstance(value, bytes) else value for value in block.tolist()]


class NpyReader(ArrayReader):
    def batches(self) -> Iterator[Batch]:
        if self.reading.columns or self.reading.id_column:
            raise self.refusal("is one array, which has no named columns")
        with self.parsing("a .npy file"):
            self._array = self.as_rows(np.asarray(npy.open_memmap(self.source.path(), mode="r")))
        points = values.Points(self.reading)
        for rows in self.slices(self._array):
            yield self.batch(points, self._array[rows], rows)

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        self.write_npy(self._array, keep, out)


class VecsReader(ArrayReader):
    """Each row is its length, as a little-endian int32, and then its numbers."""

    def batches(self) -> Iterator[Batch]:
        dtype = np.dtype(VECS[self.reading.input_format or self.source.suffix[1:]])
        self._records = np.empty((0, 1), np.uint8)
        if not self.source.head:
            return
        dim = int.from_bytes(self.source.head[:4], "little", signed=True)
        data, size = np.asarray(np.memmap(self.source.path(), np.uint8, "r")), 4 + dim * dtype.itemsize
        if dim < 1 or len(data) % size:
            raise self.refusal(f"is cut or in another format: its {len(data):,} bytes are not rows of {dim:,} numbers")
        self._records = data.reshape(-1, size)
        points = values.Points(self.reading)
        for rows in self.slices(self._records):
            lengths = self._records[rows, :4].copy().view("<i4").ravel()
            for row in np.flatnonzero(lengths != dim)[:1]:
                raise self.refusal(f"gives row {rows.start + row} {lengths[row]:,} numbers, but the rows above {dim:,}")
            yield self.batch(points, self.as_rows(self._records[rows, 4:].copy().view(dtype)), rows)

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        out.writelines(self._records[rows][keep[rows]].tobytes() for rows in self.slices(self._records))


class NamedArrays(ArrayReader):
    """One array holds the points. Flat arrays as long as it are the ids and the payload."""

    what = ""

    def arrays(self, exits: ExitStack) -> Mapping[str, Any]:
        raise NotImplementedError

    def batches(self) -> Iterator[Batch]:
        with ExitStack() as exits, self.parsing(self.what):
            arrays = self.arrays(exits)
            point, id_name, fields = self._choose(arrays)
            self._used = [name for name in dict.fromkeys((point, id_name, *fields)) if name is not None]
            matrix, points = self.as_rows(arrays[point]), values.Points(self.reading)
            for rows in self.slices(matrix):
                batch = self.batch(points, matrix[rows], rows)
                if id_name is not None:
                    with batch.naming([id_name]):
                        batch.ids = values.typed_ids(_plain(arrays[id_name][rows]), self.reading)
                if fields:
                    parts = zip(*(_plain(arrays[name][rows]) for name in fields), strict=True)
                    batch.payloads = [dict(zip(fields, part, strict=True)) for part in parts]
                yield batch

    def _choose(self, arrays: Mapping[str, Any]) -> tuple[str, str | None, list[str]]:
        if {"indptr", "indices", "data"} <= arrays.keys() or "size_train" in arrays:
            raise self.refusal("holds a sparse matrix. Insert its rows from Python, or save it dense")
        names = [name for name, array in arrays.items() if array.shape]
        if {"train", "test"} <= set(names) and not self.reading.columns:  # the layout of ann-benchmarks
            return "test" if self.reading.queries else "train", None, []
        id_at = next((at for at, name in enumerate(names) if columns.key(name) == "ids"), None)
        layout = columns.choose(self, names, [self._content(arrays[name]) for name in names], id_at)
        if len(layout.point) > 1:
            raise self.refusal("takes one array for the points")
        point, id_name = names[layout.point[0]], None if layout.id is None else names[layout.id]
        flat = (self.as_rows(arrays[point]).shape[0],)
        if id_name is not None and arrays[id_name].shape != flat:
            raise self.refusal(f"has {flat[0]:,} points, but {id_name!r} has the shape {arrays[id_name].shape}")
        return point, id_name, [names[at] for at in layout.payload if arrays[names[at]].shape == flat]

    def _content(self, array: Any) -> Content:
        if len(array.shape) == 2:
            return "set" if self.reading.textual else "vector"
        return "text" if array.dtype.kind in "SUO" else "other"


class NpzReader(NamedArrays):
    what = "a .npz file"

    def arrays(self, exits: ExitStack) -> Mapping[str, Any]:
        archive = exits.enter_context(zipfile.ZipFile(self.source.path()))
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise self.refusal("is a zip file without arrays. Unzip it, or, if it is a workbook, save it as CSV")
        return {name[:-4]: _member(exits.enter_context(archive.open(name))) for name in names}

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        with ExitStack() as exits, zipfile.ZipFile(out, "w") as archive:
            arrays = self.arrays(exits)
            for name in self._used:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    self.write_npy(self.as_rows(arrays[name]) if name == self._used[0] else arrays[name], keep, member)


def _member(stream: IO[bytes]) -> Any:
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, by_column, dtype = read_header(stream)
    if by_column or dtype.hasobject:  # its rows are not in one piece, or NumPy will refuse it
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)
    return _Member(stream, shape, dtype)


class _Member:
    """An array in a zip file, read a slice at a time. `numpy.load` would read all of it."""

    def __init__(self, stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._stream, self._start, self.shape, self.dtype = stream, stream.tell(), shape, dtype

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        size = prod(self.shape[1:]) * self.dtype.itemsize
        self._stream.seek(self._start + start * size)
        data = self._stream.read((stop - start) * size)
        return np.frombuffer(data, self.dtype).reshape(stop - start, *self.shape[1:])


class Hdf5Reader(NamedArrays):
    what = "an HDF5 file"

    def arrays(self, exits: ExitStack) -> Mapping[str, Any]:
        h5py = require("h5py", "hdf5")
        file = exits.enter_context(h5py.File(self.source.path(), "r"))
        self._attributes = dict(file.attrs)
        return {name: member for name, member in file.items() if isinstance(member, h5py.Dataset)}

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        """The other arrays, such as a benchmark's answers, would no longer be true, and are left out."""
        if not (out.seekable() and out.readable()):
            raise self.refusal("is HDF5, which cannot be written to a pipe or to gzip")
        with ExitStack() as exits, require("h5py", "hdf5").File(out, "w") as file:
            arrays = self.arrays(exits)
            file.attrs.update(self._attributes)
            for name in self._used:
                array, done = arrays[name], 0
                kept = file.create_dataset(name, (int(keep.sum()), *array.shape[1:]), array.dtype)
                for rows in self.slices(array):
                    block = array[rows][keep[rows]]
                    kept[done : done + len(block)] = block
                    done += len(block)
