"""Near-duplicate lines of passages, from raw text, against rensa, gaoya and datasketch."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lshstore
from tools.bench import ours, passages, shell
from tools.bench.matching import Match, match
from tools.bench.options import Options
from tools.bench.passages import SIMILARITY, Passages
from tools.bench.peers import minhash
from tools.bench.peers.minhash import USUAL_BANDING, Banding, Search
from tools.bench.promise import DELTA
from tools.bench.report import MB, Report, Target
from tools.bench.timing import interleave, no_collection, rate, seconds

R = 1 - SIMILARITY
PART = 100_000
SPEED = "passages: `within`, queries a second"
BUILD = "passages: build, s"


def run(options: Options, report: Report) -> None:
    text, path = passages.load(options.data, options.limit), options.scratch / "passages.lsh"
    report.remark(
        f"{len(text.base):,} lines and {len(text.queries):,} queries, with {len(text.near):,} true matches at "
        f"similarity {SIMILARITY}; delta = {DELTA}. Our build is committed to disk, and the peers' are in RAM."
    )
    _build(path, text.base[: ours.WARM_UP_POINTS])
    _pairs(path)

    our_build = statistics.median(_build(path, text.base) for _ in range(3))
    report.figure("passages: file, MB", ours.file_bytes(path) / MB, Target(most=150))
    with lshstore.open(path) as index:

        def within(line: str) -> list[Any]:
            return index.within(line).ids

        recall, precision = text.score(map(within, text.queries))
        report.figure("passages: recall", recall, Target(least=0.9))
        report.figure("passages: precision", precision, Target(least=1))
        _against_rensa(options, report, text, within, recall, our_build)
        for name, make in (("gaoya", minhash.gaoya), ("datasketch", minhash.datasketch)):
            search, built = _timed(partial(make, text.base))
            _against(options, report, text, within, name, search)
            report.compare(BUILD, [our_build], name, [built])
            del search  # gigabytes

    _all_pairs(report, path, text.base, our_build)
    _memory(options, report, text.base)


def _build(path: Path, lines: list[str]) -> float:
    return ours.build(path, "jaccard", None, lines, r=R, delta=DELTA, seed=0)


def _timed(build: Callable[[], Search]) -> tuple[Search, float]:
    with no_collection():
        start = time.perf_counter()
        return build(), time.perf_counter() - start


def _against(options: Options, report: Report, text: Passages, within: Search, name: str, search: Search) -> None:
    """Compare with a peer as it comes, at whatever recall and precision it has."""
    notes = "its recall is {:.3f}, its precision {:.3f}".format(*text.score(map(search, text.queries)))
    sides = {"ours": partial(rate, within, text.queries), name: partial(rate, search, text.queries)}
    rates = interleave(sides, options.rounds)
    report.compare(SPEED, rates["ours"], name, rates[name], notes=notes)


def _rensa_recall(text: Passages, banding: Banding) -> float:
    """Whether a line is found does not depend on the others, so an index of the true matches tells the recall."""
    rows = sorted({row for _, row in text.near})
    search = minhash.rensa([text.base[row] for row in rows], banding)
    return text.score([rows[i] for i in search(query)] for query in text.queries)[0]


def _against_rensa(
    options: Options, report: Report, text: Passages, within: Search, recall: float, our_build: float
) -> None:
    peer: Match[Any] = match(recall, {banding: _rensa_recall(text, banding) for banding in minhash.BANDINGS})
    searches, builds = {}, {}
    for banding in dict.fromkeys([*peer.recalls, USUAL_BANDING]):
        searches[banding], builds[banding] = _timed(partial(minhash.rensa, text.base, banding))
    checked = {banding: minhash.checked(search, text.base) for banding, search in searches.items()}

    sides = {banding: partial(rate, checked[banding], text.queries) for banding in peer.recalls}
    rates = interleave({"ours": partial(rate, within, text.queries), **sides}, options.rounds)
    notes = f"at our recall: {peer}"
    report.compare(SPEED, rates["ours"], "rensa, checked", peer.blend_rounds(rates), Target(least=2), notes)
    report.compare(BUILD, [our_build], "rensa", [peer.blend(builds)], Target(most=1), "ours is the median of three")
    _against(options, report, text, within, f"rensa, {USUAL_BANDING}, checked", checked[USUAL_BANDING])
    _against(options, report, text, within, f"rensa, {USUAL_BANDING}", searches[USUAL_BANDING])


def _pairs(path: Path) -> tuple[passages.Pairs, float]:
    found: list[Any] = []
    with lshstore.open(path) as index:
        elapsed = seconds(lambda: found.extend(index.pairs()))
    return {(min(a, b), max(a, b)) for a, b, _ in found}, elapsed


def _all_pairs(report: Report, path: Path, lines: list[str], our_build: float) -> None:
    found, elapsed = _pairs(path)
    report.compare("passages: `pairs`, s", [elapsed], "our build", [our_build], Target(most=5), f"{len(found):,} pairs")

    part = lines[:PART]
    _build(path, part)
    found, true = _pairs(path)[0], passages.exact_pairs(part)
    title = f"passages, {len(part):,} lines: `pairs`"
    report.figure(f"{title} recall", len(found & true) / len(true), Target(least=0.9), f"of {len(true):,} true pairs")
    report.figure(f"{title} that are not similar", len(found - true), Target(most=0))


def _memory(options: Options, report: Report, lines: list[str]) -> None:
    source, path = options.scratch / "lines.txt", options.scratch / "shell.lsh"
    source.write_text("\n".join(lines) + "\n", encoding="utf-8")
    built = shell.run("build", path, source, "--metric", "jaccard", "--r", R, "--delta", DELTA, "--seed", 0)
    measure = "passages: private memory of `lshstore build`, MB"
    report.figure(measure, built.private_bytes / MB, Target(most=400), f"built in {built.seconds:.1f} s")
