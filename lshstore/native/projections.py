"""A matrix product, in a fixed order of arithmetic.

BLAS would be quicker, but sums in an order that depends on the CPU and the batch. A point near a bucket's edge could
then be filed in one bucket, and looked for in another.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import kernel
from lshstore.native.memory import address, pointer

_COLUMNS = 256  # of the result at a time, so that they stay in the first cache
_ROWS = 16


@kernel
def project(vectors: Array, directions: Array) -> Array:
    """`vectors @ directions`, both float32. The products are exact in float64, so far data keeps its precision."""
    count, dim, width = len(vectors), len(directions), directions.shape[1]
    products = np.zeros((count, width))
    for first in range(0, count, _ROWS):
        for start in range(0, width, _COLUMNS):
            columns = min(_COLUMNS, width - start)
            for row in range(first, min(first + _ROWS, count)):
                out = pointer(address(products) + 8 * (row * width + start), np.float64)
                for i in range(0, dim - 3, 4):
                    w = pointer(address(directions) + 4 * (i * width + start), np.float32)
                    a, b = np.float64(vectors[row, i]), np.float64(vectors[row, i + 1])
                    c, d = np.float64(vectors[row, i + 2]), np.float64(vectors[row, i + 3])
                    for j in range(columns):
                        out[j] += (a * w[j] + b * w[j + width]) + (c * w[j + 2 * width] + d * w[j + 3 * width])
                for i in range(dim & ~3, dim):
                    w = pointer(address(directions) + 4 * (i * width + start), np.float32)
                    a = np.float64(vectors[row, i])
                    for j in range(columns):
                        out[j] += a * w[j]
    return products
