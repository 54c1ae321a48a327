"""Reading from disk: what is announced, and that announcing changes no answer."""

import numpy as np
import pytest

import lshstore
from lshstore.storage.system.page_cache import PAGING, SAMPLE_PAGES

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
