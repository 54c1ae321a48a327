"""From the recall asked to the cheapest search whose calibrated mean, less a margin, reaches it."""

import math
from typing import Any, NamedTuple

import numpy as np

from lshstore.ivf.rotation import Embedding

_STANDARD_ERRORS = 2.0
_ALLOWANCE = 0.006  # real queries are a little harder than points that helped to place the centres
_REMEMBERED = 4096


class Effort(NamedTuple):
    probes: float  # cells; a fraction is a share of the last
    shortlist: int  # entries whose points are measured


class Costs(NamedTuple):
    """About how many nanoseconds the parts of a search take. Memory sets them, so they follow the bytes read."""

    cell: float
    entry: float
    point: float

    @classmethod
    def of(cls, embedding: Embedding) -> "Costs":
        cell = 150 * embedding.tables + 1.5 * embedding.size
        return cls(cell, embedding.entry_words / 3, 2 * embedding.metric.measure_ns())


class Efforts:
    def __init__(self, embedding: Embedding, calibration: dict[str, Any], share: float = 1.0) -> None:
        """For a shard with that `share` of the points the margin is less, since the shards' errors average out."""
        mean, square = calibration["moments"].astype(np.float64)
        error = np.sqrt((square - mean**2).clip(0) * share / calibration["queries"])
        lower = np.maximum.accumulate(mean - _STANDARD_ERRORS * error)
        self._recalls = np.concatenate([np.zeros_like(lower[:1]), lower])  # no probes find nothing
        self._probes, self._entries = np.r_[0, calibration["probes"]], np.r_[0, calibration["entries"]]
        self._ks, self._shortlists = calibration["ks"].tolist(), calibration["shortlists"].tolist()
        self._tables, self.costs = embedding.tables, Costs.of(embedding)
        self._known: dict[tuple[float, float], Effort | None] = {}

    def cost(self, effort: Effort) -> float:
        entries = float(np.interp(effort.probes, self._probes, self._entries))
        return effort.probes * self.costs.cell + entries * self.costs.entry + effort.shortlist * self.costs.point

    def needed(self, k: float, recall: float) -> Effort | None:
        """None if no quick search reaches the recall."""
        try:
            return self._known[k, recall]
        except KeyError:
            if len(self._known) > _REMEMBERED:
                self._known = {}
            return self._known.setdefault((k, recall), self._between(k, recall))

    def _between(self, k: float, recall: float) -> Effort | None:
        """Past the largest k measured it grows in proportion, which is more than enough."""
        ks = self._ks
        above = min(int(np.searchsorted(ks, k)), len(ks) - 1)
        high = self._measured(above, recall)
        low = self._measured(above - 1, recall) if above and k < ks[above] else high
        if low is None or high is None:
            return None
        if k > ks[-1]:
            return Effort(high.probes * k / ks[-1], math.ceil(high.shortlist * k / ks[-1]))
        share = (ks[above] - k) / (ks[above] - ks[above - 1])
        probes, shortlist = (share * a + (1 - share) * b for a, b in zip(low, high, strict=True))
        return Effort(float(probes), math.ceil(shortlist))

    def _measured(self, i: int, recall: float) -> Effort | None:
        wanted = recall + min(_ALLOWANCE, (1 - recall) / 5)
        efforts = []
        for shortlist, curve in zip(self._shortlists, self._recalls[:, i].T, strict=True):
            if shortlist >= self._tables * self._ks[i] and curve[-1] >= wanted:  # a point may be listed once a table
                j = int(np.searchsorted(curve, wanted))
                probes = np.interp(wanted, curve[j - 1 : j + 1], self._probes[j - 1 : j + 1])
                efforts.append(Effort(float(probes), shortlist))
        return min(efforts, key=self.cost, default=None)
