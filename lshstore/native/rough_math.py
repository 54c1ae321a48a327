"""Logarithms and powers to within 1%, from a float's bits. Unlike the C library's, they are the same everywhere."""

import math

import numpy as np

from lshstore.native.jit import inline
from lshstore.native.memory import bits_float, float_bits

_ONE = 1 << 23  # a step of the exponent
_BOW = 0.3443  # log₂(1 + f) is about f + _BOW·f(1 − f)


@inline
def log(number: float) -> float:
    """Of a number that is not negative. Past float32's range it is about ±88."""
    bits = float_bits(np.float32(number))
    fraction = (bits & (_ONE - 1)) / _ONE
    return float(math.log(2) * (bits / _ONE - 127 + _BOW * fraction * (1 - fraction)))


@inline
def exp(power: float) -> float:
    """Of a power that is at most 0."""
    steps = int((max(power / math.log(2), -126.0) + 127) * _ONE)
    fraction = (steps & (_ONE - 1)) / _ONE
    return float(bits_float(steps - int(_BOW * fraction * (1 - fraction) * _ONE)))
