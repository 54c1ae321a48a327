"""What every reader takes and gives, and how it words a fault."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from typing import IO, Any, Literal, TypeVar

from lshstore.common.packed import Array
from lshstore.errors import InvalidInputError
from lshstore.files.source import Source

BATCH_BYTES = 8 << 20
BATCH_ROWS = 32_768

# What a point is. Under "members" it is a set or a text.
Kind = Literal["vector", "bits", "text", "members"]
_KINDS: dict[str, Kind] = {"hamming": "bits", "edit": "text", "jaccard": "members"}

T = TypeVar("T")


@dataclass
class Reading:
    """What the user and the index say about the files of one command. None leaves a matter to detection."""

    kind: Kind = "vector"
    dim: int | None = None
    input_format: str | None = None
    columns: Sequence[str] = ()
    id_column: str | None = None
    id_type: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quoting: str | None = None
    decimal: str | None = None
    header: bool | None = None
    bits: str | None = None
    fields: Sequence[str] = ()  # payload fields whose spelling a header in another letter case takes
    queries: bool = False  # of a benchmark's file, read the queries
    for_dedup: bool = False  # for `FileReader.copy`: an empty point is a row too, and None
    note: Callable[[str], None] = lambda message: None  # hears each choice that the file left open

    # What the index and earlier files settled, so that later files agree with them.
    ids_look: str | None = None
    coordinates: list[str] = field(default_factory=list)  # the names of a vector's columns, in its order
    unnamed: str = ""  # why the index's coordinates have no names, if it has points
    field_types: dict[str, str] = field(default_factory=dict)  # "number", "boolean" or "text", for CSV

    def under(self, metric: str, dim: int | None) -> "Reading":
        """Look for the points of this metric."""
        self.kind, self.dim = _KINDS.get(metric, "vector"), dim
        return self

    @property
    def textual(self) -> bool:
        return self.kind in ("text", "members")


@dataclass
class Batch:
    """Consecutive rows of one file."""

    file: str
    unit: str  # "line", from 1, or "row", from 0
    places: Sequence[int]
    points: Any = ()
    ids: list[Any] | None = None
    payloads: list[Any] | None = None

    def __len__(self) -> int:
        return len(self.places)

    def where(self, row: int) -> str:
        return f"{self.file}, {self.unit} {self.places[row]}"

    @contextmanager
    def naming(self, columns: Sequence[str] = ()) -> Iterator[None]:
        """Turn a `Fault` in this block into an error that says where it is."""
        try:
            yield
        except Fault as fault:
            at = fault.column if len(columns) > 1 else 0  # in a lone column, it is a position in the cell's list
            column = f", column {columns[at or 0]}" if columns and fault.column is not None else ""
            raise InvalidInputError(f"{self.where(fault.row)}{column} {fault.cause}.") from None


class Fault(Exception):
    """A bad value, found by code that knows its position in the batch but not its file."""

    def __init__(self, row: int, cause: str, column: int | None = 0) -> None:
        self.row, self.cause, self.column = row, cause, column


class FileReader(ABC):
    """One file in one format."""

    def __init__(self, source: Source, reading: Reading) -> None:
        self.source, self.reading, self.name = source, reading, source.name
        self._told: set[str] = set()

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """The rows, in order. It may be called once."""

    @abstractmethod
    def copy(self, keep: Array, out: IO[bytes]) -> None:
        """After `batches` under `for_dedup`: write the file again with only the rows whose flag is set."""

    def settings(self) -> dict[str, Any]:
        """The arguments of `create` that the file carries."""
        return {}

    def note(self, message: str, about: str = "") -> None:
        """Of the notes `about` one matter, only the first is given."""
        if (about or message) not in self._told:
            self._told.add(about or message)
            self.reading.note(f"{self.name}: {message}")

    def refusal(self, cause: str) -> InvalidInputError:
        return InvalidInputError(f"{self.name} {cause}.")


def grouped(rows: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """`rows` in lists of a batch's size."""
    group, total = [], 0
    for row in rows:
        group.append(row)
        total += size(row)
        if total >= BATCH_BYTES or len(group) == BATCH_ROWS:
            yield group
            group, total = [], 0
    if group:
        yield group


def rows_per_batch(row_bytes: int) -> int:
    return max(1, min(BATCH_ROWS, BATCH_BYTES // max(1, row_bytes)))


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value[:60] if isinstance(value, str | bytes | list) else value)
    return text if len(text) <= 48 else f"{text[:45]}..."


def listed(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:4], "...", *names[-2:]])


def require(module: str, extra: str) -> Any:
    """Import what an extra installs."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InvalidInputError(f"This format needs {package}. Install it, or lshstore's `{extra}` extra.") from None
