"""Sorting and selection for kernels. Numba's own take seconds to compile, and allocate."""

import numpy as np

from lshstore.native.jit import inline, inner
from lshstore.native.memory import Pointer, address, bits_float, float_bits, keep, pointer
from lshstore.native.record import Address
from lshstore.native.simd import (
    LANES,
    floats,
    greatest_lane,
    ints,
    least,
    least_lane,
    load_floats,
    load_ints,
    mask_below,
    store,
    to_floats,
    total,
)

INT32_MAX = 2**31 - 1


@inline
def ordered(number: np.float32) -> int:
    """A 32-bit integer that sorts as the float32 does. The mapping is its own inverse on the bits."""
    bits: int = float_bits(number)
    return bits ^ ((bits >> 31) & INT32_MAX)


@inline
def number_of(key: int) -> np.float32:
    """The float32 that `ordered` made a key from."""
    number: np.float32 = bits_float(key ^ ((key >> 31) & INT32_MAX))
    return number


@inner
def sort(values: Pointer, count: int) -> None:
    """Shell sort of int64s, for the short lists of one query."""
    gap = 1
    while gap * 12 < count:
        gap = gap * 9 // 4 + 2
    while True:
        for i in range(gap, count):
            value, j = values[i], i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        if gap == 1:
            return
        gap = max(1, (gap * 4 - 5) // 9)


@inner
def sort_roughly(values: Pointer, count: int) -> None:
    """Sort int64s by their top 24 bits, or better. A short list's ranks are counted with vectors, without a branch."""
    if count > 256:
        sort(values, count)
        return
    work = np.empty(2 * count + 2 * LANES, np.int64)
    keys, ranks = address(work) + 8 * count, address(work) + 12 * count + 4 * LANES
    for i in range(count):
        work[i], pointer(keys, np.int32)[i] = values[i], (values[i] >> 32) & ~255 | i
    for first in range(0, 4 * count, 4 * LANES):
        own, rank = load_ints(keys + first), ints(np.int32(0))
        for i in range(count):
            rank = rank - mask_below(ints(pointer(keys, np.int32)[i]), own)
        store(ranks + first, rank)
    for i in range(count):
        values[pointer(ranks, np.int32)[i]] = work[i]
    keep(work)


@inline
def _count_under(keys: Address, count: int, limit: np.float32) -> int:
    limits, found = floats(limit), ints(np.int32(0))
    for i in range(0, 4 * count, 4 * LANES):
        found = found - mask_below(load_floats(keys + i), limits)
    return int(total(to_floats(found)))


@inner
def limit_for(keys: Address, count: int, wanted: int, most: np.float32) -> np.float32:
    """A limit that `wanted` of the float32s are under, or up to half as many more, or any that tie. At most `most`.

    `count` is a multiple of LANES. It bisects, and counts with vectors: unlike quickselect, it has few branches.
    """
    enough = wanted + wanted // 2
    if _count_under(keys, count, most) <= enough:
        return most
    lowest = floats(most)
    for i in range(0, 4 * count, 4 * LANES):
        lowest = least(load_floats(keys + i), lowest)
    # Fewer than `wanted` are under `low`, and more than enough are under `high`.
    low, high = ordered(least_lane(lowest)), ordered(most)
    guess = max(ordered(greatest_lane(lowest)), low + 1)  # about 3 × LANES are under this, if they are in no order
    middle = guess if guess < high else (low + high) >> 1
    while high - low > 1:
        found = _count_under(keys, count, number_of(middle))
        if found > enough:
            high = middle
        elif found < wanted:
            low = middle
        else:
            return number_of(middle)
        # Ordered keys halve the exponents first, which is slow where the limit is still open: so widen gradually.
        middle = min((low + high) >> 1, low + max(guess - ordered(least_lane(lowest)), low - guess, 1))
    return number_of(high)


@inline
def push(heap: Pointer, count: int, value: int) -> None:
    """Add to a heap of `count` int64s, with the least on top."""
    while count and heap[(count - 1) >> 1] > value:
        heap[count], count = heap[(count - 1) >> 1], (count - 1) >> 1
    heap[count] = value


@inline
def pop(heap: Pointer, count: int) -> int:
    top, i, last = heap[0], 0, count - 1
    while 2 * i + 1 < last:  # move the hole to the bottom, which needs no branch, and then fill it
        child = 2 * i + 1 + (heap[2 * i + 2] < heap[2 * i + 1])
        heap[i], i = heap[child], child
    push(heap, i, heap[last])
    return int(top)
