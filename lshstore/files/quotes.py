"""Lines cut into cells, and whether a double quote in them is quoting or text.

Between commas and semicolons it is always quoting. Between tabs or bars, pandas, R and Excel quote, while databases and
most scripts write a text as it is. Read the wrong way, one such text swallows the rows up to the next quote.
"""

import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from lshstore.errors import InvalidInputError
from lshstore.files import numbers

BLANKS = " "  # as a delimiter: any run of white space
UNSURE = "\t|"  # the delimiters whose writers may not quote
ESCAPE = re.compile(r"\\[nrt\\]|(?<![^\t|])\\N(?![^\t|\r\n])")  # what shows that a line has backslash escapes

_INSIDE = re.compile(r'(?:[^"]++|"")*+')
_ESCAPED = re.compile(r"\\(.)")
_MEANINGS = {"n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f", "v": "\v"}
_CLEAR_LEAD = 100  # once this many more rows speak for one reading, the rest of the file is not read ahead
_SPOOL_IN_MEMORY = 8 << 20


class Record(NamedTuple):
    cells: list[str]
    lines: list[str]
    quoted: list[int]  # the positions of the cells that stood in quotes
    broken: bool = False  # a quote is not closed, or text follows a closing one. The cells are then read as text.


def records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The rows of a file that quotes. The `csv` module is not used: its limit on a cell belongs to the process."""
    rest, back, opening = iter(lines), list[str](), _opening(delimiter)

    def next_line() -> str:
        return back.pop() if back else next(rest, "")

    while line := next_line():
        taken = [line]
        record = _quoted(taken, next_line, delimiter, opening) if '"' in line else None
        if not record:
            back += reversed(taken[1:])
        yield record or Record(literal(line, delimiter), [line], [], '"' in line)


def literal(line: str, delimiter: str) -> list[str]:
    return line.rstrip("\r\n").split(None if delimiter == BLANKS else delimiter)


def unescaped(line: str, delimiter: str) -> list[str]:
    """The cells of a line in the text format of PostgreSQL's COPY, where \\N is a missing value."""
    if "\\" not in line:
        return literal(line, delimiter)
    mark = re.escape(delimiter)
    cells = re.findall(rf"((?:[^\\{mark}]++|\\.|\\$)*+){mark}", line.rstrip("\r\n") + delimiter)
    return ["" if cell == r"\N" else _ESCAPED.sub(lambda m: _MEANINGS.get(m[1], m[1]), cell) for cell in cells]


def _opening(delimiter: str) -> re.Pattern[str]:
    """Finds a quote that starts a cell."""
    return re.compile(rf'(?<![^{re.escape(delimiter)}]) *+"')


def _quoted(taken: list[str], next_line: Callable[[], str], delimiter: str, opening: re.Pattern[str]) -> Record | None:
    """The record that starts with the line in `taken`, which gains the lines that it goes on in. None if broken."""
    line, at = taken[0], 0
    bare = line.rstrip("\r\n")
    if (
        bare[0] == bare[-1] == '"'
        and len(bare) > 1
        and 2 * len(cells := bare[1:-1].split(f'"{delimiter}"')) == bare.count('"')
    ):
        return Record(cells, taken, list(range(len(cells))))  # the quick way for a wide row with every cell in quotes
    cells, quoted = [], []
    while start := opening.search(line, at):
        if start.start() > at:
            cells += literal(line[at : start.start() - 1], delimiter)
        parts, at = [], start.end()
        while (end := _INSIDE.match(line, at).end()) == len(line):  # type: ignore[union-attr]
            parts.append(line[at:])
            if not (line := next_line()):
                return None
            taken.append(line)
            at = 0
        quoted.append(len(cells))
        cells.append("".join([*parts, line[at:end]]).replace('""', '"'))
        if line[end + 1 : end + 2] in ("", "\r", "\n"):
            return Record(cells, taken, quoted)
        if line[end + 1] != delimiter:
            return None
        at = end + 2
    return Record(cells + literal(line[at:], delimiter), taken, quoted)


