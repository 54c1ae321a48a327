"""An index as the rows seen before: for `--against`, and for `--index`, which also has a receipt for each file."""

import hashlib
import os
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgpack

from lshstore.common import payloads
from lshstore.dedup.drops import Drop, Place
from lshstore.files import conventions
from lshstore.index import Index, handle_of
from lshstore.results import Hit
from lshstore.storage.records import notes

_ANY_RECEIPT = "dedup"  # the note that holds how many points the index had before its first receipt


class Receipt(NamedTuple):
    """What a finished run did with one file. It is committed together with the file's kept rows."""

    options: str  # a digest of those that decide the result
    rows: int
    usable: int  # rows that were not skipped
    empty: int
    keep: bytes  # a bit for each row
    packed_drops: bytes  # each `Drop` in msgpack, end to end, and compressed
    output: str | None  # a digest of the copy, if that is a file

    def drops(self) -> Iterator[Drop]:
        unpacker = msgpack.Unpacker(max_buffer_size=0, strict_map_key=False, unicode_errors=payloads.TEXT_ERRORS)
        unpacker.feed(zlib.decompress(self.packed_drops))
        return (Drop(Place(*place), Place(*kept), distance) for place, kept, distance in unpacker)


def digest(path: str | None) -> str | None:
    """Of a regular file's content."""
    if not path or path == "-" or not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def receipt_name(path: str) -> str | None:
    """It stands for the path and the content. A pipe has none."""
    content = digest(path)
    return content and f"dedup {hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:32]} {content[:32]}"


def _note(index: Index, name: str) -> Any:
    return handle_of(index).read(lambda reader, _: notes.get(reader, name))


def receipt(index: Index, name: str) -> Receipt | None:
    return Receipt(*stored) if (stored := _note(index, name)) else None


def as_notes(index: Index | None, name: str, done: Receipt) -> dict[str, Any]:
    """Ask before the file's rows are inserted. Format 1 holds no notes."""
    if index is None:
        return {name: list(done), _ANY_RECEIPT: 0}
    return {name: list(done), _ANY_RECEIPT: without_receipts(index)} if conventions.keeps_notes(index) else {}


def without_receipts(index: Index) -> int:
    """How many of the first points were remembered without a receipt, in format 1."""
    count = _note(index, _ANY_RECEIPT)
    return len(index) if count is None else int(count)


def place_of(hit: Hit) -> Place:
    """For a point that `dedup` did not store, all that is known is its id."""
    ours = isinstance(hit.payload, dict) and tuple(hit.payload) == Place._fields
    return Place(**hit.payload) if ours else Place(None, None, None, hit.id)


def earliest(hits: list[Hit]) -> Hit:
    return min(hits, key=lambda hit: (isinstance(hit.id, str), hit.id))  # ids count up


def is_itself(hit: Hit, place: Place) -> bool:
    """Whether the index got this very row in an earlier run. A picture stays itself when it is edited."""
    stored = place_of(hit)
    if not isinstance(stored.file, str) or stored.row != place.row or (place.row is not None and hit.distance > 1e-6):
        return False
    return os.path.abspath(stored.file) == os.path.abspath(place.file or "")
