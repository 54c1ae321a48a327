"""CRC-32 as in zlib, and a 64-bit mixer, for kernels."""

import zlib

import numpy as np

from lshstore.native.jit import inline, inner
from lshstore.native.memory import read, shift_right, times

_ONES = 0xFFFFFFFF
# Row j: what a byte adds to the register when j more bytes follow it.
_TABLES = np.array(
    [[zlib.crc32(bytes([byte]) + bytes(j), _ONES) ^ _ONES for byte in range(256)] for j in range(8)], np.uint32
)


@inner
def crc32(place: int, size: int, start: int) -> int:
    """`zlib.crc32(the bytes, start)`."""
    crc, end = start ^ _ONES, place + size
    while place + 8 <= end:
        word = read(place, np.int64) ^ crc
        crc = 0
        for j in range(8):
            crc ^= _TABLES[7 - j, (word >> (8 * j)) & 255]
        place += 8
    while place < end:
        crc = _TABLES[0, (crc ^ read(place, np.uint8)) & 255] ^ (crc >> 8)
        place += 1
    return crc ^ _ONES


@inline
def mix(word: int) -> int:
    """A bijection of 64-bit words in which every bit affects every other: the finaliser of SplitMix64."""
    word = times(word ^ shift_right(word, 30), -0x40A7B892E31B1A47)
    word = times(word ^ shift_right(word, 27), -0x6B2FB644ECCEEE15)
    mixed: int = word ^ shift_right(word, 31)
    return mixed
