"""Several files as one stream of batches, with the index's complaints traced back to file and line."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from types import TracebackType
from typing import Any

from lshstore.common import progress
from lshstore.errors import DuplicateIdError, InvalidInputError, bad_row
from lshstore.files import formats
from lshstore.files.reader import Batch, FileReader, Reading
from lshstore.files.source import Source


class Feed:
    """A context manager, and an iterable of batches. An error about a row is taken to be about the last batch."""

    def __init__(self, paths: Sequence[str], reading: Reading) -> None:
        self.reading = reading
        self.rows = 0  # before the current batch; at the end, all
        self._paths = paths
        self._done = 0  # of the current file
        self._total: int | None = None  # estimated from the bytes read
        self._batch: Batch | None = None
        self._reader: FileReader | None = None
        self._exits = ExitStack()

    def __enter__(self) -> "Feed":
        # Before the work starts, not when its turn comes.
        for path in self._paths:
            if path != "-" and not os.path.exists(path):
                raise InvalidInputError(f"Cannot read {path}: there is no such file.")
        self._open(self._paths[0])
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        self._exits.close()
        if isinstance(error, InvalidInputError | DuplicateIdError) and error._row is not None and self._batch:
            raise type(error)(f"{self._batch.where(error._row)} {error._cause}.") from None

    def _open(self, path: str) -> None:
        self._exits.close()
        self._source = self._exits.enter_context(closing(Source(path, twice=self.reading.for_dedup)))
        self._reader = None

    @property
    def reader(self) -> FileReader:
        """Of the current file. It is made late, since what it looks for depends on the metric."""
        self._reader = self._reader or formats.reader_for(self._source, self.reading)
        return self._reader

    def settings(self) -> dict[str, Any]:
        """The arguments of `create`, if the first file is an export."""
        return self.reader.settings() if formats.is_export(self._source) else {}

    def narrow(self, rows: Sequence[int]) -> None:
        """Say that only these rows of the current batch go to the index, so that errors count them alone."""
        if self._batch:
            self._batch = Batch(self._batch.file, self._batch.unit, [self._batch.places[row] for row in rows])

    def report(self, row: int) -> None:
        """Tell the progress: the rows of the current batch before `row` are dealt with."""
        progress.report(f"reading {os.path.basename(self._source.name)}", self._done + row, self._total)

    def __iter__(self) -> Iterator[Batch]:
        for number, path in enumerate(self._paths):
            if number:
                self._open(path)
            self._done = 0
            with closing(self.reader.batches()) as batches:  # type: ignore[type-var]
                for batch in batches:
                    fraction = self._source.fraction()
                    self._total = round((self._done + len(batch)) / fraction) if fraction else None
                    self.report(0)
                    self._batch = batch
                    yield batch
                    self._done += len(batch)
                    self.rows += len(batch)
            self.report(0)
            if not self._done and len(self._paths) > 1:
                self.reader.note("it holds no rows.")
        self._batch = None


@contextmanager
def searching_from(row: int) -> Iterator[None]:
    """For a search with the batch's rows from `row` on: make a fault in a query one of the batch's row."""
    try:
        yield
    except InvalidInputError as error:
        if error._cause:
            raise bad_row(row + (error._row or 0), error._cause) from None
        raise
