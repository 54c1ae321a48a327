"""What every reader of rows takes and offers, and how it words a message."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any, Literal, TypeVar

from lshstore.common.packed import Array
from lshstore.common.settings import Settings
from lshstore.errors import InvalidInputError
from lshstore.files.batch import BadRow, Batch, Skipped, taken
from lshstore.files.source import Source

BATCH_BYTES = 8 << 20
BATCH_ROWS = 32_768
_DEDUP_BATCH_BYTES = 1 << 20  # it has several under way, and the allocator keeps each thread's peak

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
    per_file: bool = False
    skip_bad: bool = False
    settings: Settings | None = None  # of the index, for --skip-bad to know what it would refuse
    skipped: Skipped = field(default_factory=Skipped)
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

    def for_trial(self) -> "Reading":
        """A copy that gives no notes, and settles nothing for later files."""
        return replace(
            self,
            ids_look="str",
            field_types={},
            coordinates=[*self.coordinates],
            skipped=Skipped(),
            note=lambda _: None,
        )

    @property
    def textual(self) -> bool:
        return self.kind in ("text", "members")

    @property
    def storing(self) -> bool:
        """Whether the rows' ids and payloads go into an index."""
        return not (self.queries or self.for_dedup)


class RowReader(ABC):
    """The rows of one input."""

    format: str  # as --input-format names it. For tables and JSON it is exact only after the first batch.
    compression: str | None = None

    def __init__(self, name: str, reading: Reading) -> None:
        self.name, self.reading = name, reading
        self.count = 0  # rows so far, with the skipped ones
        self._told: set[str] = set()

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """The rows, in order. It may be called once."""

    @abstractmethod
    def copy(self, keep: Array, out: IO[bytes]) -> None:
        """After `batches` under `for_dedup`: write the file again with only the rows whose flag is set."""

    @abstractmethod
    def fraction(self) -> float | None:
        """How much has been read, where that can be known."""

    def close(self) -> None:  # noqa: B027
        pass

    def settings(self) -> dict[str, Any]:
        """The arguments of `create` that the file carries."""
        return {}

    def grouped(self, rows: Iterable[T], size: Callable[[T], int]) -> Iterator[list[T]]:
        return grouped(rows, size, _DEDUP_BATCH_BYTES if self.reading.for_dedup else None)

    def note(self, message: str, about: str = "") -> None:
        """Of the notes `about` one matter, only the first is given."""
        if (about or message) not in self._told:
            self._told.add(about or message)
            self.reading.note(f"{self.name}: {message}")

    def refusal(self, cause: str) -> InvalidInputError:
        return InvalidInputError(f"{self.name} {cause}.")


class FileReader(RowReader):
    """One file in one format."""

    def __init__(self, source: Source, reading: Reading) -> None:
        super().__init__(source.name, reading)
        self.source, self.compression = source, source.compression

    def fraction(self) -> float | None:
        return self.source.fraction()

    def close(self) -> None:
        self.source.close()

    def batch(self, rows: Any, fill: Callable[[Batch, Any], None], lines: list[int] | None = None) -> Batch:
        """The next rows. `fill` gives a batch the points, ids and payloads of its rows, or raises `BadRow`."""
        reading, bare = self.reading, Batch(self.name, range(self.count, self.count + len(rows)), lines)
        self.count += len(rows)
        try:
            fill(batch := replace(bare), rows)
            return batch
        except BadRow:
            if not reading.skip_bad:
                raise
        # Trials on a few rows must not settle the types of ids and fields, nor use up a note.
        self.reading, told = reading.for_trial(), set(self._told)
        sound = reading.skipped.sound_rows(len(rows), lambda part: fill(bare.take(part), taken(rows, part)))
        self.reading, self._told, batch = reading, told, bare.take(sound)
        if sound:
            fill(batch, taken(rows, sound))
        return batch


def grouped(rows: Iterable[T], size: Callable[[T], int], most: int | None = None) -> Iterator[list[T]]:
    """`rows` in lists of a batch's size, or of `most` bytes."""
    group, total = [], 0
    for row in rows:
        group.append(row)
        total += size(row)
        if total >= (most or BATCH_BYTES) or len(group) == BATCH_ROWS:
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
