import csv
import io
import math

import msgpack
import numpy as np
import pytest

from lshstore.errors import FormatVersionError, InvalidInputError
from lshstore.files import export
from lshstore.results import Item

FORMATS = ["msgpack", "jsonl", "json", "csv", "tsv", "parquet"]
AWKWARD = ["=1+1", "007", " padded ", "'quoted", "-5", 'a,b\t"c"\r\nd\re', "\x1b[31m\x9b", '["a"]', "é日本", "id"]
PAYLOADS = [None, {"a": [1, 2.5, None, True]}, "=A1", -5, [], "", {"payload": 1}, "12", False, 2**63]


def exported(form, metric, items):
    out = io.BytesIO()
    export.write(out, form, {"metric": metric}, items)
    return out.getvalue()


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("dtype", ["f4", "f2", "u1"])
def test_vectors_read_back_exactly(load, form, dtype):
    matrix = (np.random.default_rng(0).random((10, 5)) * 200).astype(dtype)
    table = load(f"a.{form}", exported(form, "cosine", map(Item, range(-5, 5), matrix, PAYLOADS)))
    assert (table.ids, table.payloads) == (list(range(-5, 5)), PAYLOADS)
    assert np.array(table.points, dtype).tolist() == matrix.tolist()


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("points", [AWKWARD, [{text, "x"} for text in AWKWARD]], ids=["texts", "sets"])
def test_awkward_texts_read_back_exactly(load, form, points):
    table = load(f"a.{form}", exported(form, "jaccard", map(Item, AWKWARD, points, PAYLOADS)), metric="jaccard")
    assert (table.ids, table.points, table.payloads) == (AWKWARD, points, PAYLOADS)


@pytest.mark.parametrize("form", FORMATS[1:])
def test_bits_are_hex_even_when_every_digit_is_decimal(load, form):
    items = [Item(1, np.array([0x12, 0x34], np.uint8), None), Item(2, np.array([0x10, 0], np.uint8), None)]
    assert load(f"a.{form}", exported(form, "hamming", items), metric="hamming").points == ["1234", "1000"]


@pytest.mark.parametrize("form", FORMATS)
def test_an_empty_index(load, form):
    assert load(f"a.{form}", exported(form, "cosine", [])).points == []


def test_csv_has_no_live_formula():
    texts = ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", " =1"]
    rows = list(csv.reader(io.StringIO(exported("csv", "jaccard", map(Item, texts, texts, texts)).decode())))
    assert [row[:2] for row in rows[1:]] == [[f"'{text}"] * 2 for text in texts]
    assert all(row[2].startswith('"') for row in rows[1:])


RICH = [b"\xff", {1: 2}, {(1, 2): 3}, math.inf, msgpack.ExtType(5, b"x"), msgpack.Timestamp(1, 2)]


def test_msgpack_holds_everything(load, small_pieces):
    items = [Item(row if row % 2 else f"\udc80{row}", {b"a", "a", row}, payload) for row, payload in enumerate(RICH)]
    table = load("a.msgpack", exported("msgpack", "jaccard", items), metric="jaccard")
    assert list(map(Item, table.ids, table.points, table.payloads)) == items


@pytest.mark.parametrize("form", FORMATS[1:])
@pytest.mark.parametrize("payload", RICH)
def test_other_formats_refuse_what_they_cannot_hold(form, payload):
    with pytest.raises(InvalidInputError, match=r"The item with id 'x' has .* cannot hold. Export to .msgpack"):
        exported(form, "jaccard", [Item("x", "text", {"field": [payload]})])


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_column_cannot_mix_types_of_id(form):
    with pytest.raises(InvalidInputError, match="id '1' has an id of another type"):
        exported(form, "jaccard", [Item(1, "a", None), Item("1", "b", None)])


def test_any_cut_or_flipped_bit_of_msgpack_is_noticed(load):
    data = exported("msgpack", "cosine", map(Item, "ab", np.eye(2, dtype="f4"), [{"k": 1}, None]))
    flipped = [data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in range(len(data))]
    for damaged in [*flipped, *(data[:at] for at in range(len(data))), data + b"\0"]:
        with pytest.raises((InvalidInputError, FormatVersionError)):
            load("a.msgpack", damaged)
