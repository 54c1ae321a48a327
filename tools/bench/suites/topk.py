"""Top-k search with default settings, against FAISS and, with --all-peers, SymphonyQG, RaBitQ IVF and ScaNN."""

import importlib.util
from functools import partial
from typing import Any

import lshstore
from tools.bench import ours, plot
from tools.bench.options import Options
from tools.bench.peers import cache
from tools.bench.peers.topk import Faiss, FaissHNSW, Peer, faiss_peers, other_peers
from tools.bench.peers.tuning import Sweep
from tools.bench.report import MB, Report, Target
from tools.bench.timing import BUILD_THREADS, Side, interleave, rate, sustained
from tools.bench.vectors import METRICS, Array, K, VectorSet

SPEED = {"fashion": Target(least=1.5), "text": Target(least=1.5), "sift": Target(least=1), "orb": Target(least=1)}
BUILD = dict.fromkeys(("text", "sift", "orb"), Target(most=1 / 3))
RECALLS_PLOTTED = (0.7, 0.8, 0.9, 0.95, 0.98)


def run(options: Options, report: Report) -> None:
    report.remark(f"One call a query, on one thread; each peer at our recall@{K}. The peers live in RAM.")
    curves = report.details["curves"] = {}
    for name in options.sets or METRICS:
        vectors = options.load(name)
        curves[vectors.name] = _run_set(options, report, vectors)
        plot.draw(report.path(".png"), curves)


def _run_set(options: Options, report: Report, vectors: VectorSet) -> dict[str, plot.Curve]:
    path = options.scratch / "topk.lsh"
    ours.warm_up(options.scratch, vectors.metric, vectors.dim, vectors.base)
    our_build = ours.build(path, vectors.metric, vectors.dim, vectors.base)
    bound = Target(most=4 if vectors.metric == "hamming" else 1.25)
    sizes = ours.file_bytes(path) / MB, vectors.base.nbytes / MB
    report.compare(f"{vectors.name}: file, MB", [sizes[0]], "the raw points", [sizes[1]], bound)

    sweeps = []
    for peer in _peers(options, report, vectors):
        build = cache.obtain(peer, vectors, options.cache)
        target = BUILD.get(vectors.name) if isinstance(peer, FaissHNSW) else None
        notes = f"{peer.recipe}; {build}"
        report.compare(f"{vectors.name}: build, s", [our_build], peer.name, [build.seconds], target, notes)
        sweeps.append(Sweep(peer, vectors))

    with lshstore.open(path) as index:
        _race(options, report, index, vectors, sweeps)
        _scaling(options, report, index, vectors)
        curves = {plot.OURS: [_point(index, vectors, recall) for recall in RECALLS_PLOTTED]}
    for sweep in sweeps:
        curves[sweep.peer.name] = [(recall, sweep.rates[setting]) for setting, recall in sweep.recalls.items()]
    return {name: plot.frontier(points) for name, points in curves.items()}


def _peers(options: Options, report: Report, vectors: VectorSet) -> list[Peer]:
    peers = faiss_peers(vectors)
    for peer in other_peers(vectors) if options.all_peers else []:
        if importlib.util.find_spec(peer.module):
            peers.append(peer)
        else:
            report.remark(f"{peer.name} is left out on {vectors.name}: {peer.module} is not installed.")
    return peers


def _race(options: Options, report: Report, index: lshstore.Index, vectors: VectorSet, sweeps: list[Sweep]) -> None:
    recall = ours.top_k_recall(index, vectors)
    report.figure(f"{vectors.name}: recall@{K}", recall, ours.DEFAULT_RECALL, f"{len(vectors.base):,} points")

    finalists = {sweep.peer: sweep.finalists(recall) for sweep in sweeps}
    sides: dict[Any, Side] = {"ours": ours.top_k_pass(index, vectors)}
    for sweep in sweeps:
        sides |= {s: partial(sweep.timed_pass, s) for match in finalists[sweep.peer] for s in match.recalls}
    rates = interleave(sides, options.rounds)

    best = {peer: max(matches, key=lambda match: match.median(rates)) for peer, matches in finalists.items()}
    rivals = [peer for peer in best if isinstance(peer, Faiss)]
    fastest = max(rivals, key=lambda peer: (best[peer].reaches, best[peer].median(rates)))
    for peer, match in best.items():
        target = SPEED.get(vectors.name) if peer is fastest else None
        measure = f"{vectors.name}: queries a second"
        report.compare(measure, rates["ours"], peer.name, match.blend_rounds(rates), target, str(match))


def _scaling(options: Options, report: Report, index: lshstore.Index, vectors: VectorSet) -> None:
    def many(threads: int) -> float:
        elapsed = sustained(lambda: [hits.ids for hits in index.query_many(vectors.queries, K, threads=threads)])
        return len(vectors.queries) / elapsed

    many(BUILD_THREADS)
    rates = interleave({threads: partial(many, threads) for threads in (1, BUILD_THREADS)}, 2 * options.rounds)
    measure = f"{vectors.name}: `query_many` on {BUILD_THREADS} threads, queries a second"
    report.compare(measure, rates[BUILD_THREADS], "ours on one thread", rates[1], Target(least=1.7))


def _point(index: lshstore.Index, vectors: VectorSet, asked: float) -> tuple[float, float]:
    def search(query: Array) -> list[Any]:
        return index.query(query, K, recall=asked).ids

    return vectors.recall(map(search, vectors.queries)), rate(search, list(vectors.queries))
