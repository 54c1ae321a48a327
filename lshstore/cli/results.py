"""Standard output: rows as a table, as JSON Lines or as CSV, written as they come."""

import csv
import io
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

from lshstore.files import escapes

_MEASURED_ROWS = 500  # a table takes its widths from these, so that it can stream
_WIDEST_CELL = 100


def write(form: str, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """JSON and CSV are UTF-8 whatever the locale."""
    if form == "table":
        show(table(names, rows))
    else:
        line = line_maker(form, names, on_terminal=sys.stdout.isatty())
        _write_lines(map(line, rows if form == "json" else chain([names], _started(rows))))


def write_json(objects: Iterable[Mapping[str, Any]]) -> None:
    _write_lines(map(_json_line, objects))


def write_record(form: str, record: Mapping[str, Any]) -> None:
    write(form, list(record), [list(record.values())])


def show(lines: Iterable[str]) -> None:
    """Text for a person, in the terminal's encoding."""
    _write_lines((line.rstrip() + "\n" for line in lines), sys.stdout.encoding)


def _write_lines(lines: Iterable[str], encoding: str = "utf-8") -> None:
    stream, watched = sys.stdout.buffer, sys.stdout.isatty()
    for line in lines:
        stream.write(line.encode(encoding, "backslashreplace"))
        if watched:
            stream.flush()
    stream.flush()


def line_maker(form: str, names: Sequence[str], *, on_terminal: bool) -> Callable[[Sequence[Any]], str]:
    """From a row to its line of JSON, CSV or TSV."""
    if form == "json":
        return lambda row: _json_line(dict(zip(names, row, strict=True)))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if form == "tsv" else ",")

    def line(row: Sequence[Any]) -> str:
        text.seek(0)
        text.truncate()
        cells = [escapes.to_cell(escapes.jsonable(value)) for value in row]
        writer.writerow([escapes.printable(c) if on_terminal and isinstance(c, str) else c for c in cells])
        return text.getvalue()[:-2] + "\n"  # the writer quotes a lone CR only if its own line end has one

    return line


def _json_line(value: Mapping[str, Any]) -> str:
    return escapes.to_json(escapes.jsonable(value)) + "\n"


def _started(rows: Iterable[Sequence[Any]]) -> Iterator[Sequence[Any]]:
    """The same rows, with the first already made: a command that fails at once should not print a header."""
    rest = iter(rows)
    return chain(list(islice(rest, 1)), rest)


def table(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """Aligned lines, with numbers to the right. With no `names` there is no header."""
    rest = iter(rows)
    first = list(islice(rest, _MEASURED_ROWS))
    if not first:
        return
    columns = list(zip(*first, strict=True))
    numeric = [all(isinstance(value, int | float | None) for value in column) for column in columns]
    head = [names] if names else []
    widths = [max(_width(_cell(value)) for value in column) for column in zip(*head, *first, strict=True)]
    widths = [min(width, _WIDEST_CELL) for width in widths]  # one long text must not push every row aside
    for row in chain(head, first, rest):
        cells = [_cell(value) for value in row]
        pads = [" " * (width - _width(cell)) for cell, width in zip(cells, widths, strict=True)]
        yield "  ".join(
            pad + cell if right else cell + pad for cell, pad, right in zip(cells, pads, numeric, strict=True)
        )


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if value is None or isinstance(value, str):
        return escapes.printable(value or "")
    return _shortened(escapes.to_json(escapes.jsonable(value)))


def _shortened(text: str) -> str:
    return text if len(text) <= _WIDEST_CELL else f"{text[: _WIDEST_CELL - 3]}..."


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
