"""Lines cut into cells, and the delimiter that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from lshstore.errors import InvalidInputError
from lshstore.files import numbers

BLANKS = " "  # as a delimiter: any run of white space
_DELIMITERS = "\t;|,"  # on a tie the earlier wins: commas also stand in numbers and in prose
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
_EMPTY = " \t\u00a0\x1a"  # the last is how DOS ended a file
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000


class Row(NamedTuple):
    line: int
    cells: list[str]
    size: int
    filled: bool


class BrokenQuotes(InvalidInputError):
    pass


def rows(name: str, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each row with the number of its first line."""
    csv.field_size_limit(2**31 - 1)
    feed = _Feed(lines)
    quoted = csv.reader(feed, delimiter=delimiter, skipinitialspace=True, strict=True)
    separator = None if delimiter == BLANKS else delimiter
    number = 1
    for line in feed:
        taken, size = 1, len(line)
        cells = None
        if '"' in line:
            feed.back.append(line)
            feed.taken = []
            try:
                cells = next(quoted)
                taken, size = len(feed.taken), sum(map(len, feed.taken))
            except csv.Error:
                if delimiter != "\t" and not line.startswith("# "):
                    raise BrokenQuotes(
                        f"{name}, line {number} has a quote that is not closed, or text after a closing quote."
                    ) from None
                feed.back += reversed(feed.taken[1:])  # many writers of TSV treat a quote as any other character
            feed.taken = None
        if cells is None:
            cells = line.rstrip("\r\n").split(separator)
        filled = (cells and cells[0].strip(_EMPTY)) or "".join(cells).strip(_EMPTY)
        if not (number == 1 and _EXCEL_HINT.fullmatch(line)):
            yield Row(number, cells, size, bool(filled))
        number += taken


class _Feed:
    """Lines that can be put back."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = iter(lines)
        self.back: list[str] = []
        self.taken: list[str] | None = None

    def __iter__(self) -> "_Feed":
        return self

    def __next__(self) -> str:
        line = self.back.pop() if self.back else next(self._lines)
        if self.taken is not None:
            self.taken.append(line)
        return line


def first_rows(found: Iterator[Row]) -> Iterator[Row]:
    """Enough rows to judge a table by."""
    count = cells = 0
    for row in found:
        yield row
        count, cells = count + row.filled, cells + len(row.cells)
        if count == _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and count > 16):
            return


def trimmed(found: Iterable[Row]) -> Iterator[Row]:
    return (row._replace(cells=[cell.strip() for cell in row.cells]) for row in found if row.filled)


def _trial(head: Sequence[str], delimiter: str) -> list[Row]:
    """The head may end inside quotes, and the delimiter may be wrong, so a fault only ends the trial."""
    found: list[Row] = []
    with suppress(BrokenQuotes):
        for row in trimmed(first_rows(rows("", head, delimiter))):
            found.append(row)
    return found


def usual_width(found: Sequence[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it. A tie goes to more than one, then to the first."""
    counts = Counter(len(row.cells) for row in found)
    return max(counts.items(), key=lambda item: (item[1], item[0] > 1), default=(0, 0))


def find_delimiter(head: Sequence[str], *, blanks: bool) -> str | None:
    """The delimiter that cuts most rows equally; None for one column.

    `csv.Sniffer` is no use here: a title throws it, and it takes decimal commas for delimiters.
    """
    if head and (hint := _EXCEL_HINT.fullmatch(head[0])):
        return hint[1]
    best, best_score = None, 0.0
    for delimiter in _DELIMITERS:
        found = _trial(head, delimiter)
        found = [row for row in found if not row.cells[0].startswith("#")] or found
        # A title and a header may both differ from a lone row of data.
        width, count = max(usual_width(found), usual_width(found[-1:] if len(found) <= 3 else found))
        score = count / max(1, len(found))
        likely = width > 1 and (score >= 0.5 or len(found) <= 3)
        if any(cell.count('"') % 2 for row in found for cell in row.cells):
            score -= 0.001  # it may have cut inside another delimiter's quotes, so it loses a tie
        if likely and score > best_score:
            best, best_score = delimiter, score
    if blanks and (best is None or (best == "\t" and best_score < 1)) and (found := _trial(head, BLANKS)):
        width, count = usual_width(found)
        if width > 1 and count / len(found) > best_score and any(map(numbers.NUMBER.fullmatch, found[-1].cells[-2:])):
            return BLANKS
    return best
