"""Make an index's tables from its stored points, and decide when that is better than editing them."""

from dataclasses import replace
from typing import cast

import numpy as np

from lshstore.common import registry
from lshstore.common.packed import Packed
from lshstore.common.settings import Settings
from lshstore.engine.core import Engine, configure
from lshstore.flat.index import SMALL, FlatIndex
from lshstore.lsh import planner
from lshstore.lsh.index import LshIndex
from lshstore.metrics.base import Metric
from lshstore.storage import layout
from lshstore.storage.records import point_store
from lshstore.storage.write_set import WriteSet

_LARGE_BATCH = 1000  # a first batch of this many serves as the sample
_SAMPLE_FOR_FAMILY = 20_000  # a family that learns from its sample gets more than the planner reads
_SAMPLE_BYTES = 32 << 20
_LEAST_SAMPLE = 64  # points, however long they are
# Without `r`, tables are planned for the median distance from some stored points to their tenth neighbour (`query`'s
# default k), but for no more than a share of the distance of unrelated points, which no hash could tell from it.
_NEIGHBOURS, _TYPICAL_QUERIES, _FARTHEST_SHARE = 10, 32, 0.6
_HASHING, _SAMPLING = range(2)  # random streams

# A plan is reviewed once this share of the points is new to it. So however the data drifts, new plans hash at most
# four stored points for each one inserted.
_NEW_SHARE = 1 / 4
_REVIEW_QUERIES = 8  # each is a scan
_MOST_ENTRIES = 1 << 27  # about 1 GB of tables, which an insert would hold in memory. `rebuild` works in pieces.


def _stream(settings: Settings, purpose: int) -> np.random.Generator:
    """Not `default_rng(seed)`: points drawn from the same seed would then equal the hash functions' directions."""
    return np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(0x4C5348, purpose)))


def planned(settings: Settings, metric: Metric, radii: list[float], n: int, sample: Packed | None) -> Settings:
    """The settings with a random family's hash functions drawn."""
    rng, size = _stream(settings, _HASHING), max(n, settings.expected_size)
    promised = planner.is_promised(metric, settings)
    rungs = [
        {
            "radius": choice.radius,
            "size": size,
            "success": choice.success if promised else None,
            "family": choice.draw(rng).stored(),
        }
        for choice in planner.choose(metric, settings, radii, size, sample)
    ]
    return replace(settings, rungs=rungs, planned_from=sample.size if sample else 0)


def plans_from_radius(engine: Engine) -> bool:
    """Whether the tables can be planned before there are points."""
    return engine.settings.family_name != registry.ADAPTIVE and planner.is_promised(engine.metric, engine.settings)


def is_due(engine: Engine, points: int, changed: int) -> bool:
    """Whether to make the tables anew, once `changed` inserts and deletes have left this many points."""
    settings, method = engine.settings, engine.method
    if not settings.rungs and not settings.rotation:
        return plans_from_radius(engine) or points >= SMALL
    if settings.rotation:
        return 2 * changed >= points or 4 * points < SMALL
    assert isinstance(method, LshIndex)
    first_batch = changed >= _LARGE_BATCH and 10 * changed >= 9 * points >= 9 * _LARGE_BATCH
    return not settings.planned_from and (first_batch or (method.rungs[0].wants_data and points >= SMALL))


def has_outgrown(writes: WriteSet, engine: Engine, inserted: int) -> bool:
    """Count an insert, and tell whether a random family's tables should now be planned again.

    Where the plan has to stay, the verdict is kept for `stats`. It and the count take two fields of the state that
    only the adaptive family uses otherwise, so format 1 holds them too.
    """
    state, settings, method = writes.state, engine.settings, engine.method
    if not isinstance(method, LshIndex):
        return False
    state.uncalibrated += inserted
    may_change = not settings.is_plan_fixed and state.points * state.tables <= _MOST_ENTRIES
    if may_change and settings.is_plan_stale(state.points):
        return True
    if state.uncalibrated < max(_LARGE_BATCH, _NEW_SHARE * state.points) or state.points < _LARGE_BATCH:
        return False
    outgrown = _serves_badly(writes, engine, method)
    state.uncalibrated, state.untended = 0, int(outgrown)
    return outgrown and may_change


