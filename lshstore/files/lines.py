"""Formats of one row a line: plain text, and the word vectors of GloVe and word2vec."""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO, Any

from lshstore.common.packed import Array
from lshstore.files import numbers, values
from lshstore.files.batch import BadRow, Batch, Fault
from lshstore.files.reader import FileReader, Reading
from lshstore.files.source import Source
from lshstore.files.text import Text

_COUNTS = re.compile(r"([0-9]{1,12})[ \t]+([0-9]{1,9})\s*")
_BAD_BYTE = re.compile(r"(?<!\\)\\udc([89a-f][0-9a-f])")  # as `repr` shows one
_BLANKS = " \t\r\n"  # not Unicode's: a no-break space is a word, or part of one


class TextReader(FileReader):
    """A format whose rows start on lines of their own."""

    def __init__(self, source: Source, reading: Reading, text: Text) -> None:
        super().__init__(source, reading)
        self.text = text
        self.points = values.Points(reading)
        self._starts = array("q")

    def batch(self, rows: Any, fill: Callable[[Batch, Any], None], lines: list[int] | None = None) -> Batch:
        def fill_decoded(batch: Batch, rows: Any) -> None:
            for at, row in enumerate(rows if self.text.has_bad_bytes else ()):
                if byte := _BAD_BYTE.search(repr(row)):
                    cause = f"has the byte 0x{byte[1].upper()}, which is not valid {self.text.encoding}"
                    raise BadRow(f"{batch.where(at)} {cause}.")
            fill(batch, rows)

        if self.reading.for_dedup:
            self._starts.extend(lines or ())
        return super().batch(rows, fill_decoded, lines)

    def kept_lines(self, keep: Array) -> Iterator[str]:
        self.text.again()
        rows = zip(self._starts, keep.tolist(), strict=True)
        ahead, keeping = next(rows, None), True
        for number, line in enumerate(self.text.lines(), 1):
            if ahead and ahead[0] == number:
                keeping, ahead = ahead[1], next(rows, None)
            if keeping:
                yield line

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        self.text.write(self.kept_lines(keep), out)


class PlainReader(TextReader):
    """One text or hash a line."""

    def batches(self) -> Iterator[Batch]:
        if self.reading.columns or self.reading.id_column:
            raise self.refusal("is read as plain text, which has no columns. Give --input-format")
        blanks_too = self.reading.for_dedup and self.reading.textual
        lines = enumerate(map(str.strip, self.text.lines()), 1)
        for group in self.grouped((row for row in lines if row[1] or blanks_too), lambda row: len(row[1])):
            yield self.batch([line for _, line in group], self._fill, [number for number, _ in group])

    def _fill(self, batch: Batch, lines: list[str]) -> None:
        with batch.naming():
            batch.points = self.points.of_values(lines)


class WordReader(TextReader):
    """A word, which is the id, and its numbers. word2vec puts a line with the two counts above."""

    def batches(self) -> Iterator[Batch]:
        lines = ((number, line.strip(_BLANKS)) for number, line in enumerate(self.text.lines(), 1))
        rows = (row for row in lines if row[1])
        head = [line for line in self.text.head if line.strip(_BLANKS)]
        self._counts = word2vec_counts(head)
        if self._counts:
            next(rows)
        dim = self._counts[1] if self._counts else _trailing_numbers(head[0]) if head else 0
        for group in self.grouped(rows, lambda row: len(row[1])):
            yield self.batch([line for _, line in group], partial(self._fill, dim), [number for number, _ in group])
        if self._counts and self._counts[0] != self.count:
            self.note(f"its first line announces {self._counts[0]:,} words, but it holds {self.count:,}.")

    def _fill(self, dim: int, batch: Batch, lines: list[str]) -> None:
        with batch.naming([str(column) for column in range(2, dim + 2)]):
            words, cells = zip(*(_cut(row, line, dim) for row, line in enumerate(lines)), strict=True)
            batch.points = self.points.of_rows(numbers.matrix(cells))
        with batch.naming():
            batch.ids = values.typed_ids(words, self.reading)

    def kept_lines(self, keep: Array) -> Iterator[str]:
        lines = super().kept_lines(keep)
        if self._counts:
            for line in lines:
                yield re.sub("[0-9]+", str(keep.sum()), line, count=1)
                if line.strip():
                    break
        yield from lines


def _cut(row: int, line: str, dim: int) -> tuple[str, list[str]]:
    parts = line.replace("\t", " ").split(" ")
    if "" in parts:
        parts = [part for part in parts if part]
    # Some GloVe words hold blanks (". . ."), but one that ends in a number would hide a row that is too long.
    if not dim or len(parts) <= dim or (len(parts) > dim + 1 and _trailing_numbers(line) > dim):
        raise Fault(row, f"has {len(parts) - 1:,} numbers after its word, but should have {dim or 'some'}", None)
    return " ".join(parts[:-dim]), parts[-dim:]


def _trailing_numbers(line: str) -> int:
    parts = re.split("[ \t]+", line.strip(_BLANKS))[:0:-1]
    is_number = [bool(numbers.NUMBER.fullmatch(part)) or part.lower() in ("nan", "inf", "-inf") for part in parts]
    return len(parts) - is_number[::-1].index(True) if any(is_number) else 0


def word2vec_counts(head: Sequence[str]) -> tuple[int, int] | None:
    """The words and dimensions that the first of these lines announces."""
    match = _COUNTS.fullmatch(head[0]) if len(head) > 1 else None
    if match and _trailing_numbers(head[1]) == int(match[2]) and not _COUNTS.fullmatch(head[1]):
        return int(match[1]), int(match[2])
    return None


def holds_words(head: Sequence[str]) -> bool:
    """Whether these lines, none of them blank, are word vectors and not a table."""
    if word2vec_counts(head):
        return True
    rows = [line.split() for line in head[:20]]
    worded = [row for row in rows if not numbers.NUMBER.fullmatch(row[0])] if all(rows) else []
    plain = re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?")
    first = rows[0] if rows else []
    all_numbers = len(first) > 1 and all(plain.fullmatch(part) for part in first[1:])
    return all_numbers and first[0] != "id" and not first[0].endswith((",", ";")) and 2 * len(worded) >= len(rows)
