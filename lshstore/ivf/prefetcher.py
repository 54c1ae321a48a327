"""Load the blocks of cells into the CPU's cache ahead of their scan, from one cell into the next.

The memory takes only so many requests at once, and more would stall the CPU. So they are spread out: a block for each
block that is scanned, and a few more before each stretch of other work.
"""

import numpy as np

from lshstore.native.jit import inline, inner
from lshstore.native.memory import CACHE_LINE, pointer, stream
from lshstore.native.record import NULL, Address, Record

_STRETCHES = 8  # that it can be told of in advance
RING_BYTES = 16 * _STRETCHES
_BURST = 1024  # bytes


class Prefetcher(Record):
    """It is at `place`, and goes on through a ring of (start, end) pairs."""

    stride: int  # bytes in a block
    place: Address
    end: Address
    ring: Address
    ring_read: int
    ring_written: int


@inline
def expect(prefetcher: Prefetcher, start: Address, size: int) -> None:
    """Say what will be scanned soon."""
    pair = pointer(prefetcher.ring + 16 * (prefetcher.ring_written & (_STRETCHES - 1)), np.int64)
    pair[0], pair[1] = start, start + size
    prefetcher.ring_written += size > 0
    prefetcher.ring_read = max(prefetcher.ring_read, prefetcher.ring_written - _STRETCHES + 1)


@inline
def next_block(prefetcher: Prefetcher, otherwise: Address) -> Address:
    """The block that the caller should prefetch, or `otherwise` if all have been."""
    if prefetcher.place >= prefetcher.end:
        if prefetcher.ring_read == prefetcher.ring_written:
            return otherwise
        pair = pointer(prefetcher.ring + 16 * (prefetcher.ring_read & (_STRETCHES - 1)), np.int64)
        prefetcher.place, prefetcher.end = pair[0], pair[1]
        prefetcher.ring_read += 1
    prefetcher.place += prefetcher.stride
    return prefetcher.place + -prefetcher.stride


@inner
def fetch_some(prefetcher: Prefetcher) -> None:
    for _ in range(0, _BURST, prefetcher.stride):
        block = next_block(prefetcher, NULL)
        for line in range(0, prefetcher.stride if block else 0, CACHE_LINE):
            stream(block + line)
