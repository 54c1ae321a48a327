"""Times, UUIDs and decimals in payloads, and the frames that bring them."""

from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from lshstore import InvalidInputError
from lshstore.common import extension, filters
from tests.filter_model import DECIMALS, NOON, TIMES

FRAMES = {"pandas": pd.DataFrame, "arrow": pa.table, "polars": lambda columns: polars().DataFrame(columns)}


def polars():
    return pytest.importorskip("polars")


@pytest.fixture
def stored(make_index):
    index = make_index("manhattan", filterable=["v"])
    return lambda value: index.get(index.insert([0], payload={"v": value})).payload["v"]


def test_values_come_back_as_they_went_in(stored):
    repeated_hour = datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Berlin"), fold=1)
    odd_offset = NOON.replace(tzinfo=timezone(-timedelta(seconds=3661)))
    foreign = [msgpack.ExtType(extension.CODE, b"t2024"), msgpack.ExtType(1, extension.SIGNATURE), msgpack.Timestamp(1)]
    for value in [*TIMES, *DECIMALS, repeated_hour, odd_offset, UUID(int=7), {date.max: [NOON]}, *foreign]:
        assert repr(stored(value)) == repr(value)


def test_the_times_of_pandas_and_numpy_become_pythons(stored):
    for given, expected in (
        (pd.Timestamp("2024-05-01 12:00:00.000000001"), NOON),
        (pd.Timestamp("2024-05-01 12:00", tz="UTC"), NOON.replace(tzinfo=UTC)),
        (np.datetime64("2024-05-01T12", "ns"), NOON),
        (np.datetime64("2024-05-01"), NOON.replace(hour=0)),
        (np.array(["2024-05-01T12", "NaT"], "M8[ns]"), [NOON, None]),
        (pd.NaT, None),
        (pd.NA, None),
    ):
        assert stored(given) == expected and type(stored(given)) is type(expected)


@pytest.mark.parametrize("bad", [object(), {1}, 2**64, timedelta(1), np.timedelta64(1), np.datetime64("12000")])
def test_a_refused_payload_names_its_field(stored, bad):
    with pytest.raises(InvalidInputError, match=r"row 0 .* field 'v\.tags\[1\]'"):
        stored({"fine": NOON, "tags": [1, bad]})


def test_a_uuid_as_an_id_stands_for_its_text(make_index):
    index, id = make_index("manhattan"), UUID(int=7)
    assert index.insert([0], id) == str(id) == index.get(id).id
    assert id in index and index.query([0], among=[id]).ids == [str(id)] and index.query([0], exclude=[id]) == []
    index.delete(id)
    assert len(index) == 0


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        ("2024-05-01", [0, 3]),
        ({"$gte": "2024-05-01"}, [0, 1, 2, 3]),
        ({"$lt": "2024-05-01T12:30:00"}, [1, 3]),
        ({"$in": ["2024-05-01T14:00:00+02:00", str(UUID(int=7))]}, [2, 4]),
        ({"$ne": "2024-05-01T12:00:00Z"}, [0, 1, 3, 4]),
        ("2024-13-45", []),
    ],
)
def test_a_text_in_a_json_filter_stands_for_a_time_too(test, expected):
    values = [NOON.date(), NOON, NOON.replace(tzinfo=UTC), "2024-05-01", UUID(int=7)]
    matches = filters.parse(filters.from_json({"v": test})).matches
    assert [i for i, value in enumerate(values) if matches({"v": value})] == expected


@pytest.mark.parametrize("library", FRAMES)
def test_a_frame_gives_points_ids_and_payloads(make_index, library):
    frame, points = FRAMES[library], [[1.0, 2.0], [3.0, 5.0]]
    fields = {"at": [NOON, None], "day": [NOON.date()] * 2, "tags": [["a"], []], "price": [Decimal("1.5")] * 2}
    names, cells = frame({"id": ["a", "b"]})["id"], frame({"vector": points})
    for given in (frame({"x": [1, 3], "y": [2.0, 5.0]}), cells, cells["vector"]):
        index = make_index("euclidean")
        assert index.insert_many(given, names, frame(fields)) == ["a", "b"]
        items = index.get_many(names)
        assert [item.point.tolist() for item in items] == points
        assert {name: [item.payload[name] for item in items] for name in fields} == fields
        found = index.query_arrays(given, 1, among=names, where={"day": {"$in": frame(fields)["day"]}})[1]
        assert found.tolist() == [["a"], ["b"]]
    assert index.query(frame({"q": points[1]})["q"])[0][:2] == ("b", 0)
    with pytest.raises(InvalidInputError, match="row 1"):
        index.insert_many(frame({"x": [1.0, None], "y": [2.0, 5.0]}))


@pytest.mark.parametrize("library", FRAMES)
@pytest.mark.parametrize(
    ("metric", "points"),
    [
        ("jaccard", ["a text", "another"]),
        ("edit", ["a text", "another"]),
        ("jaccard", [["a", "b"], ["c", "d"]]),
        ("jaccard", [[1, 2], [3]]),
        ("hamming", ["80ff", "0001"]),
        ("hamming", [b"\x80\x00", b"\x01\x00"]),
    ],
)
def test_a_column_gives_texts_sets_and_bits(make_index, library, metric, points):
    frame = FRAMES[library]({"cell": points})
    for given in (frame, frame["cell"]):
        index = make_index(metric)
        index.insert_many(given)
        assert [hits[0][:2] for hits in index.query_many(points)] == [(0, 0), (1, 0)]
