"""The rows inside a JSON file that is one object, and the same object with only some of them."""

from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

from lshstore.files import columns
from lshstore.files.reader import Reading

Document = dict[str, Any]


class Shape(NamedTuple):
    rows: list[Any]
    keeping: Callable[[list[bool]], Document]


def shape_of(document: Document, reading: Reading) -> Shape | None:
    """None if the object is itself the one row."""
    given = (name.partition(".")[0] for name in reading.columns)
    known = {*columns.POINT_NAMES[reading.kind], *map(columns.key, (*reading.columns, *given))}
    if shape := _pandas_columns(document, known) or _pandas_split(document):
        return shape
    lists = {name: value for name, value in document.items() if isinstance(value, list) and value}
    tables = [name for name, value in lists.items() if isinstance(value[0], dict | list)]
    if any(
        columns.key(name.partition(".")[0]) in map(columns.key, document) for name in reading.columns if "." in name
    ):
        return None  # a path starts at a field of the row
    is_row = any(columns.key(name) in {*known, "id"} and name not in tables for name in document)
    if tables and (not is_row or any(columns.key(name) in known for name in tables)):
        return _parallel_lists(document, lists, max((lists[name] for name in tables), key=len))
    if is_row or not document:
        return None
    if all(isinstance(value, dict) for value in document.values()):
        rows = [{"id": name, **value} for name, value in document.items()]
    elif len(lists) == len(document) > 1 or _are_hashes(document, reading):
        rows = [{"id": name, "point": value} for name, value in document.items()]
    else:
        return None
    return Shape(rows, lambda flags: dict(compress(document.items(), flags)))


def _are_hashes(document: Document, reading: Reading) -> bool:
    """`{name: hash}`. A hash that could not be made is null."""
    found = [columns.content_of(value, reading.kind, written=False) for value in document.values()]
    named = len(document) > 1 or "." in next(iter(document))
    return named and not reading.columns and 2 * found.count("hash") > len(found) - found.count(None)


def _parallel_lists(document: Document, lists: Document, longest: list[Any]) -> Shape:
    """`{"data": [rows]}`, or `{"ids": [...], "vectors": [...]}`."""
    parallel = {name: value for name, value in lists.items() if len(value) == len(longest)}
    names = ["id" if columns.key(name) == "ids" else name for name in parallel]
    rows = (dict(zip(names, row, strict=True)) for row in zip(*parallel.values(), strict=True))
    return Shape(longest if len(parallel) == 1 else list(rows), _cutting(document, list(parallel)))


def _cutting(document: Document, names: list[str]) -> Callable[[list[bool]], Document]:
    return lambda flags: document | {name: list(compress(document[name], flags)) for name in names}


def _pandas_split(document: Document) -> Shape | None:
    """`to_json(orient="split")`."""
    if document.keys() - {"index"} != {"columns", "data"} or not all(isinstance(v, list) for v in document.values()):
        return None
    names, data = list(map(str, document["columns"])), document["data"]
    labels = document.get("index", range(len(data)))
    if not data or len(labels) != len(data) or any(type(row) is not list or len(row) != len(names) for row in data):
        return None
    rows = [{columns.INDEX: at, **dict(zip(names, row, strict=True))} for at, row in zip(labels, data, strict=True)]
    return Shape(rows, _cutting(document, [name for name in document if name != "columns"]))


def _pandas_columns(document: Document, known: set[str]) -> Shape | None:
    """`{column: {label: value}}`, as `to_json` writes by default. `{id: {field: value}}` looks much the same."""
    inner = list(document.values())
    if not inner or not all(isinstance(value, dict) and value and value.keys() == inner[0].keys() for value in inner):
        return None
    labels = list(inner[0])
    counted = all(label.removeprefix("-").isdecimal() for label in labels)
    if not counted:
        if not known.isdisjoint(map(columns.key, labels)):
            return None
        # A column's values are of one kind, and a row's seldom are.
        kinds = [{isinstance(v, str) + 2 * isinstance(v, list) for v in c.values() if v is not None} for c in inner]
        typed = all(len(kind) <= 1 for kind in kinds) and len(set().union(*kinds)) > 1
        if not typed and {*known, "id"}.isdisjoint(map(columns.key, document)):
            return None
    rows = [
        {columns.INDEX: int(label) if counted and str(int(label)) == label else label}
        | {name: values[label] for name, values in document.items()}
        for label in labels
    ]
    return Shape(rows, lambda flags: {n: {at: v[at] for at in compress(labels, flags)} for n, v in document.items()})
