"""What the public calls return."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

import numpy as np
from msgpack import unpackb

from lshstore.common.packed import Array
from lshstore.common.payloads import Id, pack, unpack

# A search's report, as its kernel writes it: these int64s, the distances (float64), the rows (int64), then a
# msgpack list of the ids, and one of the payloads. The last two fields say where those lists end.
COUNT, BUCKETS, CANDIDATES, MEASURED, SCANNED, IDS_END, END = range(7)
REPORT_HEADER = 56

_FIELDS = struct.Struct("<7q")
_HEADER = _FIELDS.unpack_from
_COUNT_AND_IDS_END = struct.Struct(f"<q{8 * (IDS_END - 1)}xq").unpack_from


class Hit(NamedTuple):
    """A point that a search found, at its exact distance from the query."""

    id: Id
    distance: float
    payload: Any


class Item(NamedTuple):
    """A stored point, with its id and payload."""

    id: Id
    point: Any
    payload: Any


class QueryStats(NamedTuple):
    """The work of one search."""

    buckets: int  # looked up
    candidates: int  # points that the buckets, or a scan, offered
    distances: int  # computed exactly
    scanned: bool  # whether it read the point store in order, for want of a better way


class Hits(Sequence[Hit]):
    """The result of a search: a sequence of `Hit`, nearest first. It stays valid after the index changes or closes.

    `points` is None unless the search asked for them. It is a matrix for vectors and bits, and else a list.
    """

    __slots__ = ("_hits", "_report", "points")

    def __init__(self, report: bytes, points: Any = None) -> None:
        self._report, self.points = report, points
        self._hits: list[Hit] | None = None

    @property
    def ids(self) -> list[Id]:
        """The ids, as a list."""
        count, end = _COUNT_AND_IDS_END(report := self._report)
        try:
            ids: list[Id] = unpackb(report[REPORT_HEADER + 16 * count : end])  # options would double its time
        except UnicodeDecodeError:
            ids = unpack(report[REPORT_HEADER + 16 * count : end])
        return ids

    @property
    def distances(self) -> Array:
        """The distances, as an array of float64."""
        return self._column(0, np.float64)

    @property
    def stats(self) -> QueryStats:
        """How much work the search took."""
        header = _HEADER(self._report)
        return QueryStats(header[BUCKETS], header[CANDIDATES], header[MEASURED], bool(header[SCANNED]))

    def _column(self, number: int, dtype: Any) -> Array:
        count = len(self)
        return np.frombuffer(self._report, dtype, count, REPORT_HEADER + 8 * count * number).copy()

    def _rows(self) -> Array:
        return self._column(1, np.int64)

    @classmethod
    def _of(cls, hits: Sequence[Hit], stats: Sequence[int]) -> "Hits":
        """Hits that were chosen or merged in Python. Their rows are not kept."""
        ids, payloads = pack([hit.id for hit in hits]), pack([hit.payload for hit in hits])
        distances = np.array([hit.distance for hit in hits], np.float64)
        return cls(make_report(stats, distances, np.zeros(len(hits), np.int64), ids, payloads))

    def _with_stats(self, stats: Sequence[int]) -> "Hits":
        header = _HEADER(self._report)
        return Hits(_FIELDS.pack(header[COUNT], *stats, *header[IDS_END:]) + self._report[REPORT_HEADER:])

    def _list(self) -> list[Hit]:
        if self._hits is None:
            header = _HEADER(self._report)
            payloads = unpack(self._report[header[IDS_END] : header[END]])
            self._hits = list(map(Hit._make, zip(self.ids, self.distances.tolist(), payloads, strict=True)))
        return self._hits

    def __len__(self) -> int:
        count: int = _HEADER(self._report)[COUNT]
        return count

    @overload
    def __getitem__(self, index: int) -> Hit: ...
    @overload
    def __getitem__(self, index: slice) -> list[Hit]: ...
    def __getitem__(self, index: int | slice) -> Hit | list[Hit]:
        return self._list()[index]

    def __iter__(self) -> Iterator[Hit]:
        return iter(self._list())

    def __eq__(self, other: object) -> bool:
        return self._list() == list(other) if isinstance(other, Hits | list) else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        return Hits, (self._report,) if self.points is None else (self._report, self.points)

    def __repr__(self) -> str:
        return f"Hits({self._list()!r})"


@dataclass(frozen=True)
class InsertResult:
    """What `insert_if_new` did. It is true if it inserted."""

    inserted: bool
    id: Id  # the new point's, or the match's
    match: Hit | None

    def __bool__(self) -> bool:
        return self.inserted


@dataclass(frozen=True)
class Plan:
    """The tables that keep a promise. The family's own `parameters`, such as `width`, are attributes too."""

    family: str
    hashes: int  # k, in each table's key
    tables: int  # L
    p1: float  # the probability that one hash agrees on points r apart
    p2: float  # the same at c·r
    rho: float  # ln p1 / ln p2
    success: float  # the probability of finding a point r away
    table_bytes: int  # an estimate
    parameters: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["parameters"][name]
        except KeyError:
            raise AttributeError(name) from None


def total_work(searches: Sequence[Hits]) -> list[int]:
    """The sum of their `stats`."""
    return [sum(column) for column in zip(*(hits.stats for hits in searches), strict=True)]


def make_report(stats: Sequence[int], distances: Array, rows: Array, ids: bytes, payloads: bytes) -> bytes:
    """`ids` and `payloads` are msgpack lists."""
    ids_end = REPORT_HEADER + 16 * len(rows) + len(ids)
    header = _FIELDS.pack(len(rows), *stats, ids_end, ids_end + len(payloads))
    return b"".join((header, distances.tobytes(), rows.tobytes(), ids, payloads))


def report_of(hits: Hits) -> bytes:
    return hits._report


def joined(answers: Sequence[Hits]) -> bytes:
    """Their reports, end to end."""
    return b"".join([hits._report for hits in answers])
