"""Parquet, Arrow and Feather, through pyarrow."""

import datetime
import decimal
import json
import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.files import columns, nested, values
from lshstore.files.batch import Batch
from lshstore.files.delimited import json_or_text
from lshstore.files.extras import require
from lshstore.files.reader import FileReader, rows_per_batch

FEATHER_MAGIC = b"ARROW1"
_PROBED_ROWS = 64


class _TableReader(FileReader):
    what: str

    @abstractmethod
    def _open(self, exits: ExitStack) -> tuple[Any, Callable[[], int], Iterator[Any]]:
        """The schema, a way to count the rows, and the record batches."""

    @abstractmethod
    def _writer(self, out: IO[bytes]) -> Any:
        pass

    def batches(self) -> Iterator[Batch]:
        self._points = values.Points(self.reading)
        for table in self._tables():
            if not self.count:
                self._paths = nested.paths(self.reading, table.schema.names)
            table = self._with_paths(table)
            if not self.count:
                self._points.exported = tuple(table.schema.names) == columns.EXPORTED
                self._layout = self._lay_out(table)
            yield self.batch(table, self._fill)

    def _tables(self) -> Iterator[Any]:
        arrow, done = require("pyarrow", "parquet"), 0
        try:
            with ExitStack() as exits:
                schema, count, tables = self._open(exits)
                self._schema, implied = _with_pandas_index(arrow, schema, count)
                for table in filter(len, tables):
                    if implied:
                        part = arrow.array(implied[done : done + len(table)], arrow.int64())
                        table = arrow.RecordBatch.from_arrays([*table.columns, part], schema=self._schema)
                    done += len(table)
                    yield table
        except (arrow.ArrowException, OSError) as error:
            raise self.refusal(f"is cut, damaged or not {self.what}: {str(error).strip().rstrip('.')}") from None

    def _with_paths(self, table: Any) -> Any:
        for path in list(self._paths):
            tops = [name for name in table.schema.names if columns.key(name) == columns.key(path.partition(".")[0])]
            found = [nested.value_at(row, path) for row in table.select(tops).to_pylist()]
            if self.count or any(value is not None for value in found):
                table = table.append_column(path, require("pyarrow", "parquet").array(found))
        return table

    def _fill(self, batch: Batch, table: Any) -> None:
        layout, names = self._layout, table.schema.names
        with batch.naming([names[at] for at in layout.point]):
            batch.points = self._points_of([table.column(at) for at in layout.point])
        if layout.id is not None:
            with batch.naming([names[layout.id]]):
                batch.ids = values.typed_ids(_plain(table.column(layout.id).to_pylist()), self.reading)
        elif layout.ignored is not None:
            columns.check_ignored(self, names[layout.ignored], table.column(layout.ignored).to_pylist(), batch.rows)
        if layout.payload and self.reading.storing:
            batch.payloads = _plain(table.select(layout.payload).to_pylist())
            if self._points.exported and b"lshstore" in (table.schema.metadata or ()):
                batch.payloads = [json_or_text(row["payload"]) for row in batch.payloads or ()]

    def _lay_out(self, table: Any) -> columns.Layout:
        names, labels = table.schema.names, _pandas(table.schema).get("index_columns", [])
        contents = [self._content(column) for column in table.columns]
        # A data frame's index labels its rows, and is never a coordinate.
        contents = ["other" if n in labels and c == "number" else c for n, c in zip(names, contents, strict=True)]
        layout = columns.choose(self, names, contents)
        named = [names[at] for at in layout.payload if names[at] in labels]
        if named and layout.id is None and self.reading.storing:
            self.note(f"its index {named[0]!r} became payload. To make it the ids, give --id-column {named[0]}.")
        return layout

    def _content(self, column: Any) -> columns.Content:
        sample = column[:16].to_pylist()
        sample = [float(value) if isinstance(value, decimal.Decimal) else value for value in sample]
        return columns.common_content(sample, self.reading.kind, written=False)

    def _points_of(self, parts: list[Any]) -> Any:
        points = self._points
        if self._layout.spread:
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
        with self._writer(out) as writer:
            for table in self._tables():
                writer.write_batch(table.filter(keep[done : done + len(table)]))
                done += len(table)


