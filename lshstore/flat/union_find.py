"""Connected groups of rows (union–find), as an array with a line for each row."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inline, inner, kernel

# A row is EQUAL once it is found at distance 0 from an earlier one. It then has the same neighbours, and need not
# look for them, which keeps a crowd of equal points from costing the square of its size.
PARENT, EQUAL = range(2)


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
    groups[later, EQUAL] |= distance == 0


@kernel
def unite_all(groups: Array, rows: Array, later: Array, distances: Array) -> None:
    for i in range(len(rows)):
        unite(groups, rows[i], later[i], distances[i])


@kernel
def roots(groups: Array) -> Array:
    """The least row of each row's group."""
    found = np.empty(len(groups), np.int64)
    for row in range(len(groups)):
        found[row] = root(groups, row)
    return found
