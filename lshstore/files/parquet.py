"""Parquet, through pyarrow."""

import datetime
import decimal
import json
import uuid
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.files import columns, values
from lshstore.files.delimited import json_or_text
from lshstore.files.reader import Batch, FileReader, require, rows_per_batch


class ParquetReader(FileReader):
    def batches(self) -> Iterator[Batch]:
        points, layout, done = values.Points(self.reading), None, 0
        for table in self._tables():
            names = table.schema.names
            points.exported = tuple(names) == columns.EXPORTED
            layout = layout or self._lay_out(table)
            batch = Batch(self.name, "row", range(done, done + len(table)))
            with batch.naming([names[at] for at in layout.point]):
                batch.points = self._points(points, [table.column(at) for at in layout.point], layout.spread)
            if layout.id is not None:
                with batch.naming([names[layout.id]]):
                    batch.ids = values.typed_ids(_plain(table.column(layout.id).to_pylist()), self.reading)
            elif layout.ignored is not None:
                columns.check_ignored(self, names[layout.ignored], table.column(layout.ignored).to_pylist(), done)
            if layout.payload and not (self.reading.queries or self.reading.for_dedup):
                batch.payloads = _plain(table.select(layout.payload).to_pylist())
                if points.exported and b"lshstore" in (table.schema.metadata or ()):
                    batch.payloads = [json_or_text(row["payload"]) for row in batch.payloads or ()]
            done += len(batch)
            yield batch

    def _tables(self) -> Iterator[Any]:
        arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
        try:
            with parquet.ParquetFile(self.source.path(), buffer_size=1 << 20, pre_buffer=False) as file:
                total, done = file.metadata.num_rows, 0
                self._schema, implied = _with_pandas_index(arrow, file.schema_arrow, total)
                # The sizes in the file's footer are of encoded values, which may be far smaller.
                probe = next(file.iter_batches(64), None)
                step = rows_per_batch(probe.nbytes // len(probe)) if probe else 1
                for table in filter(len, file.iter_batches(step)):
                    if implied:
                        part = arrow.array(implied[done : done + len(table)], arrow.int64())
                        table = arrow.RecordBatch.from_arrays([*table.columns, part], schema=self._schema)
                    done += len(table)
                    self.source.reached(done, total)
                    yield table
        except (arrow.ArrowException, OSError) as error:
            raise self.refusal(f"is cut, damaged or not a Parquet file: {str(error).strip().rstrip('.')}") from None

    def _lay_out(self, table: Any) -> columns.Layout:
        names, labels = table.schema.names, _pandas(table.schema).get("index_columns", [])
        contents = [self._content(column) for column in table.columns]
        # A data frame's index labels its rows, and is never a coordinate.
        contents = ["other" if n in labels and c == "number" else c for n, c in zip(names, contents, strict=True)]
        layout = columns.choose(self, names, contents)
        named = [names[at] for at in layout.payload if names[at] in labels]
        if named and layout.id is None and not (self.reading.queries or self.reading.for_dedup):
            self.note(f"its index {named[0]!r} became payload. To make it the ids, give --id-column {named[0]}.")
        return layout

    def _content(self, column: Any) -> columns.Content:
        sample = column[:16].to_pylist()
        sample = [float(value) if isinstance(value, decimal.Decimal) else value for value in sample]
        return columns.common_content(sample, self.reading.kind, written=False)

    def _points(self, points: values.Points, parts: list[Any], spread: bool) -> Any:
        if spread:
            arrays = [part.to_numpy(zero_copy_only=False) for part in parts]
            if all(array.dtype.kind in "biuf" and np.isfinite(array).all() for array in arrays):
                return points.of_rows(np.column_stack(arrays))
            return points.of_rows(list(zip(*(part.to_pylist() for part in parts), strict=True)))
        if len(parts) > 1:
            rows = zip(*(part.to_pylist() for part in parts), strict=True)
            return points.of_values([columns.joined(row) for row in rows])
        column = parts[0]
        if hasattr(column, "value_lengths") and not column.null_count and not self.reading.textual:
            lengths, flat = column.value_lengths().to_numpy(), column.flatten().to_numpy(zero_copy_only=False)
            if lengths[0] and (lengths == lengths[0]).all() and flat.dtype.kind in "biuf" and np.isfinite(flat).all():
                return points.of_rows(flat.reshape(len(column), -1))
        return points.of_values(column.to_pylist())

    def copy(self, keep: Array, out: IO[bytes]) -> None:
        done = 0
        with require("pyarrow.parquet", "parquet").ParquetWriter(out, self._schema) as writer:
            for table in self._tables():
                writer.write_batch(table.filter(keep[done : done + len(table)]))
                done += len(table)


def _pandas(schema: Any) -> dict[str, Any]:
    """What pandas says of the data frame that it saved."""
    try:
        return dict(schema.pandas_metadata or {})
    except (ValueError, TypeError):
        return {}


def _with_pandas_index(arrow: Any, schema: Any, rows: int) -> tuple[Any, range]:
    """pandas keeps an evenly spaced index only in the metadata. Returns a schema with its column, and its values."""
    described = _pandas(schema)
    match described.get("index_columns"):
        case [{"kind": "range", "name": name, "start": int(start), "stop": int(stop), "step": int(step)}] if step:
            values, column = range(start, stop, step), "__index_level_0__" if name is None else str(name)
        case _:
            return schema, range(0)
    # As in pandas, a range of another length is ignored: the rows were cut since it was written.
    if len(values) != rows or column in schema.names or (name is None and values == range(rows)):
        return schema, range(0)
    entry = {"name": name, "field_name": column, "pandas_type": "int64", "numpy_type": "int64", "metadata": None}
    described |= {"index_columns": [column], "columns": [*described.get("columns", []), entry]}
    metadata = schema.metadata | {b"pandas": json.dumps(described).encode()}
    return schema.append(arrow.field(column, arrow.int64())).with_metadata(metadata), values


def _plain(value: Any) -> Any:
    """Types that a payload cannot hold become their standard text."""
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    if isinstance(value, dict):
        return {name: _plain(member) for name, member in value.items()}
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value) if isinstance(value, decimal.Decimal | datetime.timedelta | uuid.UUID) else value
