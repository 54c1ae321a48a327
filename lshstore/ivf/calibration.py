"""Keep the record of the recall that each kind of query gets at each threshold of the stopping rule.

Old measurements fade as the data changes, and new ones take their place, so no write pays for a whole calibration.
"""

import math
from typing import Any

import numpy as np

from lshstore.common.packed import Array, Packed
from lshstore.common.progress import report
from lshstore.flat.index import sample_queries
from lshstore.ivf import trace, trial_queries
from lshstore.ivf.bounded_scan import cell_parts
from lshstore.ivf.effort import SAMPLE
from lshstore.ivf.quantizer import Quantizer
from lshstore.ivf.trial_queries import Trials
from lshstore.native.threads import in_parts
from lshstore.storage import layout
from lshstore.storage.layout import new_stamp
from lshstore.storage.write_set import Reader, WriteSet

QUERIES = 600, 250, 150, 300, 200  # of each kind, for a calibration from nothing
FADING = 4  # a measurement's weight is exp(-FADING × the share of the points that have changed since)

_TRACED_TOGETHER = 32
_KEY = layout.CALIBRATION << layout.PART_BITS
# The first release reads these fields, and no others. As they are here, they make it use its thorough search.
_FORMAT_1 = {"moments": np.zeros((2, 1, 1, 1), np.float32), "entries": np.zeros(1, np.float32), "queries": 1.0}
_FORMAT_1 |= {axis: np.ones(1, np.int64) for axis in ("probes", "ks", "shortlists")}


def stored(reader: Reader) -> Any:
    return layout.unseal(reader.get(layout.LEARNED, _KEY), "its calibration")


def _store(writes: WriteSet, record: dict[str, Any]) -> None:
    writes.put(layout.LEARNED, _KEY, layout.seal(record))
    writes.state.calibration_stamp = new_stamp()


def _measured(writes: WriteSet, quantizer: Quantizer, parts: Array, trials: Trials) -> dict[str, Any]:
    count = trials.queries.size

    def part(start: int, stop: int) -> Array:
        report("calibrating", start, count)
        some = Trials(trials.queries.part(start, stop), trials.sources[start:stop])
        recalls = trace.recalls(writes, quantizer, parts, some).astype(np.float64)
        return np.stack([recalls.sum(axis=0), (recalls**2).sum(axis=0)])

    together = min(_TRACED_TOGETHER, math.ceil(count / 2))  # so that even the few of a refresh take two cores
    return {"moments": np.float32(sum(in_parts(part, count, together)) / count), "queries": float(count)}


def _blended(old: dict[str, Any] | None, weight: float, new: dict[str, Any]) -> dict[str, Any]:
    if not old:
        return new
    queries = 1 / (weight**2 / old["queries"] + (1 - weight) ** 2 / new["queries"])  # as precise as so many new ones
    return {"moments": np.float32(weight * old["moments"] + (1 - weight) * new["moments"]), "queries": queries}


def _some_of(sample: Array, count: int, rng: np.random.Generator) -> Trials:
    return Trials(Packed.of_matrix(rng.permutation(sample)[:count]), np.empty((count, 0), np.int64))


def refresh(writes: WriteSet, quantizer: Quantizer, seed: int) -> None:
    """Trace as many queries as keep the blend with the faded old ones as precise as a calibration from nothing."""
    state, metric, sample = writes.state, quantizer.rotation.metric, sample_queries(writes)
    record: Any = stored(writes) if state.calibration_stamp else _FORMAT_1 if state.format == 1 else {}
    old = record.get("kinds", {})
    weight = math.exp(-FADING * state.uncalibrated / state.points) if old else 0.0
    share, rng = (1 - weight) / (1 + weight), np.random.default_rng([seed, state.points, state.serial])
    trials = {
        name: trial_queries.make(writes, metric, kind, math.ceil(share * QUERIES[kind]), rng)
        for kind, name in enumerate(trial_queries.NAMES)
    }
    if sample is not None:
        trials[SAMPLE] = _some_of(sample, math.ceil(min(1, 2 * share) * len(sample)), rng)
    parts = cell_parts(writes.view(round(share * sum(QUERIES))), quantizer.model)
    kinds = {
        name: _blended(old.get(name), weight, _measured(writes, quantizer, parts, t)) for name, t in trials.items()
    }
    if sample is not None:  # tracing the same queries again makes them no more typical
        kinds[SAMPLE]["queries"] = min(kinds[SAMPLE]["queries"], float(len(sample)))
    _store(writes, record | {"kinds": kinds})
    state.uncalibrated = 0


def measure_sample(writes: WriteSet, quantizer: Quantizer) -> None:
    """The user's sample of queries has been replaced, or removed."""
    record, sample = stored(writes), sample_queries(writes)
    record["kinds"].pop(SAMPLE, None)
    if sample is not None:
        trials = Trials(Packed.of_matrix(sample), np.empty((len(sample), 0), np.int64))
        parts = cell_parts(writes.view(len(sample)), quantizer.model)
        record["kinds"][SAMPLE] = _measured(writes, quantizer, parts, trials)
    _store(writes, record)
