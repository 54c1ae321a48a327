"""Many files and folders, `--against`, reruns with `--index`, and the report of texts."""

import csv
import gzip
import json
import lzma
import os
import random
import re
from html.parser import HTMLParser
from pathlib import Path

import pytest

import lshstore
from lshstore.dedup import run as runs
from lshstore.files import reader

ALIKE = "--similarity 0.8 --delta 0.000001"
FOX, JUGS = "The quick brown fox jumps over the lazy dog", "Pack my box with five dozen liquor jugs"
ZEBRAS = "How vexingly quick daft zebras jump"


def lines(*texts):
    return "".join(json.dumps({"text": text}) + "\n" for text in texts).encode()


def tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def listing(path):
    return list(map(json.loads, Path(path).read_text().splitlines()))


@pytest.fixture
def corpus(run):
    Path("in/sub").mkdir(parents=True)
    Path("in/a.jsonl.gz").write_bytes(gzip.compress(lines(FOX, FOX + "!")))
    Path("in/sub/b.jsonl.xz").write_bytes(lzma.compress(lines(JUGS, FOX)))
    Path("in/z.csv").write_text(f"text\n{JUGS}.\n{ZEBRAS}\n")
    Path("in/README.md").write_text("About these files")
    return tree("in")


def test_a_folder_is_mirrored(run, corpus):
    assert "passed over 1 other file" in run(f"dedup in {ALIKE} -o out --dropped d.jsonl").stderr
    out = tree("out")
    assert gzip.decompress(out.pop("a.jsonl.gz")) == lines(FOX)
    assert lzma.decompress(out.pop("sub/b.jsonl.xz")) == lines(JUGS)
    assert (out, tree("in")) == ({"z.csv": f"text\n{ZEBRAS}\n".encode()}, corpus)
    assert [(row["file"], row["line"], row["kept_file"], row["kept_line"]) for row in listing("d.jsonl")] == [
        ("in/a.jsonl.gz", 2, "in/a.jsonl.gz", 1),
        ("in/sub/b.jsonl.xz", 2, "in/a.jsonl.gz", 1),
        ("in/z.csv", 2, "in/sub/b.jsonl.xz", 1),
    ]


@pytest.mark.parametrize(
    "line",
    [
        "in",
        "in -o in",
        "in -o link",
        "in -o in/clean",
        "in -o out.jsonl",
        "in -o out --dropped in/z.csv",
        "in/z.csv in/a.jsonl.gz -o in",
        "in/z.csv in/z.csv -o out",
        "in/z.csv --against in/a.jsonl.gz -o in/a.jsonl.gz",
        "in/z.csv --against in/a.jsonl.gz --index seen",
        "in/z.csv --dropped d.parquet",
    ],
)
def test_nothing_is_written_over_an_input_or_under_a_wrong_name(run, corpus, line):
    os.symlink("in", "link")
    run(f"dedup {line} {ALIKE}", code=2)
    assert (tree("in"), sorted(os.listdir())) == (corpus, ["in", "link"])


@pytest.mark.parametrize("name", ["out.parquet", "out.csv.gz", "out.json", "out.xlsx"])
def test_a_copy_is_not_named_as_another_format(error, corpus, name):
    assert "must end in .jsonl" in error(f"dedup in/a.jsonl.gz {ALIKE} -o {name}")
    assert os.listdir() == ["in"]


def test_rows_from_a_folder_remember_their_file_and_line(run, rows, corpus):
    run("build a.lsh in/sub --metric jaccard --r 0.2")
    assert rows("list a.lsh")[1] == {"id": 1, "payload": {"file": "in/sub/b.jsonl.xz", "line": 2}}
    answer = rows("query a.lsh in -k 1")[4]
    assert (answer["query"], answer["query_file"], answer["query_line"], answer["hits"][0]["id"]) == (
        4,
        "in/z.csv",
        2,
        0,
    )


