"""The second hash, from a bucket's key of 32-bit words to the 40 bits that a table files it under.

With random 64-bit a and b, the top 32 bits of (b + Σ aᵢxᵢ) mod 2⁶⁴ are strongly universal. One such function gives
32 bits and another the last 8, so two different keys collide with probability 2⁻⁴⁰.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, kernel
from lshstore.native.memory import plus, shift_right, times
from lshstore.storage.layout import HASH_BITS


def draw(rng: np.random.Generator, words: int) -> Array:
    """Two rows: each function's a, then its b."""
    return rng.integers(-(2**63), 2**63, (2, words + 1), np.int64)


@inline
def finish(first: int, second: int) -> int:
    bucket: int = shift_right(first, 32) << (HASH_BITS - 32) | shift_right(second, 64 - (HASH_BITS - 32))
    return bucket


@inline
def _sums(coefficients: Array, codes: Array, row: int, start: int) -> tuple[int, int]:
    words = coefficients.shape[1] - 1
    first, second = coefficients[0, words], coefficients[1, words]
    for i in range(words):
        word = np.int64(codes[row, start + i])
        first, second = plus(first, times(coefficients[0, i], word)), plus(second, times(coefficients[1, i], word))
    return first, second


@kernel
def buckets(coefficients: Array, codes: Array, tables: int) -> Array:
    """A bucket for each point and table, from each point's uint32 codes, table after table."""
    found = np.empty((len(codes), tables), np.int64)
    for row in range(len(codes)):
        for table in range(tables):
            found[row, table] = finish(*_sums(coefficients, codes, row, table * (coefficients.shape[1] - 1)))
    return found


@kernel
def adjacent_probes(coefficients: Array, codes: Array, alternatives: Array, tables: int) -> Array:
    """One point's probes with each code in turn replaced by its alternative. The hash is linear, so each is O(1)."""
    words = coefficients.shape[1] - 1
    probes = np.empty(tables * words, np.int64)
    for table in range(tables):
        first, second = _sums(coefficients, codes, 0, table * words)
        for i in range(words):
            at = table * words + i
            change = np.int64(alternatives[0, at]) - np.int64(codes[0, at])
            bucket = finish(
                plus(first, times(coefficients[0, i], change)), plus(second, times(coefficients[1, i], change))
            )
            probes[at] = table << HASH_BITS | bucket
    return probes