class ParquetReader(_TableReader):
    what = "a Parquet file"

    def _open(self, exits: ExitStack) -> tuple[Any, Callable[[], int], Iterator[Any]]:
        parquet = require("pyarrow.parquet", "parquet")
        file = exits.enter_context(parquet.ParquetFile(self.source.path(), buffer_size=1 << 20, pre_buffer=False))
        facts = file.metadata
        self._codec = facts.row_group(0).column(0).compression if facts.num_row_groups and facts.num_columns else "NONE"

        def tables() -> Iterator[Any]:
            # The sizes in the file's footer are of encoded values, which may be far smaller.
            probe, done = next(file.iter_batches(_PROBED_ROWS), None), 0
            for table in file.iter_batches(rows_per_batch(probe.nbytes // len(probe)) if probe else 1):
                done += len(table)
                self.source.reached(done, facts.num_rows or 1)
                yield table

        return file.schema_arrow, lambda: facts.num_rows, tables()

    def _writer(self, out: IO[bytes]) -> Any:
        codec = self._codec if self._codec in ("SNAPPY", "GZIP", "BROTLI", "LZ4", "ZSTD") else "NONE"
        return require("pyarrow.parquet", "parquet").ParquetWriter(out, self._schema, compression=codec)


class ArrowReader(_TableReader):
    """Arrow's stream, as Hugging Face saves a data set, and its file, which is Feather."""

    what = "an Arrow file"

    def _open(self, exits: ExitStack) -> tuple[Any, Callable[[], int], Iterator[Any]]:
        arrow, path = require("pyarrow", "parquet"), self.source.path()
        self._is_file, self._shrunk = self.source.head.startswith(FEATHER_MAGIC), False

        def opened() -> tuple[Any, Any, Iterator[Any]]:
            mapped = exits.enter_context(arrow.memory_map(path))
            file = (arrow.ipc.open_file if self._is_file else arrow.ipc.open_stream)(mapped)
            return mapped, file, map(file.get_batch, range(file.num_record_batches)) if self._is_file else file

        def tables() -> Iterator[Any]:
            size = 0
            for number, table in enumerate(stored, 1):
                table.validate(full=True)  # Arrow trusts the offsets in a file, and a damaged one would crash it
                size += table.nbytes
                self._shrunk = size > mapped.size()
                done = (number, file.num_record_batches) if self._is_file else (mapped.tell(), mapped.size())
                self.source.reached(*done)
                step = rows_per_batch(table.nbytes // max(1, len(table)))
                yield from (table.slice(start, step) for start in range(0, len(table), step))

        mapped, file, stored = opened()
        return file.schema, lambda: sum(map(len, opened()[2])), tables()

    def _writer(self, out: IO[bytes]) -> Any:
        ipc = require("pyarrow", "parquet").ipc
        options = ipc.IpcWriteOptions(compression="lz4" if self._shrunk else None)
        return (ipc.new_file if self._is_file else ipc.new_stream)(out, self._schema, options=options)


def _pandas(schema: Any) -> dict[str, Any]:
    """What pandas says of the data frame that it saved."""
    try:
        return dict(schema.pandas_metadata or {})
    except (ValueError, TypeError):
        return {}


def _with_pandas_index(arrow: Any, schema: Any, count: Callable[[], int]) -> tuple[Any, range]:
    """pandas keeps an evenly spaced index only in the metadata. Returns a schema with its column, and its values."""
    described = _pandas(schema)
    match described.get("index_columns"):
        case [{"kind": "range", "name": name, "start": int(start), "stop": int(stop), "step": int(step)}] if step:
            values, column = range(start, stop, step), columns.INDEX if name is None else str(name)
        case _:
            return schema, range(0)
    # As in pandas, a range of another length is ignored: the rows were cut since it was written.
    if column in schema.names or (name is None and (start, step) == (0, 1)) or len(values) != count():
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