def test_one_document_a_file(run, rows):
    Path("docs/old").mkdir(parents=True)
    for name, text in {"a.md": f"{FOX}\n{JUGS}", "old/a.md": f"{FOX} {JUGS}!", "old/z.md": ZEBRAS}.items():
        Path("docs", name).write_text(text)
    assert run(f"dedup docs --per-file {ALIKE}").stdout == "docs/a.md\ndocs/old/z.md\n"
    run(f"dedup docs --per-file {ALIKE} -o out")
    assert tree("out") == {name: content for name, content in tree("docs").items() if name != "old/a.md"}
    run("build a.lsh docs --per-file --metric jaccard")
    assert [row["id"] for row in rows("list a.lsh")] == ["a.md", "old/a.md", "old/z.md"]


def test_skipped_rows_are_left_out_of_the_copy(run):
    Path("a.jsonl").write_bytes(lines(FOX) + b"{broken\n" + lines(FOX, 17, JUGS))
    result = run(f"dedup a.jsonl {ALIKE} --skip-bad")
    assert result.stdout_bytes == lines(FOX, JUGS)
    assert "skipped 2 bad rows" in result.stderr
    assert "Kept 2 of 3 rows, and dropped 1." in result.stderr


@pytest.mark.parametrize("reference", ["in/sub", "in/sub/b.jsonl.xz", "a.lsh"])
def test_against_drops_only_what_the_reference_has(run, corpus, reference):
    run("build a.lsh in/sub --metric jaccard --r 0.2 --delta 0.000001")
    before = Path("a.lsh/data.mdb").read_bytes()
    result = run(f"dedup - --against {reference} {ALIKE}", stdin=f"{ZEBRAS}\n{FOX}!\n{ZEBRAS}\n")
    assert result.stdout == f"{ZEBRAS}\n{ZEBRAS}\n"
    assert (tree("in"), Path("a.lsh/data.mdb").read_bytes()) == (corpus, before)


@pytest.mark.parametrize("old", [False, True], ids=["format 2", "format 1"])
def test_the_same_file_again_gives_the_same_output(run, format_1, old):
    if old:
        format_1("seen.lsh", "jaccard", r=0.2, delta=1e-6)
    Path("a.txt").write_text(f"{FOX}\n{FOX}\n{JUGS}\n")
    for output in ("out.txt", "out.txt", "other.txt"):
        run(f"dedup a.txt {ALIKE} --index seen.lsh -o {output} --dropped d.jsonl")
        assert Path(output).read_text() == f"{FOX}\n{JUGS}\n"
        assert [(row["line"], row["kept_line"]) for row in listing("d.jsonl")] == [(2, 1)]
    Path("b.txt").write_text(Path("a.txt").read_text())
    assert run("dedup b.txt --index seen.lsh").stdout == ""
    Path("a.txt").write_text(f"{FOX}\n{FOX}\n{JUGS}\n{ZEBRAS}\n")
    assert run("dedup a.txt --index seen.lsh").stdout == f"{ZEBRAS}\n"
    with lshstore.open("seen.lsh") as index:
        assert len(index) == 3


def test_the_same_file_with_another_threshold_is_refused(run, error):
    Path("a.txt").write_text(FOX)
    run(f"dedup a.txt {ALIKE} --index seen.lsh -o out.txt")
    assert "Give the same options" in error("dedup a.txt --similarity 0.5 --index seen.lsh -o out.txt")
    assert Path("out.txt").read_text() == FOX


