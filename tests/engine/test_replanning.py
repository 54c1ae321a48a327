"""An index notices that its data has outgrown the plan of its tables."""

import lzma
from pathlib import Path

import numpy as np
import pytest

import lshstore
from lshstore.engine import reindex
from lshstore.index import handle_of


def near_copies(rng, count):
    return [{*range(60), extra} for extra in rng.integers(100, 10**9, count).tolist()]


def pages(rng, count):
    """Any two share a third of their members."""
    return [{*range(10), *own} for own in rng.integers(100, 10**9, (count, 10)).tolist()]


def candidates(index, queries):
    return np.mean([index.within(query).stats.candidates for query in queries])


@pytest.mark.parametrize("batch", [250, 3000])
def test_a_plan_from_near_copies_gives_way_and_delta_holds_throughout(make_index, rng, batch):
    index, rest = make_index("jaccard", r=0.2), pages(rng, 3000)
    index.insert_many(near_copies(rng, 1000))
    first = index.stats()
    for start in range(0, len(rest), batch):
        index.insert_many(rest[start : start + batch])
        assert index.stats()["success"] >= 0.9
    assert first["hashes"] < 3 < index.stats()["hashes"] and not index.stats()["rebuild_helps"]
    assert candidates(index, rest[:50]) < 30
    found = [1000 + i in index.within(page | {-1, -2, -3, -4, -5}).ids for i, page in enumerate(rest[:400])]
    assert np.mean(found) >= 0.9 - 3 * np.sqrt(0.09 / 400)


def test_points_replaced_at_a_steady_size_count_too(make_index, rng):
    index, rest = make_index("jaccard", r=0.2), pages(rng, 2000)
    index.insert_many(near_copies(rng, 2000))
    for start in range(0, 2000, 500):
        index.insert_many(rest[start : start + 500], range(start, start + 500), replace=True)
    assert candidates(index, rest[:50]) < 30


@pytest.mark.parametrize("fixed", [{"hashes": 1}, {"tables": 2, "hashes": 1}, {"tables": 2}])
def test_a_plan_that_the_user_fixed_stays_and_stats_says_so(make_index, rng, fixed):
    index = make_index("jaccard", r=0.2, **fixed)
    index.insert_many(near_copies(rng, 1000))
    before = handle_of(index).engine
    assert not index.stats()["rebuild_helps"]
    index.insert_many(pages(rng, 2000))
    assert handle_of(index).engine is before and index.stats()["rebuild_helps"]
    index.rebuild(tables=None, hashes=None)
    assert not index.stats()["rebuild_helps"]


def test_tables_too_large_for_one_insert_wait_for_a_rebuild(make_index, rng, monkeypatch):
    monkeypatch.setattr(reindex, "_MOST_ENTRIES", 1000)
    (index := make_index("jaccard", r=0.2)).insert_many(near_copies(rng, 1000))
    index.insert_many(pages(rng, 2000))
    assert index.stats()["hashes"] < 3 and index.stats()["rebuild_helps"]


@pytest.mark.parametrize(("expected_size", "plans"), [(10**6, 1), (1000, 3)])
def test_steady_data_is_planned_again_only_at_four_times_the_planned_size(make_index, rng, expected_size, plans):
    index, stamps = make_index("hamming", 64, r=6, expected_size=expected_size), set()
    for _ in range(22):
        index.insert_many(rng.integers(256, size=(1000, 8), dtype=np.uint8))
        stamps.add(handle_of(index).engine.stamp)
    assert len(stamps) == plans and not index.stats()["rebuild_helps"]


def test_tables_for_top_k_follow_the_neighbours(make_index, rng):
    (index := make_index("manhattan")).insert_many(1e-3 * rng.normal(size=(4100, 3)))
    index.insert_many(points := 100 * rng.normal(size=(16_000, 3)))
    assert np.mean([index.query(point).stats.distances for point in points[:50]]) < 4000


@pytest.mark.parametrize(("name", "helps"), [("cosine-adaptive", True), ("cosine-hyperplane", False)])
def test_a_rebuild_helps_where_format_2_has_better_tables(tmp_path, name, helps):
    stored = Path(__file__).parents[1] / "format1" / f"{name}.mdb.xz"
    (tmp_path / "data.mdb").write_bytes(lzma.decompress(stored.read_bytes()))
    with lshstore.open(tmp_path, sync=False) as index:
        stats = index.stats()
        assert stats["tables"] and stats["rebuild_helps"] == helps
        index.rebuild()
        assert not index.stats()["rebuild_helps"]
