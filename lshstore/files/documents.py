"""Files that are one row each, with their relative paths as ids: texts and pictures."""

import os
from collections.abc import Iterator
from contextlib import closing
from typing import IO, Any

from lshstore.common import progress
from lshstore.common.packed import Array
from lshstore.errors import InvalidInputError
from lshstore.files import formats, pictures, values
from lshstore.files.batch import BadRow, Batch
from lshstore.files.inputs import Input
from lshstore.files.reader import Reading, RowReader
from lshstore.files.source import Source
from lshstore.files.text import Text
from lshstore.native.threads import in_parts

_PICTURES_AT_ONCE = 64  # between two reports of progress


class DocumentReader(RowReader):
    format = "text"

    def __init__(self, given: Input, reading: Reading) -> None:
        super().__init__(given.path, reading)
        self._files, self.count, self._done = given.documents, len(given.documents), 0

    def _batch(self, group: list[tuple[int, Any]]) -> Batch:
        rows, points = [row for row, _ in group], [point for _, point in group]
        ids, paths = [self._files[row].relative for row in rows], [self._files[row].path for row in rows]
        return Batch(self.name, rows, None, points, ids, None, paths)

    def batches(self) -> Iterator[Batch]:
        return map(self._batch, self.grouped(self._texts(), lambda row: len(row[1] or "")))

    def _texts(self) -> Iterator[tuple[int, str | None]]:
        points = values.Points(self.reading)
        for row, file in enumerate(self._files):
            self._done = row + 1
            try:
                with closing(Source(file.path)) as source, self._batch([(row, None)]).naming():
                    formats.require_text(source)
                    [text] = points.of_values(["".join(Text(source, self.reading).chunks())])
            except (BadRow, InvalidInputError) as error:
                if not self.reading.skip_bad:
                    raise
                self.reading.skipped.add(1, [str(error)])
            else:
                yield row, text

    def fraction(self) -> float:
        return self._done / self.count

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        """The kept files' paths, one a line. A path with a line end in it would pass for two, so it is in quotes."""
        for file, kept in zip(self._files, keep.tolist(), strict=True):
            if kept:
                path = file.path if file.path.splitlines() == [file.path] else repr(file.path)
                out.write(os.fsencode(path) + b"\n")


class PictureReader(DocumentReader):
    def batches(self) -> Iterator[Batch]:
        """For `dedup`, which keeps the first of those that are alike, the best pictures come first."""
        pictures.require_libraries()
        found = list(self._pictures())
        if self.reading.for_dedup:
            found.sort(key=lambda row: self._rank(*row))
        hashes = ((row, None if self.reading.for_dedup and picture.blank else picture.hash) for row, picture in found)
        return map(self._batch, self.grouped(hashes, lambda _: 0))

    def _rank(self, row: int, picture: pictures.Picture) -> tuple[int, int, bool]:
        path = self._files[row].path
        return -picture.pixels, -os.path.getsize(path), os.path.islink(path)

    def _pictures(self) -> Iterator[tuple[int, pictures.Picture]]:
        bits = self.reading.dim or pictures.BITS
        if round(bits**0.5) ** 2 != bits or bits < 4:
            raise InvalidInputError(f"A picture's hash has a square number of bits, such as 64 or 256, not {bits}.")
        for start in range(0, self.count, _PICTURES_AT_ONCE):
            progress.report("hashing pictures", start, self.count)
            paths = [file.path for file in self._files[start : start + _PICTURES_AT_ONCE]]
            read = in_parts(lambda at, _, paths=paths: pictures.read(paths[at], bits), len(paths), 1)  # type: ignore[misc]
            for row, picture in enumerate(read, start):
                if isinstance(picture, str):
                    self.reading.note(f"left out {self._files[row].path}, which cannot be read: {picture.rstrip('.')}.")
                else:
                    yield row, picture
        self._done = self.count
