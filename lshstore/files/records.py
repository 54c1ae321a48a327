"""JSON Lines and JSON."""

import json
import re
import sys
from array import array
from collections.abc import Iterator
from itertools import chain, compress, islice
from typing import IO, Any

from lshstore.common.packed import Array
from lshstore.files import columns, values
from lshstore.files.jsonscan import Scanner, Value
from lshstore.files.lines import TextReader
from lshstore.files.reader import Batch, Fault, grouped, shown

_SAMPLE = 200


class JsonReader(TextReader):
    """Rows are objects or bare points: one after another, in an array, or inside one object."""

    def batches(self) -> Iterator[Batch]:
        self._spans = array("q")
        self._document: dict[str, Any] | None = None
        self._names: list[str] | None = None
        done = 0
        for group in grouped(self._rows(), lambda row: row.stop - row.start):
            if self.reading.for_dedup:
                self._spans.extend(end for row in group for end in (row.start, row.stop))
            # A line says little where all rows share it.
            if self._document is None and (len(group) == 1 or group[0].line != group[-1].line):
                batch = Batch(self.name, "line", [row.line for row in group])
            else:
                batch = Batch(self.name, "row", range(done, done + len(group)))
            records = [row.value for row in group]
            if not done and isinstance(records[0], dict):
                self._lay_out([record for record in records if isinstance(record, dict)])
            if self._names is not None:
                self._convert(batch, records, self._names)
            else:
                if self.reading.columns or self.reading.id_column:
                    raise self.refusal("holds bare values, which have no columns")
                with batch.naming():
                    batch.points = self.points.of_values(records)
            done += len(batch)
            yield batch

    def _rows(self) -> Iterator[Value]:
        scanner = Scanner(self.name, self.text.chunks())
        self._in_array = self._is_array()
        if self._in_array:
            return scanner.members()
        rows = scanner.values()
        first = list(islice(rows, 2))
        if len(first) == 1 and isinstance(first[0].value, dict) and (inner := self._inside(first[0].value)):
            self._document = first[0].value
            size = (first[0].stop - first[0].start) // len(inner)
            return (Value(record, 0, 0, size) for record in inner)
        return chain(first, rows)

    def _is_array(self) -> bool:
        """Whether the text is an array of rows, not a first row that is a vector or a set."""
        head = [line for line in self.text.head[:1000] if line.strip()]
        opening = re.match(r"\s*\[\s*(\S)", "".join(line[:1000] for line in head[:2]))
        if not opening or opening[1] in "[{]":
            return bool(opening)
        named = self.reading.input_format == "jsonl" or self.source.suffix in (".jsonl", ".ndjson")
        if named or (len(head) > 1 and head[1].lstrip().startswith("[")):
            return False
        if opening[1] == '"':
            return True
        return self.reading.kind == "bits" and bool(re.search(r"\d{4}", head[0][:1000] + head[-1][:1000]))

    def _inside(self, document: dict[str, Any]) -> list[Any]:
        """The rows of a file that is one object. Empty if the object is itself the one row."""
        known = {*columns.POINT_NAMES[self.reading.kind], *map(columns.key, self.reading.columns)}
        lists = {name: value for name, value in document.items() if isinstance(value, list) and value}
        tables = [name for name, value in lists.items() if isinstance(value[0], dict | list)]
        is_row = any(columns.key(name) in {*known, "id"} and name not in tables for name in document)
        self._parallel: list[str] = []
        if tables and (not is_row or any(columns.key(name) in known for name in tables)):
            longest = max((lists[name] for name in tables), key=len)
            self._parallel = [name for name, value in lists.items() if len(value) == len(longest)]
            if len(self._parallel) == 1:
                return longest
            names = ["id" if columns.key(name) == "ids" else name for name in self._parallel]
            rows = zip(*(lists[name] for name in self._parallel), strict=True)
            return [dict(zip(names, row, strict=True)) for row in rows]
        if not is_row and len(lists) == len(document) > 1:
            return [{"id": name, "point": value} for name, value in document.items()]
        if not is_row and all(isinstance(value, dict) for value in document.values()):
            return [{"id": name, **value} for name, value in document.items()]
        return []

    def _lay_out(self, records: list[dict[str, Any]]) -> None:
        names = self._names = list(dict.fromkeys(chain.from_iterable(records)))
        sample = records[: max(8, min(_SAMPLE, 20_000 // max(1, len(names))))]
        contents = [
            columns.common_content((record.get(name) for record in sample), self.reading.kind, written=False)
            for name in names
        ]
        self.points.exported = tuple(names) == columns.EXPORTED
        self._layout = columns.choose(self, names, contents)

    def _convert(self, batch: Batch, records: list[Any], names: list[str]) -> None:
        layout = self._layout
        point = [names[at] for at in layout.point]
        id_name = None if layout.id is None else names[layout.id]
        used = {id_name, *point}
        optional = self.reading.for_dedup and self.reading.textual
        with batch.naming():
            for row, record in enumerate(records):
                if not isinstance(record, dict):
                    raise Fault(row, f"has {shown(record)}, but the rows above are objects")
                if not optional and (missing := [name for name in point if name not in record]):
                    raise Fault(row, f"has no field {missing[0]!r}")
                if id_name is None and "id" in record and "id" not in used:
                    raise Fault(row, "has an id, but the rows above have none")
        with batch.naming(point):
            if layout.spread:
                batch.points = self.points.of_rows([[record[name] for name in point] for record in records])
            elif len(point) > 1:
                batch.points = self.points.of_values([columns.joined(map(record.get, point)) for record in records])
            else:
                batch.points = self.points.of_values([record.get(point[0]) for record in records])
        if id_name is not None:
            with batch.naming([id_name]):
                batch.ids = values.typed_ids([record.get(id_name) for record in records], self.reading)
        rests = ({name: value for name, value in record.items() if name not in used} for record in records)
        batch.payloads = [rest["payload"] if rest.keys() == {"payload"} else rest or None for rest in rests]

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        flags: list[bool] = keep.tolist()
        if self._document is None:
            self.text.write(self.text.without(self._dropped(flags)), out)
            return
        kept = dict(compress(self._document.items(), flags))
        if self._parallel:
            kept = self._document | {name: list(compress(self._document[name], flags)) for name in self._parallel}
        self.text.write([json.dumps(kept), "\n"], out)

    def _dropped(self, flags: list[bool]) -> Iterator[tuple[int, int]]:
        """A row goes with the separator after it; at the end of an array, with the comma before it."""
        starts, stops = [*self._spans[::2], sys.maxsize], self._spans[1::2]
        end = len(flags)
        while self._in_array and end and not flags[end - 1]:
            end -= 1
        yield from ((starts[row], starts[row + 1]) for row in range(end) if not flags[row])
        if end < len(flags):
            yield stops[end - 1] if end else starts[0], stops[-1]
