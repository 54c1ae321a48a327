"""Radius search on orb, against FAISS IndexBinaryMultiHash and a flat scan."""

import json
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lshstore
from tools.bench import ours, shell
from tools.bench.matching import Match, match
from tools.bench.options import Options
from tools.bench.peers import multihash
from tools.bench.promise import DELTA, QUERIES, C, Planted, Trials, plant, promised
from tools.bench.report import Report, Target
from tools.bench.timing import Side, interleave, rate
from tools.bench.vectors import Array

R = 16
SMALL = 100_000
PEER = "FAISS multi-hash"
HASHES, HASH_R, HASH_QUERIES = 1_000_000, 6, 2000
CERTAIN_SHAPES = ((7, 9), (4, 16), (3, 21))  # (tables, bits): the longest keys that need 0, 1 and 2 flips


def run(options: Options, report: Report) -> None:
    base = options.load("orb").base
    path = options.scratch / "orb.lsh"
    report.remark(f"{len(base):,} points of orb; r = {R}, c = {C:g}, delta = {DELTA}; queries {R} bits from a point.")
    _build(path, base[: ours.WARM_UP_POINTS], seed=0)

    trials, builds = Trials("hamming", base, R), []
    for seed in range(options.seeds):
        builds.append(_build(path, base, seed))
        planted = plant("hamming", base, R, QUERIES, seed)
        with lshstore.open(path) as index:
            trials.try_near(index, planted)
            trials.try_within(index, planted)
    trials.write(report, "orb", share=None)

    _race(options, report, path, base, planted, statistics.median(builds))
    _table_size(report, path)
    if len(base) > SMALL:
        _build(path, base[:SMALL], seed=0)
        _table_size(report, path)
    _round_trip(options, report, base, planted)
    no_misses(options, report)


def no_misses(options: Options, report: Report) -> None:
    """64-bit hashes with `delta`=0: random ones, and the first 64 bits of orb, which crowd as real hashes do."""
    real = np.ascontiguousarray(options.load("orb").base[:HASHES, :8])
    path, uniform = options.scratch / "hashes.lsh", np.random.default_rng(0).integers(256, size=real.shape, dtype="u1")
    for name, base in (("random", uniform), ("orb", real)):
        queries = plant("hamming", base, HASH_R, HASH_QUERIES, 0).queries
        ours.build(path, "hamming", 64, base, r=HASH_R, delta=0, seed=0)
        peers = {shape: _certain_search(base, *shape) for shape in CERTAIN_SHAPES}
        with lshstore.open(path) as index:
            sides: dict[object, Side] = {"ours": partial(rate, lambda q: index.within(q).ids, list(queries))}
            sides |= {shape: partial(rate, search, list(queries[:, None])) for shape, search in peers.items()}
            rates = interleave(sides, options.rounds)
            best = max(peers, key=lambda shape: statistics.median(rates[shape]))
            differing = sum(sorted(index.within(q).ids) != sorted(peers[best](q[None])) for q in queries)
            notes = f"{index.stats()['tables']} tables; FAISS {best[0]} tables of {best[1]} bits, its fastest"
        title = f"{len(base):,} {name} hashes of 64 bits, r = {HASH_R}, delta = 0"
        report.figure(f"{title}: answers unlike FAISS's", differing, Target(most=0))
        report.compare(f"{title}: `within`, queries a second", rates["ours"], PEER, rates[best], Target(least=1), notes)


def _certain_search(base: Array, tables: int, bits: int) -> Callable[[Array], Any]:
    """A point within r differs in at most r // tables bits of some table's key, so FAISS flips that many."""
    import faiss

    index = faiss.IndexBinaryMultiHash(64, tables, bits)
    index.nflip = HASH_R // tables
    index.add(base)
    faiss.omp_set_num_threads(1)
    return lambda query: index.range_search(query, HASH_R + 1)[2]  # FAISS leaves the bound out


def _build(path: Path, base: Array, seed: int) -> float:
    return ours.build(path, "hamming", base.shape[1] * 8, base, r=R, c=C, delta=DELTA, seed=seed)


def _race(options: Options, report: Report, path: Path, base: Array, planted: Planted, our_build: float) -> None:
    queries, one_row_queries = list(planted.queries), list(planted.queries[:, None])
    with lshstore.open(path) as index:
        success = planted.success([index.within(query).ids for query in queries])
        sides: dict[object, Side] = {"ours": partial(rate, lambda q: index.within(q).ids, queries)}
        found: dict[object, float] = {}
        builds: dict[object, float] = {}
        for shape in match(success, multihash.successes(planted.queries ^ base[planted.rows])).recalls:
            search, builds[shape] = multihash.build(base, R, shape)
            found[shape] = planted.success([search(query) for query in one_row_queries])
            sides[shape] = partial(rate, search, one_row_queries)
        sides["flat"] = partial(rate, multihash.build(base, R, None)[0], one_row_queries[:200])
        rates = interleave(sides, options.rounds)

    peer, measure = Match(success, found), "orb: `within`, queries a second"
    notes = f"success {success:.3f}; FAISS {peer}"
    report.compare(measure, rates["ours"], PEER, peer.blend_rounds(rates), Target(least=0.5), notes)
    report.compare(measure, rates["ours"], "FAISS flat scan", rates["flat"], Target(least=50))
    notes = "ours committed to disk, the median of the seeds; FAISS in RAM"
    report.compare("orb: build, s", [our_build], PEER, [peer.blend(builds)], Target(most=1), notes)


def _table_size(report: Report, path: Path) -> None:
    lshstore.compact(path)
    with lshstore.open(path) as index:
        stats = index.stats()
    entries = stats["points"] * stats["tables"]
    measure = f"orb: table bytes an entry after `compact`, {stats['points']:,} points"
    notes = f"{stats['tables']} tables; the whole file is {ours.file_bytes(path) / entries:.1f} bytes an entry"
    report.figure(measure, stats["table_bytes"] / entries, Target(most=8), notes)


def _round_trip(options: Options, report: Report, base: Array, planted: Planted) -> None:
    path, points, queries = (options.scratch / name for name in ("shell.lsh", "points.npy", "queries.npy"))
    np.save(points, base)
    np.save(queries, planted.queries)
    built = shell.run("build", path, points, "--metric", "hamming", "--r", R, "--c", C, "--delta", DELTA, "--seed", 0)
    asked = shell.run("query", path, queries, "--radius", R, "--format", "json")
    answers = [[hit["id"] for hit in json.loads(line)["hits"]] for line in asked.output.splitlines()]
    notes = f"{built.seconds:.1f} s to build, {asked.seconds:.1f} s for {len(answers):,} queries"
    measure = "orb: `lshstore build`, then `lshstore query`: success"
    report.figure(measure, planted.success(answers), promised(len(answers)), notes)
