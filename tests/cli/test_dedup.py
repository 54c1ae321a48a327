import csv
import gzip
import json
import os
import random
from pathlib import Path

import numpy as np
import pytest

import lshstore

SURE = "--delta 0.000001"
FOX, JUGS = "The quick brown fox jumps over the lazy dog", "Pack my box with five dozen liquor jugs"


def listing(path):
    return list(map(json.loads, Path(path).read_text().splitlines()))


def edited_lines():
    """Chains of small edits, in which it matters which rows a row is compared with."""
    rng, lines = random.Random(0), []
    for _ in range(200):
        words = rng.choice(lines).split() if lines and rng.random() < 0.8 else [f"w{rng.random()}" for _ in range(12)]
        words[rng.randrange(12)] = f"w{rng.random()}"
        lines.append(" ".join(words))
    return lines


def one_by_one(lines, similarity):
    """For each line, the first kept line that is as similar, or None."""
    sets, repeats = [set(line.split()) for line in lines], []
    for a in sets:
        kept = (row for row, repeat in enumerate(repeats) if repeat is None)
        repeats.append(next((row for row in kept if len(a & sets[row]) / len(a | sets[row]) >= similarity), None))
    return repeats


def test_a_row_is_dropped_for_the_first_kept_row_like_it(run):
    lines = edited_lines()
    Path("a.txt").write_text("\n".join(lines) + "\n")
    run(f"dedup a.txt --similarity 0.7 --shingle word:1 {SURE} -o out.txt --dropped dropped.jsonl")
    repeats = one_by_one(lines, 0.7)
    assert Path("out.txt").read_text().splitlines() == [a for a, b in zip(lines, repeats, strict=True) if b is None]
    expected = [(row + 1, kept + 1) for row, kept in enumerate(repeats) if kept is not None]
    assert [(row["line"], row["kept_line"]) for row in listing("dropped.jsonl")] == expected


def test_runs_with_an_index_agree_with_one_run_over_everything(run):
    lines, kept, pairs = edited_lines(), [], []
    for start in (0, 70, 140):
        Path(str(start)).write_text("\n".join(lines[start : start + 70]) + "\n")
        options = "" if start else f"--similarity 0.7 --shingle word:1 {SURE}"  # the index remembers these too
        kept += run(f"dedup {start} {options} --index seen.lsh --dropped d.jsonl").stdout.splitlines()
        pairs += [(start + row["row"], int(row["kept_file"]) + row["kept_row"]) for row in listing("d.jsonl")]
    repeats = one_by_one(lines, 0.7)
    assert kept == [line for line, repeat in zip(lines, repeats, strict=True) if repeat is None]
    assert pairs == [(row, repeat) for row, repeat in enumerate(repeats) if repeat is not None]
    with lshstore.open("seen.lsh") as index:
        assert [index.get(id).point for id in sorted(index)] == kept
    again = [line for line, repeat in zip(lines[70:140], repeats[70:140], strict=True) if repeat is None]
    assert run("dedup 70 --index seen.lsh").stdout.splitlines() == again


def test_a_run_that_was_killed_while_making_its_index_can_start_again(run):
    Path("seen.lsh/.partial/new").mkdir(parents=True)
    assert run("dedup - --similarity 0.8 --index seen.lsh", stdin=f"{FOX}\n{FOX}\n").stdout == f"{FOX}\n"
    assert run("dedup - --index seen.lsh", stdin=f"{FOX}\n").stdout == ""


def test_empty_rows_are_kept_and_counted(run):
    result = run("dedup - --similarity 0.8", stdin=f"{FOX}\r\n\r\n{FOX.upper()}!\r\n  \r\n{JUGS}")
    assert result.stdout_bytes == f"{FOX}\r\n\r\n  \r\n{JUGS}".encode()
    assert "Kept 4 of 5 rows (2 empty), and dropped 1." in result.stderr
    assert run("dedup - --similarity 0.8 --index seen.lsh", stdin="\n\n").stdout == "\n\n"
    assert run("dedup - --similarity 0.8", stdin="").stdout == ""


