"""`dedup` of 1 GB of documents in zstd shards, on one core and on two, against rensa and gaoya."""

import hashlib
import json
import os
import random
import shutil
import statistics
import string
import subprocess
import sys
from functools import partial
from pathlib import Path

from tools.bench import shell
from tools.bench.options import Options
from tools.bench.peers import dedup as peers
from tools.bench.report import MB, Report, Target
from tools.bench.timing import interleave, seconds

SIMILARITY = 0.8
SHINGLES = ("char:5", "word:5")  # our default, and what corpora for language models are usually cleaned with
DOCUMENTS, SHARDS, CHARACTERS = 250_000, 25, 4000
COPIES = 0.1  # of the documents
MOST_EDITS = 0.04  # of a copy's words
NOT_ASCII = 0.3  # of the documents have a curly quote and an accent, which take a slower way

Truth = dict[str, list[float]]  # for a copy's id, its similarity to its original under each of SHINGLES


def make(data: Path, count: int) -> tuple[Path, Truth]:
    """Documents of random passages. An original is copied at most once, so each copy's fate depends on it alone.

    There is no ASCII punctuation, since gaoya would cut words at it, and then have other shingles than the rest.
    """
    folder = data / f"corpus-{count}"
    if (folder / "truth.json").exists():
        return folder / "shards", json.loads((folder / "truth.json").read_text())
    text = (data / "passages" / "base.txt").read_text(encoding="utf-8").encode("ascii", "ignore").decode()
    text = text.translate(str.maketrans("", "", string.punctuation))
    passages = [" ".join(words) for words in map(str.split, text.split("\n")) if 0 < len(words) < 80]
    vocabulary, rng, truth, waiting = " ".join(passages[:20_000]).split(), random.Random(0), Truth(), list[str]()
    (folder / "shards").mkdir(parents=True, exist_ok=True)
    for shard in range(SHARDS):
        lines = []
        for number in range(shard * count // SHARDS, (shard + 1) * count // SHARDS):
            if waiting and rng.random() < COPIES:
                original = waiting.pop(rng.randrange(len(waiting)))
                words = original.split()
                for at in rng.sample(range(len(words)), int(len(words) * rng.uniform(0, MOST_EDITS))):
                    words[at] = rng.choice(vocabulary)
                cut = rng.choice((0, 0, int(len(words) * rng.uniform(0, 0.25))))  # a third also lose their end
                text = " ".join(words[: len(words) - cut])
                truth[str(number)] = [_similarity(original, text, shingle) for shingle in SHINGLES]
            else:
                text = "Café’s menu" if rng.random() < NOT_ASCII else "Menu"
                while len(text) < CHARACTERS:
                    text += f" {rng.choice(passages)}"
                if rng.random() < 2 * COPIES:
                    waiting.append(text)
            lines.append(json.dumps({"id": number, "text": text}, ensure_ascii=False).encode() + b"\n")
        peers.write(folder / "shards" / f"{shard:03}.jsonl.zst", lines)
    (folder / "truth.json").write_text(json.dumps(truth))
    return folder / "shards", truth


def _similarity(a: str, b: str, shingle: str) -> float:
    ours, theirs = set(peers.shingles(a, shingle)), set(peers.shingles(b, shingle))
    shared = len(ours & theirs)
    return shared / (len(ours) + len(theirs) - shared)


def _score(out: Path, count: int, repeats: set[int]) -> str:
    lines = (line for shard in out.iterdir() for line in peers.lines_of(shard))
    dropped = set(range(count)) - {int(line[len('{"id": ') : line.index(b",")]) for line in lines}
    right = len(dropped & repeats)
    return f"recall {right / len(repeats):.4f}, precision {right / max(1, len(dropped)):.4f}"


def _digests(out: Path) -> list[str]:
    return [hashlib.sha256(shard.read_bytes()).hexdigest() for shard in sorted(out.iterdir())]


def run(options: Options, report: Report) -> None:
    count, cores = options.limit or DOCUMENTS, sorted(os.sched_getaffinity(0))
    shards, truth = make(options.data, count)
    size = sum(len(line) for shard in shards.iterdir() for line in peers.lines_of(shard)) / MB
    report.remark(f"{count:,} documents, {size:,.0f} MB in {SHARDS} shards, with {len(truth):,} planted copies.")
    memory: list[int] = []

    def ours(shingle: str, used: int, folder: Path = shards) -> float:
        shutil.rmtree(out := options.scratch / str(used), ignore_errors=True)
        os.sched_setaffinity(0, cores[:used])
        try:
            done = shell.run("dedup", folder, "--similarity", SIMILARITY, "--shingle", shingle, "-o", out)
        finally:
            os.sched_setaffinity(0, cores)
        memory.append(done.private_bytes)
        return size / done.seconds

    def peer(shingle: str, name: str) -> float:
        shutil.rmtree(out := options.scratch / name, ignore_errors=True)
        command = [sys.executable, "-m", peers.__name__, name, shingle, str(SIMILARITY), str(shards), str(out)]
        return size / seconds(lambda: subprocess.run(command, check=True))

    ours(SHINGLES[0], 1, min(shards.iterdir()))  # any kernel that is missing gets compiled
    (options.scratch / "1").unlink()
    for at, shingle in enumerate(SHINGLES):
        memory.clear()
        sides = {str(used): partial(ours, shingle, used) for used in ((2,) if at else (1, 2))}
        rates = interleave(sides | {name: partial(peer, shingle, name) for name in ("rensa", "gaoya")}, options.rounds)
        repeats = {int(number) for number, alike in truth.items() if alike[at] >= SIMILARITY - 1e-9}
        scores = {side: _score(options.scratch / side, count, repeats) for side in ("2", "rensa", "gaoya")}
        title, notes = f"{shingle}: `dedup` on two cores, MB a second", f"{scores['2']}, of {len(repeats):,} repeats"
        report.figure(title, statistics.median(rates["2"]), notes=notes)
        for name in ("rensa", "gaoya"):
            report.compare(title, rates["2"], name, rates[name], Target(least=2), f"its {scores[name]}")
        if "1" in sides:
            report.compare(title, rates["2"], "on one core", rates["1"], Target(least=1.7))
            one, two = _digests(options.scratch / "1"), _digests(options.scratch / "2")
            differing = sum(a != b for a, b in zip(one, two, strict=True))
            report.figure(f"{shingle}: shards that differ between one core and two", differing, Target(most=0))
        report.figure(f"{shingle}: private memory, MB", max(memory) / MB, Target(most=600))
