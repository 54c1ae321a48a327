from contextlib import closing

import numpy as np
import pytest

from lshstore.common.settings import checked
from lshstore.dedup import sieve


@pytest.fixture(autouse=True)
def early_tables(monkeypatch):
    monkeypatch.setattr(sieve, "_ALLOWANCE", 50_000)
    monkeypatch.setattr(sieve, "_FIRST_CAPACITY", 8)


def clouds(metric):
    """Points in small clouds, a radius that takes in part of a cloud, and all the distances."""
    rng = np.random.default_rng(0)
    owners = rng.integers(0, 250, 700)
    if metric == "euclidean":
        points = (10 * rng.normal(size=(250, 8))[owners] + rng.normal(size=(700, 8)) / 4).astype(np.float32)
        return points, 1, np.linalg.norm(points[:, None] - points, axis=2)
    bits = (rng.random((250, 64)) < 0.5)[owners] ^ (rng.random((700, 64)) < 0.04)
    differing = (bits[:, None] ^ bits).sum(axis=2)
    if metric == "hamming":
        return np.packbits(bits, axis=1), 5, differing
    sets = [{2 * at + bit for at, bit in enumerate(row)} for row in bits.tolist()]
    return sets, 0.15, 2 * differing / (64 + differing)


@pytest.mark.parametrize("adding", [True, False], ids=["among themselves", "against others"])
@pytest.mark.parametrize(("metric", "delta"), [("jaccard", 1e-6), ("hamming", 0), ("euclidean", 1e-6)])
def test_the_tables_find_the_first_kept_row_that_brute_force_does(metric, delta, adding):
    points, radius, distances = clouds(metric)
    kept, expected, found = [] if adding else list(range(300)), [], []
    with closing(sieve.Sieve(checked(metric=metric, r=radius, delta=delta, seed=0))) as tested:
        tested.shape(points)
        if kept:
            tested.add(tested.prepare(points[:300], None))
        for start in range(len(kept), 700, 100):
            found += tested.sift(tested.prepare(points[start : start + 100], None), adding)[0].tolist()
        assert tested._family.tables
    for row in range(len(kept), 700):
        expected.append(next(iter(np.flatnonzero(distances[row, kept] <= radius)), -1))
        if adding and expected[-1] < 0:
            kept.append(row)
    assert found == expected


def test_a_crowd_at_the_start_leaves_the_work_linear():
    rng = np.random.default_rng(0)
    crowd = [f"The quick brown fox jumps over the lazy dog, and then some {row % 10}" for row in range(3000)]
    texts = crowd + [f"Dear customer, your order {rng.bytes(12).hex()}" for _ in range(6000)]
    with closing(sieve.Sieve(checked(metric="jaccard", r=0.2, delta=0.01, seed=0))) as tested:
        tested.sift(tested.prepare(texts, None), True)
        assert tested.count == 6001
        assert tested._wasted < 5 * sum(map(len, texts)) + 64 * 5 * len(texts)  # five candidates a row


def test_keys_grow_when_later_rows_are_more_alike_than_the_first():
    rng = np.random.default_rng(0)
    sets = [set(rng.integers(0, 2**40, 10).tolist()) for _ in range(200)]
    sets += [{*range(6), *rng.integers(0, 2**40, 6).tolist()} for _ in range(4000)]  # similarity 1/3
    with closing(sieve.Sieve(checked(metric="jaccard", r=0.2, delta=0.01, seed=0))) as tested:
        tested.sift(tested.prepare(sets[:200], None), True)
        first = tested._family.hashes
        tested.sift(tested.prepare(sets[200:], None), True)
        assert (tested.count, tested._family.hashes > first) == (4200, True)
        assert tested._wasted < 20 * 200 * len(sets)  # twenty candidates a row, of some 200 bytes each
