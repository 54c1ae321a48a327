import codecs
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from lshstore.errors import InvalidInputError
from tests.files.tables import Table, read

CLEAN = "id,title,year,x0,x1\n007,Crème brûlée,2019,0.25,-1.5\n12,Pear,2020,1234.5,2\n3,Plum,2021,-0.5,0.125\n"
TABLE = Table(
    [[0.25, -1.5], [1234.5, 2], [-0.5, 0.125]],
    ["007", "12", "3"],
    [{"title": "Crème brûlée", "year": 2019}, {"title": "Pear", "year": 2020}, {"title": "Plum", "year": 2021}],
)
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16, unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel's hint": "sep=;\n" + GERMAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,,,\n"),
    "title": "Fruit report\n\n" + CLEAN,
    "title with a comma": "Fruit report, spring\n" + CLEAN,
    "padded title": "Fruit report,,,,\n,,,,\n" + CLEAN,
    "title and decimal commas": "Obst, Mai\n" + GERMAN,
    "comments": "# exported today\n# by: us\n" + CLEAN,
    "group names": "Details,,,Values,\n" + CLEAN,
    "capitals": f"{HEADER.upper()}\n{BODY}",
    "stray blanks": CLEAN.replace(",", " , "),
    "all quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "reversed columns": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "typographic minus": CLEAN.replace("-", "−"),
    "pandas' index": "\n".join(f"{row - 1 if row else ''},{line}" for row, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(load, form):
    assert load("a.csv", SAVED[form]) == TABLE


@pytest.mark.parametrize("form", SAVED)
def test_so_it_does_without_a_telling_name(load, form):
    assert load("a", SAVED[form]) == TABLE


@pytest.mark.parametrize(
    "content",
    [
        "0.5,1.5,2\n3,4.25,5\n",
        "0,5;1,5;2\n3;4,25;5\n",
        "0.5  1.5 2\n 3 4.25\t5\n",
        "A title\n0.5,1.5,2\n3,4.25,5\n",
        "# a,b,c\n0.5,1.5,2\n3,4.25,5\n",
        "a b c\n0.5 1.5 2\n3 4.25 5\n",
        ",0,1,2\n0,0.5,1.5,2\n1,3,4.25,5\n",
        "0,1,2\n0.5,1.5,2\n3,4.25,5\n",
        "Unnamed: 0,a,b,c\n0,0.5,1.5,2\n1,3,4.25,5\n",
        '"[0.5, 1.5, 2]"\n"[3, 4.25, 5]"\n',
        'v\n"[0.5 1.5\n 2.]"\n"[3. 4.25 5.]"\n',
        'v\n"{0.5,1.5,2}"\n"{3,4.25,5}"\n',
        'v\n"[np.float32(0.5), 1.5, 2]"\n"[3, 4.25, 5]"\n',
        "vector\n0.5 1.5 2\n3 4.25 5\n",
    ],
)
def test_bare_vectors(load, content):
    assert load("a.csv", content) == Table([[0.5, 1.5, 2], [3, 4.25, 5]])


def test_what_pandas_and_numpy_write_reads_back(load):
    matrix = np.random.default_rng(0).normal(size=(30, 5))
    text = io.StringIO()
    np.savetxt(text, matrix)
    frame = pd.DataFrame({"name": [f"n{row}" for row in range(30)], "embedding": matrix.tolist()})
    for content in (
        text.getvalue(),
        pd.DataFrame(matrix).to_csv(),
        pd.DataFrame(matrix).to_csv(index=False),
        frame.to_csv(),
    ):
        assert load("a.txt", content).points == matrix.tolist()


@pytest.mark.parametrize("cells", ["0.5,1.5", '"[0.5, 1.5]"'])
def test_without_a_header_a_first_column_of_labels_is_the_id(load, cells):
    table = load("a.csv", f"007,{cells}\nb,{cells}\n")
    assert table == Table([[0.5, 1.5]] * 2, ["007", "b"])
    assert "the id is column 1" in table.notes[0]


def test_ids_are_integers_only_if_all_are(load):
    assert load("a.csv", "id,x\n1,0.5\n-20,1\n").ids == [1, -20]
    assert load("a.csv", "id,x\n1,0.5\n20,1\n", id_type="str").ids == ["1", "20"]
    assert load("a.csv", "id,x\n007,0.5\n20.0,1\n", id_type="int").ids == [7, 20]
    assert load("a.csv", f"id,x\n1,0.5\n{2**63},1\n").ids == ["1", str(2**63)]
    assert load("a.csv", "id,x\nNA,0.5\nnull,1\n").ids == ["NA", "null"]


def test_a_late_id_that_is_no_integer_is_not_mixed_in(load, small_pieces):
    rows = "".join(f"{row},0.5\n" for row in range(20))
    with pytest.raises(InvalidInputError, match=r"line 22, column id has the id '007'.*--id-type str"):
        load("a.csv", f"id,x\n{rows}007,1\n")


def test_payload_columns_get_types_without_spoiling_labels(load):
    table = load("a.csv", "vector,n,price,zip,phone,ok\n[1],5,1.5,00501,+4930123,TRUE\n[2],,2,10001,+4930124,false\n")
    assert table.payloads == [
        {"n": 5, "price": 1.5, "zip": "00501", "phone": "+4930123", "ok": True},
        {"n": None, "price": 2, "zip": "10001", "phone": "+4930124", "ok": False},
    ]


def test_a_known_field_keeps_its_spelling(load):
    assert load("a.csv", "vector,YEAR\n[1],5\n", fields=["Year"]).payloads == [{"Year": 5}]


@pytest.mark.parametrize("columns", [["b", "C"], ["b,c"], ["b:c"], ["3:"], ["[bc]"]])
def test_the_user_chooses_the_columns(load, columns):
    table = load("a.csv", "key,a,b,c\nk,1,2,3\n", columns=columns, id_column="KEY")
    assert table == Table([[2, 3]], ["k"], [{"a": 1}])
    assert not table.notes


def test_a_choice_among_numeric_columns_is_told(load):
    assert "the point is x0, x1 (2 numbers); the payload is title, year" in load("a.csv", CLEAN).notes[0]


def test_so_are_coordinates_without_numbered_names(load):
    assert "the point is x, y, label (3 numbers)" in load("a.csv", "x,y,label\n0.5,1.5,1\n").notes[0]


def test_later_files_follow_the_first_ones_order_of_columns(load, tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon\n1.5,2.5\n")
    (tmp_path / "b.csv").write_text("lon,lat\n4.5,3.5\n")
    assert read("a.csv", "b.csv").points == [[1.5, 2.5], [3.5, 4.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,x0,x1\na,1,2\nb,n/a,2\n", "a.csv, line 3, column x0 has 'n/a', which is not a finite number"),
        ("id,x0,x1\na,,2\nb,,2\n", "line 2, column x0 is empty"),
        ("x,y\n1,2\n\n3,NaN\n", "line 4, column y has 'NaN'"),
        ("x,y\n1,2\n3,1e999\n", "line 3, column y has '1e999'"),
        ("x,y\n1,2\n3,1_0\n", "line 3, column y has '1_0'"),
        ("oops,2,3\n1,2,3\n1,2,3\n", "line 1, column 1 has 'oops'"),
        ("x,y\n1,2\n3\n4,5\n", "line 3 has 1 cell, but the header on line 1 has 2"),
        ("1,2\n1,2,3\n4,5,6\n7,8,9\n", "line 1 has 2 cells, but most rows have 3"),
        ("a,b\n1,2,3\n4,5,6\n", "line 1 has 2 cells, but most rows have 3"),
        ('id,v\na,"[1, 2]"\nb,"[1]"\n', "line 3 has 1 number, but the rows above have 2"),
        ('id,v\na,"[1, 2]"\nb,"[1, 2\nc,"[1, 2]"\n', "line 3 has a quote that is not closed"),
        ("id,v\na,[0.1 0.2 0.3 ... 0.9]\n", "line 2, column v has a vector that was shortened"),
        ("id,x\n,1\n", "line 2, column id is empty"),
        ("x,x\n1,2\n", "line 1 names 2 columns 'x'"),
        ("x;y\n1,5;2,5\n1.5;3,5\n", "line 3, column x has '1.5', but the decimal mark of this file is ','"),
        ("x\ty\n1,234\t5\n", "line 2, column x has '1,234', whose comma could mark decimals or thousands"),
        ("0,1,2\n3,4,5\n", "line 1 could be a header or data.*--header or --no-header"),
        ("1,0.5,0.1\n2,0.7,0.2\n3,0.9,0.3\n", "column 1 could be ids or a coordinate"),
        ("a,b\n[1],[2]\n", "several columns that could be the point: a, b"),
        ("Some prose, here\nand more of it\n", "holds no numbers. Texts need the metric jaccard"),
        ("id,name\n1,Ann\n", "has no column of numbers"),
        ("id,x,y\na,1,2\nb,3,4\nTotal,4,6\n", "line 4 is a row of totals"),
    ],
)
def test_a_broken_or_ambiguous_file_is_refused_with_place_and_cause(load, content, message):
    with pytest.raises(InvalidInputError, match=message):
        load("a.csv", content)


def test_options_settle_what_is_ambiguous(load):
    assert load("a.csv", "x\ty\n1,234\t5\n", decimal=",").points == [[1.234, 5]]
    assert load("a.csv", "0,1,2\n3,4,5\n", header=True).points == [[3, 4, 5]]
    assert load("a.csv", "0,1,2\n3,4,5\n", header=False).points == [[0, 1, 2], [3, 4, 5]]
    counted = "1,0.5,0.1\n2,0.7,0.2\n3,0.9,0.3\n"
    assert load("a.csv", counted, id_column="1").ids == load("a.csv", counted, dim=2).ids == [1, 2, 3]
    assert load("a.csv", counted, columns=["1:3"]).points[0] == [1, 0.5, 0.1]


def test_a_mistyped_column_gets_a_suggestion(load):
    with pytest.raises(InvalidInputError, match=r"no column 'titel'. Did you mean 'title'"):
        load("a.csv", CLEAN, id_column="titel")


TEXTS = ['Two lines,\n"quoted"; and more', "Another text; with commas, too"]


@pytest.mark.parametrize(
    "top", ["id,text,year", "Notes\nid,Text,year", "id,remark,year", "A title,,\n\nid,remark,year", None]
)
def test_the_text_column_is_found(load, top):
    rows = 'a,"Two lines,\n""quoted""; and more",2020\nb,"Another text; with commas, too",2021\n'
    table = load("a.csv", f"{top}\n{rows}" if top else rows, metric="jaccard")
    assert (table.points, table.ids) == (TEXTS, ["a", "b"])


def test_one_column_of_texts_is_not_cut_at_its_semicolons(load):
    assert load("a.csv", "text\na; b\nc; d\ne; f\n", metric="jaccard").points == ["a; b", "c; d", "e; f"]


def test_semicolons_inside_quotes_are_not_the_delimiter(load):
    table = load("a.csv", 'a,"One thing; another thing"\nb,"A third thing; a fourth"\n', metric="jaccard")
    assert (table.ids, table.points) == (["a", "b"], ["One thing; another thing", "A third thing; a fourth"])


def test_a_bare_quote_in_tsv_is_text(load):
    table = load("a.tsv", 'id\ttext\n1\t"Stop" he said\n2\t"open\n3\t"a\tb"\n', metric="jaccard")
    assert table.points == ['"Stop" he said', '"open', "a\tb"]


def test_a_cell_may_hold_a_set_or_megabytes(load):
    long = "word " * 400_000 + "end"
    table = load("a.csv", f'id,text\n1,"[""a"", 2]"\n2,"{{\'b\'}}"\n3,[sic]\n4,"{long}"\n', metric="jaccard")
    assert table.points == [{"a", 2}, {"b"}, "[sic]", long]


def test_two_text_columns_need_a_choice(load):
    content = "id,question,answer\n1,Why is it so,Because it is\n"
    with pytest.raises(InvalidInputError, match=r"question, answer. Choose with --column"):
        load("a.csv", content, metric="jaccard")
    assert load("a.csv", content, metric="jaccard", columns=["question,answer"]).points == [
        "Why is it so Because it is"
    ]


def test_a_long_file_streams(load, small_pieces):
    rows = "".join(f'{row},"é\r\n{row}",{row},5;{row}\r\n'.replace(",", ";", 2) for row in range(100))
    table = load("a.csv", ("id;t;x0;x1\r\n" + rows).encode("utf-16"))
    assert table == Table([[r + 0.5, r] for r in range(100)], [*range(100)], [{"t": f"é\r\n{r}"} for r in range(100)])
    assert table.batches == 15
