"""JSON Lines and JSON."""

import json
import re
import sys
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

from lshstore.common.packed import Array
from lshstore.files import columns, jsonshapes, nested, values
from lshstore.files.batch import BadRow, Batch, Fault
from lshstore.files.jsonscan import Scanner, Value
from lshstore.files.lines import TextReader
from lshstore.files.reader import shown

_SAMPLE = 200


class JsonReader(TextReader):
    """Rows are objects or bare points: one after another, in an array, or inside one object."""

    def batches(self) -> Iterator[Batch]:
        self._spans = array("q")
        self._shape: jsonshapes.Shape | None = None
        self._names: list[str] | None = None
        self._paths: list[str] = []
        for group in self.grouped(self._rows(), lambda row: row.stop - row.start):
            if self.reading.for_dedup:
                self._spans.extend(end for row in group for end in (row.start, row.stop))
            records = [row.value for row in group]
            if not self.count:
                self._lay_out(records)
            # A line says little where all rows share it.
            by_line = not self._shape and (len(group) == 1 or group[0].line != group[-1].line)
            yield self.batch(records, self._fill, [row.line for row in group] if by_line else None)

    def _rows(self) -> Iterator[Value]:
        scanner = Scanner(self.name, self.text.chunks())
        self._in_array, self.format = self._is_array(), "json"
        if self._in_array:
            return scanner.members()
        rows = scanner.values() if self.reading.skip_bad else map(_valid, scanner.values())
        first = list(islice(rows, 2))
        if len(first) == 1 and isinstance(first[0].value, dict):
            self._shape = jsonshapes.shape_of(first[0].value, self.reading)
        if self._shape:
            size = (first[0].stop - first[0].start) // len(self._shape.rows)
            return (Value(record, 0, 0, size) for record in self._shape.rows)
        self.format = "jsonl"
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

    def _lay_out(self, values: list[Any]) -> None:
        records = [record for record in values if isinstance(record, dict)]
        readable = [value for value in values if not isinstance(value, BadRow)]
        if not (2 * len(records) > len(readable) if self.reading.skip_bad else isinstance(values[0], dict)):
            if readable and (self.reading.columns or self.reading.id_column):
                raise self.refusal("holds bare values, which have no columns")
            return
        self._paths = nested.paths(self.reading, set(chain.from_iterable(records)))
        records = list(map(self._with_paths, records))
        names = self._names = list(dict.fromkeys(chain.from_iterable(records)))
        sample = records[: max(8, min(_SAMPLE, 20_000 // max(1, len(names))))]
        contents = [
            columns.common_content((record.get(name) for record in sample), self.reading.kind, written=False)
            for name in names
        ]
        self.points.exported = tuple(names) == columns.EXPORTED
        self._layout = columns.choose(self, names, contents)

    def _with_paths(self, record: Any) -> Any:
        if not (self._paths and isinstance(record, dict)):
            return record
        return record | {path: found for path in self._paths if (found := nested.value_at(record, path)) is not None}

    def _fill(self, batch: Batch, records: list[Any]) -> None:
        for record in records if self.reading.skip_bad else ():
            if isinstance(record, BadRow):
                raise BadRow(*record.args)
        if self._names is None:
            with batch.naming():
                batch.points = self.points.of_values(records)
        else:
            self._fill_columns(batch, list(map(self._with_paths, records)), self._names)

    def _fill_columns(self, batch: Batch, records: list[Any], names: list[str]) -> None:
        layout = self._layout
        point = [names[at] for at in layout.point]
        id_name = None if layout.id is None else names[layout.id]
        used = {id_name, *point, columns.INDEX if self._shape else None}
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
        elif self._shape and layout.ignored is not None:
            columns.check_ignored(self, columns.INDEX, [record.get(columns.INDEX) for record in records], batch.rows)
        if self.reading.storing:
            rests = ({name: value for name, value in record.items() if name not in used} for record in records)
            batch.payloads = [rest["payload"] if rest.keys() == {"payload"} else rest or None for rest in rests]

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        flags: list[bool] = keep.tolist()
        if self._shape:
            self.text.write([json.dumps(self._shape.keeping(flags)), "\n"], out)
        else:
            self.text.write(self.text.without(self._dropped(flags)), out)

    def _dropped(self, flags: list[bool]) -> Iterator[tuple[int, int]]:
        """A row goes with the separator after it; at the end of an array, with the comma before it."""
        starts, stops = [*self._spans[::2], sys.maxsize], self._spans[1::2]
        end = len(flags)
        while self._in_array and end and not flags[end - 1]:
            end -= 1
        yield from ((starts[row], starts[row + 1]) for row in range(end) if not flags[row])
        if end < len(flags):
            yield stops[end - 1] if end else starts[0], stops[-1]


def _valid(row: Value) -> Value:
    if isinstance(row.value, BadRow):
        raise row.value
    return row
