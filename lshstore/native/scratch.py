"""Working memory that one search leaves to the next.

A search needs some hundreds of KB. `malloc` may give that much back to the system each time that it is freed, as it
does in Dask's workers. Faulting it in again then takes as long as the search.
"""

import threading
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inner
from lshstore.native.memory import address, pointer
from lshstore.native.record import Address, Record

_MOST_KEPT = 32 << 20  # bytes a thread, so that one huge search does not hold memory for good


class Scratch(Record):
    """Only one search may use it at a time. An empty one, such as `local(Scratch)`, lends new memory."""

    start: Address
    size: int
    asked: int  # the bytes that this search has borrowed, whether or not they fitted


@inner
def borrow(scratch: Scratch, size: int, zeros: int) -> tuple[Any, Array]:
    """The address of `size` bytes, of which the first `zeros` are 0, and an array that the caller must `keep`.

    The array holds the bytes if the scratch has no room for them. Otherwise it is empty.
    """
    first = scratch.asked
    scratch.asked += (size + 15) & -16
    fits = scratch.asked <= scratch.size
    own = np.empty(0 if fits else size, np.uint8)
    start = scratch.start + first if fits else address(own)
    for i in range(zeros):
        pointer(start, np.uint8)[i] = 0
    return start, own


class _Kept(threading.local):
    def __init__(self) -> None:
        self.scratch = Scratch()


_kept = _Kept()


def thread_scratch() -> Scratch:
    """This thread's, for one call of a kernel. It grows to what the last search asked for."""
    scratch = _kept.scratch
    if scratch.size < (size := min(scratch.asked, _MOST_KEPT)):
        scratch = _kept.scratch = Scratch(start=np.empty(size, np.uint8), size=size)
    scratch.asked = 0
    return scratch
