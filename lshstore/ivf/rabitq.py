"""Estimate distances from one bit a coordinate (RaBitQ: Gao and Long, 2024).

A point is its cell's centre c plus a residual r. Its entry holds the signs s of r, then a = |r| and f = |r|²/⟨r, s⟩ as
two bfloat16s in one word, then its row. After a random rotation, f·⟨q − c, s⟩ estimates ⟨q − c, r⟩ without bias, and
so |q − x|² ≈ |q − c|² + a² − 2f·⟨q − c, s⟩. With q − c rounded to 3 bits, that product is three popcounts.

A *scanner* is one query's array of int64s, passed by its address. It keeps a shortlist of the least estimates.
"""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.ivf import rotation as e
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import (
    CACHE_LINE,
    address,
    bits_float,
    float_bits,
    pointer,
    read,
    stream,
    trailing_zeros,
    write,
)
from lshstore.native.simd import (
    LANES,
    Vector,
    as_floats,
    as_ints,
    below,
    floats,
    greatest,
    ints,
    least,
    load_floats,
    load_ints,
    popcounts,
    store,
    to_floats,
    to_ints,
    total,
)
from lshstore.native.sorting import INT32_MAX, keep_least, ordered

BLOCK = LANES  # entries stored together, word by word
_STEP = 4 * LANES
_LEVEL = 0.586  # the step, in standard deviations, of the best 8-level rounding of a normal variable
_SHRINK = 0.963  # by how much that rounding shrinks a product
_PLANE = e.MOST_BITS // 8
_AHEAD = 3072  # bytes to prefetch

# A scanner's fields. X: the embedded query. ALLOWED: a bitmap of ROWS rows, or 0. TRIED and PASSED count its tests.
MODEL, X, INNER, ALLOWED, ROWS, TRIED, PASSED, SEEN = range(8)
# The shortlist: COUNT int32 KEYS and int64 ITEMS, of which the least WANTED are kept, all under the key THRESHOLD.
KEYS, ITEMS, COUNT, WANTED, ROOM, THRESHOLD = range(8, 14)
# Prefetching runs ahead through the stretches to be scanned: it is at _FETCHED, and _NEXT points into their list.
_FETCHED, _FETCH_END, _NEXT = range(14, 17)
# Float64s, for a residual of length 1: levels in a coordinate, a level's worth, and the product's standard error.
_LEVELS, _STEP_SHARE, _ERROR_SHARE = range(17, 20)
_PLANES, _ESTIMATES = 24, 24 + 3 * _PLANE // 8
_QUERY = _ESTIMATES + _STEP // 8


@inline
def fields(place: int) -> Any:
    return pointer(place, np.int64)


