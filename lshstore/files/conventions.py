"""What an index settles about the files that are read into it or asked of it."""

from typing import Any

from lshstore.files import numbers
from lshstore.files.reader import Reading
from lshstore.index import Index, handle_of
from lshstore.storage.records import notes
from lshstore.storage.write_set import WriteSet

_NOTE = "coordinates"
_TYPES = {bool: "boolean", int: "number", float: "number", str: "text"}


def coordinates(index: Index) -> list[str]:
    """The names of the columns that the index's vectors came from. Empty if they are not known."""
    return handle_of(index).read(lambda reader, _: notes.get(reader, _NOTE)) or []


def keeps_notes(index: Index) -> bool:
    return handle_of(index).read(lambda reader, _: reader.state.format > 1)


def as_notes(names: list[str]) -> dict[str, Any]:
    return {_NOTE: names} if names else {}


def put_notes(index: Index, values: dict[str, Any]) -> None:
    def put(writes: WriteSet, _: object) -> None:
        for name, value in values.items():
            notes.put(writes, name, value)

    handle_of(index).write(put)


def remember(index: Index, names: list[str]) -> None:
    if keeps_notes(index) and not coordinates(index):
        put_notes(index, as_notes(names))


def follow(reading: Reading, index: Index) -> Reading:
    """What a file leaves open follows the index: the order of columns, whether 12 is a text, how a field is spelt."""
    settings = handle_of(index).settings()
    reading.under(settings.metric, settings.dim).settings = settings
    reading.fields, reading.coordinates = list(settings.filterable), coordinates(index)
    if not keeps_notes(index):
        reading.unnamed = "an index of format 1 cannot remember their names. After `rebuild`, the next `add` sets them"
    elif len(index):
        reading.unnamed = "the index's points came without names for them"
    first = next(index.items(), None) if reading.storing else None
    if first and isinstance(first.id, str):
        reading.ids_look = "str"
    if first and isinstance(first.payload, dict):
        reading.fields = [*(name for name in first.payload if isinstance(name, str)), *reading.fields]
        for name, value in first.payload.items():
            if type(value) in _TYPES and str(value).lower() not in numbers.MISSING:
                reading.field_types[name] = _TYPES[type(value)]
    return reading
