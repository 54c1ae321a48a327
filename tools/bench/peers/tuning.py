"""Finds a top-k peer's fastest settings at a given recall."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from tools.bench.matching import Match, match
from tools.bench.peers.topk import Peer
from tools.bench.timing import no_collection, rate
from tools.bench.vectors import VectorSet

PLOTTED_RECALL = 0.97
# Two variants close in speed can swap places in one noisy pass, so the timed rounds decide between them.
FINALISTS = 2


class Setting(NamedTuple):
    peer: Peer
    effort: int
    variant: int

    def __str__(self) -> str:
        variant = f", {self.peer.variant_name} {self.variant}" if self.variant else ""
        return f"{self.peer.effort_name} {self.effort}{variant}"


@dataclass
class Sweep:
    """The recall, and the speed in one pass, of every setting tried."""

    peer: Peer
    vectors: VectorSet
    recalls: dict[Setting, float] = field(default_factory=dict)
    rates: dict[Setting, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._queries = self.peer.prepare_queries(self.vectors.queries)

    def finalists(self, goal: float) -> list[Match[Setting]]:
        matches = [self._enclose(goal, variant) for variant in self.peer.variants]
        reaching = sorted((m for m in matches if m.reaches), key=lambda m: -m.blend(self.rates))
        return reaching[:FINALISTS] or [max(matches, key=lambda m: max(m.recalls.values()))]

    def timed_pass(self, setting: Setting) -> float:
        return rate(self.peer.searcher(setting.effort, setting.variant), self._queries)

    def _enclose(self, goal: float, variant: int) -> Match[Setting]:
        def recall(effort: int) -> float:
            return self._try(Setting(self.peer, effort, variant))

        def so_far() -> Match[Setting]:
            tried = sorted((s for s in self.recalls if s.variant == variant), key=lambda s: s.effort)
            return match(goal, {setting: self.recalls[setting] for setting in tried})

        effort = self.peer.least_effort
        while recall(effort) < max(goal, PLOTTED_RECALL) and effort < self.peer.most_effort:
            effort *= 2
            # A variant that measures too few candidates levels off, and more effort only wastes the run's time.
            if recall(effort) - recall(effort // 2) < 0.003:
                break
        while len(efforts := [setting.effort for setting in so_far().recalls]) == 2:
            low, high = efforts
            if high - low <= max(1, low // 4):
                break
            recall((low + high) // 2)
        return so_far()

    def _try(self, setting: Setting) -> float:
        if setting not in self.recalls:
            search = self.peer.searcher(setting.effort, setting.variant)
            with no_collection():
                start = time.perf_counter()
                answers = [search(query) for query in self._queries]
                self.rates[setting] = len(answers) / (time.perf_counter() - start)
            self.recalls[setting] = self.vectors.recall(answers)
        return self.recalls[setting]
