"""Encodings, plain text, hashes and word vectors."""

import gzip
import io
import sys

import pytest

from lshstore.errors import InvalidInputError
from tests.files.tables import Table, read

SENTENCES = [
    ("cp1252", "Zoë"),
    ("cp1252", "Größe und Maße: 5 m² für 20 €, „sagte“ sie"),
    ("cp1252", "¿Dónde está el niño? ¡Aquí! It’s “là-bas” – déjà vu"),
    ("cp1251", "Съешь же ещё этих мягких французских булок, да выпей чаю. Это обычный русский текст."),
    ("cp1253", "Η γρήγορη καφέ αλεπού πηδάει πάνω από τον τεμπέλη σκύλο και τρέχει στο δάσος."),
    ("cp932", "これは日本語の文章です。今日はとても天気がいいので、公園へ散歩に行きました。"),
    ("gb18030", "这是一个中文句子。今天的天气很好，所以我们一起去公园散步，然后回家吃饭。"),
]


@pytest.mark.parametrize(("encoding", "text"), SENTENCES)
def test_a_code_page_is_recognised_and_told(load, encoding, text):
    table = load("a.txt", f"plain\n{text}\n".encode(encoding), metric="jaccard")
    assert table.points == ["plain", text]
    assert f"read as {encoding}, in which line 2 has" in table.notes[0]


def test_a_code_page_that_shows_late_is_recognised(load, small_pieces):
    assert load("a.txt", ("plain\n" * 500 + "café\n").encode("cp1252"), metric="jaccard").points[-1] == "café"


def test_too_little_of_a_code_page_needs_the_option(load):
    data = "plain\nДане\n".encode("cp1251")
    with pytest.raises(InvalidInputError, match=r"line 2 is not UTF-8.*--encoding"):
        load("a.txt", data, metric="jaccard")
    assert load("a.txt", data, metric="jaccard", encoding="cp1251").points == ["plain", "Дане"]


def test_a_stray_byte_in_utf8_is_named(load, small_pieces):
    with pytest.raises(InvalidInputError, match="line 101 has the byte 0xEB, which is not valid utf-8"):
        load("a.txt", "déjà\r\n".encode() * 100 + b"Zo\xeb x\n", metric="jaccard")


def test_only_real_line_ends_end_a_text(load):
    table = load("a.txt", " one\u2028two\x0cthree \r\n\n[four]\rid,text", metric="jaccard")
    assert table == Table(["one\u2028two\x0cthree", "[four]", "id,text"])


@pytest.mark.parametrize(
    "data",
    [b'{"text": "a b"}\n{"text": "c"}\n', b"id,text\n1,a b\n2,c\n", b"a b\nc", gzip.compress(b"a b\nc\n", mtime=0)],
)
def test_standard_input_is_told_by_its_content(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert read("-", metric="jaccard").points == ["a b", "c"]


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.txt.gz", gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "cut or damaged gzip"),
        ("a.txt.xz", b"\xfd7zXZ\0\0", "cut or damaged xz"),
        ("a.bin", bytes(range(8)) * 50, "is not text"),
    ],
)
def test_unreadable_bytes_are_refused(load, name, data, message):
    with pytest.raises(InvalidInputError, match=message):
        load(name, data)


GLOVE = 'the 0.1 0.2\n, -0.5 1e-3\n" 1 2\n1990 3 4\n. . . 5 6\n\u00a0 7 8\n'
WORDS = Table([[0.1, 0.2], [-0.5, 0.001], [1, 2], [3, 4], [5, 6], [7, 8]], ["the", ",", '"', "1990", ". . .", "\u00a0"])


@pytest.mark.parametrize(
    "content",
    [GLOVE, "6 2\n" + GLOVE.replace("\n", " \r\n"), GLOVE.encode("utf-16"), gzip.compress(GLOVE.encode(), mtime=0)],
)
def test_glove_and_word2vec(load, content):
    assert load("words.txt", content) == WORDS


def test_a_word_with_the_wrong_count_of_numbers_is_named(load):
    for line in ("cat 1", "cat 1 2 3"):
        with pytest.raises(InvalidInputError, match=r"line 7 has . numbers after its word, but should have 2"):
            load("words.txt", f"{GLOVE}{line}\n")


def test_a_cut_word2vec_file_is_told(load):
    assert "announces 9 words, but it holds 6" in load("words.vec", "9 2\n" + GLOVE).notes[0]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", "00000000000000ff\nffffffffffffff00\n"),
        ("a.txt", "0x00000000000000FF\r\n0xFFFFFFFFFFFFFF00\r\n"),
        ("a.txt", "255\n-256\n"),
        ("a.csv", "file,phash,width\na.jpg,00000000000000ff,640\nb.jpg,ffffffffffffff00,480\n"),
        ("a.csv", "a.jpg,00000000000000ff\nb.jpg,ffffffffffffff00\n"),
        ("a.jsonl", '{"hash": 255}\n{"hash": 18446744073709551360}\n'),
        ("a.json", '["00000000000000ff", "ffffffffffffff00"]'),
    ],
)
def test_hashes(load, name, content):
    assert load(name, content, metric="hamming").points == ["00000000000000ff", "ffffffffffffff00"]


def test_bits_in_columns_or_digits(load):
    assert load("a.csv", "1,0,1\n0,0,1\n", metric="hamming").points == [[True, False, True], [False, False, True]]
    assert load("a.csv", "1,0,255\n0,0,1\n", metric="hamming").points == [[1, 0, 255], [0, 0, 1]]
    assert load("a.txt", "101\n001\n", metric="hamming", dim=3).points == [[True, False, True], [False, False, True]]


def test_digits_that_could_be_hex_need_the_option(load):
    with pytest.raises(InvalidInputError, match="could be hex, binary or decimal"):
        load("a.txt", "1234\n5678\n", metric="hamming")
    assert load("a.txt", "1234\n5678\n", metric="hamming", bits="hex").points == ["1234", "5678"]
    assert load("a.txt", "1234\n5678\n", metric="hamming", dim=16).points == ["1234", "5678"]