@inner
def scanner(model: int, room: int) -> Array:
    """One whose shortlist has room for that many."""
    size, room = pointer(model, np.int64)[e.SIZE], room + 2 * BLOCK
    work = np.empty(_QUERY + 8 + size // 2 + room + (room + LANES) // 2 + 1, np.int64)
    for field in range(_NEXT + 1):
        work[field] = 0
    work[MODEL], work[ROOM] = model, room
    work[X] = (address(work) + 8 * _QUERY + CACHE_LINE - 1) & -CACHE_LINE
    work[ITEMS] = work[X] + 4 * size
    work[KEYS] = work[ITEMS] + 8 * room
    constants, kept = pointer(address(work), np.float64), min(size, e.MOST_BITS) / size
    constants[_LEVELS] = math.sqrt(size) / _LEVEL
    constants[_STEP_SHARE] = 1 / (constants[_LEVELS] * _SHRINK)
    constants[_ERROR_SHARE] = math.sqrt(kept * (1 / _SHRINK - 2 / math.pi * kept))
    return work


@inline
def restart(scan: int, wanted: int) -> None:
    fields = pointer(scan, np.int64)
    fields[COUNT], fields[WANTED], fields[THRESHOLD] = 0, wanted, ordered(np.float32(np.inf))


@inline
def _fetch(scan: int, size: int) -> None:
    s = pointer(scan, np.int64)
    if s[_FETCHED] >= s[_FETCH_END] and s[_NEXT]:
        stretch = pointer(s[_NEXT], np.int64)
        s[_FETCHED], s[_FETCH_END] = stretch[0] & -CACHE_LINE, stretch[0] + stretch[1]
        s[_NEXT] = s[_NEXT] + 16 if stretch[1] >= 0 else 0
    for line in range(s[_FETCHED], min(s[_FETCHED] + size, s[_FETCH_END]), CACHE_LINE):
        stream(line)
    s[_FETCHED] += size


@inner
def expect_stretches(scan: int, stretches: int) -> None:
    """Say what will be scanned: the address of a list of (address, size) that ends with a size of -1, or 0 once done.

    Scans wait on memory, so loading runs a steady distance ahead of them, from one cell into the next.
    """
    s = pointer(scan, np.int64)
    s[_FETCHED], s[_FETCH_END], s[_NEXT] = 0, 0, stretches
    for _ in range(_AHEAD // 512 if stretches else 0):
        _fetch(scan, 512)


@inner
def prune(scan: int, slack: int) -> None:
    s = pointer(scan, np.int64)
    s[COUNT], edge = keep_least(pointer(s[KEYS], np.int32), pointer(s[ITEMS], np.int64), s[COUNT], s[WANTED], slack)
    s[THRESHOLD] = min(s[THRESHOLD], edge)


@inline
def number_of(key: int) -> float:
    """The float32 that `ordered` made a key from."""
    number: float = bits_float(key ^ ((key >> 31) & INT32_MAX))
    return number


@inline
def gap(x: int, centre: int, size: int, inner_product: bool) -> Any:
    """How far a centre is, as a float32: |x − c|², or for inner products −2⟨x, c⟩. `size` is a multiple of 64."""
    a = b = c = d = floats(np.float32(0))
    if inner_product:
        for at in range(0, 4 * size, 2 * _STEP):
            a = a - load_floats(x + at) * load_floats(centre + at)
            b = b - load_floats(x + at + _STEP) * load_floats(centre + at + _STEP)
        c, d = a, b
    else:
        for at in range(0, 4 * size, 4 * _STEP):
            p = load_floats(x + at) - load_floats(centre + at)
            q = load_floats(x + at + _STEP) - load_floats(centre + at + _STEP)
            r = load_floats(x + at + 2 * _STEP) - load_floats(centre + at + 2 * _STEP)
            s = load_floats(x + at + 3 * _STEP) - load_floats(centre + at + 3 * _STEP)
            a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
    return total((a + b) + (c + d))


@inline
def _bfloat16(number: np.float32) -> int:
    bits: int = (float_bits(number) + 0x8000) >> 16
    return bits


@kernel
def encode(vectors: Array, centres: Array, cells: Array, words: int, entries: Array) -> Array:
    """Write each vector's `words` of signs and its scalars, if there are any words. Returns the residuals' lengths."""
    size, lengths = vectors.shape[1], np.empty(len(vectors), np.float32)
    zero, magnitude = floats(np.float32(0)), ints(np.int32(INT32_MAX))
    for i in range(len(vectors)):
        x, centre = address(vectors) + 4 * size * i, address(centres) + 4 * size * cells[i]
        entry, spread = address(entries) + 4 * entries.shape[1] * i, zero
        squared = gap(x, centre, size, False)
        lengths[i] = np.sqrt(squared)
        for j in range(2 * words):
            residual = load_floats(x + _STEP * j) - load_floats(centre + _STEP * j)
            write(entry + 2 * j, np.uint16, below(zero, residual))
            spread = spread + as_floats(as_ints(residual) & magnitude)
        if words:
            factor = squared / total(spread) if total(spread) > 0 else np.float32(0)
            write(entry + 4 * words, np.uint32, _bfloat16(lengths[i]) << 16 | _bfloat16(factor))
    return lengths


@inline
def _levels(x: int, centre: int, per_level: Vector) -> Vector:
    level = (load_floats(x) - load_floats(centre)) * per_level + floats(np.float32(4))
    return to_ints(least(greatest(level, floats(np.float32(0))), floats(np.float32(7))))


@inner
def aim(scan: int, centre: int, distance: float, words: int) -> float:
    """Round the query's residual from a centre `gap` away into three planes of bits. Returns that residual's length."""
    s = pointer(scan, np.int64)
    model = pointer(s[MODEL], np.int64)
    length = 1.0 if s[INNER] else math.sqrt(distance)
    centre = model[e.ZEROS] if s[INNER] else centre
    per_level = floats(np.float32(pointer(scan, np.float64)[_LEVELS] / max(length, 1e-30)))
    x, planes, zero = s[X], scan + 8 * _PLANES, ints(np.int32(0))
    for word in range(words):
        at = 2 * _STEP * word
        first, second = _levels(x + at, centre + at, per_level), _levels(x + at + _STEP, centre + at + _STEP, per_level)
        for plane in range(3):
            shift = ints(np.int32(31 - plane))
            bits = below(first << shift, zero) | below(second << shift, zero) << LANES
            write(planes + plane * _PLANE + 4 * word, np.uint32, bits)
    return length


@inline
def aim_bits(scan: int, point: int, size: int) -> None:
    """For points that are their own sketch."""
    for i in range((size + 3) & ~3):
        write(scan + 8 * _PLANES + i, np.uint8, read(point + i, np.uint8) if i < size else 0)


@inner
def _take(scan: int, chosen: int, rows: int) -> None:
    """Shortlist the chosen lanes of the block whose estimates were just stored."""
    s = pointer(scan, np.int64)
    keys, items, count, allowed = pointer(s[KEYS], np.int32), pointer(s[ITEMS], np.int64), s[COUNT], s[ALLOWED]
    while chosen:
        lane = trailing_zeros(chosen)
        chosen &= chosen - 1
        row = read(rows + 4 * lane, np.uint32)
        keys[count], items[count] = ordered(read(scan + 8 * _ESTIMATES + 4 * lane, np.float32)), row
        if allowed:
            passes = (read(allowed + (row >> 3), np.uint8) >> (row & 7)) & 1 if row < s[ROWS] else 0
            s[TRIED], s[PASSED], count = s[TRIED] + 1, s[PASSED] + passes, count + passes
        else:
            count += 1
    s[COUNT] = count
    if count >= min(s[ROOM] - BLOCK, 2 * s[WANTED] + BLOCK):
        prune(scan, s[WANTED] >> 2)


@inline
def _sift(scan: int, estimates: Vector, left: int, rows: int) -> None:
    chosen = below(estimates, floats(number_of(pointer(scan, np.int64)[THRESHOLD]))) & ((1 << min(left, BLOCK)) - 1)
    if chosen:
        store(scan + 8 * _ESTIMATES, estimates)
        _take(scan, chosen, rows)


@inline
def _differing(block: int, plane: int) -> Vector:
    return popcounts(load_ints(block) ^ ints(pointer(plane, np.int32)[0]))


@inner
def scan_sketches(scan: int, block: int, count: int, words: int, distance: float, length: float, hope: float) -> None:
    """Shortlist from a cell that `aim` was last called for. Each estimate is lowered by `hope` standard errors."""
    s = pointer(scan, np.int64)
    planes, bits, constants = scan + 8 * _PLANES, 32 * words, pointer(scan, np.float64)
    step, error = length * constants[_STEP_SHARE], length * constants[_ERROR_SHARE]
    # Twice the product is `offset` less `slope` for each weighted bit that differs.
    offset, slope = floats(np.float32(7 * bits * step + 2 * hope * error)), floats(np.float32(2 * step))
    base, weight = floats(np.float32(distance)), floats(np.float32(0 if s[INNER] else 1))
    s[SEEN] += count
    for left in range(count, 0, -BLOCK):
        _fetch(scan, _STEP * (words + 3))
        low = middle = high = ints(np.int32(0))
        for word in range(0, 4 * words, 8):  # `words` is even
            plane = planes + word
            low = low + (_differing(block, plane) + _differing(block + _STEP, plane + 4))
            middle = middle + (_differing(block, plane + _PLANE) + _differing(block + _STEP, plane + _PLANE + 4))
            high = high + (_differing(block, plane + 2 * _PLANE) + _differing(block + _STEP, plane + 2 * _PLANE + 4))
            block += 2 * _STEP
        scalars = load_ints(block)
        a, f = as_floats(scalars & ints(np.int32(-65536))), as_floats(scalars << ints(np.int32(16)))
        differing = to_floats(low + ((middle + (high << ints(np.int32(1)))) << ints(np.int32(1))))
        _sift(scan, base + weight * a * a - f * (offset - slope * differing), left, block + _STEP)
        block += 2 * _STEP


@inner
def scan_lengths(scan: int, block: int, count: int, words: int, distance: float) -> None:
    """As `scan_sketches`, but by a bound that is certain: the triangle inequality, with room for rounding."""
    s = pointer(scan, np.int64)
    base, weight = floats(np.float32(distance)), floats(np.float32(0 if s[INNER] else 0.98))
    twice = floats(np.float32(2.02 * (1.0 if s[INNER] else math.sqrt(distance))))
    s[SEEN] += count
    for left in range(count, 0, -BLOCK):
        a = as_floats(load_ints(block + _STEP * words) & ints(np.int32(-65536)))
        _sift(scan, base + a * (weight * a - twice), left, block + _STEP * (words + 1))
        block += _STEP * (words + 2)


@inner
def scan_bits(scan: int, block: int, count: int, words: int) -> None:
    """Shortlist points that are their own sketch, by their exact distances."""
    pointer(scan, np.int64)[SEEN] += count
    for left in range(count, 0, -BLOCK):
        _fetch(scan, _STEP * (words + 2))
        differing = ints(np.int32(0))
        for word in range(words):
            differing = differing + _differing(block, scan + 8 * _PLANES + 4 * word)
            block += _STEP
        _sift(scan, to_floats(differing), left, block)
        block += _STEP
