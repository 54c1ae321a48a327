"""A peer's figures at exactly our recall, from its two settings on either side of it."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

Setting = TypeVar("Setting")


@dataclass(frozen=True)
class Match(Generic[Setting]):
    """The settings to measure, with their recalls: two that enclose `goal`, or the nearest if none do."""

    goal: float
    recalls: Mapping[Setting, float]

    @property
    def reaches(self) -> bool:
        return max(self.recalls.values()) >= self.goal

    def blend(self, figures: Mapping[Setting, float]) -> float:
        """Interpolate on a log scale, as a recall-speed plot does."""
        ordered = sorted(self.recalls, key=self.recalls.__getitem__)
        low, high = ordered[0], ordered[-1]
        if self.recalls[low] == self.recalls[high]:
            return figures[low]
        share = (self.goal - self.recalls[low]) / (self.recalls[high] - self.recalls[low])
        share = min(1.0, max(0.0, share))
        return float(figures[low] ** (1 - share) * figures[high] ** share)

    def blend_rounds(self, rounds: Mapping[Setting, Sequence[float]]) -> list[float]:
        together = zip(*(rounds[setting] for setting in self.recalls), strict=True)
        return [self.blend(dict(zip(self.recalls, figures, strict=True))) for figures in together]

    def median(self, rounds: Mapping[Setting, Sequence[float]]) -> float:
        return statistics.median(self.blend_rounds(rounds))

    def __str__(self) -> str:
        settings = " and ".join(f"{setting} ({recall:.3f})" for setting, recall in self.recalls.items())
        if not self.reaches:
            return f"falls short of our recall, at {settings}"
        return f"{'between' if len(self.recalls) == 2 else 'at'} {settings}"


def match(goal: float, recalls: Mapping[Setting, float]) -> Match[Setting]:
    """Choose among `recalls`, whose settings run from the cheapest to the dearest."""
    settings = list(recalls)
    for i, setting in enumerate(settings):
        if recalls[setting] >= goal:
            return Match(goal, {near: recalls[near] for near in settings[max(0, i - 1) : i + 1]})
    best = max(settings, key=recalls.__getitem__)
    return Match(goal, {best: recalls[best]})
