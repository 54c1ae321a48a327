"""What is said about a dropped row."""

from typing import Any, NamedTuple

from lshstore.files.batch import Batch


class Place(NamedTuple):
    """Where a row stood. This is also the payload of a remembered row."""

    file: str | None
    row: int | None  # among the rows, from 0
    line: int | None
    id: Any


class Drop(NamedTuple):
    place: Place
    kept: Place  # the row that it repeats
    distance: float


def places(batch: Batch) -> list[Place]:
    nothing: list[Any] = [None] * len(batch)
    files, rows = (batch.files, nothing) if batch.files else ([batch.file] * len(batch), batch.rows)
    return list(map(Place, files, rows, batch.lines or nothing, batch.ids or nothing))
