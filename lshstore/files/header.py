"""Where a table starts, and whether its first row names the columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from lshstore.errors import InvalidInputError
from lshstore.files import columns, dialect, numbers
from lshstore.files.columns import Content
from lshstore.files.dialect import Row
from lshstore.files.reader import FileReader, shown

_VALUES = ("number", "vector", "hash")


@dataclass
class Top:
    """The top of a table."""

    header: Row | None
    body: list[Row]  # the sampled rows of data that have the table's width
    first_line: int  # no row above it is data
    width: int
    contents: list[Content]


def find_top(reader: FileReader, sample: list[Row]) -> Top:
    if reader.reading.kind == "vector" and len(sample) > 1 and not any(_value_share(reader, r.cells) for r in sample):
        raise reader.refusal("holds no numbers. Texts need the metric jaccard or edit")
    width = _width(sample)
    fitting = [row._replace(cells=row.cells[:width]) for row in sample if fits(row.cells, width)]
    contents = _contents(reader, fitting[1:] or fitting, width)
    header = None if reader.reading.header is False else _header(reader, fitting, contents)
    if header:
        above = [row for row in sample if row.line < header.line]
    else:
        start = next((at for at, row in enumerate(sample) if not _is_title(reader, row, width, contents)), 0)
        above = sample[:start]
    first_line = (header.line if header else above[-1].line if above else 0) + 1
    for row in above:
        if header and _filled(row) > 1 and not _is_comment(row) and _value_share(reader, row.cells) > 0.5:
            raise InvalidInputError(f"{reader.name}, line {row.line} has data above the header on line {header.line}.")
    if titles := [row for row in above if not _is_comment(row)]:
        lines = f"line {titles[0].line}" + (f" to {titles[-1].line}" if len(titles) > 1 else "")
        reader.note(f"skipped {lines}, {shown(titles[0].cells[0])}, as a title.")
    body = [row for row in fitting if row.line >= first_line]
    return Top(header, body, first_line, width, _contents(reader, body, width))


def fits(cells: Sequence[str], width: int) -> bool:
    """Spreadsheets pad rows with empty cells."""
    return len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip())


def _width(sample: list[Row]) -> int:
    rows = [row for row in sample if not _is_comment(row)] or sample
    usual = dialect.usual_width(rows)[0]
    return max(
        max(at for at, cell in enumerate(row.cells, 1) if cell or at == 1) for row in rows if len(row.cells) == usual
    )


def _contents(reader: FileReader, rows: list[Row], width: int) -> list[Content]:
    kind = reader.reading.kind
    return [columns.common_content((row.cells[at] for row in rows), kind, written=True) for at in range(width)]


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _is_comment(row: Row) -> bool:
    return row.cells[0] == "#" or row.cells[0].startswith("# ")


def _value_share(reader: FileReader, cells: Sequence[str]) -> float:
    """How many of the cells hold values, or stand for missing ones, rather than names."""
    found = [columns.content_of(cell, reader.reading.kind, written=True) for cell in cells if cell]
    return sum(content is None or content in _VALUES for content in found) / len(found) if found else 0.0


def _is_title(reader: FileReader, row: Row, width: int, contents: list[Content]) -> bool:
    alone = bool(row.cells[0]) and not any(row.cells[1:]) and not _value_share(reader, row.cells)
    return _is_comment(row) or (alone and width > 1 and (len(row.cells) < width or contents[-1] in _VALUES))


def _header(reader: FileReader, rows: list[Row], contents: list[Content]) -> Row | None:
    reading = reader.reading
    given = [name for name in (*reading.columns, reading.id_column) if name and not re.fullmatch(r"[\d:,]+", name)]
    known = {"id", *columns.POINT_NAMES[reading.kind], *map(columns.key, given)}
    valued = [at for at, content in enumerate(contents) if content in _VALUES]
    candidates: list[Row] = []
    named = [any(columns.key(cell.removeprefix("# ")) in known for cell in row.cells) for row in rows[:21]]
    for number, row in enumerate(rows[:20]):
        if (
            not all(row.cells[1:])
            and named[number + 1 : number + 2] == [True]
            and _filled(rows[number + 1]) > _filled(row)
        ):
            continue  # a title, or names of groups of columns
        row = row._replace(cells=[re.sub(r"^# +", "", row.cells[0]), *row.cells[1:]])  # as numpy.savetxt writes it
        share = _value_share(reader, [row.cells[at] for at in valued])
        if named[number] and (share < 0.5 or not candidates):
            return row
        if valued and share < 0.5:
            candidates.append(row)
        elif valued or not _is_title(reader, row, len(contents), ["number"]):
            break
    if candidates:  # a title, or a row of units, leaves more cells empty than the header does
        best = max(candidates if len(contents) > 1 else candidates[::-1], key=_filled)
        if any(best.cells[at] for at in valued) and not (len(contents) > 1 and _filled(best) == 1 and best.cells[0]):
            return best
    rows = [row for row in rows if not _is_title(reader, row, len(contents), contents)]
    if not rows:
        return None
    if reading.header or (given and not valued):
        return rows[0]
    is_header = _counts_columns(reader, rows, valued) if valued else _names_texts(reader, rows)
    if is_header is None:
        raise InvalidInputError(
            f"{reader.name}, line {rows[0].line} could be a header or data: {shown(', '.join(rows[0].cells))}."
            " Give --header or --no-header."
        )
    if is_header and rows[0].cells[0]:
        reader.note(f"took line {rows[0].line} for the header. If it is data, give --no-header.")
    return rows[0] if is_header else None


def _counts_columns(reader: FileReader, rows: list[Row], valued: list[int]) -> bool | None:
    """Whether the first row is the 0, 1, 2, ... that pandas writes for columns without names. None if unclear."""
    first = rows[0].cells
    counted = [at for at in valued if numbers.NUMBER.fullmatch(first[at])]
    if not counted or [first[at] for at in counted] != [str(number) for number in range(len(counted))]:
        return False
    if not first[0] and len(rows) > 1:
        return True
    if len(counted) < 2 or len(rows) == 1 or reader.reading.textual:
        return False
    whole = all(numbers.is_integer(row.cells[at]) for row in rows[1:] for at in counted)
    if len(counted) == 2:
        return False if whole else None
    return None if whole else True


def _names_texts(reader: FileReader, rows: list[Row]) -> bool | None:
    """Whether the first row of a table of texts is its header. None if unclear."""
    if not reader.reading.textual:
        return reader.reading.kind == "vector"  # names alone, or a table that will be refused for lack of numbers
    if not all(re.fullmatch(r"[\w ()/-]{0,40}", cell) and len(cell.split()) <= 3 for cell in rows[0].cells):
        return False
    longest = [max(map(len, row.cells)) for row in rows]
    return True if len(rows) > 1 and median(longest[1:]) > 2 * longest[0] else None
