"""Sorting and selection for kernels. Numba's own take seconds to compile, and allocate."""

import numpy as np

from lshstore.native.jit import inline, inner
from lshstore.native.memory import Pointer, address, float_bits, keep, pointer, popcount
from lshstore.native.simd import LANES, below, ints, load_ints

INT32_MAX = 2**31 - 1


@inline
def ordered(number: np.float32) -> int:
    """A 32-bit integer that sorts as the float32 does. The mapping is its own inverse on the bits."""
    bits: int = float_bits(number)
    return bits ^ ((bits >> 31) & INT32_MAX)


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
    work = np.empty(2 * count + LANES, np.int64)
    keys = pointer(address(work) + 8 * count, np.int32)
    for i in range(count):
        work[i], keys[i] = values[i], (values[i] >> 32) & ~255 | i
    for i in range(LANES):
        keys[count + i] = INT32_MAX
    for i in range(count):
        values[count_below(address(keys), count, keys[i])] = work[i]
    keep(work)


@inline
def count_below(keys: int, count: int, bound: int) -> int:
    """How many of the int32s at an address are less than `bound`. LANES more follow them, which are not."""
    limit, found = ints(np.int32(bound)), 0
    for i in range(0, count, LANES):
        found += popcount(below(load_ints(keys + 4 * i), limit))
    return found


@inner
def keep_least(keys: Pointer, items: Pointer, count: int, wanted: int, slack: int) -> tuple[int, int]:
    """Keep between `wanted` and `wanted + slack` of the least int32 keys, with their items, in their order.

    Returns how many remain, and a key that none of them exceeds. `keys` needs room for LANES more.
    It bisects on the key and counts with vectors, so unlike quickselect it has almost no branch to mispredict.
    """
    if count <= wanted:
        return count, INT32_MAX
    low, high = INT32_MAX, -INT32_MAX
    for i in range(count):
        low, high = min(low, keys[i]), max(high, keys[i])
    for i in range(LANES):
        keys[count + i] = INT32_MAX
    # Fewer than `wanted` keys are under `low`, and at least that many are at or under `high`.
    under_low, up_to_high = 0, count
    while low < high and up_to_high > wanted + slack:
        middle = (low + high) >> 1
        found = count_below(address(keys), count, middle + 1)
        if found >= wanted:
            high, up_to_high = middle, found
        else:
            low, under_low = middle + 1, found
    ties = count if up_to_high <= wanted + slack else wanted - under_low
    kept = 0
    for i in range(count):
        key = keys[i]
        keys[kept], items[kept] = key, items[i]
        ties -= key == high
        kept += (key < high) | ((key == high) & (ties >= 0))
    return kept, high
