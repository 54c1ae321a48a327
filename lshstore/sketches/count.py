"""CountSketch, as an estimate of the squared norm of a vector that arrives as updates."""

import hashlib
import math
import struct
import zlib
from copy import copy
from typing import Any, Self

import numpy as np

from lshstore.common.packed import Array
from lshstore.common.settings import real
from lshstore.errors import InvalidInputError
from lshstore.native.jit import inline, kernel
from lshstore.native.memory import plus, popcount, shift_right, times
from lshstore.sketches.arguments import require_room, seed_of

_COPY_FAILURE = 0.1  # of one row of 20/eps² counters, by Chebyshev
_MODULUS = 0x1B  # x⁶⁴ = x⁴ + x³ + x + 1 makes GF(2⁶⁴)
_HEADER = struct.Struct("<4sddQII")  # the mark, eps, delta, the seed, copies, counters in each
_MARK = b"LCS1"


@inline
def _field_product(a: int, b: int) -> int:
    product = 0
    for bit in range(64):
        product ^= a & -((b >> bit) & 1)
        a = (a << 1) ^ (_MODULUS & (a >> 63))
    return product


@kernel
def _add(counters: Array, coefficients: Array, keys: Array, amounts: Array) -> None:
    """The counter is a strongly universal hash of the key's halves, so it is pairwise independent.

    The sign is a random parity of the bits of (1, key, key³) in GF(2⁶⁴). Any four such vectors are linearly
    independent, being columns of a BCH code's check matrix, so any four signs are independent.
    """
    for i in range(len(keys)):
        key = keys[i]
        cube = _field_product(_field_product(key, key), key)
        for row in range(len(counters)):
            c = coefficients[row]
            mixed = plus(c[0], plus(times(c[1], key & 0xFFFFFFFF), times(c[2], shift_right(key, 32))))
            odd = popcount(c[3] ^ (c[4] & key) ^ (c[5] & cube)) & 1
            counters[row, (shift_right(mixed, 32) * counters.shape[1]) >> 32] += -amounts[i] if odd else amounts[i]


def _copies(delta: float) -> int:
    """The fewest, an odd number, whose median errs with probability at most delta."""
    copies, p = 1, _COPY_FAILURE
    while copies < 999:
        wrong = range(copies // 2 + 1, copies + 1)
        if sum(math.comb(copies, j) * p**j * (1 - p) ** (copies - j) for j in wrong) <= delta:
            break
        copies += 2
    return copies


def _keys(given: Any) -> Array:
    if hasattr(given, "dtype") and (keys := np.asarray(given)).dtype.kind in "iu":
        return keys.astype(np.int64)
    # One by one, since NumPy makes floats of a list that mixes negative numbers with those over 63 bits.
    keys = np.array(given, object)
    for key in keys.flat:
        if not isinstance(key, int | np.integer) or isinstance(key, bool) or not -(2**63) <= int(key) < 2**64:
            raise InvalidInputError(f"`i` must be an integer of 64 bits, or an array of them, not {key!r:.60}.")
    return np.array([int(key) % 2**64 for key in keys.flat], np.uint64).view(np.int64).reshape(keys.shape)


def _amounts(given: Any) -> Array:
    try:
        amounts = np.asarray(given)
    except ValueError:
        amounts = np.array(np.nan)
    if amounts.dtype.kind not in "biuf" or not np.isfinite(amounts).all():
        raise InvalidInputError("`amount` must be a finite number, or an array of them.")
    return amounts


class CountSketch:
    """Estimates ‖x‖² within 1 ± `eps`, with probability 1 − `delta`, in O(log(1/delta) / eps²) counters.

    It is linear: sketches made with the same `eps`, `delta` and `seed` add and subtract as their vectors do.
    """

    def __init__(self, eps: float, delta: float = 0.1, seed: int | None = None) -> None:
        eps, delta = real("eps", eps, 0, 1, ends="(]"), real("delta", delta, 1e-100, 1)
        self._settings = eps, delta, seed_of(seed)
        copies, width = _copies(delta), 2 / _COPY_FAILURE / eps / eps
        require_room("The counters", 8 * copies * width, "Raise `eps`")
        self._counters = np.zeros((copies, math.ceil(width)))
        # Not from NumPy, whose streams may change: a seed must mean the same hashes wherever a sketch is sent.
        stream = hashlib.shake_256(self._settings[2].to_bytes(8, "little")).digest(48 * copies)
        self._coefficients = np.frombuffer(stream, "<i8").reshape(copies, 6).astype(np.int64)

    def update(self, i: Any, amount: Any = 1) -> None:
        """Add `amount` to x[i]. Either may be an array. `i` has 64 bits, and a negative one is two's complement."""
        keys, amounts = _keys(i), _amounts(amount)
        if keys.ndim and amounts.ndim and keys.shape != amounts.shape:
            raise InvalidInputError(f"`i` has the shape {keys.shape}, but `amount` has {amounts.shape}.")
        keys, amounts = np.broadcast_arrays(keys, amounts)
        _add(self._counters, self._coefficients, keys.flatten(), amounts.astype(np.float64, order="C").reshape(-1))

    def squared_norm(self) -> float:
        """The estimate of ‖x‖²."""
        return float(np.median(np.square(self._counters).sum(axis=1)))

    def __add__(self, other: Self) -> Self:
        return self._combined(other, 1) if isinstance(other, CountSketch) else NotImplemented

    def __sub__(self, other: Self) -> Self:
        return self._combined(other, -1) if isinstance(other, CountSketch) else NotImplemented

    def _combined(self, other: Self, sign: int) -> Self:
        if other._settings != self._settings:
            raise InvalidInputError("Sketches combine only if they were made with the same `eps`, `delta` and `seed`.")
        combined = copy(self)
        combined._counters = self._counters + sign * other._counters
        return combined

    def to_bytes(self) -> bytes:
        """The sketch, with a checksum, in a form that is the same on every machine."""
        body = _HEADER.pack(_MARK, *self._settings, *self._counters.shape) + self._counters.astype("<f8").tobytes()
        return body + zlib.crc32(body).to_bytes(4, "little")

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """The sketch that `to_bytes` wrote."""
        raw = bytes(data) if isinstance(data, bytes | bytearray | memoryview) else b""
        body, checksum = raw[:-4], int.from_bytes(raw[-4:], "little")
        if len(body) >= _HEADER.size and body.startswith(_MARK) and zlib.crc32(body) == checksum:
            _, eps, delta, seed, *shape = _HEADER.unpack_from(body)
            sketch = cls(eps, delta, seed)
            if tuple(shape) == sketch._counters.shape and len(body) == _HEADER.size + sketch._counters.nbytes:
                sketch._counters[:] = np.frombuffer(body, "<f8", offset=_HEADER.size).reshape(shape)
                return sketch
        raise InvalidInputError("These are not the bytes of a CountSketch, or they are damaged.")
