"""The lossless export: a stream of msgpack values. This file alone knows its layout.

    {"lshstore": 1, "settings": {arguments of create, and "coordinates": their columns' names, if they have any}}
    [id, point, payload]                                   once for each point
    {"points": their number, "crc32": of all bytes before}

A point is a text, a list of a set's members, or {NumPy's name of a little-endian type: the array's bytes}.
"""

import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, compress
from typing import IO, Any

import msgpack
import numpy as np

from lshstore.common import payloads
from lshstore.common.packed import Array
from lshstore.errors import FormatVersionError, InvalidInputError
from lshstore.files import escapes, values
from lshstore.files.batch import Batch
from lshstore.files.reader import FileReader, Reading
from lshstore.files.source import Source

VERSION = 1
MAGIC = b"\x82\xa8lshstore"
_DTYPES = {name: np.dtype(name) for name in ("<f8", "<f4", "<f2", "<u2", "|u1", "|i1")}  # that a point may have


def write(out: IO[bytes], settings: dict[str, Any], items: Iterable[Any]) -> None:
    _write(out, settings, (payloads.pack([item.id, _pack_point(item.point), item.payload]) for item in items))


def _write(out: IO[bytes], settings: dict[str, Any], records: Iterable[bytes]) -> None:
    count, checksum = -1, 0
    for data in chain([payloads.pack({"lshstore": VERSION, "settings": settings})], records):
        out.write(data)
        count, checksum = count + 1, zlib.crc32(data, checksum)
    out.write(payloads.pack({"points": count, "crc32": checksum}))


def _pack_point(point: Any) -> Any:
    if isinstance(point, np.ndarray):
        dtype = point.dtype.newbyteorder("<")
        return {dtype.str: point.astype(dtype, copy=False).tobytes()}
    return escapes.plain_point(point, bits=False)


def _unpack_point(point: Any) -> Any:
    if isinstance(point, dict):
        ((dtype, data),) = point.items()
        return np.frombuffer(data, _DTYPES[dtype])
    return point if isinstance(point, str) else set(point)


class ArchiveReader(FileReader):
    def __init__(self, source: Source, reading: Reading) -> None:
        super().__init__(source, reading)
        if not source.head.startswith(MAGIC):
            raise self.refusal("was not written by `lshstore export`")
        self._values = self._raw_values()
        self._first = next(self._values, b"")
        header = self._unpack(self._first)
        if isinstance(header["lshstore"], int) and header["lshstore"] > VERSION:
            raise FormatVersionError(f"{self.name} was exported by a newer release of lshstore. Upgrade to read it.")
        if not isinstance(header.get("settings"), dict):
            raise self._damaged()
        self._settings: dict[str, Any] = header["settings"]

    def settings(self) -> dict[str, Any]:
        return dict(self._settings)

    def batches(self) -> Iterator[Batch]:
        for group in self.grouped(self._records(), len):
            yield self.batch(group, self._fill)

    def _fill(self, batch: Batch, records: list[bytes]) -> None:
        try:
            ids, packed, labels = zip(*map(self._unpack, records), strict=True)
            points: Any = [_unpack_point(point) for point in packed]
            batch.points, batch.payloads = np.stack(points) if isinstance(points[0], np.ndarray) else points, [*labels]
        except (ValueError, TypeError, KeyError):
            raise self._damaged() from None
        with batch.naming():
            batch.ids = values.typed_ids(ids, self.reading)

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        self.source.rewind()
        self._values = self._raw_values()
        next(self._values)
        _write(out, self._settings, compress(self._records(), keep.tolist()))

    def _records(self) -> Iterator[bytes]:
        count, checksum = 0, zlib.crc32(self._first)
        for data in self._values:
            if data[0] != 0x93:  # not a list of three, so the last value
                if self._unpack(data) == {"points": count, "crc32": checksum} and next(self._values, None) is None:
                    return
                break
            count, checksum = count + 1, zlib.crc32(data, checksum)
            yield data
        raise self._damaged()

    def _raw_values(self) -> Iterator[bytes]:
        """Each value's own bytes, which the checksum and the payloads' decoder need."""
        unpacker = msgpack.Unpacker(max_buffer_size=0)
        pending, offset, start = bytearray(), 0, 0
        for chunk in iter(self.source.read, b""):
            del pending[: start - offset]
            offset = start
            pending += chunk
            try:
                unpacker.feed(chunk)
                while True:
                    unpacker.skip()
                    stop = unpacker.tell()
                    yield bytes(pending[start - offset : stop - offset])
                    start = stop
            except msgpack.OutOfData:
                continue
            except (ValueError, msgpack.UnpackException):
                raise self._damaged() from None
        if start != offset + len(pending):
            raise self._damaged()

    def _unpack(self, data: bytes) -> Any:
        try:
            return payloads.unpack(data)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise self._damaged() from None

    def _damaged(self) -> InvalidInputError:
        return self.refusal("is cut or damaged: it does not match the count and the checksum that end an export")
