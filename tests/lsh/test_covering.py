"""`delta=0`: tables that miss nothing."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest

import lshstore
from lshstore import InvalidInputError
from lshstore.lsh.families.covering import Covering
from lshstore.sketches.kor import bits_metric
from tests import brute


@pytest.mark.parametrize(("dim", "r"), [(1, 0), (5, 4), (13, 6), (20, 4), (35, 3), (70, 2)])
def test_every_way_to_flip_r_bits_leaves_a_bucket_shared(rng, dim, r):
    metric, point = bits_metric(dim), rng.random(dim) < 0.5
    flips = np.array([np.isin(np.arange(dim), chosen) for chosen in combinations(range(dim), r)])
    _, *designs = Covering.splits(metric, r, 256)
    assert len(designs) == r + 1
    for design in designs:
        buckets = design.draw(rng, design.tables, design.hashes).buckets(metric.encode(np.r_[[point], point ^ flips]))
        shared = buckets[1:] == buckets[0]
        assert shared.any(axis=1).all()
        assert shared.mean() == pytest.approx(design.table_success(np.array(r)))


@pytest.mark.parametrize(("options", "scans"), [({"r": 6}, False), ({"r": 25}, True), ({"r": 3, "r_max": 24}, False)])
def test_an_index_equals_brute_force_through_writes_and_reopening(make_index, rng, options, scans):
    index, r, points = make_index("hamming", delta=0, **options), options["r"], rng.random((1200, 64)) < 0.5
    points[600:] = points[:600] ^ (rng.random((600, 64)).argsort() < r)
    index.insert(points[0])
    index.insert_many(points[1:])
    index.delete_many(range(1150, 1200))
    index.compact()
    index.close()
    with lshstore.open(index.path) as index:
        stats = index.stats()
        assert (stats["delta"], stats["success"], stats["tables"] == 0) == (0, 1, scans)
        for radius in (r, options.get("r_max", r - 1)):
            for query in points[:100]:
                near = np.flatnonzero(brute.distances("hamming", query, points[:1150]) <= radius)
                assert sorted(index.within(query, radius).ids) == near.tolist()
        assert index.within(points[0]).stats.scanned == scans
        assert {(i, i + 600) for i in range(550)} <= {pair[:2] for pair in index.pairs()}


def test_top_k_reaches_its_recall(make_index, rng):
    (index := make_index("hamming", r=6, delta=0)).insert_many(points := rng.random((5000, 64)) < 0.5)
    for apart in (6, 9):
        queries = points[:300] ^ (rng.random((300, 64)).argsort() < apart)
        assert np.mean([hits.distances[0] <= apart for hits in index.query_many(queries, 1)]) >= 0.9


def test_more_points_get_more_tables_until_a_scan_is_cheaper(rng):
    sample = rng.random((500, 64)) < 0.5
    sizes = [lshstore.plan("hamming", n=n, r=6, delta=0, sample=sample).tables for n in (100, 10**4, 10**6, 10**9)]
    assert sizes == sorted(set(sizes)) and sizes[0] == 0
    assert lshstore.plan("hamming", 64, n=10**6, r=1e300, delta=0).success == 1


def test_a_crowd_does_not_leave_the_other_points_to_a_scan(rng):
    blanks, others = rng.random((400, 64)).argsort() < 5, rng.random((100, 64)) < 0.5
    plan = partial(lshstore.plan, "hamming", n=10**6, r=6, delta=0)
    assert plan(sample=blanks).tables == 0 < plan(sample=np.r_[blanks, others]).tables


@pytest.mark.parametrize("options", [{}, {"r": 3, "tables": 4}, {"r": 3, "textbook": True}])
def test_settings_that_could_miss_are_refused(tmp_path, options):
    with pytest.raises(InvalidInputError, match="`delta`"):
        lshstore.create(tmp_path / "no.lsh", "hamming", 64, delta=0, **options)
