"""Read and write msgpack in kernels. Nothing here checks a bound, so the bytes must be known to be sound."""

import numpy as np

from lshstore.native.jit import inline, inner
from lshstore.native.memory import read, write
from lshstore.native.record import Address

LIST_HEADER = 5  # the longest: 0xDD, and 32 bits of length


@inline
def _big_endian(place: Address, size: int) -> int:
    number = 0
    for i in range(size):
        number = number << 8 | read(place + i, np.uint8)
    return number


@inner
def head(place: Address) -> tuple[int, int]:
    """A value's own bytes, and how many values nested in it follow them."""
    kind = _big_endian(place, 1)
    size, nested = 1, 0
    if 0x80 <= kind <= 0x9F:  # a short map or list
        nested = (kind & 15) * (2 if kind < 0x90 else 1)
    elif 0xA0 <= kind <= 0xBF:  # a short text
        size += kind & 31
    elif 0xC4 <= kind <= 0xC9 or 0xD9 <= kind <= 0xDB:  # bytes, an extension or a text, after its length
        width = 1 << (kind - 0xD9 if kind >= 0xD9 else (kind - 0xC4) % 3)
        size += width + _big_endian(place + 1, width) + (0xC7 <= kind <= 0xC9)
    elif 0xCA <= kind <= 0xD3:  # a number
        size += 1 << (kind & 3)
    elif 0xD4 <= kind <= 0xD8:  # an extension of fixed size
        size += 1 + (1 << (kind - 0xD4))
    elif 0xDC <= kind <= 0xDF:  # a long list or map
        width = 2 << (kind & 1)
        size, nested = 1 + width, _big_endian(place + 1, width) * (2 if kind >= 0xDE else 1)
    return size, nested


@inner
def value_size(place: Address) -> int:
    """The bytes of a whole value."""
    end, left = place, 1
    while left:
        size, nested = head(end)
        end, left = end + size, left + nested - 1
    return end - place


@inline
def integer_at(place: Address) -> tuple[int, int]:
    """An integer that fits 64 signed bits, and its bytes. Any other type has 0 bytes."""
    kind = _big_endian(place, 1)
    if kind < 0x80 or kind >= 0xE0:
        return (kind ^ 0x80) - 0x80, 1
    if not 0xCC <= kind <= 0xD3:
        return 0, 0
    width = 1 << (kind & 3)
    spare = 64 - 8 * width if kind >= 0xD0 else 0  # the bits that a negative number's sign must fill
    return _big_endian(place + 1, width) << spare >> spare, 1 + width


@inner
def begin_list(place: Address, count: int) -> Address:
    """Write a list's header, and return where its first member goes."""
    write(place, np.uint8, 0xDD)
    for i in range(4):
        write(place + 4 - i, np.uint8, count >> 8 * i & 255)
    return place + LIST_HEADER
