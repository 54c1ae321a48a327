"""An index's items as a file that `build` reads back. A format refuses what it cannot hold."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np

from lshstore.errors import InvalidInputError
from lshstore.files import archive, compression, escapes, values
from lshstore.files.columns import EXPORTED
from lshstore.files.extras import require
from lshstore.files.reader import grouped, shown

_PAYLOAD_BYTES = 1000  # a generous guess, for the size of a Parquet row group

Settings = dict[str, Any]


def format_of(path: str) -> str | None:
    suffix = compression.inner_suffix(path)[1:]
    return "jsonl" if path == "-" or suffix == "ndjson" else suffix if suffix in _WRITERS else None


def write(out: IO[bytes], form: str, settings: Settings, items: Iterable[Any]) -> None:
    """`settings` are the arguments of `create`; each item has an `id`, a `point` and a `payload`."""
    _WRITERS[form](out, settings, items)


def _refusal(item: Any, what: str, form: str) -> InvalidInputError:
    return InvalidInputError(
        f"The item with id {shown(item.id)} has {what}, which {form} cannot hold. Export to .msgpack, which holds all."
    )


def _exact(item: Any, value: Any, form: str) -> Any:
    try:
        return escapes.jsonable(value, exact=True)
    except ValueError as error:
        raise _refusal(item, str(error), form) from None


def _point(item: Any, settings: Settings, form: str) -> Any:
    point = escapes.plain_point(item.point, bits=settings["metric"] == "hamming")
    return _exact(item, point, form) if isinstance(item.point, set | frozenset) else point


def _objects(settings: Settings, items: Iterable[Any]) -> Iterator[bytes]:
    for item in items:
        row = (item.id, _point(item, settings, "JSON"), _exact(item, item.payload, "JSON"))
        yield escapes.to_json(dict(zip(EXPORTED, row, strict=True))).encode()


def _jsonl(out: IO[bytes], settings: Settings, items: Iterable[Any]) -> None:
    out.writelines(line + b"\n" for line in _objects(settings, items))


def _json(out: IO[bytes], settings: Settings, items: Iterable[Any]) -> None:
    out.write(b"[")
    out.writelines((b",\n" if row else b"\n") + line for row, line in enumerate(_objects(settings, items)))
    out.write(b"\n]\n")


def _uniform(items: Iterable[Any], form: str) -> Iterator[Any]:
    """A column has one type, and its text is UTF-8."""
    id_type = None
    for item in items:
        id_type = id_type or type(item.id)
        if type(item.id) is not id_type:
            raise _refusal(item, "an id of another type than the first item's", form)
        for text in (item.id, item.point):
            if isinstance(text, str) and not text.isascii() and text.encode(errors="ignore").decode() != text:
                raise _refusal(item, "a text that is not valid Unicode", form)
        yield item


def _payload_text(item: Any, form: str) -> str | None:
    return None if item.payload is None else escapes.to_json(_exact(item, item.payload, form))


def _csv(out: IO[bytes], settings: Settings, items: Iterable[Any], delimiter: str = ",") -> None:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(EXPORTED)
    for item in _uniform(items, "CSV"):
        point = escapes.to_cell(_point(item, settings, "CSV"))
        if isinstance(item.point, str) and isinstance(values.members_or_text(point.strip()), list):
            point = f"'{point}"  # or it would read back as a set
        writer.writerow((escapes.to_cell(item.id) if item.id != "" else "'", point, _payload_text(item, "CSV")))
        out.write(text.getvalue().encode())
        text.seek(0)
        text.truncate()
    out.write(text.getvalue().encode())


def _parquet(out: IO[bytes], settings: Settings, items: Iterable[Any]) -> None:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    writer = None
    try:
        for group in grouped(_uniform(items, "Parquet"), _size):
            points = _parquet_points(arrow, group, settings, writer.schema.field("point").type if writer else None)
            labels = arrow.array([_payload_text(item, "Parquet") for item in group], arrow.string())
            table = arrow.table([[item.id for item in group], points, labels], EXPORTED, metadata={"lshstore": "1"})
            writer = writer or parquet.ParquetWriter(out, table.schema)
            writer.write_table(table)
        writer = writer or parquet.ParquetWriter(out, arrow.schema([(name, arrow.string()) for name in EXPORTED]))
    finally:
        if writer:
            writer.close()


def _size(item: Any) -> int:
    return 4 * len(item.point) + _PAYLOAD_BYTES * (item.payload is not None)


def _parquet_points(arrow: Any, group: list[Any], settings: Settings, held: Any) -> Any:
    if isinstance(group[0].point, np.ndarray) and settings["metric"] != "hamming":
        matrix = np.stack([item.point for item in group])
        return arrow.FixedSizeListArray.from_arrays(arrow.array(matrix.ravel()), matrix.shape[1])
    member_types = {str: arrow.string(), bytes: arrow.binary(), int: arrow.int64()}
    points = [escapes.plain_point(item.point, bits=True) for item in group]
    for item, point in zip(group, points, strict=True):
        # Members are sorted by type, so the ends show a mixture.
        types = (
            [arrow.string()]
            if isinstance(point, str)
            else [arrow.list_(member_types[type(point[at])]) for at in (0, -1)]
        )
        held = held or types[0]
        if any(found != held for found in types):
            raise _refusal(item, "a point that mixes types, or differs in type from the first", "Parquet")
    try:
        return arrow.array(points, held)
    except (OverflowError, UnicodeError):
        raise InvalidInputError("A set has a member that Parquet cannot hold. Export to .msgpack.") from None


_WRITERS: dict[str, Callable[[IO[bytes], Settings, Iterable[Any]], None]] = {
    "msgpack": archive.write,
    "jsonl": _jsonl,
    "json": _json,
    "csv": _csv,
    "tsv": lambda out, settings, items: _csv(out, settings, items, "\t"),
    "parquet": _parquet,
}
