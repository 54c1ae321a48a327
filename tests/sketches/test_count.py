import math

import numpy as np
import pytest
from scipy import stats

from lshstore import InvalidInputError
from lshstore.sketches import CountSketch, count


def sketch_of(keys, amounts, eps=0.2, delta=0.1, seed=0):
    sketch = CountSketch(eps, delta, seed)
    sketch.update(keys, amounts)
    return sketch


def hashes(keys, trials, width):
    """Each key's counter and sign under many independent draws of the hashes."""
    coefficients = np.random.default_rng(0).integers(-(2**63), 2**63, (trials, 6))
    for key in keys:
        counters = np.zeros((trials, width))
        count._add(counters, coefficients, np.array([key]), np.ones(1))
        yield abs(counters).argmax(axis=1), counters.sum(axis=1) > 0


@pytest.mark.parametrize(
    "keys", [(0, 1, 2, 3), (0, 1 << 32, 1 << 62, 1 << 62 | 1 << 32), (-1, -2, 0, 1), (5, 6, 9, 10)]
)
def test_signs_are_four_wise_and_counters_pairwise_independent(keys):
    # Each four XOR to zero, which is where a hash that is only 3-wise independent fails.
    places, signs = zip(*hashes(keys, 20_000, 5), strict=True)
    assert stats.chisquare(np.bincount(np.array([1, 2, 4, 8]) @ np.array(signs), minlength=16)).pvalue > 1e-3
    for other in places[1:]:
        assert stats.chisquare(np.bincount(5 * places[0] + other, minlength=25)).pvalue > 1e-3


def test_the_modulus_makes_a_field():
    # Rabin's test: x^(2^64) = x, and x^(2^32) − x is prime to the modulus.
    def remainder(a, b):
        while a.bit_length() >= b.bit_length():
            a ^= b << (a.bit_length() - b.bit_length())
        return a

    modulus, powers = 1 << 64 | count._MODULUS, [2]
    for _ in range(64):
        powers.append(remainder(int("0".join(f"{powers[-1]:b}"), 2), modulus))
    a, b = modulus, powers[32] ^ 2
    while b:
        a, b = b, remainder(a, b)
    assert (powers[64], a) == (2, 1)


def test_estimate_is_unbiased_with_the_variance_of_the_formula():
    trials, counters = 1500, 80
    ratios = np.array([sketch_of(np.arange(256), 1, 0.5, seed=seed).squared_norm() / 256 for seed in range(trials)])
    assert abs(ratios.mean() - 1) < 4 * math.sqrt(2 / counters / trials)
    assert ratios.var() == pytest.approx(2 / counters, rel=0.3)


@pytest.mark.parametrize("delta", [0.1, 0.01, 1e-6])
def test_failures_are_no_more_frequent_than_delta(delta):
    # Two equal coordinates are the hard case: one collision doubles the estimate, or cancels it.
    estimates = np.array([sketch_of([1, 2], 1, 0.9, delta, seed).squared_norm() for seed in range(1000)])
    assert (abs(estimates / 2 - 1) > 0.9).sum() <= stats.binom.ppf(0.999, 1000, delta)


def test_sketches_add_and_subtract_as_their_vectors_do(rng):
    keys, (x, y) = np.arange(300), rng.integers(-9, 9, (2, 300))
    a, b = sketch_of(keys, x), sketch_of(keys, y)
    assert (a + b).to_bytes() == sketch_of(keys, x + y).to_bytes()
    assert (a - b).to_bytes() == sketch_of(keys, x - y).to_bytes()
    assert (a - a).squared_norm() == 0 < a.squared_norm()
    with pytest.raises(InvalidInputError, match="same"):
        a + sketch_of(keys, y, seed=1)


def test_arrays_of_updates_equal_single_ones():
    keys, single = [3, 3, -1, 2**64 - 2, 2**40], CountSketch(0.2, seed=0)
    for key in keys:
        single.update(key, 2.5)
    assert sketch_of(keys, 2.5).to_bytes() == single.to_bytes()
    assert sketch_of(np.array([3, -1, -2, 2**40], ">i8"), [5, 2.5, 2.5, 2.5]).to_bytes() == single.to_bytes()
    assert sketch_of([], []).squared_norm() == 0


def test_bytes_carry_the_hashes_and_a_checksum():
    sketch = sketch_of([1, 2], [3, 4], delta=0.01, seed=None)
    data = sketch.to_bytes()
    again = CountSketch.from_bytes(data)
    again.update(1, -3)
    assert (sketch - again).squared_norm() == 9
    for damaged in (data[:-1], data[:50] + b"\1" + data[51:], b"", "text"):
        with pytest.raises(InvalidInputError):
            CountSketch.from_bytes(damaged)


@pytest.mark.parametrize(
    ("i", "amount"), [(1.5, 1), ("a", 1), (2**64, 1), ([1, 2], [1, np.nan]), ([1, 2], [1, 2, 3]), (1, "a"), (None, 1)]
)
def test_a_bad_update_changes_nothing(i, amount):
    sketch = CountSketch(0.5)
    with pytest.raises(InvalidInputError):
        sketch.update(i, amount)
    assert sketch.squared_norm() == 0
