"""The stored form of a set or a text, and its members as 64-bit hashes.

A record is a kind (1 byte), the number of distinct members (4; 0 if not counted, never in an index), and then:
    PLAIN     the text in UTF-8. Lower-casing ASCII and joining ASCII white space gives its normal form.
    TWO_FORMS the text's length (4), the text, and its normal form.
    SET       for each member, in sorted order: its type (1), its length (4), and its bytes.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.checksum import mix
from lshstore.native.jit import inline, inner
from lshstore.native.memory import Pointer, address, element, keep, pointer, read

PLAIN, TWO_FORMS, SET = range(3)
COUNT, HEADER = 1, 5
TEXT, BYTES, INTEGER = range(3)

# Parameters, as int64s.
BY_WORDS, LENGTH = range(2)

_BLANK = 32
_FOLDED = np.array(
    [_BLANK if chr(byte).isspace() else ord(chr(byte).lower()) for byte in range(128)] + list(range(128, 256)), np.uint8
)


@inline
def _hash(kind: int, place: int, size: int) -> int:
    """One to one for members of up to 7 bytes. It reads up to 7 bytes past the end, so callers leave room."""
    state = kind << 60 | (size & 7) << 56
    for start in range(place, place + size - 7, 8):
        state = mix(state ^ read(start, np.int64)) ^ size
    return mix(state ^ (read(place + (size & ~7), np.int64) & ((1 << 8 * (size & 7)) - 1)))


@inner
def _hash_set(point: int, size: int, out: Pointer, room: int) -> int:
    for i in range(size):
        pointer(room, np.uint8)[i] = element(point, np.uint8, i)
    count, at = 0, HEADER
    while at + 5 <= size:
        length = min(read(room + at + 1, np.uint32), size - at - 5)
        out[count] = _hash(read(room + at, np.uint8), room + at + 5, length)
        count, at = count + 1, at + 5 + length
    return count


@inner
def _hash_text(parameters: Pointer, place: int, size: int, out: Pointer, room: int) -> int:
    text, length, last = pointer(room, np.uint8), 0, 0
    for i in range(size):
        byte = _FOLDED[read(place + i, np.uint8)] + 0  # as an int64
        text[length] = byte
        length += (byte != _BLANK) | (last != _BLANK)
        last = byte
    # First `out` lists where each character or word starts. Each hash then takes the place of its start.
    units, gap = 0, parameters[BY_WORDS]
    if gap:
        length -= last == _BLANK
        for i in range(length):
            out[units] = i
            units += (text[i] != _BLANK) & (i == 0 or text[i - 1] == _BLANK)
    else:
        for i in range(length):
            out[units] = i
            units += text[i] & 0xC0 != 0x80
    out[units] = length + gap
    span = min(parameters[LENGTH], units)
    for i in range(units - span + 1 if units else 0):
        out[i] = _hash(TEXT, room + out[i], out[i + span] - gap - out[i])
    return units - span + 1 if units else 0


@inner
def hash_members(parameters: int, point: int, size: int) -> Array:
    """The hashes of a record's members, repeats included."""
    work = np.empty(size + 1 + size // 8 + 2, np.int64)
    out, room = pointer(address(work), np.int64), address(work) + 8 * (size + 1)
    kind = read(point, np.uint8) if size > HEADER else -1
    if kind == SET:
        count = _hash_set(point, size, out, room)
    else:
        start = HEADER if kind == PLAIN else size
        if kind == TWO_FORMS and size >= HEADER + 4:
            start = min(size, HEADER + 4 + read(point + HEADER, np.uint32))
        count = _hash_text(pointer(parameters, np.int64), point + start, size - start, out, room)
    keep(work)
    return work[:count]
