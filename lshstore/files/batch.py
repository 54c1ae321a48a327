"""Rows on their way from a file, and the faults that are found in them."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lshstore.errors import InvalidInputError

_NAMED = 3  # of the rows that --skip-bad leaves out


class Fault(Exception):
    """A bad value, found by code that knows its position in the batch but not its file."""

    def __init__(self, row: int, cause: str, column: int | None = 0) -> None:
        self.row, self.cause, self.column = row, cause, column


class Doubt(Fault):
    """The row may be sound, and an option would tell. It is never skipped."""


class BadRow(InvalidInputError):
    """What --skip-bad skips."""


@dataclass
class Batch:
    """Some rows of one file."""

    file: str
    rows: Sequence[int]  # their numbers in the file, from 0
    lines: Sequence[int] | None = None  # where each starts, from 1
    points: Any = ()
    ids: list[Any] | None = None
    payloads: list[Any] | None = None
    files: list[str] | None = None  # where each row is a file

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, row: int) -> str:
        if self.files:
            return self.files[row]
        return f"{self.file}, line {self.lines[row]}" if self.lines else f"{self.file}, row {self.rows[row]}"

    def origin(self, row: int) -> dict[str, Any]:
        if self.files:
            return {"file": self.files[row]}
        return {"file": self.file} | ({"line": self.lines[row]} if self.lines else {"row": self.rows[row]})

    def take(self, rows: Sequence[int]) -> "Batch":
        columns = {name: getattr(self, name) for name in ("rows", "lines", "points", "ids", "payloads", "files")}
        return replace(self, **{name: taken(v, rows) for name, v in columns.items() if v is not None and len(v)})

    @contextmanager
    def naming(self, columns: Sequence[str] = ()) -> Iterator[None]:
        """Turn a `Fault` in this block into an error that says where it is."""
        try:
            yield
        except Fault as fault:
            at = fault.column if len(columns) > 1 else 0  # in a lone column, it is a position in the cell's list
            column = f", column {columns[at or 0]}" if columns and fault.column is not None else ""
            kind = InvalidInputError if isinstance(fault, Doubt) else BadRow
            raise kind(f"{self.where(fault.row)}{column} {fault.cause}.") from None


def taken(values: Any, rows: Sequence[int]) -> Any:
    """Some rows of a sequence, an array or an Arrow table."""
    if isinstance(values, Sequence):
        return [values[row] for row in rows]
    at = np.array(rows, np.int64)
    return values[at] if isinstance(values, np.ndarray) else values.take(at)


@dataclass
class Skipped:
    """The rows that --skip-bad has left out."""

    count: int = 0
    first: list[str] = field(default_factory=list)

    def add(self, count: int, causes: Sequence[str]) -> None:
        self.count += count
        self.first += causes[: _NAMED - len(self.first)]

    def sound_rows(self, count: int, attempt: Callable[[range], object]) -> list[int]:
        """The rows for which `attempt` raises no `BadRow`, found by halving. The others are counted.

        Large parts go first, so that what most rows are like is settled before a lone one is judged.
        """
        parts, causes = deque([range(count)]), dict[int, str]()
        while parts:
            part = parts.popleft()
            try:
                attempt(part)
            except BadRow as error:
                if len(part) == 1:
                    causes[part[0]] = str(error)
                else:
                    parts += part[: len(part) // 2], part[len(part) // 2 :]
        self.add(len(causes), [causes[row] for row in sorted(causes)])
        return [row for row in range(count) if row not in causes]

    def tell(self, note: Callable[[str], None]) -> None:
        if self.count:
            which = ", among them" if self.count > len(self.first) else ""
            note(f"skipped {self.count:,} bad row{'s' * (self.count > 1)}{which}: {' '.join(self.first)}")