@pytest.mark.parametrize("finished", [0, 1, 2])
def test_a_run_that_was_stopped_goes_on_where_it_was(run, corpus, monkeypatch, finished):
    run(f"dedup in {ALIKE} --index whole.lsh -o whole/out --dropped whole.csv --report whole.html")
    line, remember, opened = f"dedup in {ALIKE} --index seen.lsh -o out --dropped d.csv", runs.Run._remember, []

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        steps = iter([*[remember] * finished, stop])
        patch.setattr(runs.Run, "_remember", lambda *arguments: next(steps)(*arguments))
        run(line, code=130)
    reader_for = runs.feed.reader_for
    monkeypatch.setattr(runs.feed, "reader_for", lambda given, how: opened.append(given) or reader_for(given, how))
    run(line)
    assert len(opened) == 3 - finished
    assert (tree("out"), Path("d.csv").read_text()) == (tree("whole/out"), Path("whole.csv").read_text())
    Path("out/z.csv").write_text("spoilt")
    run(f"{line} --report again.html")
    assert (tree("out"), Path("again.html").read_text()) == (tree("whole/out"), Path("whole.html").read_text())


def test_what_a_killed_run_had_begun_to_write_does_not_stay(run, corpus, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *_: None)
        patch.setattr(os, "unlink", lambda *_: None)
        run(f"dedup in {ALIKE} -o out")
    assert all(name.endswith(".part") for name in tree("out"))
    run(f"dedup in {ALIKE} -o out")
    assert sorted(tree("out")) == ["a.jsonl.gz", "sub/b.jsonl.xz", "z.csv"]


def test_the_result_does_not_depend_on_the_threads(run, monkeypatch):
    """With so few tables that many repeats are missed."""
    rng = random.Random(0)
    Path("in").mkdir()
    for shard in range(3):
        texts = (" ".join(f"w{n}" for n in rng.sample(range(24), 8)) for _ in range(700))
        Path(f"in/{shard}.txt").write_text("\n".join(texts))
    monkeypatch.setattr(reader, "BATCH_ROWS", 100)
    monkeypatch.setattr("lshstore.dedup.sieve._ALLOWANCE", 100_000)
    for threads, tables in ((1, 2), (4, 2), (2, 60)):
        monkeypatch.setattr(runs, "cores", lambda threads=threads: threads)
        run(f"dedup in --similarity 0.6 --shingle word:1 --tables {tables} --hashes 4 -o {threads}")
    assert tree("1") == tree("4") != tree("2")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append((self.tags[-1] if self.tags else "", data))


def test_the_report_marks_differences_and_keeps_text_as_text(run):
    evil = f"<script>alert(1)</script><img src=//example.org> {JUGS}"
    with open("<b>.csv", "w", newline="") as file:
        texts = [f"{FOX} {ZEBRAS} today", f"{FOX} {ZEBRAS} again", evil, evil, evil]
        csv.writer(file).writerows([("id", "text"), *((f"<a href={n}>", text) for n, text in enumerate(texts))])
    run(f"dedup '<b>.csv' {ALIKE} --report r.html")
    page = Page("r.html")
    assert not {"script", "img", "a"} & set(page.tags)
    assert [text for tag, text in page.texts if tag == "h3" and text.strip()] == [
        "Group 1: 1 kept, 2 dropped",
        "Group 2: 1 kept, 1 dropped",
    ]
    assert {("del", "today"), ("ins", "again"), ("div", evil), ("bdi", "<b>.csv")} <= set(page.texts)


def test_the_report_stays_small(run):
    rng = random.Random(0)
    texts = [" ".join(str(rng.random()) for _ in range(200)) for _ in range(70)]
    run(f"dedup - {ALIKE} --shingle word:1 --report r.html", stdin="\n".join(texts * 8))
    assert "The 50 largest of 70 groups" in Path("r.html").read_text()
    assert os.path.getsize("r.html") < 250_000


def test_the_report_marks_only_the_changed_words_of_a_long_text(run):
    words = [f"w{n % 150}x{n % 7}" for n in range(700)]
    edited = ["new" if n in (10, 300, 690) else word for n, word in enumerate(words)]
    run(f"dedup - {ALIKE} --report r.html", stdin=f"{' '.join(words)}\n{' '.join(edited)}\n")
    assert re.findall("<ins>(.*?)</ins>", Path("r.html").read_text()) == ["new "] * 3
