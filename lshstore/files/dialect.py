"""Lines cut into cells, and the delimiter that does it."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from lshstore.errors import InvalidInputError
from lshstore.files import numbers

BLANKS = " "  # as a delimiter: any run of white space
_DELIMITERS = "\t;|,"  # on a tie the earlier wins: commas also stand in numbers and in prose
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000


class Row(NamedTuple):
    line: int
    cells: list[str]
    size: int


class BrokenQuotes(InvalidInputError):
    pass


def rows(name: str, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, each with the number of its first line."""
    csv.field_size_limit(2**31 - 1)
    feed = _Feed(lines)
    quoted = csv.reader(feed, delimiter=delimiter, skipinitialspace=True, strict=True)
    separator = None if delimiter == BLANKS else delimiter
    number = 1
    for line in feed:
        taken, size = 1, len(line)
        cells = None
        if '"' in line and not line.startswith("# "):
            feed.back.append(line)
            feed.taken = []
            try:
                cells = next(quoted)
                taken, size = len(feed.taken), sum(map(len, feed.taken))
            except csv.Error:
                if delimiter != "\t":
                    raise BrokenQuotes(
                        f"{name}, line {number} has a quote that is not closed, or text after a closing quote."
                    ) from None
                feed.back += reversed(feed.taken[1:])  # many writers of TSV treat a quote as any other character
            feed.taken = None
        if cells is None:
            cells = line.rstrip("\r\n").split(separator)
        if any(cell.strip("\x1a \t\u00a0") for cell in cells) and not (number == 1 and _EXCEL_HINT.fullmatch(line)):
            yield Row(number, cells, size)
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


def sample(head: Sequence[str], delimiter: str) -> list[Row]:
    """The first rows, trimmed. The head may end inside quotes, so a fault only ends the sample."""
    found: list[Row] = []
    cells = 0
    try:
        for row in islice(rows("", head, delimiter), _SAMPLE_ROWS):
            found.append(row._replace(cells=[cell.strip() for cell in row.cells]))
            cells += len(row.cells)
            if cells > _SAMPLE_CELLS and len(found) > 16:
                break
    except BrokenQuotes:
        pass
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
    samples = {delimiter: sample(head, delimiter) for delimiter in _DELIMITERS}
    for delimiter, found in samples.items():
        found = [row for row in found if not row.cells[0].startswith("#")] or found
        # A title and a header may both differ from a lone row of data.
        width, count = max(usual_width(found), usual_width(found[-1:] if len(found) <= 3 else found))
        score = count / max(1, len(found))
        if width > 1 and (score >= 0.5 or len(found) <= 3) and score > best_score:
            best, best_score = delimiter, score
    if blanks and (best is None or (best == "\t" and best_score < 1)) and (found := sample(head, BLANKS)):
        width, count = usual_width(found)
        if width > 1 and count / len(found) > best_score and any(map(numbers.NUMBER.fullmatch, found[-1].cells[-2:])):
            return BLANKS
    return best
