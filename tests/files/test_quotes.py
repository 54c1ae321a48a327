"""Quotes between tabs, which some programs use for quoting and others write as text."""

import csv
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshstore.errors import InvalidInputError
from lshstore.files import quotes


def table(texts, delimiter="\t"):
    rows = [("id", "text", "vector"), *((str(row), text, f"[{row},1]") for row, text in enumerate(texts))]
    return "".join(delimiter.join(row) + "\n" for row in rows)


def texts_of(found):
    assert found.points == [[row, 1] for row in found.ids]
    return [payload["text"] for payload in found.payloads]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text('ab,""\n\r', max_size=14))
def test_cells_are_those_of_the_csv_module(text):
    lines = io.StringIO(text, newline="").readlines()
    records = list(quotes.records(lines, ","))
    try:
        expected = [row or [""] for row in csv.reader(lines, strict=True)]
    except csv.Error:
        assert any(record.broken for record in records)
    else:
        assert [(record.cells, record.broken) for record in records] == [(row, False) for row in expected]


def test_a_long_cell_leaves_the_limit_of_the_csv_module_alone(load):
    before, long = csv.field_size_limit(), "word, " * 50_000 + "end"
    assert load("a.csv", f'id,text\n1,"{long}"\n', metric="jaccard").points == [long]
    assert csv.field_size_limit() == before < len(long)


@pytest.mark.parametrize("delimiter", "\t|")
@pytest.mark.parametrize("filler", [0, 500])
def test_a_late_row_shows_that_quotes_are_text(load, delimiter, filler):
    texts = ['"We will', "plain", 'rebuild"', '"Quite so"', *["plain"] * filler, '"No" he said']
    assert texts_of(load("a.csv", table(texts, delimiter))) == texts


@pytest.mark.parametrize("texts", [['"We will', "plain", 'rebuild"'], ["plain", '"Quite so"']])
def test_where_both_readings_make_sense_an_option_settles_it(load, texts):
    with pytest.raises(InvalidInputError, match=r"line \d has a cell that starts with a quote.*--quoting none"):
        load("a.tsv", table(texts))
    assert texts_of(load("a.tsv", table(texts), quoting="none")) == texts
    assert not any('"' in row["text"] for row in load("a.tsv", table(texts), quoting="csv").payloads)


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
@pytest.mark.parametrize("text", ['"Yes"', 'a 5" nail', "two\n\nlines", "a\ttab", "plain"])
def test_what_pandas_quotes_reads_back(load, quoting, text):
    frame = pd.DataFrame({"id": [0, 1], "text": ["first", text], "vector": ["[0,1]", "[1,1]"]})
    assert texts_of(load("a.tsv", frame.to_csv(sep="\t", index=False, quoting=quoting))) == ["first", text]


def test_escapes_are_undone_only_on_request(load):
    texts = [r"one\ntwo\tthree \\n", r"\N"]
    left = load("a.tsv", table(texts))
    assert texts_of(left) == texts
    assert ["line 2 has \\n" in note and "--quoting backslash" in note for note in left.notes] == [True]
    assert texts_of(load("a.tsv", table(texts), quoting="backslash")) == ["one\ntwo\tthree \\n", None]
