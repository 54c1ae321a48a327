"""Top-k search with default settings, against FAISS and, with --all-peers, SymphonyQG, RaBitQ IVF and ScaNN."""

import importlib.util
import statistics
import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import lshstore
from tools.bench import cases, ours, plot
from tools.bench.matching import Match
from tools.bench.options import Options
from tools.bench.peers import cache
from tools.bench.peers.topk import Faiss, Peer, SymphonyQG, faiss_peers, other_peers
from tools.bench.peers.tuning import Setting, Sweep
from tools.bench.report import MB, Report, Target, number
from tools.bench.timing import BUILD_THREADS, Side, interleave, median_ratio, rate, seconds, sustained
from tools.bench.vectors import METRICS, K, VectorSet

DEFAULT, HIGH = 0.9, 0.99
RECALLS_PLOTTED = (0.7, 0.8, DEFAULT, 0.95, HIGH)
TIMES_THE_RIVAL = {"fashion": Target(least=1), "text": Target(least=1), "sift": Target(least=1), "orb": Target(least=2)}
BATCH = dict.fromkeys(("fashion", "text", "sift"), Target(least=1.3))
TWO_THREADS = Target(least=1.8)
FILE = Target(most=1.4)

Rates = Mapping[Hashable, Sequence[float]]  # each side's speed in each round


@dataclass
class Findings:
    """What the docs show: a column for each set, and a row for each race with other queries or settings."""

    columns: dict[str, dict[str, str]] = field(default_factory=dict)
    races: list[list[str]] = field(default_factory=list)

    def write(self, report: Report) -> None:
        measures: list[str] = []
        for column in self.columns.values():
            place = 0
            for measure in column:  # a row that only some sets have goes after the row that it follows there
                if measure not in measures:
                    measures.insert(place, measure)
                place = measures.index(measure) + 1
        rows = [[measure, *(column.get(measure, "") for column in self.columns.values())] for measure in measures]
        report.table(["", *(f"`{name}`" for name in self.columns)], rows)
        report.table(["other searches", "recall", "queries a second", "× the fastest peer"], self.races)


def run(options: Options, report: Report) -> None:
    report.remark("Each peer is tuned to the recall that lshstore delivers. The peers live in RAM.")
    findings, curves = Findings(), report.details.setdefault("curves", {})
    for name in options.sets or METRICS:
        vectors = options.load(name)
        curves[vectors.name] = _run_set(options, report, findings, vectors)
        plot.draw(report.path(".png"), curves)
    findings.write(report)


def _run_set(options: Options, report: Report, findings: Findings, vectors: VectorSet) -> dict[str, plot.Curve]:
    path = options.scratch / "topk.lsh"
    ours.warm_up(options.scratch, vectors.metric, vectors.dim, vectors.base)
    cpu_start = time.process_time()
    elapsed = ours.build(path, vectors.metric, vectors.dim, vectors.base)
    cpu_seconds = time.process_time() - cpu_start
    builds = {peer: cache.obtain(peer, vectors, options.cache) for peer in _peers(options, report, vectors)}

    column = findings.columns[vectors.name] = {}
    with lshstore.open(path) as index:
        track = Track(options, report, index, vectors, column, findings.races)
        curves, rival = track.single_queries([Sweep(peer, vectors) for peer in builds])
        track.batch(rival)
        track.two_threads()
        track.other_search(f"`{vectors.name}`, k = 100", Sweep(rival.peer, vectors, 100))
        for case in cases.STORES[vectors.name](options.data, options.limit) if vectors.name in cases.STORES else ():
            if case.group == cases.FOREIGN and not case.filtered:
                track.other_search(f"`{case.name}`", Sweep(rival.peer, case.vectors))

    size, raw = ours.file_bytes(path) / MB, vectors.base.nbytes / MB
    bound = None if vectors.metric == "hamming" else FILE
    report.compare(f"{vectors.name}: file, MB", [size], "the raw points", [raw], bound)
    column["the file, × the raw points"] = number(size / raw)
    column[f"the build on {BUILD_THREADS} cores, s"] = number(elapsed)
    column["the build, s of CPU"] = number(cpu_seconds)
    for peer, build in builds.items():
        notes = f"{peer.recipe}; {build}"
        report.compare(f"{vectors.name}: build, s of CPU", [cpu_seconds], peer.name, [build.cpu_seconds], None, notes)
        column[f"{peer.name}'s build, s of CPU"] = number(build.cpu_seconds)
    return curves


def _peers(options: Options, report: Report, vectors: VectorSet) -> list[Peer]:
    peers = []
    for peer in faiss_peers(vectors) + (other_peers(vectors) if options.all_peers else []):
        if options.cached_only and not cache.holds(peer, vectors, options.cache):
            continue
        if importlib.util.find_spec(peer.module):
            peers.append(peer)
        else:
            report.remark(f"{peer.name} is left out on {vectors.name}: {peer.module} is not installed.")
    if not any(isinstance(peer, Faiss | SymphonyQG) for peer in peers):
        raise SystemExit(f"There is neither a FAISS index nor SymphonyQG to race on {vectors.name}.")
    return peers


