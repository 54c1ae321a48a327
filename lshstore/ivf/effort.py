"""From the recall asked to the effort of a search: the stopping rule's threshold, and how widely to rerank."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from lshstore.common.packed import Array
from lshstore.ivf.trace import KS, THRESHOLDS

SAMPLE = "sample"  # the kind of query that `calibrate` is given

# Shares of the misses that the recall allows. Reranking causes about a third of those that it is given, since most
# near points have an estimate in each table. What is left over is for queries harder than any kind that is tried.
_PROBING_SHARE, _RERANK_SHARE = 0.76, 0.25
_STANDARD_ERRORS = {SAMPLE: 2.0, "own": 1.0}  # by which a kind's measured recall is lowered
_LENIENCE = {"unrelated": 1.7}  # times as many misses: on embeddings, noise is much harder than any real query
# Where clusters are far apart, one cell serves most trial queries, and any threshold seems enough. But a query between
# two clusters needs both. This floor is just under what real sets need: -1.5 at a recall of 0.9, and 0 at 0.99.
_FLOOR, _FLOOR_SLOPE = -3.0, 1.5
_FINEST = 0.004  # the least share of misses that a calibration's queries can show
_REMEMBERED = 4096


class Effort(NamedTuple):
    threshold: float  # of the stopping rule's score
    least_cells: int
    z: float  # see candidates.py


def z_for(miss: float) -> float:
    return max(0.0, -NormalDist().inv_cdf(max(miss, 1e-12)))


class Efforts:
    def __init__(self, calibration: dict[str, Any]) -> None:
        self._calibration, self._lower = calibration, list[Array]()
        self._known: dict[tuple[float, float], Effort | None] = {}
        for name, kind in calibration.get("kinds", {}).items():
            mean, square = kind["moments"].astype(np.float64)
            lower = mean - _STANDARD_ERRORS.get(name, 0) * np.sqrt((square - mean**2).clip(0) / kind["queries"])
            lower = 1 - (1 - lower) / _LENIENCE.get(name, 1)
            self._lower.append(np.minimum.accumulate(lower[:, ::-1], axis=1)[:, ::-1])

    def needed(self, k: float, recall: float) -> Effort | None:
        """None if no effort is known to reach the recall."""
        try:
            return self._known[k, recall]
        except KeyError:
            if len(self._known) > _REMEMBERED:
                self._known = {}
            return self._known.setdefault((k, recall), self._made(k, 1 - recall))

    def _made(self, k: float, miss: float) -> Effort | None:
        z = z_for(_RERANK_SHARE * miss)
        if self._lower:
            threshold = max(self._threshold(k, _PROBING_SHARE * miss), _FLOOR - _FLOOR_SLOPE * math.log10(miss))
            return Effort(threshold, 0, z) if threshold < math.inf else None
        cells = _cells_by_first_release(self._calibration, k, _PROBING_SHARE * miss)
        return Effort(-math.inf, cells, z) if cells else None

    def _threshold(self, k: float, miss: float) -> float:
        """Beyond what was measured, in k or in the share of misses, it goes on rising as it did before."""
        measured = self._thresholds(max(miss, _FINEST))
        if np.isinf(measured).any():
            return math.inf
        if miss < _FINEST:
            measured += (measured - self._thresholds(10 * _FINEST)).clip(0.3) * math.log10(_FINEST / miss)
        beyond = max(0.0, measured[-1] - measured[-2]) * max(0.0, math.log(k / KS[-1], KS[-1] / KS[-2]))
        return float(np.interp(math.log(k), np.log(KS), measured)) + beyond

    def _thresholds(self, miss: float) -> Array:
        """For each of KS, the least that leaves no kind of query more misses."""
        worst = np.min(self._lower, axis=0)
        return np.array([_crossing(curve, 1 - miss) for curve in worst])


def _crossing(curve: Array, recall: float) -> float:
    if (i := int(np.searchsorted(curve, recall))) == len(curve):
        return math.inf
    return float(np.interp(recall, curve[i - 1 : i + 1], THRESHOLDS[i - 1 : i + 1]) if i else THRESHOLDS[0])


def _cells_by_first_release(calibration: dict[str, Any], k: float, miss: float) -> int:
    """Its record has the recall of stored points by cells probed, k and points measured. 0 if none is enough."""
    ks = calibration["ks"]
    enough = calibration["moments"][0, :, min(np.searchsorted(ks, k), len(ks) - 1), -1] >= 1 - miss
    return math.ceil(calibration["probes"][enough.argmax()] * max(1, k / ks[-1])) if enough.any() else 0
