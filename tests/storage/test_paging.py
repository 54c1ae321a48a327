"""Reading from disk: what is announced, and that announcing changes no answer."""

import mmap
import resource
import sys
from contextlib import closing

import numpy as np
import pytest

import lshstore
from lshstore.storage import preload
from lshstore.storage.system.page_cache import PAGING, SAMPLE_PAGES
from tools.bench.eviction import Cached

POINTS, DIM = 4000, 700


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Too few points for tables, so that a query scans. A third of the payloads have pages of their own."""
    path, points = tmp_path_factory.mktemp("paging") / "a.lsh", np.random.default_rng(0).random((POINTS, DIM), "f")
    with lshstore.create(path, "euclidean") as index:
        index.insert_many(points, [f"p{i}" for i in range(POINTS)], ["x" * (i % 3 * 1500) for i in range(POINTS)])
    return path, points


def set_cold(cold):
    PAGING.cold, PAGING.countdown = int(cold), 1 << 40


@pytest.fixture(autouse=True)
def sampling_goes_on():
    yield
    PAGING.countdown = 0


def test_announcing_changes_no_answer(stored):
    path, points = stored
    with lshstore.open(path) as index:
        for cold in (True, False):
            set_cold(cold)
            items = index.get_many([f"p{i}" for i in range(0, POINTS, 7)])
            assert np.array_equal([item.point for item in items], points[::7])
            assert [len(item.payload) for item in items] == [i % 3 * 1500 for i in range(0, POINTS, 7)]
            assert index.query(points[17], 1).ids == ["p17"]


def test_announcing_stops_once_nothing_is_read_from_disk(stored):
    with lshstore.open(stored[0]) as index:
        PAGING.cold = 8
        for _ in range(20 * SAMPLE_PAGES // POINTS):
            list(index)
        assert not PAGING.cold


@pytest.fixture
def evicted(stored):
    with lshstore.open(stored[0]) as index, closing(Cached(stored[0])) as cached:
        index.get_many(["p0", "p1"])
        cached.evict()
        if cached.pages().any():
            pytest.skip("this file system keeps its files in memory")
        yield index, cached


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
class TestFromDisk:
    def test_get_many_reads_only_its_own_pages(self, evicted):
        index, cached = evicted
        set_cold(True)
        index.get_many([f"p{i}" for i in range(0, POINTS, 100)])
        # For each: a point of two pages at most, a run of labels, a payload, and a few leaves of B-trees
        assert 40 <= cached.pages().sum() <= 40 * 8 < len(cached.pages()) / 10

    def test_major_faults_start_the_announcing(self, evicted):
        PAGING.cold = PAGING.countdown = 0
        evicted[0].get_many([f"p{i}" for i in range(0, POINTS, 3)])
        assert PAGING.cold

    def test_a_scan_does_not_wait_for_each_page(self, evicted, stored):
        index, cached = evicted
        index.query(stored[1][0])
        cached.evict()
        set_cold(True)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_majflt
        index.query(stored[1][0])
        assert resource.getrusage(resource.RUSAGE_SELF).ru_majflt - before < stored[1].nbytes / mmap.PAGESIZE / 10

    def test_preload_reads_the_file_or_all_but_its_points(self, evicted, stored, monkeypatch, caplog):
        index, cached = evicted
        with monkeypatch.context() as patch:
            patch.setattr(preload, "memory_bytes", lambda: cached.size // 2)
            lshstore.open(index.path, preload=True).close()
        assert "only its tables" in caplog.text and 0 < cached.pages().mean() < 0.1
        lshstore.open(index.path, preload=True).close()
        assert cached.pages().mean() > 0.99
        with pytest.raises(lshstore.InvalidInputError, match="preload"):
            lshstore.open(index.path, preload="points")
