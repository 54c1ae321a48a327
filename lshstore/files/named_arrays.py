"""Files of several arrays with names: .npz, HDF5 and safetensors."""

import posixpath
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from math import prod
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lshstore.common.packed import Array
from lshstore.files import columns, values
from lshstore.files.arrays import ArrayReader, plain
from lshstore.files.batch import Batch, taken
from lshstore.files.columns import Content
from lshstore.files.extras import require
from lshstore.files.reader import listed

_ZIPPED = {
    "data.pkl": "was saved by PyTorch, and pickles are never loaded. Save it with safetensors or NumPy",
    "workbook.xml": "is an Excel workbook. Save it as CSV",
    "document.xml": "is a Word document. Save it as plain text",
}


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
            matrix = self.as_rows(arrays[point])
            for rows in self.slices(matrix):
                flat = {name: plain(arrays[name][rows]) for name in (id_name, *fields) if name is not None}
                yield self.batch(matrix[rows], partial(self._fill, flat, id_name, rows.start))

    def _fill(self, flat: dict[str, list[Any]], id_name: str | None, first: int, batch: Batch, block: Array) -> None:
        self.fill(batch, block)
        fields = {name: taken(column, [row - first for row in batch.rows]) for name, column in flat.items()}
        if id_name is not None:
            with batch.naming([id_name]):
                batch.ids = values.typed_ids(fields.pop(id_name), self.reading)
        if fields:
            batch.payloads = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]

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
            kinds = (_ZIPPED[name] for name in map(posixpath.basename, archive.namelist()) if name in _ZIPPED)
            raise self.refusal(next(kinds, "is a zip file without arrays. Unzip it"))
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

        def datasets(group: Any) -> dict[str, Any]:
            return {name: member for name, member in group.items() if isinstance(member, h5py.Dataset)}

        given = [name for name in (*self.reading.columns, self.reading.id_column) if name and "/" in name]
        named = {name: file[name] for name in given if isinstance(file.get(name), h5py.Dataset)}
        groups = [file]
        file.visititems(lambda _, member: groups.append(member) if isinstance(member, h5py.Group) else None)
        if self.reading.columns and self.reading.columns[0] in named:
            groups = [named[self.reading.columns[0]].parent]
        # The ids and the payload stand beside the points, which are in the root or else in the one group that has any.
        found = {
            array.name: group for group in groups for n, array in datasets(group).items() if self._may_be(n, array)
        }
        groups = [file] if not found or file in found.values() else list(dict.fromkeys(found.values()))
        if len(groups) > 1:
            raise self.refusal(f"has arrays in several groups: {listed(list(found))}. Choose with --column")
        return {name: array for name, array in datasets(groups[0]).items() if array not in named.values()} | named

    def _may_be(self, name: str, array: Any) -> bool:
        """Whether these could be the points."""
        if self.reading.columns:
            return columns.key(name) == columns.key(posixpath.basename(self.reading.columns[0]))
        hashes = self.reading.kind == "bits" and array.ndim == 1
        return hashes or self._content(array) in (("text", "set") if self.reading.textual else ("vector",))

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        """The other arrays, such as a benchmark's answers, would no longer be true, and are left out."""
        if not (out.seekable() and out.readable()):
            raise self.refusal("is HDF5, which cannot be written to a pipe, or compressed")
        with ExitStack() as exits, require("h5py", "hdf5").File(out, "w") as file:
            arrays = self.arrays(exits)
            file.attrs.update(self._attributes)
            for name in self._used:
                array, done = arrays[name], 0
                kept = file.create_dataset(array.name, (int(keep.sum()), *array.shape[1:]), array.dtype)
                for rows in self.slices(array):
                    block = array[rows][keep[rows]]
                    kept[done : done + len(block)] = block
                    done += len(block)


class SafetensorsReader(NamedArrays):
    what = "a safetensors file"

    def arrays(self, exits: ExitStack) -> Mapping[str, Any]:
        library = require("safetensors", "safetensors")
        require("ml_dtypes", "safetensors")  # it teaches NumPy bfloat16
        try:
            file = exits.enter_context(library.safe_open(self.source.path(), "numpy"))
        except library.SafetensorError as error:
            raise ValueError(error) from None
        self._metadata = file.metadata()
        return {name: _Tensor(file.get_slice(name)) for name in file.keys()}  # noqa: SIM118

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        with ExitStack() as exits:
            arrays = self.arrays(exits)
            kept = {name: arrays[name].stored[:].reshape(len(keep), -1)[keep] for name in self._used}
            kept = {name: rows.reshape(-1, *arrays[name].shape[1:]) for name, rows in kept.items()}
        out.write(require("safetensors.numpy", "safetensors").save(kept, self._metadata))


class _Tensor:
    """Read a slice at a time. bfloat16 becomes float32, which holds it exactly."""

    def __init__(self, stored: Any) -> None:
        self.stored, self.shape, name = stored, tuple(stored.get_shape()), stored.get_dtype()
        if name.startswith(("F4", "F6", "F8")):
            raise ValueError(f"numbers of the type {name} cannot be read")
        self.dtype = np.dtype({"BF16": "f4", "BOOL": "?"}.get(name) or f"{name[0].lower()}{int(name[1:]) // 8}")

    def __getitem__(self, rows: slice) -> Array:
        return np.asarray(self.stored[rows], self.dtype)
