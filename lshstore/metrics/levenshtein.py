"""Levenshtein distance by Myers' bit-parallel method (1999), 64 rows of the table at a time.

A record is the number of code points (4 bytes), then the text in UTF-8.
A prepared query is int64s: its length, the masks of its first 64 code points, and all of its code points.
"""

import numpy as np

from lshstore.metrics.base import Parameters, Point, Prepared
from lshstore.native.jit import inline, inner
from lshstore.native.memory import Pointer, address, keep, plus, pointer, read

HEADER = 4

# Masks: for each code point, the rows that have it. ASCII's are at its own place; the others' are in a hash table
# after those, whose keys follow. 64 rows fill at most half of it.
_ASCII = _SLOTS = 128
_KEYS = _ASCII + _SLOTS
_MASKS_SIZE = _KEYS + _SLOTS
_TEXT = 1 + _MASKS_SIZE
_ROWS = 64


@inline
def length_of(point: Point, size: int) -> int:
    """Never more than the bytes could hold, even if the record is damaged."""
    return min(read(point, np.uint32), size - HEADER) if size > HEADER else 0


@inline
def next_code(at: Point, end: Point) -> tuple[int, Point]:
    """The code point at an address, and the address after it."""
    code = read(at, np.uint8) if at < end else 0
    if code < 0x80:
        return code, at + 1
    more = 1 + (code >= 0xE0) + (code >= 0xF0)
    code &= 0x3F >> more
    for place in range(at + 1, min(at + 1 + more, end)):
        code = code << 6 | (read(place, np.uint8) & 0x3F)
    return code, at + 1 + more


@inner
def _decode(point: Point, size: int, out: Pointer) -> None:
    at = point + HEADER
    for i in range(length_of(point, size)):
        out[i], at = next_code(at, point + size)


@inline
def _place_of(masks: Pointer, code: int) -> int:
    if code < _ASCII:
        return code
    slot = code & (_SLOTS - 1)
    while masks[_KEYS + slot] != code and masks[_KEYS + slot] != 0:
        slot = (slot + 1) & (_SLOTS - 1)
    return _ASCII + slot


@inner
def _fill(masks: Pointer, codes: Pointer, rows: int) -> None:
    for i in range(_MASKS_SIZE):
        masks[i] = 0
    for row in range(rows):
        place = _place_of(masks, codes[row])
        masks[place] |= 1 << row
        if place >= _ASCII:
            masks[place + _SLOTS] = codes[row]


@inline
def _column(equal: int, up: int, down: int, above: int, last: int) -> tuple[int, int, int]:
    """One column on. `up` and `down` mark the rows that are one more, or less, than the row before them.

    `above` is how the row before the first changes from column to column. Returns the same for row `last`, too.
    """
    vertical, equal = equal | down, equal | (above < 0)
    across = (plus(equal & up, up) ^ up) | equal
    more, less = down | ~(across | up), up & across
    below = ((more >> last) & 1) - ((less >> last) & 1)
    more, less = more << 1 | (above > 0), less << 1 | (above < 0)
    return less | ~(vertical | more), more & vertical, below


@inner
def _banded(ours: Prepared, rows: int, theirs: Pointer, columns: int, band: int) -> int:
    """Exact if it is at most `band`, since no cheaper path leaves the band. Cells outside it are overestimated."""
    work, changes = np.empty(_MASKS_SIZE, np.int64), np.ones(columns, np.int8)
    masks, corner, first = pointer(address(work), np.int64), 0, 0
    for top in range(0, rows, _ROWS):
        while first < top - band:
            corner, first = corner + changes[first], first + 1
        height, up, down = min(_ROWS, rows - top), -1, 0
        _fill(masks, pointer(ours + 8 * top, np.int64), height)
        for j in range(first, min(columns, top + height + band)):
            up, down, changes[j] = _column(masks[_place_of(masks, theirs[j])], up, down, changes[j], height - 1)
        corner += height
    for j in range(first, columns):
        corner += changes[j]
    keep(work)
    return corner


@inner
def _long(query: Prepared, rows: int, point: Point, size: int, limit: int) -> int:
    """Doubling the band makes the cost the length times the distance, and not the square of the length."""
    columns, same = length_of(point, size), 0
    codes = np.empty(columns, np.int64)
    ours, theirs = pointer(query, np.int64), pointer(address(codes), np.int64)
    _decode(point, size, theirs)
    while rows and columns and ours[rows - 1] == theirs[columns - 1]:
        rows, columns = rows - 1, columns - 1
    while same < min(rows, columns) and ours[same] == theirs[same]:
        same += 1
    band, rest = max(_ROWS, abs(rows - columns)), pointer(address(codes) + 8 * same, np.int64)
    while True:
        distance = _banded(query + 8 * same, rows - same, rest, columns - same, min(band, limit))
        if distance <= band or band >= limit:
            keep(codes)
            return distance
        band = min(2 * band, distance)


def prepare(parameters: Parameters, point: Point, size: int, out: Prepared) -> float:
    length = length_of(point, size)
    if out:
        pointer(out, np.int64)[0], codes = length, pointer(out + 8 * _TEXT, np.int64)
        _decode(point, size, codes)
        _fill(pointer(out + 8, np.int64), codes, min(length, _ROWS))
    return 8.0 * (_TEXT + length)


def levenshtein(prepared: Prepared, point: Point, size: int, bound: float) -> float:
    rows, columns = pointer(prepared, np.int64)[0], length_of(point, size)
    if abs(rows - columns) > bound or rows == 0:
        return float(abs(rows - columns))
    limit = int(min(bound, rows + columns))
    if rows > _ROWS:
        return float(_long(prepared + 8 * _TEXT, rows, point, size, limit))
    masks, at, up, down, distance = pointer(prepared + 8, np.int64), point + HEADER, -1, 0, rows
    for left in range(columns - 1, -1, -1):
        code, at = next_code(at, point + size)
        up, down, change = _column(masks[_place_of(masks, code)], up, down, 1, rows - 1)
        distance += change
        if distance - left > limit:  # each column to come takes off at most one
            break
    return float(distance)
