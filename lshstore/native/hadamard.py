"""A fast random rotation: rounds of random signs and Hadamard transforms. It gives the same bits on every CPU."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.native.jit import inner
from lshstore.native.memory import leading_zeros
from lshstore.native.simd import LANES, floats, hadamard16, load_floats, store

ROUNDS = 4
_STEP = 4 * LANES  # bytes in a vector


def padded(dim: int) -> int:
    """The dimension that it works in. The added coordinates start as zeros."""
    return -(-dim // 64) * 64


def draw_signs(rng: np.random.Generator, size: int) -> Array:
    return rng.integers(0, 2, (ROUNDS, size)).astype(np.float32) * 2 - 1


@inner
def _butterflies(start: int, stop: int, distance: int, scale: float) -> None:
    factor = floats(np.float32(scale))
    for block in range(start, stop, 2 * distance):
        for place in range(block, block + distance, _STEP):
            a, b = load_floats(place), load_floats(place + distance)
            store(place, (a + b) * factor)
            store(place + distance, (a - b) * factor)


@inner
def rotate(vector: int, signs: int, size: int) -> None:
    """Rotate the `size` float32s at an address, in place.

    Where `size` is no power of two, the rounds transform its first and its last power of two in turn, and mix its
    halves after each such pair. Mixing after each round would carry a share of some coordinates past all of them.
    """
    span = 1 << (63 - leading_zeros(size))
    scale = floats(np.float32(1 / np.sqrt(np.float64(span))))
    for turn in range(ROUNDS):
        for at in range(0, 4 * size, _STEP):
            store(vector + at, load_floats(vector + at) * load_floats(signs + 4 * size * turn + at))
        start = vector + 4 * (size - span) * (turn & 1)
        for place in range(start, start + 4 * span, 4 * _STEP):
            a, b = hadamard16(load_floats(place) * scale), hadamard16(load_floats(place + _STEP) * scale)
            c = hadamard16(load_floats(place + 2 * _STEP) * scale)
            d = hadamard16(load_floats(place + 3 * _STEP) * scale)
            store(place, (a + b) + (c + d))
            store(place + _STEP, (a - b) + (c - d))
            store(place + 2 * _STEP, (a + b) - (c + d))
            store(place + 3 * _STEP, (a - b) - (c - d))
        distance = 4 * _STEP
        while distance < 4 * span:
            _butterflies(start, start + 4 * span, distance, 1.0)
            distance *= 2
        if span != size and turn & 1:
            _butterflies(vector, vector + 4 * size, 2 * size, np.sqrt(0.5))
