"""Writing points, and reading them back."""

import datetime
import enum
import types

import msgpack
import numpy as np
import pytest

import lshstore
from lshstore import DuplicateIdError, InvalidInputError, UnknownIdError
from lshstore.common import inputs, limits


@pytest.fixture
def index(make_index):
    return make_index("euclidean", 2, r=1, filterable=["a"])


def contents(index):
    return {item.id: (item.point.tolist(), item.payload) for item in index.get_many(list(index))}


def test_ids_come_back_as_they_went_in(index):
    ids = [0, -1, 2**63 - 1, -(2**63), "0", "", "007", "a\0b", "é", "e\u0301", "\udc80", "x" * 16_384, "x" * 600]
    assert index.insert_many([[i, 0] for i in range(len(ids))], ids) == ids
    assert list(index) == index.query([0, 0], 99).ids == [item.id for item in index.get_many(ids)] == ids
    assert all(id in index for id in ids)
    assert not any(other in index for other in (1, "x" * 601, False, 0.0, None, b"0", 2**64, [0]))


def test_numpy_and_enum_ids_become_plain_ones(index):
    given = [np.int8(1), np.uint64(2), np.str_("c"), enum.IntEnum("E", {"D": 4}).D, enum.StrEnum("S", "e").e]
    ids = index.insert_many(np.zeros((5, 2)), given) + index.insert_many(np.zeros((2, 2)), np.array(["f", "gg"]))
    assert [(type(id), id) for id in ids] == [(type(id), id) for id in (1, 2, "c", 4, "e", "f", "gg")]
    index.delete_many(np.array([1, 2], ">u2"))
    assert index.get(np.str_("c")).id == "c" and np.int64(4) in index and len(index) == 5


@pytest.mark.parametrize("id", [1.0, True, b"a", (1,), 2**63, -(2**63) - 1, np.uint64(2**63), "é" * 9000], ids=type)
def test_other_ids_are_refused(index, id):
    with pytest.raises(InvalidInputError, match="row 1 has an id"):
        index.insert_many([[0, 0], [1, 1]], ["fine", id])
    for call in (
        index.get,
        index.delete,
        lambda id: index.set_payload(id, 1),
        lambda id: index.query([0, 0], among=[id]),
    ):
        with pytest.raises(InvalidInputError):
            call(id)
    assert len(index) == 0


def test_ids_left_out_count_up_skip_those_taken_and_are_never_reused(index):
    assert index.insert_many(np.zeros((4, 2)), [None, 0, 3, None]) == [1, 0, 3, 2]
    assert index.insert([0, 0]) == 4
    index.delete_many(list(index))
    index.compact()
    index.rebuild()
    index.close()
    with lshstore.open(index.path) as again:
        assert again.insert([0, 0]) == 5


def test_a_fresh_id_does_not_take_one_that_a_later_row_of_the_batch_names(index, monkeypatch):
    monkeypatch.setattr(inputs, "_BLOCK_ROWS", 2)
    assert index.insert_many(np.zeros((4, 2)), [None, None, 0, None]) == [1, 2, 0, 3]


def test_a_taken_id_is_refused_unless_replaced(index):
    index.insert([0, 0], "a", {"a": 1})
    with pytest.raises(DuplicateIdError, match="row 1 has the id 'a', which is taken"):
        index.insert_many([[1, 1], [2, 2]], ["b", "a"])
    assert contents(index) == {"a": ([0, 0], {"a": 1})}
    index.insert_many([[1, 1], [9, 9]], ["b", "a"], replace=True)
    assert contents(index) == {"a": ([9, 9], None), "b": ([1, 1], None)}
    assert "a" not in index.within([0, 0]).ids and not index.query([0, 0], where={"a": 1})


@pytest.mark.parametrize("block_rows", [2, 100])
@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize(
    ("column", "value", "error"), [(0, [1], InvalidInputError), (1, 1, DuplicateIdError), (2, {1}, InvalidInputError)]
)
def test_a_fault_late_in_a_batch_is_named_and_changes_nothing(
    index, monkeypatch, block_rows, replace, column, value, error
):
    monkeypatch.setattr(inputs, "_BLOCK_ROWS", block_rows)
    index.insert([7, 7], 0 if replace else 99, "old")
    before, columns = contents(index), [[[0, 0]] * 6, list(range(6)), [None] * 6]
    columns[column][5] = value
    with pytest.raises(error, match=r"row 5 .*Nothing was inserted"):
        index.insert_many(*map(iter, columns), replace=replace)
    assert contents(index) == before


@pytest.mark.parametrize("name", ["ids", "payloads"])
@pytest.mark.parametrize("values", [[1], [1, 2, 3], "ab", {1, 2}, {1: 1, 2: 2}, 5, np.array(5)])
def test_ids_and_payloads_must_be_one_for_each_point(index, name, values):
    with pytest.raises(InvalidInputError, match=f"`{name}`"):
        index.insert_many([[0, 0], [1, 1]], **{name: values})
    assert len(index) == 0


def test_an_error_from_the_users_generator_passes_through_and_changes_nothing(index):
    with pytest.raises(ZeroDivisionError):
        index.insert_many([1 / n, 0] for n in (2, 1, 0))
    assert len(index) == 0 and index.insert_many([]) == index.insert_many(np.empty((0, 2))) == []


def test_deleting_is_all_or_nothing(index):
    index.insert_many(np.eye(2))
    for call in (index.get_many, index.delete_many):
        with pytest.raises(UnknownIdError, match="'1'"):
            call([0, "1"])
        with pytest.raises(InvalidInputError, match="collection of ids"):
            call("01")
    with pytest.raises(UnknownIdError):
        index.set_payload(2, None)
    assert [item.id for item in index.get_many(iter([1, 0, 1]))] == [1, 0, 1]
    index.delete("1", missing_ok=True)
    index.delete_many([0, 0, 5], missing_ok=True)
    assert list(index) == index.query([0, 0]).ids == [1]
    index.delete_many(index)
    assert len(index) == 0 and index.get_many([]) == []


