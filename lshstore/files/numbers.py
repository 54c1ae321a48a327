"""Numbers written as text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from lshstore.common.packed import Array
from lshstore.files.batch import Fault
from lshstore.files.reader import shown

_BLANKS = " '\u00a0\u202f"
_EXPONENT = r"(?:[eE][-+−]?\d+)?"
_PLAIN = rf"[-+−]?(?:\d+(?:[.,]\d*)?|[.,]\d+){_EXPONENT}"
_GROUPED = rf"[-+−]?[1-9]\d{{0,2}}(?P<group>[.,{_BLANKS}])\d{{3}}(?:(?P=group)\d{{3}})*(?:(?!(?P=group))[.,]\d+)?"
NUMBER = re.compile(f"{_PLAIN}|{_GROUPED}")
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_THOUSANDS_OR_NOT = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
MISSING = frozenset(("", "-", "?", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf", "infinity", "-infinity"))

_BRACKETS = {"[": "]", "(": ")", "{": "}"}
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^)]*)\)")  # how NumPy 2 prints them in a list
_SEPARATORS = str.maketrans(",;\r\n\t", "     ")


def is_integer(text: str) -> bool:
    """Whether `text` is an int64 that would be written back the same: not 007, +7 or 7.0."""
    return bool(INTEGER.fullmatch(text)) and -(2**63) <= int(text) < 2**63


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that these cells show, and, failing that, a cell such as 1,234 that could go either way."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in cells:
        at = max(cell.rfind("."), cell.rfind(","))
        if at >= 0 and NUMBER.fullmatch(cell) and cell.count(cell[at]) == 1:
            if not _THOUSANDS_OR_NOT.fullmatch(cell):
                votes[cell[at]] += 1
            elif not doubtful or "," in cell:
                doubtful = cell
    return (max(votes, key=votes.__getitem__), None) if any(votes.values()) else (None, doubtful)


def parse(cell: str, mark: str = ".") -> float:
    """One number. A ValueError's text continues the sentence "line 41, column x ..."."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-")
    match = NUMBER.fullmatch(text)
    if not match:
        if text.lower() in ("true", "false"):
            return float(text.lower() == "true")
        raise ValueError(f"has {shown(cell)}, which is not a finite number" if text else "is empty, but needs a number")
    other = "," if mark == "." else "."
    # The other mark is safely a thousands mark only where it cannot be a decimal one.
    if other in text and (match["group"] != other or (text.count(other) == 1 and mark not in text)):
        raise ValueError(f"has {shown(cell)}, but the decimal mark of this file is {mark!r} (see --decimal)")
    if text.count(mark) > 1:
        raise ValueError(f"has {shown(cell)}, which has more than one decimal mark")
    number = float(re.sub(f"[{other}{_BLANKS}]", "", text).replace(mark, "."))
    if number in (np.inf, -np.inf):
        raise ValueError(f"has {shown(cell)}, which is not a finite number")
    return number


def matrix(rows: Sequence[Sequence[str]], mark: str = ".") -> Array:
    """Rows of equally many cells as float64, which leaves rounding and range to the index."""
    lines = ["\t".join(row) for row in rows]
    if mark == ",":
        lines = [line.replace(".", "?").replace(",", ".") for line in lines]
    numbers = _load(lines, "\t")
    if numbers is not None and numbers.shape[1] == len(rows[0]):
        return numbers
    return np.array([_parse_row(row, cells, mark) for row, cells in enumerate(rows)])


def vectors(cells: Sequence[str]) -> Array | list[list[float]]:
    """Cells such as `[0.1, 0.2]`, `[0.1 0.2]` or `0.1 0.2`. Those of unequal length come back as lists."""
    lines = [_unbracketed(row, cell.strip()) for row, cell in enumerate(cells)]
    for delimiter in (",", None) if "," in lines[0] else (None,):
        numbers = _load(lines, delimiter)
        if numbers is not None:
            return numbers
    return [_parse_cell(row, line) for row, line in enumerate(lines)]


def is_vector(cell: str) -> bool:
    """Whether a cell starts like a list of numbers. Bare ones must not pass for a date or a telephone number."""
    bracketed = cell[:1] in _BRACKETS
    parts = _NUMPY_SCALAR.sub(r"\1", cell[bracketed:200]).rstrip("])}").translate(_SEPARATORS).split()[:3]
    numeric = [bool(NUMBER.fullmatch(part)) or part.lower() in MISSING for part in parts]
    if cell.startswith("["):
        return any(numeric)  # a dirty vector is still a vector, to be reported
    return all(numeric) and (len(parts) > 1 if bracketed else len(parts) > 2 and "." in cell)


def _unbracketed(row: int, cell: str) -> str:
    if "..." in cell:
        raise Fault(row, "has a vector that was shortened with '...' when it was saved; save it as a list")
    if cell[:1] in _BRACKETS:
        if cell[-1] != _BRACKETS[cell[0]]:
            raise Fault(row, f"has {shown(cell)}, whose bracket is not closed")
        cell = cell[1:-1]
    if not cell.strip():
        raise Fault(row, "is empty, but needs a vector")
    return cell.replace("\r", " ").replace("\n", " ")


def _parse_cell(row: int, line: str) -> list[float]:
    line = _NUMPY_SCALAR.sub(r"\1", line)
    separator = ";" if ";" in line else "," if "," in line else None
    try:
        return [parse(part, "," if separator == ";" and "," in line else ".") for part in line.split(separator)]
    except ValueError as error:
        raise Fault(row, str(error)) from None


def _parse_row(row: int, cells: Sequence[str], mark: str) -> list[float]:
    numbers = []
    for column, cell in enumerate(cells):
        try:
            numbers.append(parse(cell, mark))
        except ValueError as error:
            raise Fault(row, str(error), column) from None
    return numbers


def _load(lines: list[str], delimiter: str | None) -> Array | None:
    """The fast way, in NumPy's C parser. None leaves it to the slow way to forgive or to name the fault."""
    if not all(line and not line.isspace() for line in lines):
        return None
    try:
        numbers = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return numbers if len(numbers) == len(lines) and np.isfinite(numbers).all() else None
