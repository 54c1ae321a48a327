"""The file format: the name of every database, and the shape of every key and value. docs/format.md spells it out.

Keys are big-endian, so that LMDB's byte order is their numeric order and bulk loads can append.
Values are little-endian.
"""

import secrets
import zlib
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import msgpack
import numpy as np

from lshstore.common.limits import MAX_TABLES
from lshstore.errors import CorruptIndexError, UnsupportedError

FORMAT_VERSION = 2  # of a new index. One of format 1 stays so until it is rebuilt.
DATA_FILE = "data.mdb"

# Records of LMDB's unnamed database, each sealed with a checksum.
FORMAT_KEY = b"format"
STATE_KEY = b"state"
SETTINGS_KEY = b"settings"

# The named databases, by the number that code uses for them. Hash table t is TABLES + t.
POINTS, LABELS, BLOBS, IDS, NAMES, FREE, NOTES, FIELDS, PLACES, LEARNED, FINE_CODES, TABLES = range(12)
_NAMES = ("points", "labels", "blobs", "ids", "names", "free", "notes", "fields", "places", "learned", "codes")
MAX_DATABASES = TABLES + 2 * (MAX_TABLES + TABLES)

Key = int | bytes


def database_name(db: int, side: int) -> bytes:
    """What a rebuild replaces exists on two sides, so that it can fill one while readers use the other."""
    name = _NAMES[db] if db < TABLES else f"table{db - TABLES}"
    return (b"" if db < FIELDS else side_prefix(side)) + name.encode()


def side_prefix(side: int) -> bytes:
    return b"b." if side else b"a."


def key_bytes(db: int, key: Key) -> bytes:
    return key if isinstance(key, bytes) else key.to_bytes(16 if db == NAMES else 8)


def key_number(db: int, key: bytes) -> Key:
    return key if db in (NOTES, FIELDS) else int.from_bytes(key)


# Most keys are a 32-bit number, then a 32-bit part that is 0 unless the value is in several pieces.
PART_BITS = 32

# Runs of records that vary in length: RUN 16-bit end offsets, then the records.
RUN = 64
RUN_HEADER = 2 * RUN
INLINE_LIMIT = 500  # a longer record goes to BLOBS, so that a run stays under 32 KiB
SPILLED = 0x8000  # set in the end offset of such a record
# A label: the checksum of the rest of it, the checksum of its point, then the id and the payload in msgpack.
LABEL_HEADER = 8

PAGE_HEADER = 16
_USUAL_PAGE = 4096


def rows_in_run(width: int) -> int:
    """How many records of one width share a value: the fewest pages that waste under 4%, up to 32 of them."""
    if not width:
        return RUN
    fills = []
    for pages in range(1, 33):
        rows = (pages * _USUAL_PAGE - PAGE_HEADER) // width
        if 25 * rows * width >= 24 * pages * _USUAL_PAGE:
            return rows
        fills.append((rows * width / pages, rows))
    return max(1, max(fills)[1])


# A random family's table. A slot at depth b holds the buckets whose 40-bit hash begins with its b bits. An entry
# is the other 40 - b bits, then a row number of b + 8 bits: as the table grows, each takes over the other's room,
# so a split needs no point to be hashed again.
HASH_BITS = 40
ENTRY_BYTES = 6
SPARE_ROW_BITS = 8 * ENTRY_BYTES - HASH_BITS
SLOT_HEADER = 4  # how many full parts follow the first
SLOT_ENTRIES = 128  # in one part
SLOT_LOAD = 40  # rows for each slot

# An adaptive table's cell: a header, then blocks of 16 entries, stored word by word so that vectors can read them.
# The header is a checksum of the rest, the cell's size, its radius, and zeros that bring the blocks of a value with
# pages of its own to a cache line's edge. As in a slot, the newest entries are in part 0, and full parts follow.
CELL_HEADER = 48
CELL_SIZE_AT, CELL_RADIUS_AT = 4, 8
CELL_BLOCK = 16
CELL_ENTRIES = 1024  # in one part

# The numbers in the keys of LEARNED. The centroids come in parts, so that moving one rewrites few.
CALIBRATION, REGIONS, CENTRES = range(3)
CENTRES_IN_PART = 32

FIELD_BLOCK_BITS = 12  # a value of FIELDS lists the rows of one block of 4,096


@dataclass(slots=True)
class State:
    """What changes with each commit. The stamps are random, so a value cached under one is never stale."""

    serial: int = 0  # commits so far
    points: int = 0
    rows: int = 0  # row numbers handed out, those now free included
    next_id: int = 0
    width: int = 0  # bytes in a point; 0 where that varies
    side: int = 0
    tables: int = 0
    slots: int = 0  # in each table; for the adaptive family, cell numbers handed out
    settings_stamp: int = 0
    centres_stamp: int = 0
    calibration_stamp: int = 0
    untended: int = 0  # changes since the cells were last rebalanced
    uncalibrated: int = 0  # changes since the last calibration
    next_cell: int = 0  # the cell that rebalancing looks at next; it takes them in turn
    pending: bytes = b""  # the rows, as uint32s, of points that are not in the cells yet
    format: int = 1  # format 1 stores only the fields above

    def copy(self) -> "State":
        return State(*_state_fields(self))

    def fields(self) -> list[Any]:
        return list(_state_fields(self)[: _FORMAT_1_FIELDS if self.format == 1 else None])

    def require_format_2(self, feature: str) -> None:
        """`feature` begins the sentence of the error, as in "A date in a payload"."""
        if self.format == 1:
            raise UnsupportedError(f"{feature} needs format 2, but this index has format 1. `rebuild` converts it.")


_state_fields = attrgetter(*State.__slots__)
_FORMAT_1_FIELDS = State.__slots__.index("format")


def new_stamp() -> int:
    return secrets.randbits(62) + 1


_ARRAY = 1  # msgpack extension type: [dtype, shape, bytes]
_DTYPES = ("<f4", "<f8", "<i4", "<i8", "<u2", "<u4", "<u8", "|u1", "|i1")


def _pack_array(value: object) -> Any:
    if not isinstance(value, np.ndarray) or value.dtype.str not in _DTYPES:
        raise TypeError(f"cannot store {value!r}")
    return msgpack.ExtType(_ARRAY, msgpack.packb([value.dtype.str, value.shape, value.tobytes()]))


def _unpack_array(code: int, data: bytes) -> Any:
    dtype, shape, content = msgpack.unpackb(data)
    if code != _ARRAY or dtype not in _DTYPES:
        raise ValueError(f"an array of {dtype}")
    return np.frombuffer(content, dtype).reshape(shape).copy()


def seal(value: Any) -> bytes:
    """A CRC-32, then msgpack."""
    body: bytes = msgpack.packb(value, default=_pack_array)
    return zlib.crc32(body).to_bytes(4, "little") + body


def unseal(sealed: bytes | memoryview | None, what: str) -> Any:
    if sealed is None:
        raise CorruptIndexError(f"The index is damaged: its record of {what} is missing.")
    body = sealed[4:]
    if not body or zlib.crc32(body) != int.from_bytes(sealed[:4], "little"):
        raise CorruptIndexError(f"The index is damaged: its record of {what} fails its checksum.")
    try:
        return msgpack.unpackb(body, ext_hook=_unpack_array)
    except (TypeError, ValueError) as error:
        raise CorruptIndexError(f"The index is damaged: its record of {what} cannot be read ({error}).") from None