def judged(name: str, lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The rows of a file that may or may not quote. At the first cell that starts with a quote, it reads ahead."""
    rest, opening, evidence = iter(lines), _opening(delimiter), _Evidence(delimiter)
    for number, line in enumerate(rest, 1):
        if '"' in line and opening.search(line):
            with tempfile.SpooledTemporaryFile(
                _SPOOL_IN_MEMORY, "w+", encoding="utf-8", errors="surrogatepass", newline=""
            ) as spool:
                quoting = evidence.weigh(ahead for ahead in chain([line], rest) if spool.write(ahead))
                if quoting is None:
                    raise InvalidInputError(
                        f"{name}, line {number} has a cell that starts with a quote, which could be quoting or part of"
                        " the text. Give --quoting csv, --quoting none or, for PostgreSQL's COPY, --quoting backslash."
                    )
                spool.seek(0)
                rest = chain(spool, rest)
                yield from records(rest, delimiter) if quoting else _as_text(rest, delimiter, evidence.width())
            return
        record = Record(literal(line, delimiter), [line], [])
        evidence.add(record)
        yield record


def _as_text(lines: Iterable[str], delimiter: str, width: int) -> Iterator[Record]:
    """Some scripts quote only a cell that holds the delimiter, which shows as a row that is too long."""
    for line in lines:
        cells = literal(line, delimiter)
        too_long = len(cells) > width and len((other := next(records([line], delimiter))).cells) == width
        yield other if too_long else Record(cells, [line], [])


class _Evidence:
    """What speaks for and against quoting, counted in rows."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._widths = Counter[int]()  # if quotes are quoting
        self._text_widths = Counter[int]()  # if they are text
        self._broken = self._bare = self._signs = self._multiline = self._with_quotes = 0
        self._quoted_commas = self._bare_commas = 0

    def add(self, record: Record) -> None:
        cells, lines, quoted, broken = record
        if lines[0].isspace() or lines[0].startswith("# "):
            return
        self._widths[len(cells)] += 1
        self._text_widths.update(line.count(self._delimiter) + 1 for line in lines if not line.isspace())
        others = "".join(cells[at] for at in set(range(len(cells))).difference(quoted)) if quoted else lines[0]
        self._broken += broken
        self._bare += '"' in others and not broken  # a writer that quotes would have quoted this cell
        self._bare_commas += "," in others
        if quoted:
            self._with_quotes += 1
            self._multiline += len(lines) > 1
            self._signs += any('"' in cells[at] or numbers.is_vector(cells[at]) for at in quoted)
            self._quoted_commas += all("," in cells[at] for at in quoted)

    def width(self) -> int:
        return self._text_widths.most_common(1)[0][0] if self._text_widths else 1

    def _lead(self) -> int:
        """How many more rows are out of shape if quotes are text than if they are quoting."""
        text, quoting = (w.total() - max(w.values(), default=0) for w in (self._text_widths, self._widths))
        return text - quoting - self._broken

    def weigh(self, lines: Iterable[str]) -> bool | None:
        """Whether the file quotes; None if it makes as much sense either way."""
        for record in records(lines, self._delimiter):
            self.add(record)
            if (record.quoted or record.broken) and abs(self._lead() + self._signs - self._bare) > _CLEAR_LEAD:
                break
        if (lead := self._lead()) > 0:
            return True
        rows = self._widths.total() - (self._widths[1] if self.width() > 1 else 0)  # but for titles
        always = self._with_quotes + self._broken >= rows  # as R writes
        for_commas = self._quoted_commas == self._with_quotes and not self._bare_commas  # as Excel does
        signs = self._with_quotes if (always or for_commas) and self._with_quotes > 1 else self._signs
        if against := self._bare - lead:
            return False if against > signs else None
        # Here a cell of several lines is also several whole rows.
        return True if signs and not (self._multiline and self.width() > 1) else None