def test_a_column_of_csv(run):
    kept = f'Report\r\nID;Body;Note\r\n007;"{FOX}\nagain";é\r\n8;;\r\n'
    Path("a.csv").write_bytes(f"{kept}=9;{FOX} again;other\r\n".encode("utf-16"))
    run("dedup a.csv --column body --similarity 0.9 -o out.csv.gz --dropped dropped.csv")
    assert gzip.decompress(Path("out.csv.gz").read_bytes()) == kept.encode("utf-16")
    assert list(csv.reader(Path("dropped.csv").read_text().splitlines())) == [
        ["row", "line", "id", "kept_file", "kept_row", "kept_line", "kept_id", "distance"],
        ["2", "6", "'=9", "a.csv", "0", "3", "007", "0.0"],
    ]


def test_an_empty_cell_after_a_dropped_row_is_kept(run):
    Path("a.csv").write_text(f'text\n{FOX}\n{FOX}\n""\n')
    result = run("dedup a.csv --similarity 0.8")
    assert (result.stdout, "(1 empty)" in result.stderr) == (f'text\n{FOX}\n""\n', True)


def test_a_field_of_json_lines(run):
    lines = [json.dumps({"text": text, "n": n}) + "\n" for n, text in enumerate([FOX, None, FOX + ".", JUGS])]
    assert run("dedup - --similarity 0.8", stdin="".join(lines)).stdout == "".join(lines[:2] + lines[3:])


def test_the_similarity_includes_its_bound(run):
    assert (
        run(f"dedup - --similarity 0.8 --shingle word:1 {SURE}", stdin="a b c d e\na b c d\n").stdout == "a b c d e\n"
    )
    assert run("dedup - --similarity 1", stdin=f"{FOX}\n{FOX}.\n{FOX}\n").stdout == f"{FOX}\n{FOX}.\n"


def test_vectors_and_hashes(run):
    np.save("a.npy", [[1.0, 0], [0, 1], [2, 0.01]])
    run(f"dedup a.npy --metric cosine --similarity 0.99 {SURE} -o out.npy")
    assert np.load("out.npy").tolist() == [[1, 0], [0, 1]]
    assert run(f"dedup - --metric hamming --r 2 {SURE}", stdin="ff00\n00ff\nff03\n").stdout == "ff00\n00ff\n"


@pytest.mark.parametrize("ending", ["", " {}"], ids=["equal", "nearly equal"])
def test_a_crowd_of_lines_costs_a_few_searches_and_no_join(run, monkeypatch, ending):
    monkeypatch.delattr(lshstore.Index, "clusters")
    calls, within = [], lshstore.Index.within
    monkeypatch.setattr(lshstore.Index, "within", lambda *arguments: calls.append(1) or within(*arguments))
    lines = [f"{FOX} {JUGS}{ending.format(row)}\n" for row in range(20_000)]
    assert run(f"dedup - --similarity 0.8 {SURE}", stdin="".join(lines)).stdout == lines[0]
    assert len(calls) < 20


def test_a_failed_run_writes_and_remembers_nothing(run, error):
    run("dedup - --similarity 0.8 --index seen.lsh", stdin=FOX)
    Path("a.jsonl").write_text(json.dumps({"text": JUGS}) + "\n{broken\n")
    assert "line 2" in error("dedup a.jsonl --index seen.lsh -o out.jsonl")
    assert "Cannot write no/out" in error("dedup - --index seen.lsh -o no/out", stdin=JUGS)
    assert "has the shingle char:5" in error("dedup - --index seen.lsh --shingle word:2", stdin=JUGS)
    assert sorted(os.listdir()) == ["a.jsonl", "seen.lsh"]
    assert run("dedup - --index seen.lsh", stdin=JUGS).stdout == JUGS


@pytest.mark.parametrize(
    "options", ["", "--similarity 80", "--similarity 0.8 -o a.txt", "--similarity 0.8 --metric hamming"]
)
def test_wrong_usage(run, options):
    Path("a.txt").write_text(FOX)
    run(f"dedup a.txt {options}", code=2)
    assert Path("a.txt").read_text() == FOX
