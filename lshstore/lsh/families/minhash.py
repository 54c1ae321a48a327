"""MinHash (Broder, 1997): a hash is the least of a random function over the set's members."""

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.lsh.families.base import Family
from lshstore.native.checksum import mix
from lshstore.native.jit import kernel
from lshstore.native.memory import address, copy, keep
from lshstore.native.simd import LANES, ints, least, load_ints, store

_TOGETHER = 2 * LANES  # hash functions: two registers of them, so that the multiplications overlap


@kernel
def _minima(members: Array, offsets: Array, salt: int, functions: Array, count: int) -> Array:
    """Function j is ((x xor s) · a) mod 2³², read as signed, where x is 32 well-mixed bits of the salted member."""
    codes, row = np.empty((len(offsets) - 1, count), np.uint32), np.empty(functions.shape[1], np.int32)
    salted = np.empty(offsets[len(offsets) - 1], np.int32)
    for i in range(len(salted)):
        salted[i] = mix(members[i] ^ salt)
    for point in range(len(codes)):
        for start in range(0, functions.shape[1], _TOGETHER):
            shifts = address(functions) + 4 * start
            factors = shifts + 4 * functions.shape[1]
            s0, s1, a0, a1 = load_ints(shifts), load_ints(shifts + 64), load_ints(factors), load_ints(factors + 64)
            low0 = low1 = ints(np.int32(2**31 - 1))
            for i in range(offsets[point], offsets[point + 1]):
                x = ints(salted[i])
                low0, low1 = least((x ^ s0) * a0, low0), least((x ^ s1) * a1, low1)
            store(address(row) + 4 * start, low0)
            store(address(row) + 4 * start + 64, low1)
        copy(address(codes) + 4 * point * count, address(row), 4 * count)
    keep(row)
    return codes


class MinHash(Family):
    name = "minhash"

    def collision(self, distances: Array) -> Array:
        chances: Array = np.clip(1 - distances, 0, 1)
        return chances

    def table_ns(self, hashes: Array) -> Array:
        return 8.0 * hashes

    def hash_bytes(self) -> int:
        return 8

    def _draw(self, rng: np.random.Generator, tables: int, hashes: int) -> dict[str, Array]:
        functions = rng.integers(-(2**31), 2**31, (2, -(-tables * hashes // _TOGETHER) * _TOGETHER), np.int32)
        functions[1] |= 1  # an odd factor is one to one
        return {"functions": functions, "salt": rng.integers(-(2**63), 2**63, 1, np.int64)}

    def codes(self, points: Packed) -> Array:
        salt, functions = self.arrays["salt"][0], self.arrays["functions"]
        return _minima(*self.metric.members(points), salt, functions, self.tables * self.hashes)
