"""What an index remembers of its first files, and what a filter may be spelt like."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import lshstore


def stored(path="x"):
    with lshstore.open(path) as index:
        return {item.id: (item.point.tolist(), item.payload) for item in index.items()}


@pytest.fixture
def people(run):
    Path("a.csv").write_text("id,Height,weight\nann,1.5,60\n")
    run("build x a.csv --metric euclidean --r 1")


@pytest.mark.parametrize("options", ["", "--column 2:3"])
def test_named_coordinates_are_put_in_the_order_of_the_index(run, rows, people, options):
    Path("b.csv").write_text("id,weight,height,age\nbob,80,2,33\n")
    run("export x x.msgpack")
    run("build y x.msgpack")
    run("rebuild y --r 2")
    run(f"add y b.csv {options}")
    assert stored("y")["bob"] == ([2, 80], {"age": 33})
    assert rows(f"query y b.csv -k 1 {options}")[0]["hits"][0]["distance"] == 0


def test_other_names_go_by_position_and_a_mixture_is_refused(run, error, people):
    assert "by position" in run("add x -", stdin="id,h,w\nbob,2,80\n").stderr
    assert "only partly" in error("add x -", stdin="id,mass,height\ncy,70,1\n")
    assert "only partly" in error("add x - --column mass,height", stdin="id,mass,height\ncy,70,1\n")
    run("add x - --column height,mass", stdin="id,mass,height\ncy,70,1\n")
    assert stored() == {"ann": ([1.5, 60], None), "bob": ([2, 80], None), "cy": ([1, 70], None)}


def test_format_1_says_that_it_cannot_remember_names(run, format_1):
    format_1("x", "euclidean", dim=2, r=1)
    assert "`rebuild`" in run("add x -", stdin="id,weight,height\nbob,80,2\n").stderr
    assert stored() == {"bob": ([80, 2], None)}


@pytest.mark.parametrize("ids", [[10, 20, 30], [2, 1, 0], [10, 20, 31]])
def test_the_index_of_a_data_frame_gives_the_ids(run, ids):
    frame = pd.DataFrame({"id": ids, "a": [1.0, 1, 5], "b": [2.0, 2, 9]}).set_index("id")
    frame.index = pd.RangeIndex(ids[0], 2 * ids[2] - ids[1], ids[1] - ids[0], name="id") if ids[2] < 31 else frame.index
    frame.to_parquet("a.parquet")
    run("build x a.parquet --metric euclidean --r 1")
    assert stored() == {id: (point, None) for id, point in zip(ids, frame.values.tolist(), strict=True)}
    run("dedup a.parquet --metric euclidean --r 1 -o b.parquet")
    assert pd.read_parquet("b.parquet").equals(frame.iloc[[0, 2]])


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
@pytest.mark.parametrize("label", [None, "key"])
def test_an_index_that_is_not_taken_for_the_ids_gets_a_note(run, name, label):
    frame = pd.DataFrame({"x0": [0.5, 1], "x1": [1.5, 2]}, index=pd.RangeIndex(10, 30, 10, name=label))
    getattr(frame, f"to_{name[2:]}")(name)
    said = run(f"build x {name} --metric euclidean --r 1").stderr
    assert "--id-column" in said
    run(f"build y {name} --metric euclidean --r 1 --id-column {label or said.split('--id-column ')[1].split('.')[0]}")
    assert stored("y") == {10: ([0.5, 1.5], None), 20: ([1, 2], None)}
    getattr(frame.reset_index(drop=True), f"to_{name[2:]}")(name)
    assert "Note" not in run(f"build z {name} --metric euclidean --r 1").stderr


def test_ids_that_became_floats_get_a_note(run):
    assert "--id-type int" in run("build x - --metric euclidean --r 1", stdin="id,x0,x1\n1.0,1,2\n2.0,3,4\n").stderr


def test_a_field_keeps_its_type_from_file_to_file(run):
    Path("a.csv").write_text("id,zip,vector\n1,10115,[1]\n")
    Path("b.csv").write_text("id,zip,vector\n2,01067,[1]\n3,10115,[1]\n")
    assert "'01067' only as a text" in run("build x a.csv b.csv --metric euclidean --r 1").stderr
    assert [payload["zip"] for _, payload in stored().values()] == [10115, "01067", 10115]
    shutil.rmtree("x")
    run("build x b.csv --metric euclidean --r 1")
    run("add x a.csv")
    assert [payload["zip"] for _, payload in stored().values()] == ["01067", "10115", "10115"]


def test_a_filter_may_be_spelt_as_the_header_was(run, rows):
    run("build x - --metric euclidean --r 1", stdin="id,Country,Made At,vector\n1,FR,2024,[1]\n2,CH,2023,[2]\n")

    def found(where):
        return [hit["id"] for hit in rows(f"query x - --where '{where}'", stdin="1")[0]["hits"]]

    assert found('{"Country": "FR"}') == found('{"$or": [{"Made At": {"$gt": 2023}}]}') == [1]
    assert found('{"Country": {"$ne": "FR"}, "country": "CH"}') == [2]
    assert "no payload has the field 'land'" in run("""query x - --where '{"land": "FR"}'""", stdin="1").stderr
    run("add x - --input-format jsonl", stdin='{"id": 3, "vector": [3], "Country": "FR"}')
    assert found('{"Country": "FR"}') == [3]
