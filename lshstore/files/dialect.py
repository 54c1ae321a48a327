"""The rows of a table, and the delimiter that cuts them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

from lshstore.files import numbers, quotes
from lshstore.files.quotes import BLANKS, Record

_DELIMITERS = "\t;|,"  # on a tie the earlier wins: commas also stand in numbers and in prose
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
_EMPTY = " \t\u00a0\x1a"  # the last is how DOS ended a file
_LEAST_SAMPLE_ROWS = 16  # however wide they are
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000


class Row(NamedTuple):
    line: int
    cells: list[str]
    size: int
    filled: bool
    broken: bool  # its quotes do not pair up


def rows(records: Iterable[Record]) -> Iterator[Row]:
    """Each row with the number of its first line."""
    number = 1
    for cells, lines, _, broken in records:
        filled = (cells and cells[0].strip(_EMPTY)) or "".join(cells).strip(_EMPTY)
        if not (number == 1 and _EXCEL_HINT.fullmatch(lines[0])):
            yield Row(number, cells, sum(map(len, lines)), bool(filled), broken and not lines[0].startswith("# "))
        number += len(lines)


def first_rows(found: Iterator[Row]) -> Iterator[Row]:
    """Enough rows to judge a table by."""
    count = cells = 0
    for row in found:
        yield row
        count, cells = count + row.filled, cells + len(row.cells)
        if count == _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and count > _LEAST_SAMPLE_ROWS):
            return


def trimmed(found: Iterable[Row]) -> Iterator[Row]:
    return (row._replace(cells=[cell.strip() for cell in row.cells]) for row in found if row.filled)


def _trial(head: Sequence[str], delimiter: str) -> list[Row]:
    """The head may end inside quotes, and the delimiter may be wrong, so a fault only ends the trial."""
    found = rows(quotes.records(head, delimiter))
    return list(trimmed(first_rows(takewhile(lambda row: delimiter in quotes.UNSURE or not row.broken, found))))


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
