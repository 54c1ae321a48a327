"""The parts that kernels are made of, each wrapped in a kernel and held to NumPy or the standard library."""

import threading
import zlib

import numpy as np
import pytest
from scipy.linalg import hadamard

from lshstore.native import memory as m
from lshstore.native import rough_math
from lshstore.native import simd as v
from lshstore.native.checksum import crc32, mix
from lshstore.native.jit import kernel
from lshstore.native.projections import project
from lshstore.native.sorting import limit_for, ordered, pop, push, sort
from lshstore.native.threads import in_parts, in_shrinking_parts


def signed(number):
    return (number + 2**63) % 2**64 - 2**63


def test_word_operations_wrap_as_64_bits_do(rng):
    @kernel
    def run(a, b):
        counts = m.popcount(a), m.leading_zeros(a), m.trailing_zeros(a)
        return counts, (m.swap_bytes(a), m.shift_right(a, 7), m.times(a, b), m.plus(a, b)), mix(a)

    for a in [0, 1, -1, 2**63 - 1, -(2**63), *rng.integers(-(2**63), 2**63, 50).tolist()]:
        b, text = int(rng.integers(-(2**63), 2**63)), f"{a % 2**64:064b}"
        counts, words, _ = run(a, b)
        assert counts == (text.count("1"), 64 - len(text.lstrip("0")), 64 - len(text.rstrip("0")))
        swapped = int.from_bytes((a % 2**64).to_bytes(8), "little")
        assert words == tuple(map(signed, (swapped, a % 2**64 >> 7, a * b, a + b)))
    assert run(signed(0x9E3779B97F4A7C15), 0)[2] == signed(0xE220A8397B1DCDAF)  # SplitMix64's first output from 0


def test_crc32_is_zlibs_at_any_length_and_alignment(rng):
    run, data = kernel(lambda data, skip, size: crc32(m.address(data) + skip, size, 77)), rng.bytes(100)
    for size in range(40):
        assert run(data, size % 9, size) == zlib.crc32(data[size % 9 :][:size], 77)


def test_sorting_and_the_order_of_floats(rng):
    @kernel
    def run(floats):
        keys = np.empty(len(floats), np.int64)
        for i in range(len(floats)):
            keys[i] = ordered(floats[i]) << 32 | i
        sort(m.pointer(m.address(keys), np.int64), len(keys))
        return keys

    for count in (0, 1, 2, 13, 100, 5000):
        floats = rng.choice([np.inf, -np.inf, 0, 1e-42, *rng.normal(size=50)], count).astype(np.float32)
        assert (run(floats) & 0xFFFFFFFF).tolist() == floats.argsort(kind="stable").tolist()


def test_a_limit_has_about_as_many_keys_under_it_as_were_wanted(rng):
    @kernel
    def run(keys, wanted, most):
        return limit_for(m.address(keys), len(keys), wanted, np.float32(most))

    for _ in range(500):
        blocks, wanted = rng.integers(1, [20, 60]).tolist()
        keys = (rng.normal(size=16 * blocks).round(rng.choice([0, 6])) * rng.choice([1e-20, 1, 1e20])).astype("f4")
        keys[rng.random(len(keys)) < rng.choice([0, 0.9])] = np.inf
        most = rng.choice([np.inf, 0.0])
        under = np.sort(keys[keys < run(keys, wanted, most)])
        assert len(under) >= min(wanted, np.count_nonzero(keys < most)) and (under < most).all()
        assert len(under) <= 1.5 * wanted or under[-1] == under[wanted - 1]


def test_a_heap_gives_back_the_least_first(rng):
    @kernel
    def run(values):
        heap, out = np.empty_like(values), np.empty_like(values)
        for i in range(len(values)):
            push(m.pointer(m.address(heap), np.int64), i, values[i])
        for i in range(len(values)):
            out[i] = pop(m.pointer(m.address(heap), np.int64), len(values) - i)
        m.keep(heap)
        return out

    for count in range(1, 40):
        values = rng.integers(-20, 20, count)
        assert run(values).tolist() == sorted(values)


def test_lanes_work_as_arrays_do(rng):
    @kernel
    def run(floats, ints):
        a, b = v.load_floats(m.address(floats)), v.load_floats(m.address(floats) + 64)
        i, j = v.load_ints(m.address(ints)), v.load_ints(m.address(ints) + 64)
        reals, wholes = np.empty((5, 16), np.float32), np.empty((5, 16), np.int32)
        for row, lanes in enumerate(
            (a * b + a - v.floats(np.float32(2)), v.least(a, b), v.greatest(a, b), v.to_floats(i), v.hadamard16(a))
        ):
            v.store(m.address(reals) + 64 * row, lanes)
        for row, words in enumerate(
            ((i * j + i) ^ (j & i) << v.ints(np.int32(3)), v.least(i, j), v.high_bytes(i), v.to_ints(a), v.as_ints(a))
        ):
            v.store(m.address(wholes) + 64 * row, words)
        return reals, wholes, v.below(a, b), v.total(a)

    floats, ints = 99 * rng.normal(size=(2, 16)).astype(np.float32), rng.integers(-(2**31), 2**31, (2, 16), np.int32)
    (a, b), (i, j), (reals, wholes, below, total) = floats, ints, run(floats, ints)
    assert np.array_equal(reals[:4], [a * b + a - 2, np.minimum(a, b), np.maximum(a, b), i.astype(np.float32)])
    assert np.allclose(reals[4], hadamard(16) @ a, atol=1e-3) and total == pytest.approx(a.sum(), abs=1e-3)
    high = i >> 8 & 0x00FF00FF
    assert np.array_equal(wholes, [(i * j + i) ^ (j & i) << 3, np.minimum(i, j), high, a.astype(int), a.view(np.int32)])
    assert below == (a < b) @ 2 ** np.arange(16)


@pytest.mark.parametrize(("count", "dim", "width"), [(1, 1, 1), (17, 7, 257), (33, 64, 5)])
def test_a_product_is_the_same_bits_in_any_batch(rng, count, dim, width):
    vectors, directions = rng.normal(size=(count, dim)).astype("f4"), rng.normal(size=(dim, width)).astype("f4")
    products = project(vectors, directions)
    assert np.allclose(products, vectors.astype(float) @ directions, rtol=0, atol=1e-12)
    assert np.array_equal(products, [project(row[None], directions)[0] for row in vectors])


def test_parts_come_back_in_order_and_an_error_leaves_no_thread():
    for count, threads in ((0, 2), (1, 2), (7, 3), (1000, 1), (1000, 2)):
        parts = in_shrinking_parts(range, count, 100, threads)
        assert [i for part in parts for i in part] == list(range(count)) and all(0 < len(p) <= 100 for p in parts)
    assert in_parts(lambda start, stop: (start, stop), 10, 4, threads=3) == [(0, 4), (4, 8), (8, 10)]
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        in_parts(lambda start, _: 1 / (start - 2), 50, 1, threads=3)
    assert threading.active_count() <= before


def test_rough_logarithms_and_powers_are_within_a_hundredth():
    @kernel
    def run(number):
        return rough_math.log(number), rough_math.exp(-number)

    for number in np.geomspace(1e-30, 80, 500).tolist():
        assert run(number) == (pytest.approx(np.log(number), abs=0.01), pytest.approx(np.exp(-number), rel=0.01))
