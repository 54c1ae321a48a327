"""Columns such as `messages.content`, which lie inside other columns."""

from collections.abc import Iterable, Iterator
from typing import Any

from lshstore.files.columns import key
from lshstore.files.reader import Reading


def paths(reading: Reading, names: Iterable[str]) -> list[str]:
    """The dotted names that the user gave. A column that is spelt with the dot wins."""
    keys = set(map(key, names))
    given = [name for name in (*reading.columns, reading.id_column) if name and key(name) not in keys]
    parts = (part for name in given for part in name.split(","))
    return [part for part in dict.fromkeys(parts) if "." in part and key(part) not in keys]


def value_at(record: Any, path: str) -> Any:
    """None if it is not there. Texts that are reached through a list are joined with a blank."""
    steps = path.split(".")
    while steps and isinstance(record, dict):
        record = _field(record, steps.pop(0))
    if not steps:
        return record
    found = list(_leaves(record, steps))
    return " ".join(found) if found and all(isinstance(leaf, str) for leaf in found) else found or None


def _field(record: dict[Any, Any], name: str) -> Any:
    if name in record:
        return record[name]
    return next((value for other, value in record.items() if key(str(other)) == key(name)), None)


def _leaves(value: Any, steps: list[str]) -> Iterator[Any]:
    if isinstance(value, list):
        for member in value:
            yield from _leaves(member, steps)
    elif isinstance(value, dict) and (steps or "type" in value):
        # In chat logs, a message is a text or a list of parts such as {"type": "text", "text": ...}.
        yield from _leaves(_field(value, steps[0] if steps else "text"), steps[1:])
    elif value is not None and not steps:
        yield value