@dataclass
class Track:
    """The races on one set."""

    options: Options
    report: Report
    index: lshstore.Index
    vectors: VectorSet
    column: dict[str, str]
    races: list[list[str]]

    def single_queries(self, sweeps: list[Sweep]) -> tuple[dict[str, plot.Curve], Sweep]:
        """Races every peer. The table and the plot come from the same rounds. Returns the plot and the fastest peer."""
        name, recalls, sides = self.vectors.name, {}, dict[Hashable, Side]()
        for asked in RECALLS_PLOTTED:
            recalls[asked], sides[asked] = self._ours(self.vectors, K, asked)
        finalists = {sweep: sweep.finalists(recalls[DEFAULT]) for sweep in sweeps}
        rival = max(
            (sweep for sweep in sweeps if isinstance(sweep.peer, Faiss | SymphonyQG)),
            key=lambda sweep: (finalists[sweep][0].reaches, finalists[sweep][0].blend(sweep.rates)),
        )
        high = rival.finalists(recalls[HIGH])
        for sweep in sweeps:
            sides |= sweep.sides(finalists[sweep] + (high if sweep is rival else []), plotted=True)
        rates = interleave(sides, self.options.rounds)

        self.report.figure(f"{name}: recall@{K}", recalls[DEFAULT], ours.DEFAULT_RECALL)
        self.column[f"recall@{K}"] = f"{recalls[DEFAULT]:.3f}"
        self.column["`query`, queries a second"] = number(statistics.median(rates[DEFAULT]))
        for sweep, matches in finalists.items():
            target = TIMES_THE_RIVAL.get(name) if sweep is rival else None
            self.column[f"× {sweep.peer.name}"] = self._compare(name, rates, DEFAULT, sweep, matches, target)
        self._add_race(f"`{name}`, {HIGH} asked", recalls[HIGH], rates, HIGH, rival, high)

        medians = {side: statistics.median(figures) for side, figures in rates.items()}
        curves = {plot.OURS: [(recall, medians[asked]) for asked, recall in recalls.items()]}
        for sweep in sweeps:
            curves[sweep.peer.name] = [(recall, medians[s]) for s, recall in sweep.recalls.items() if s in medians]
        return {title: plot.frontier(points) for title, points in curves.items()}, rival

    def batch(self, rival: Sweep) -> None:
        queries = self.vectors.queries
        search = partial(self.index.query_arrays, queries, K, threads=1)
        matches = rival.finalists(self.vectors.recall(search()[1]))
        sides: dict[Hashable, Side] = {plot.OURS: lambda: len(queries) / seconds(search)}
        sides |= {setting: partial(rival.timed_batch, setting) for match in matches for setting in match.recalls}
        rates, title = interleave(sides, 2 * self.options.rounds), f"{self.vectors.name}, one batch"
        self.column["`query_arrays`, queries a second"] = number(statistics.median(rates[plot.OURS]))
        ratio = self._compare(title, rates, plot.OURS, rival, matches, BATCH.get(self.vectors.name))
        self.column["× the fastest peer's batch"] = ratio

    def two_threads(self) -> None:
        def many(threads: int) -> float:
            search = partial(self.index.query_many, self.vectors.queries, K, threads=threads)
            return len(self.vectors.queries) / sustained(lambda: [hits.ids for hits in search()])

        many(2)
        rates = interleave({threads: partial(many, threads) for threads in (1, 2)}, self.options.rounds)
        measure = f"{self.vectors.name}: `query_many` on 2 threads, queries a second"
        self.report.compare(measure, rates[2], "ours on one thread", rates[1], TWO_THREADS)
        self.column["`query_many`, two threads × one"] = number(median_ratio(rates[2], rates[1]))

    def other_search(self, title: str, rival: Sweep) -> None:
        recall, side = self._ours(rival.vectors, rival.k, DEFAULT)
        matches = rival.finalists(recall)
        rates = interleave({plot.OURS: side} | rival.sides(matches), self.options.rounds)
        self._add_race(title, recall, rates, plot.OURS, rival, matches)

    def _ours(self, vectors: VectorSet, k: int, asked: float) -> tuple[float, Side]:
        """The recall delivered, and a timed pass."""
        query, queries = self.index.query, list(vectors.queries)

        def search(point: Any) -> list[Any]:
            return query(point, k, recall=asked).ids

        return vectors.recall(map(search, queries), k=k), partial(rate, search, queries)

    def _add_race(
        self, title: str, recall: float, rates: Rates, side: Hashable, rival: Sweep, matches: list[Match[Setting]]
    ) -> None:
        ratio = self._compare(title, rates, side, rival, matches, None)
        self.races.append(
            [title, f"{recall:.3f}", number(statistics.median(rates[side])), f"{ratio} {rival.peer.name}"]
        )

    def _compare(
        self, title: str, rates: Any, side: Hashable, sweep: Sweep, matches: list[Match[Setting]], target: Target | None
    ) -> str:
        """Report our side beside the fastest of a peer's matches, and return the ratio as the docs show it."""
        best = max(matches, key=lambda match: match.median(rates))
        theirs = best.blend_rounds(rates)
        self.report.compare(f"{title}: queries a second", rates[side], sweep.peer.name, theirs, target, str(best))
        return number(median_ratio(rates[side], theirs)) + ("" if best.reaches else " (at a lower recall)")
