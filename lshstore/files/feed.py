"""Files and folders as one stream of batches, with the index's complaints traced back to file and line."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from types import TracebackType
from typing import Any

from lshstore.common import payloads, progress
from lshstore.engine.core import Engine
from lshstore.errors import DuplicateIdError, InvalidInputError
from lshstore.files import documents, formats, inputs
from lshstore.files.batch import BadRow, Batch, Fault
from lshstore.files.inputs import Input
from lshstore.files.reader import Reading, RowReader
from lshstore.files.source import Source
from lshstore.storage.layout import new_stamp

_DIM_SAMPLE = 100


def reader_for(given: Input, reading: Reading) -> RowReader:
    """Close it after use."""
    if given.documents:
        return (documents.PictureReader if given.pictures else documents.DocumentReader)(given, reading)
    source = Source(given.path, twice=reading.for_dedup)
    try:
        return formats.reader_for(source, reading)
    except BaseException:
        source.close()
        raise


def usable_batches(reader: RowReader) -> Iterator[Batch]:
    """None is empty. Under --skip-bad, the rows that the index would refuse are left out too."""
    for batch in reader.batches():
        if len(batch) and reader.reading.skip_bad:
            batch = _vetted(batch, reader.reading)
        if len(batch):
            yield batch


def _vetted(batch: Batch, reading: Reading) -> Batch:
    if not reading.settings:
        return batch
    engine = Engine(reading.settings, new_stamp())
    if not engine.has_shape:  # what most rows have, since the first may be a bad one
        dims = Counter[int]()
        for row in range(min(len(batch), _DIM_SAMPLE)):
            with suppress(InvalidInputError):
                dims[0 if batch.points[row] is None else engine.metric.dim_of(batch.points[row : row + 1])] += 1
        if not (dim := max(dims.keys() - {0}, key=dims.__getitem__, default=0)):
            return batch
        reading.settings = replace(reading.settings, dim=dim)
        engine = Engine(reading.settings, new_stamp())

    def attempt(rows: range) -> None:
        if not len(part := batch.take([row for row in rows if batch.points[row] is not None])):
            return
        try:
            engine.metric.encode(part.points, stored=not reading.queries)
        except InvalidInputError as error:
            raise BadRow(f"{part.where(error._row or 0)} {error._cause}.") from None
        with part.naming():
            for check, column in ((payloads.plain_id, part.ids), (payloads.pack_payload, part.payloads)):
                for row, value in enumerate(column if column and reading.storing else ()):
                    try:
                        check(value)
                    except ValueError as error:
                        raise Fault(row, str(error)) from None

    return batch.take(reading.skipped.sound_rows(len(batch), attempt))


class Feed:
    """A context manager, and an iterable of batches. An error about a row is taken to be about the last batch."""

    def __init__(self, paths: Sequence[str], reading: Reading) -> None:
        self.reading = reading
        self.rows = 0  # before the current batch; at the end, all
        self.earlier = 0  # rows of the files before the current one, with the skipped ones
        self.several = len(paths) > 1 or any(map(os.path.isdir, paths))
        self.reader: RowReader  # of the current file
        self._paths = paths
        self.total: int | None = None  # of all rows, estimated from the bytes read
        self._batch: Batch | None = None
        self._first: Source | None = None  # opened ahead of its turn
        self._batches = self._read()

    def __enter__(self) -> "Feed":
        inputs.require_existing(self._paths)  # before the work starts, not when its turn comes
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self._batches.close()  # type: ignore[attr-defined]
        if self._first:
            self._first.close()
        if isinstance(error, InvalidInputError | DuplicateIdError) and error._row is not None and self._batch:
            raise type(error)(f"{self._batch.where(error._row)} {error._cause}.") from None

    def settings(self) -> dict[str, Any]:
        """The arguments of `create`, if the first file is an export. Ask before reading."""
        if self.reading.per_file or os.path.isdir(self._paths[0]):
            return {}
        self._first = Source(self._paths[0])
        if not formats.is_export(self._first):
            return {}
        self.reader = formats.reader_for(self._first, self.reading)
        return self.reader.settings()

    def report(self, row: int) -> None:
        """Tell the progress: the rows of the current batch before `row` are dealt with."""
        stage = "reading" if self.several else f"reading {os.path.basename(self.reader.name)}"
        progress.report(stage, self.rows + row, self.total)

    def __iter__(self) -> Iterator[Batch]:
        return self._batches

    def _read(self) -> Iterator[Batch]:
        """The files are looked at late, since what is looked for depends on the metric."""
        found = inputs.expanded(self._paths, self.reading)
        extent = inputs.Extent(found)
        for number, given in enumerate(found):
            if number or given.documents or not self._first:
                self.reader = reader_for(given, self.reading)
            elif not formats.is_export(self._first):
                self.reader = formats.reader_for(self._first, self.reading)
            before = self.rows
            with closing(self.reader), closing(usable_batches(self.reader)) as batches:  # type: ignore[type-var]
                for batch in batches:
                    self.total = extent.total(self.rows + len(batch), number, self.reader.fraction())
                    self.report(0)
                    if self.reading.storing and batch.ids is None and given.path not in self._paths:
                        _add_origins(batch)
                    self._batch = batch
                    yield batch
                    self.rows += len(batch)
            self.earlier += self.reader.count
            self.report(0)
            if self.rows == before and self.several:
                self.reader.note("it holds no rows.")
        self._batch = None
        self.reading.skipped.tell(self.reading.note)


def _add_origins(batch: Batch) -> None:
    """A row without an id, from some file in a folder, could not be found again by its number."""
    batch.payloads = [
        batch.origin(row) | (payload or {}) if isinstance(payload, dict | None) else payload
        for row, payload in enumerate(batch.payloads or [None] * len(batch))
    ]


@contextmanager
def locating(batch: Batch, first: int = 0) -> Iterator[None]:
    """For a call with the batch's points from `first` on: make a complaint about one name its file and line."""
    try:
        yield
    except InvalidInputError as error:
        if error._cause:
            raise InvalidInputError(f"{batch.where(first + (error._row or 0))} {error._cause}.") from None
        raise