def _serves_badly(writes: WriteSet, engine: Engine, method: LshIndex) -> bool:
    """Whether a new plan would be far cheaper.

    It looks at distances only. Keeping or dropping hash functions by how their buckets filled would bias them, and
    `delta` holds only for a fair draw.
    """
    free = replace(engine.settings, tables=None, hashes=None, textbook=False)
    sample, radii = _sample(writes, engine, planner.SAMPLE_SIZE), free.radii
    if not plans_from_radius(engine):
        radii = [_neighbour_radius(writes, engine, sample.part(0, _REVIEW_QUERIES))]
        if method.rungs[0].success(np.array(radii[0])) < (1 - free.miss_rate) / 2:  # most queries end in a scan
            return bool(radii[0] > 2 * free.rungs[0]["radius"])
    return planner.is_outgrown(method.rungs, free, radii, writes.state.points, sample)


def arrange(writes: WriteSet, engine: Engine, keep_hashes: bool = False) -> Engine:
    """Replace the tables. With `keep_hashes`, a random family's functions stay as they are."""
    state, settings = writes.state, engine.settings
    if settings.delta == 0:
        state.require_format_2("`delta`=0")
    for db in range(layout.PLACES, layout.TABLES + state.tables):
        writes.clear(db)
    state.tables = state.slots = state.centres_stamp = state.calibration_stamp = 0
    state.untended = state.uncalibrated = state.next_cell = 0
    state.pending = b""
    if not (keep_hashes and settings.rungs):
        seen, settings = settings.planned_from, replace(settings, rungs=[], rotation=None, planned_from=0)
        if settings.family_name == registry.ADAPTIVE and state.points >= SMALL:
            from lshstore.ivf.build import build, draw_rotation
            from lshstore.ivf.index import IvfIndex

            engine = configure(writes, replace(settings, rotation=draw_rotation(writes, settings, engine.metric)))
            build(writes, cast(IvfIndex, engine.method))
            return engine
        if engine.has_shape and (plans_from_radius(engine) or state.points >= SMALL):
            settings = _planned_from_store(writes, engine, settings)
            settings = replace(settings, planned_from=seen + settings.planned_from)  # shards tell the newest by it
    engine = configure(writes, settings)
    if isinstance(engine.method, LshIndex):
        engine.method.fill(writes)
    return engine


def _planned_from_store(writes: WriteSet, engine: Engine, settings: Settings) -> Settings:
    metric, points = engine.metric, writes.state.points
    sample = _sample(writes, engine, _SAMPLE_FOR_FAMILY) if points >= _LARGE_BATCH else None
    if sample is None or plans_from_radius(engine):
        return planned(settings, metric, settings.radii, points, sample)
    # No radius is promised, so aim the tables at the neighbours that top-k queries ask for, and take what they give.
    aimed = replace(settings, textbook=False)
    radius = _neighbour_radius(writes, engine, sample.part(0, _TYPICAL_QUERIES))
    found = planned(aimed, metric, [radius], points, sample)
    return replace(settings, rungs=found.rungs, planned_from=found.planned_from)


def _sample(writes: WriteSet, engine: Engine, most: int) -> Packed:
    width = engine.metric.width
    count = min(most, _SAMPLE_BYTES // width + _LEAST_SAMPLE if width else planner.SAMPLE_SIZE)
    return point_store.points_of(writes, point_store.sample(writes, count, _stream(engine.settings, _SAMPLING)))


def _neighbour_radius(writes: WriteSet, engine: Engine, queries: Packed) -> float:
    metric, scanner, reaches = engine.metric, FlatIndex(engine.settings, engine.metric), []
    for query in queries.strings():
        distances = scanner.exact(writes, query, _NEIGHBOURS + 1, np.inf, None).distances
        reaches.append(metric.hashed_distances(query, distances[-1:])[0])
    return float(min(np.median(reaches), _FARTHEST_SHARE * (metric.typical or 1) * metric.farthest()))
