"""Users' values written as JSON, as CSV or for a terminal, so that nothing in them is acted on."""

import json
import math
import re
from datetime import date
from decimal import Decimal
from typing import Any
from uuid import UUID

# Control codes, line and paragraph separators, overrides of the writing direction, and lone surrogates.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"[\s\x00]*[=+\-@＝＋－＠]|[\t\r]")


def printable(text: str) -> str:
    return _ACTIVE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def to_json(value: Any) -> str:
    """One line. `value` holds only what JSON does; see `jsonable`."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    if text.isascii() and "\x7f" not in text:
        return text
    return _ACTIVE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def jsonable(value: Any, *, exact: bool = False) -> Any:
    """What JSON can show of a payload. Times, UUIDs and decimals become their standard text.

    With `exact`, anything else that would not read back is a ValueError.
    """
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if type(value) in (list, tuple):
        return [jsonable(member, exact=exact) for member in value]
    if isinstance(value, dict):
        if exact and not all(isinstance(name, str) for name in value):
            raise ValueError("a map with a key that is not text")
        return {_name(name): jsonable(member, exact=exact) for name, member in value.items()}
    if isinstance(value, date | UUID | Decimal):
        return value.isoformat() if isinstance(value, date) else str(value)
    if exact:
        raise ValueError(str(value) if isinstance(value, float) else f"a value of type {type(value).__name__}")
    return None if isinstance(value, float) else value.hex() if isinstance(value, bytes) else repr(value)


def _name(name: Any) -> str:
    return name if isinstance(name, str) else str(jsonable(name))


def plain_point(point: Any, *, bits: bool) -> Any:
    """A stored point as a text, hex digits, a sorted list of members, or a list of numbers."""
    if isinstance(point, str):
        return point
    if isinstance(point, set | frozenset):
        return sorted(point, key=lambda member: (type(member).__name__, member))
    if bits:
        return point.tobytes().hex()
    # Through text, which gives the shortest digits that read back the same: 0.1, not 0.10000000149011612.
    return list(map(float, point.astype(str).tolist())) if point.dtype.kind == "f" else point.tolist()


def to_cell(value: Any) -> Any:
    """A CSV cell. A leading apostrophe makes a spreadsheet show a text that it would otherwise run."""
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) or value.startswith(("'", " ")) else value
    return to_json(value) if isinstance(value, list | dict | bool) else value


def from_cell(cell: str) -> str:
    return cell.removeprefix("'")
