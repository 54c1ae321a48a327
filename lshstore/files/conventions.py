"""What an index settles about the files that are read into it or asked of it."""

from lshstore.files import numbers
from lshstore.files.reader import Reading
from lshstore.index import Index, handle_of
from lshstore.storage.records import notes

_NOTE = "coordinates"
_TYPES = {bool: "boolean", int: "number", float: "number", str: "text"}


def coordinates(index: Index) -> list[str]:
    """The names of the columns that the index's vectors came from. Empty if they are not known."""
    return handle_of(index).read(lambda reader, _: notes.get(reader, _NOTE)) or []


def keeps_notes(index: Index) -> bool:
    return handle_of(index).read(lambda reader, _: reader.state.format > 1)


def remember(index: Index, names: list[str]) -> None:
    if names and keeps_notes(index) and not coordinates(index):
        handle_of(index).write(lambda writes, _: notes.put(writes, _NOTE, names))


def follow(reading: Reading, index: Index) -> Reading:
    """What a file leaves open follows the index: the order of columns, whether 12 is a text, how a field is spelt."""
    settings = handle_of(index).settings()
    reading.under(settings.metric, settings.dim)
    reading.fields, reading.coordinates = list(settings.filterable), coordinates(index)
    if not keeps_notes(index):
        reading.unnamed = "an index of format 1 cannot remember their names. After `rebuild`, the next `add` sets them"
    elif len(index):
        reading.unnamed = "the index's points came without names for them"
    first = None if reading.queries or reading.for_dedup else next(index.items(), None)
    if first and isinstance(first.id, str):
        reading.ids_look = "str"
    if first and isinstance(first.payload, dict):
        reading.fields = [*(name for name in first.payload if isinstance(name, str)), *reading.fields]
        for name, value in first.payload.items():
            if type(value) in _TYPES and str(value).lower() not in numbers.MISSING:
                reading.field_types[name] = _TYPES[type(value)]
    return reading