def nested(depth, wrap=lambda inner: [inner]):
    value = 0
    for _ in range(depth):
        value = wrap(value)
    return value


def test_payloads_are_anything_that_msgpack_holds(index):
    payloads = [None, False, 0, 2**64 - 1, -(2**63), 0.1, np.inf, "", "\ud800é", b"\xff", [], {}, "x" * 300_000]
    payloads += [
        {1: 2, None: 3, b"k": [{}], (1, (2,)): 4},
        msgpack.ExtType(5, b"x"),
        msgpack.Timestamp(1, 2),
        nested(100),
    ]
    ids = index.insert_many([[i, 0] for i in range(len(payloads))], payloads=payloads)
    for found in (index.get_many(ids), index.query([0, 0], 99)):
        assert repr([item.payload for item in found]) == repr(payloads)


def test_numpy_values_tuples_and_mappings_in_payloads_become_plain(index):
    given = (np.int8(1), np.float16(0.5), np.True_, np.str_("a"), np.eye(1), types.MappingProxyType({np.int64(1): 2}))
    assert repr(index.get(index.insert([0, 0], payload=given)).payload) == "[1, 0.5, True, 'a', [[1.0]], {1: 2}]"


def test_a_hashable_mapping_as_a_key_does_not_make_a_payload_unreadable(index):
    key = type("Frozen", (dict,), {"__hash__": lambda _: 1})(a=[1])
    assert index.get(index.insert([0, 0], payload={key: 2})).payload == {(("a", (1,)),): 2}


def test_other_payloads_are_refused(index):
    (circular := []).append(circular)
    index.insert([0, 0], 0, "old")
    deep = nested(101, lambda inner: types.MappingProxyType({0: inner}))
    huge = [bytes(1 << 20)] * (1 + (limits.MAX_PAYLOAD_BYTES >> 20))
    for payload in (
        object(),
        {1},
        2**64,
        1j,
        memoryview(b"abcd")[::2],
        datetime.time.min,
        np.timedelta64(1, "ns"),
        circular,
        nested(101),
        deep,
        huge,
    ):
        with pytest.raises(InvalidInputError, match="row 0 has a payload"):
            index.insert([1, 1], payload=payload)
        with pytest.raises(InvalidInputError, match="has a payload"):
            index.set_payload(0, payload)
    assert contents(index) == {0: ([0, 0], "old")}


def test_set_payload_keeps_the_point_and_moves_it_between_filters(index):
    index.insert([1, 2], "p", {"a": 1})
    for payload in ({"a": 2, "long": "x" * 9000}, {"a": 2}):
        index.set_payload("p", payload)
        assert contents(index) == {"p": ([1, 2], payload)}
        assert [index.within([1, 2], where={"a": a}).ids for a in (1, 2)] == [[], ["p"]]


def test_results_own_their_memory(index):
    index.insert([1, 2], 0, [1])
    item, hits = index.get(0), index.query([1, 2])
    item.point[:], hits.distances[:] = 9, 9
    item.payload.append(2)
    hits[0].payload.append(2)
    assert contents(index) == {0: ([1, 2], [1])} and index.query([1, 2]) == [(0, 0, [1])]


def test_an_iterator_reads_one_snapshot_and_its_loop_may_write(index):
    ids, seen = index.insert_many(np.zeros((5000, 2)) + np.arange(5000)[:, None]), []
    for id in index:
        seen.append(id)
        if id == 0:
            index.delete_many(ids[1:])
            index.insert([0, 0], "new")
    assert seen == ids and set(index) == {0, "new"}


def test_an_iterator_starts_at_its_call_and_lets_go_when_closed(index):
    index.insert([0, 0])
    early, abandoned = iter(index), iter(index)
    index.insert([1, 1])
    assert list(early) == [0]
    abandoned.close()
    index.compact()


def test_rebuild_changes_the_tables_but_not_what_a_point_is(index, tmp_path):
    index.insert_many([[0, 0], [0, 3]], payloads=[{"b": 1}, None])
    before = contents(index)
    index.rebuild(r=4, delta=1e-9, filterable=["b"])
    assert index.within([0, 0]).ids == [0, 1] and index.query([0, 3], where={"b": 1}).ids == [0]
    for change in (
        {"metric": "manhattan"},
        {"dim": 3},
        {"dtype": "uint8"},
        {"radius": 1},
        {"embedding": {}},
        {"r": -1},
    ):
        with pytest.raises(InvalidInputError):
            index.rebuild(**change)
    index.backup(tmp_path / "copy")
    with lshstore.open(tmp_path / "copy") as copy:
        assert contents(copy) == contents(index) == before and copy.stats()["r"] == 4


def test_a_batch_that_replaces_most_points_does_not_edit_the_tables_that_it_discards(
    make_index, rng, small, monkeypatch
):
    index, points = make_index("euclidean"), rng.normal(size=(300, 4))
    index.insert_many(points)
    monkeypatch.setattr("lshstore.common.inputs._BLOCK_ROWS", 50)
    monkeypatch.setattr("lshstore.ivf.index.IvfIndex.remove", None)
    index.insert_many(points, range(299, -1, -1), replace=True)
    assert index.query(points[0], 1).ids == [299]
    with pytest.raises(lshstore.DuplicateIdError, match="row 299 has the id 7, and so has an earlier one"):
        index.insert_many(points, [*range(299), 7], replace=True)
