import numpy as np
import pytest

import lshstore
from lshstore import DuplicateIdError, InvalidInputError, UnknownIdError
from lshstore.index import handle_of


def hash_functions(index):
    found = []
    for shard in index.stats()["by_shard"]:
        with lshstore.open(shard["path"], readonly=True) as one:
            found.append(handle_of(one).engine.settings)
    return found


def test_points_come_back_as_they_went_in(make_sharded):
    index, ids = make_sharded("euclidean", dtype="float16"), [7, "7", -1, "é"]
    assert index.insert_many(iter(np.eye(4)), np.array(ids, object), [None, {"a": [1]}, b"x", 2.5]) == ids
    items = index.get_many(ids)
    assert [(item.id, item.payload) for item in items] == list(zip(ids, [None, {"a": [1]}, b"x", 2.5], strict=True))
    assert np.array_equal([item.point for item in items], np.eye(4))
    index.delete_many([7, "7"])
    assert (len(index), 7 in index, -1 in index, 1.5 in index) == (2, False, True, False)
    with pytest.raises(UnknownIdError):
        index.get(7)


def test_a_write_that_is_refused_changes_no_shard(make_sharded, rng):
    index, points = make_sharded("euclidean", 2), rng.normal(size=(30, 2))
    index.insert_many([[0, 0]], [29])
    for arguments, error, message in (
        ((points,), InvalidInputError, "needs `ids`"),
        ((points, range(30)), DuplicateIdError, "row 29 has the id 29"),
        ((points, [*range(29), 0]), DuplicateIdError, "row 29 .* an earlier one"),
        ((points, [*range(29), None]), InvalidInputError, "row 29 has an id of type NoneType"),
        ((points, range(29)), InvalidInputError, "more points than `ids`"),
        (([*points[:28], [1, 2, 3]], range(29)), InvalidInputError, "row 28 has 3 numbers"),
        ((points[:29], range(29), [*range(28), object()]), InvalidInputError, "row 28 has a payload"),
    ):
        with pytest.raises(error, match=f"{message}.*Nothing was inserted"):
            index.insert_many(*arguments)
    with pytest.raises(UnknownIdError):
        index.delete_many([29, *range(10)])
    assert len(index) == 1


@pytest.mark.parametrize(
    ("metric", "points"), [("cosine", np.eye(9) + 0.1), ("jaccard", [f"Téxt {i}" for i in range(9)])]
)
def test_repeating_an_insert_adds_only_what_is_not_there(make_sharded, metric, points):
    index, payloads = make_sharded(metric), [{"n": (i, np.float32(0.1))} for i in range(9)]
    for count in (4, 9, 9):
        assert index.insert_many(points[:count], range(count), payloads[:count]) == list(range(count))
        assert len(index) == count
    with pytest.raises(DuplicateIdError):
        index.insert_many(points[:1], [0], ["other"])
    index.insert_many(points[:1], [0], ["other"], replace=True)
    assert index.get(0).payload == "other"


def test_the_first_point_gives_every_shard_its_dim(client, path):
    first = lshstore.distributed.create(client, path, "euclidean", shards=3)
    with first, lshstore.distributed.open(client, path) as second:
        with pytest.raises(InvalidInputError):
            first.insert_many([[np.nan]], [0])
        first.insert_many([[1, 2]], [0])
        assert [shard["dim"] for shard in second.stats()["by_shard"]] == [2, 2, 2]
        with pytest.raises(InvalidInputError, match="holds 2"):
            second.insert_many([[1, 2, 3]], [1])


@pytest.mark.parametrize(
    ("options", "batches"),
    [
        ({"r": 1.0}, [4000]),  # planned from a large first batch
        ({"r": 1.0}, [10, 1990]),  # which is large in one shard, and not in the other
        ({"r": 1.0, "sample": np.arange(400.0).reshape(-1, 4) % 7}, [4000]),
        ({"family": "p-stable"}, [7900, 400, 400]),  # planned once there are too many points to scan
        ({"r": 1.0, "expected_size": 500}, [2400, 8000]),  # planned again
    ],
)
def test_shards_of_a_random_family_share_their_hash_functions(make_sharded, rng, options, batches):
    index = make_sharded("euclidean", 4, shards=2, seed=None, **options)
    for count in batches:
        index.insert_many(rng.normal(size=(count, 4)) * 20, range(len(index), len(index) + count))
        first, second = hash_functions(index)
        np.testing.assert_equal(first.rungs, second.rungs)
    assert first.rungs and first.planned_from == second.planned_from > 0
