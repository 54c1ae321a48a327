"""Finds a top-k peer's fastest settings at a given recall."""

import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from tools.bench.matching import Match, match
from tools.bench.peers.topk import Peer
from tools.bench.timing import Side, no_collection, rate, seconds
from tools.bench.vectors import K, VectorSet

PLOTTED = (0.7, 0.97)  # the plot spans at least these recalls
# Two variants close in speed can swap places in one noisy pass, so the timed rounds decide between them.
FINALISTS = 2


class Setting(NamedTuple):
    peer: Peer
    effort: int
    variant: int

    def __str__(self) -> str:
        variant = f", {self.peer.variant_name} {self.variant}" if self.variant else ""
        return f"{self.peer.effort_name} {self.effort}{variant}"


@dataclass(eq=False)
class Sweep:
    """The recall, and the speed in one pass, of every setting tried."""

    peer: Peer
    vectors: VectorSet
    k: int = K
    recalls: dict[Setting, float] = field(default_factory=dict)
    rates: dict[Setting, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._queries = self.peer.prepare_queries(self.vectors.queries)

    def finalists(self, goal: float) -> list[Match[Setting]]:
        matches = [self._enclose(goal, variant) for variant in self.peer.variants]
        reaching = sorted((m for m in matches if m.reaches), key=lambda m: -m.blend(self.rates))
        return reaching[:FINALISTS] or [max(matches, key=lambda m: max(m.recalls.values()))]

    def sides(self, matches: list[Match[Setting]], plotted: bool = False) -> dict[Hashable, Side]:
        """A timed pass for each setting of the matches and, if `plotted`, for each doubling of the effort."""
        settings = [setting for match in matches for setting in match.recalls]
        if plotted:
            effort, variant = self.peer.first_effort(self.k), settings[0].variant
            while effort <= self.peer.most_effort:
                recall = self._try(setting := Setting(self.peer, effort, variant))
                settings += [setting] * (recall >= PLOTTED[0])
                if recall >= PLOTTED[1] or self._levels_off(setting):
                    break
                effort *= 2
        return {setting: partial(self._timed_pass, setting) for setting in settings}

    def timed_batch(self, setting: Setting) -> float:
        """Queries a second, with all of them in one call."""
        queries = self.peer.prepare_points(self.vectors.queries)
        return len(queries) / seconds(partial(self.peer.searcher(setting.effort, setting.variant, self.k), queries))

    def _timed_pass(self, setting: Setting) -> float:
        return rate(self.peer.searcher(setting.effort, setting.variant, self.k), self._queries)

    def _levels_off(self, setting: Setting) -> bool:
        """A variant that measures too few candidates gains nothing from more effort, which only wastes time."""
        before = self.recalls.get(setting._replace(effort=setting.effort // 2), 0)
        return bool(setting.variant) and self.recalls[setting] - before < 0.003

    def _enclose(self, goal: float, variant: int) -> Match[Setting]:
        def recall(effort: int) -> float:
            return self._try(Setting(self.peer, effort, variant))

        def so_far() -> Match[Setting]:
            tried = sorted((s for s in self.recalls if s.variant == variant), key=lambda s: s.effort)
            return match(goal, {setting: self.recalls[setting] for setting in tried})

        effort = self.peer.first_effort(self.k)
        while recall(effort) < goal and effort < self.peer.most_effort:
            if self._levels_off(Setting(self.peer, effort, variant)):
                break
            effort *= 2
        while len(efforts := [setting.effort for setting in so_far().recalls]) == 2:
            low, high = efforts
            if high - low <= max(1, low // 4):
                break
            recall((low + high) // 2)
        return so_far()

    def _try(self, setting: Setting) -> float:
        if setting not in self.recalls:
            search = self.peer.searcher(setting.effort, setting.variant, self.k)
            with no_collection():
                start = time.perf_counter()
                answers = [search(query) for query in self._queries]
                self.rates[setting] = len(answers) / (time.perf_counter() - start)
            self.recalls[setting] = self.vectors.recall(answers, k=self.k)
        return self.recalls[setting]
