"""CSV, TSV and columns set apart by blanks."""

import json
import re
from collections.abc import Callable, Iterator
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np

from lshstore.errors import InvalidInputError
from lshstore.files import columns, dialect, escapes, header, numbers, quotes, values
from lshstore.files.batch import BadRow, Batch, Doubt
from lshstore.files.dialect import Row
from lshstore.files.lines import TextReader
from lshstore.files.reader import shown

_MANY_ROWS = 10  # enough that a first column of whole numbers is no accident
_MARKED_CELLS = 2000  # that are asked for the decimal mark
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)
_WHOLE_FLOAT = re.compile(r"-?[0-9]+\.0")  # how pandas writes a column of integers that once had a gap


class DelimitedReader(TextReader):
    def batches(self) -> Iterator[Batch]:
        self._delimiter = self._find_delimiter()
        self.format = "tsv" if self._delimiter == "\t" else "csv"
        rows = self._rows()
        first = list(dialect.first_rows(rows))
        if not (sample := list(dialect.trimmed(first))):
            return
        self._top = top = header.find_top(self, sample)
        self._mark = self.reading.decimal
        sums = np.zeros(1)
        empty_too = self.reading.for_dedup and self.reading.textual
        body = (row for row in chain(first, rows) if row.filled or (empty_too and len(row.cells) == top.width))
        for group in self.grouped((row for row in body if row.line >= top.first_line), lambda row: row.size):
            if not self.count:
                self._check_widths([] if self.reading.skip_bad else group)
                self._lay_out()
            last, batch = group[-1], self.batch(group, self._fill, [row.line for row in group])
            if len(batch) and self._layout.spread:
                sums = sums + batch.points.sum(axis=0)
                if _TOTAL.fullmatch(last.cells[0].strip()) and np.allclose(sums, 2.0 * batch.points[-1], rtol=1e-3):
                    raise InvalidInputError(
                        f"{self.name}, line {last.line} is a row of totals, not a point. Remove it."
                    )
            yield batch

    def _rows(self) -> Iterator[Row]:
        quoting, delimiter, lines = self.reading.quoting, self._delimiter, self.text.lines()
        if quoting in ("none", "backslash"):
            cut = quotes.literal if quoting == "none" else quotes.unescaped
            records: Iterator[quotes.Record] = (quotes.Record(cut(line, delimiter), [line], []) for line in lines)
        elif quoting or delimiter not in quotes.UNSURE:
            records = quotes.records(lines, delimiter)
        else:
            records = quotes.judged(self.name, self._watched(lines), delimiter)
        for row in dialect.rows(records):
            if row.broken and not self.reading.skip_bad:  # now, or it might mislead the search for the header
                raise self._broken(row)
            yield row

    def _broken(self, row: Row) -> BadRow:
        return BadRow(
            f"{self.name}, line {row.line} has a quote that is not closed, or text after a closing quote."
            " If quotes are part of the text, give --quoting none."
        )

    def _watched(self, lines: Iterator[str]) -> Iterator[str]:
        for number, line in enumerate(lines, 1):
            if "\\" in line and (escape := quotes.ESCAPE.search(line)):
                self.note(
                    f"line {number} has {escape[0]}, which was left as it is. If it is an escape, as from"
                    " PostgreSQL's COPY, give --quoting backslash.",
                    about="escapes",
                )
            yield line

    def _find_delimiter(self) -> str:
        reading, head = self.reading, self.text.head
        if reading.delimiter:
            return reading.delimiter
        tabs = reading.input_format == "tsv" or (not reading.input_format and self.source.suffix in (".tsv", ".tab"))
        first = next((columns.key(line.strip('"\r\n')) for line in head if line.strip()), "")
        if tabs and (reading.textual or any("\t" in line for line in head[:50])):
            return "\t"
        if first in (*columns.POINT_NAMES[reading.kind], *map(columns.key, reading.columns)) and "," not in first:
            return ","  # one column, whatever its values hold
        return dialect.find_delimiter(head, blanks=not reading.textual) or ","

    def _check_widths(self, group: list[Row]) -> None:
        top = self._top
        for row in group:
            if row.broken:
                raise self._broken(row)
            if not header.fits(row.cells, top.width):
                model = f"the header on line {top.header.line} has" if top.header else "most rows have"
                count = f"{len(row.cells):,} cell{'s' * (len(row.cells) != 1)}"
                raise BadRow(f"{self.name}, line {row.line} has {count}, but {model} {top.width:,}.")

    def _lay_out(self) -> None:
        top = self._top
        names = [" ".join(cell.split()) for cell in top.header.cells] if top.header else []
        if top.header:
            columns.twice_named(self, top.header.line, names)
        self._exported = self.points.exported = tuple(names) == columns.EXPORTED
        # Excel pads a table with columns that have neither a name nor values.
        padding = {at for at, name in enumerate(names) if not name and not any(row.cells[at] for row in top.body)}
        names = [name or (str(at + 1) if at else "") for at, name in enumerate(names)]
        names = names or [str(at + 1) for at in range(top.width)]
        if self._exported and not self.reading.columns:
            self._layout = columns.Layout(0, [1], [2], spread=False)
        else:
            self._layout = columns.choose(self, names, top.contents, None if top.header else self._bare_id())
        self._layout.payload = [at for at in self._layout.payload if at not in padding]
        self._labels = [name or "1" for name in names]
        # A header's letter case must not change the index, unless that is all that tells two columns apart.
        keys = [columns.key(name) for name in names]
        spellings = {columns.key(name): name for name in self.reading.fields}
        self._fields = names if len(set(keys)) < len(keys) else [spellings.get(key, key) for key in keys]

    def _bare_id(self) -> int | None:
        """Without a header, the first column is the id if it is plainly a label."""
        reading, top = self.reading, self._top
        first = [row.cells[0] for row in top.body]
        if reading.id_column or top.width < 2 or len(set(first)) < len(first):
            return None
        if reading.columns or reading.textual:
            wordy = top.contents[1:].count("text") and all(len(cell.split()) == 1 for cell in first)
            return 0 if wordy and not reading.columns else None
        counted = all(map(numbers.is_integer, first))
        if top.contents[0] == "text" or (counted and {"vector", "hash"} & set(top.contents[1:])):
            return 0
        numeric = [at for at, content in enumerate(top.contents) if at and content == "number"]
        if not counted or reading.dim or len(first) < 3 or len(numeric) < 2:
            return 0 if counted and reading.dim == len(numeric) else None
        fractions = all(any(not numbers.is_integer(row.cells[at]) for row in top.body) for at in numeric)
        steps, many = np.diff([float(cell) for cell in first]), len(first) >= _MANY_ROWS
        if (fractions and (many or (steps > 0).all())) or (many and (steps == 1).all()):
            raise self.refusal(
                "has no header, and its column 1 could be ids or a coordinate."
                f" Give --id-column 1, or --column 1:{top.width}"
            )
        return None

    def _fill(self, batch: Batch, group: list[Row]) -> None:
        self._check_widths(group)
        layout = self._layout
        table = [row.cells for row in group]
        if not self._mark:
            self._settle_mark(batch, table)
        with batch.naming([self._labels[at] for at in layout.point]):
            batch.points = self._points(table)
        if layout.id is not None:
            with batch.naming([self._labels[layout.id]]):
                batch.ids = values.written_ids([self._text(cells[layout.id]) for cells in table], self.reading)
            stored = self.reading.storing and not self.reading.id_type
            if stored and batch.ids and all(isinstance(id, str) and _WHOLE_FLOAT.fullmatch(id) for id in batch.ids):
                self.note(f"ids such as {batch.ids[0]!r} stay texts. For integers, give --id-type int.", about="ids")
        elif layout.ignored is not None:
            columns.check_ignored(self, str(layout.ignored + 1), [cells[layout.ignored] for cells in table], batch.rows)
        if layout.payload and self.reading.storing:
            with batch.naming([self._labels[at] for at in layout.payload]):
                batch.payloads = self._payloads(table)

    def _text(self, cell: str) -> str:
        return escapes.from_cell(cell) if self._exported else cell.strip()

    def _settle_mark(self, batch: Batch, table: list[list[str]]) -> None:
        """Whole numbers do not show the decimal mark, so each batch is asked until one does."""
        numeric = [at for at, content in enumerate(self._top.contents) if content == "number" and at != self._layout.id]
        deciding = self._layout.point if self._layout.spread else numeric
        marked = ((row, table[row]) for row, text in enumerate(map("".join, table)) if "." in text or "," in text)
        found = []
        for row, cells in marked if deciding else ():
            found += [(cells[at].strip(), row, at) for at in deciding if "," in cells[at] or "." in cells[at]]
            if len(found) > _MARKED_CELLS:
                break
        self._mark, doubtful = numbers.decimal_mark(cell for cell, _, _ in found)
        if doubtful and "," not in doubtful:
            self._mark = "."
        elif doubtful and self._delimiter == ";" and not any("." in cell for cell, _, _ in found):
            self._mark = ","  # which is why the file has semicolons
        elif doubtful and self._layout.spread:
            _, row, at = next(place for place in found if place[0] == doubtful)
            with batch.naming(self._labels):
                raise Doubt(
                    row, f"has {shown(doubtful)}, whose comma could mark decimals or thousands. Give --decimal", at
                )

    def _points(self, table: list[list[str]]) -> Any:
        point = self._layout.point
        if self._layout.spread:
            run = point == list(range(point[0], point[-1] + 1))
            pick = itemgetter(slice(point[0], point[-1] + 1)) if run else itemgetter(*point)
            return self.points.of_rows(numbers.matrix(list(map(pick, table)), self._mark or "."))
        if len(point) > 1:
            return self.points.of_values([columns.joined(cells[at] for at in point) for cells in table])
        found: list[Any] = [cells[point[0]] for cells in table]
        if self.reading.kind == "members":
            found = [values.members_or_text(cell.strip()) if cell.lstrip()[:1] in "[{" else cell for cell in found]
        return self.points.of_values([self._text(cell) if isinstance(cell, str) else cell for cell in found])

    def _payloads(self, table: list[list[str]]) -> list[Any]:
        if self._exported:
            return [json_or_text(self._text(cells[2])) for cells in table]
        parsed = []
        for at in self._layout.payload:
            cells = [cells[at].strip() for cells in table]
            parsed.append(self._typed(self._fields[at], cells))
        fields = [self._fields[at] for at in self._layout.payload]
        return [dict(zip(fields, row, strict=True)) for row in zip(*parsed, strict=True)]

    def _typed(self, field: str, cells: list[str]) -> list[Any]:
        """A field holds numbers, or booleans, if all that is present in its first batch does."""
        types, mark = self.reading.field_types, self._mark or "."
        if field not in types and any(cells):
            present = [cell for cell in set(cells) if cell.lower() not in numbers.MISSING]
            fitting = (name for name, parse in _PARSERS.items() if not any(_misfit(parse(c, mark)) for c in present))
            types[field] = next(fitting, "text") if present else "text"
        if not (parse := _PARSERS.get(types.get(field, "text"))):
            return [cell or None for cell in cells]
        parsed = [parse(cell, mark) for cell in cells]
        if misfit := next(filter(_misfit, parsed), None):
            self.note(
                f"the field {field!r} has held {types[field]}s, so a filter will find those as {types[field]}s, but"
                f" {shown(misfit)} only as a text. To make all of them texts, start with a file that has such a value.",
                about=f"field {field}",
            )
        return parsed


def json_or_text(cell: str | None) -> Any:
    """The payload column of an export."""
    try:
        return json.loads(cell) if cell else None
    except (ValueError, RecursionError):
        return cell


def _misfit(value: Any) -> bool:
    return isinstance(value, str) and value.lower() not in numbers.MISSING


def _boolean(cell: str, _: str) -> Any:
    return {"true": True, "false": False}.get(cell.lower(), cell or None)


def _number(cell: str, mark: str) -> Any:
    if numbers.is_integer(cell):
        return int(cell)
    # 007, +4930123 and a long serial number are labels, which a float would spoil.
    if not numbers.NUMBER.fullmatch(cell) or re.match(r"-?0\d|[-+]?\d+$", cell):
        return cell or None
    try:
        return numbers.parse(cell, mark)
    except ValueError:
        return cell


_PARSERS: dict[str, Callable[[str, str], Any]] = {"number": _number, "boolean": _boolean}
