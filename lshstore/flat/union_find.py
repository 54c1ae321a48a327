"""Connected groups of rows (union–find), as an array with a line for each row."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner, kernel

# An EXCUSED row need not look for its neighbours: it is at distance 0 from an earlier row, which has the same ones, or
# it follows the leader of a crowd (engine/crowds.py).
PARENT, EXCUSED = range(2)


def singletons(rows: int) -> Array:
    groups = np.zeros((rows, 2), np.uint32)
    groups[:, PARENT] = np.arange(rows)
    return groups


@inline
def root(groups: Array, row: int) -> int:
    while groups[row, PARENT] != row:
        groups[row, PARENT] = groups[groups[row, PARENT], PARENT]
        row = groups[row, PARENT]
    return row


@inner
def unite(groups: Array, row: int, later: int, distance: float) -> None:
    first, second = root(groups, row), root(groups, later)
    groups[max(first, second), PARENT] = min(first, second)
    groups[later, EXCUSED] |= distance == 0


@kernel
def unite_all(groups: Array, rows: Array, later: Array, distances: Array) -> None:
    for i in range(len(rows)):
        unite(groups, rows[i], later[i], distances[i])


@kernel
def roots(groups: Array, rows: Array) -> Array:
    """The least row of each row's group."""
    found = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        found[i] = root(groups, rows[i])
    return found
