"""From (n, r, c, delta) to k hashes and L tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lshstore.common import limits, registry
from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.errors import InvalidInputError
from lshstore.lsh.families.base import GUESSED_RADII, Family
from lshstore.lsh.families.covering import Covering
from lshstore.metrics.base import Metric
from lshstore.results import Plan

SAMPLE_SIZE = 1500  # its million pairs show the share of close points down to one in a million
# Bounds on the time to measure those pairs: the sample's bytes, and for sets and texts, all the pairs' bytes.
_SAMPLE_BYTES, _PAIRED_BYTES = 4 << 20, 7e7
_LEAST_SAMPLE, _LEAST_SETS = 64, 16
_DISTANCE_CLASSES = 100
_USUAL_TABLES = 64  # about 440 bytes a point. A plan takes more only if it cannot keep delta otherwise.
_MOST_COVERING_TABLES = 256  # where a sample shows that they pay. Past that, they take over 1.7 KB a point.
_HASHES = np.unique(np.r_[1:256, np.geomspace(256, limits.MAX_HASHES, 40)].astype(np.int64))  # those weighed by cost
_ENTRY_BYTES = 6.9  # with LMDB's share, as measured in docs/theory.md
# Without a sample, the share of points within x is taken to be (x / typical) to this power: a cautious guess.
_GUESSED_DIMENSION = 7

# Costs are rough nanoseconds on one x86 core. They choose among plans that all keep delta, so an error costs only time.
_TABLE_NS = 450  # beside its hashing: a look-up for each query, and a share of the table's room and of its writes
_ENTRY_NS = 4  # for each row in a probed bucket
_SCAN_NS, _SCANNED_BYTES_IN_NS = 3, 16  # for each string of bits in a scan, which meets no cache miss
_SURPLUS_WORTH = 0.2  # the share of the cost worth paying to beat delta by far, when L is settled anyway
_LEAST_ALONE = 0.05  # of a sample. Fewer points with no neighbour are taken for the fringe of a crowd.
_WORTH_REPLANNING = 3  # times cheaper a query. A smaller gain may be the sample's luck.


class Distances(NamedTuple):
    """How far the points are from a query: distances, and the share of points at each."""

    values: Array
    shares: Array

    def beyond(self, radius: float) -> "Distances":
        """Less the neighbours within the radius, which any plan has to measure."""
        return Distances(self.values, self.shares * (self.values > radius))


class Workload(NamedTuple):
    """What tables are planned for: searches at a radius, among n points."""

    radius: float
    n: int
    distances: Distances


@dataclass(frozen=True)
class Choice:
    design: Family  # sized
    radius: float

    @property
    def success(self) -> float:
        return float(self.design.success(np.array(self.radius)))

    def draw(self, rng: np.random.Generator) -> Family:
        return self.design.draw(rng, self.design.tables, self.design.hashes)

    def plan(self, settings: Settings, n: int) -> Plan:
        p1 = float(self.design.least_collision(np.array(self.radius)))
        p2 = float(self.design.collision(np.array(settings.c * self.radius)))
        rho = math.log(p1) / math.log(p2) if 0 < p2 < 1 and 0 < p1 < 1 else 0.0
        hashes, tables, own = self.design.hashes, self.design.tables, dict(self.design.parameters)
        return Plan(self.design.name, hashes, tables, p1, p2, rho, self.success, round(_ENTRY_BYTES * n * tables), own)


def measured(metric: Metric, sample: Packed) -> Distances:
    return _summary(metric.all_distances(_affordable(metric, sample)))


def _affordable(metric: Metric, sample: Packed) -> Packed:
    count = min(sample.size, SAMPLE_SIZE, max(_LEAST_SAMPLE, int(np.searchsorted(sample.offsets, _SAMPLE_BYTES))))
    if not metric.width:
        affordable = int(_PAIRED_BYTES * sample.size / len(sample.data) / SAMPLE_SIZE)
        count = min(count, max(_LEAST_SETS, affordable), SAMPLE_SIZE // 2)
    return sample.part(0, count)


def _summary(distances: Array) -> Distances:
    """Finest among the closest pairs, which are the ones that collide."""
    distances = np.sort(distances)
    edges = np.unique(np.geomspace(1, len(distances) + 1, _DISTANCE_CLASSES).astype(np.int64)) - 1
    return Distances(distances[(edges[1:] + edges[:-1]) // 2], np.diff(edges) / len(distances))


def guessed(metric: Metric, radius: float) -> Distances:
    typical = metric.typical * metric.farthest() if metric.typical else min(GUESSED_RADII * radius, 1e300) or 1.0
    edges = np.linspace(0, 1, 65)
    return Distances(typical * (edges[1:] + edges[:-1]) / 2, np.diff(edges**_GUESSED_DIMENSION))


def is_promised(metric: Metric, settings: Settings) -> bool:
    """Whether the tables promise to find the points within r. Otherwise they only aim at a radius, for top-k search."""
    return settings.r is not None and not metric.embedded


def choose(metric: Metric, settings: Settings, radii: list[float], n: int, sample: Packed | None) -> list[Choice]:
    """The tables for each radius."""
    family = registry.family_class(settings.family_name)
    sample = sample if sample and sample.size > 1 else None
    sized_by_hand = settings.tables and settings.hashes and settings.delta is None
    must_keep_delta = is_promised(metric, settings) and not sized_by_hand
    known: dict[int, tuple[Packed, Distances]] = {}  # it holds each sample, so that no other gets its id

    def fit(r: float, designs: Sequence[Family], points: Packed | None, share: float, tables: int | None) -> Family:
        if points and points.size > 1 and id(points) not in known:
            known[id(points)] = points, measured(metric, points)
        distances = known[id(points)][1] if id(points) in known else guessed(metric, r)
        own = replace(settings, tables=tables) if tables else settings
        return _cheapest(designs, own, Workload(r, max(1, round(n * share)), distances), must_keep_delta)

    if settings.delta == 0:
        choices = [Choice(_cheapest_covering(metric, r, n, sample), r) for r in radii]
    else:
        choices = [Choice(family.planned(metric, r, settings.c, sample, partial(fit, r)), r) for r in radii]
    tables = sum(choice.design.tables for choice in choices)
    size = sum(design.tables * design.hashes * design.hash_bytes() for design in (choice.design for choice in choices))
    if tables > limits.MAX_TABLES:
        raise InvalidInputError(
            f"The ladder needs {tables:,} tables, over the limit of {limits.MAX_TABLES:,}. "
            "Raise `r` or `delta`, or lower `r_max`."
        )
    if size > limits.MAX_PARAMETER_BYTES:
        raise InvalidInputError(
            f"The hash functions would take {size >> 20:,} MiB, over the limit of "
            f"{limits.MAX_PARAMETER_BYTES >> 20:,}. Use fewer `tables` or `hashes`, or leave out `r`."
        )
    return choices


def _cheapest(designs: Sequence[Family], settings: Settings, workload: Workload, must_keep_delta: bool) -> Family:
    """The design, k and L that keep delta at the least expected cost. The textbook fixes k for each design."""
    radius, n, distances = workload
    options = [(design, *_options(design, settings, radius, n)) for design in designs]
    fewest = min(needed.min() for _, _, needed in options)
    most = settings.tables or (limits.MAX_TABLES if settings.textbook else _USUAL_TABLES)
    if fewest > most and not must_keep_delta:
        return max((design.sized(most, settings.hashes or 1) for design in designs), key=partial(_chance, radius))
    if fewest > (settings.tables or limits.MAX_TABLES):
        raise _refusal(designs, settings, radius, fewest)
    choices = []
    for design, hashes, needed in options:
        if (usable := needed <= max(most, fewest)).any():
            hashes, needed = hashes[usable], needed[usable]
            tables = np.maximum(needed, settings.tables or 0)
            costs = _costs(design, hashes, tables, n, distances)
            costs = costs * (1 + _SURPLUS_WORTH * needed / tables)
            best = int(costs.argmin())
            choices.append((costs[best], design.sized(int(tables[best]), int(hashes[best]))))
    return min(choices, key=lambda choice: choice[0])[1]


def _cheapest_covering(metric: Metric, radius: float, n: int, sample: Packed | None) -> Family:
    """A scan must be cheapest for the points outside crowds too, or a crowd would make `clusters` quadratic in them."""
    designs = Covering.splits(metric, radius, _MOST_COVERING_TABLES if sample else _USUAL_TABLES)

    def cheapest(among: Sequence[Family], distances: Distances) -> Family:
        return min(among, key=lambda design: _cost(design, n, distances.beyond(radius)))

    if not sample:
        return cheapest(designs, guessed(metric, radius))
    apart = metric.all_distances(sample := _affordable(metric, sample))
    pairs = np.array(np.triu_indices(sample.size, 1))
    alone = ~np.isin(np.arange(sample.size), pairs[:, apart <= radius])
    if alone.mean() >= _LEAST_ALONE and cheapest(designs, _summary(apart[alone[pairs].any(axis=0)])).tables:
        designs = [design for design in designs if design.tables]
    return cheapest(designs, _summary(apart))


def _chance(radius: float, design: Family) -> float:
    return float(design.table_success(np.array(radius)))


def _needed(design: Family, radius: float, hashes: Array, delta: float) -> Array:
    """L = ⌈ln δ / ln(1 − p₁ᵏ)⌉, which is infinite where p₁ᵏ is 0."""
    with np.errstate(divide="ignore", over="ignore"):
        exact = math.log(delta) / np.minimum(np.log1p(-(design.least_collision(np.array(radius)) ** hashes)), -0.0)
    return np.asarray(np.maximum(np.ceil(np.abs(exact)), 1))


def _options(design: Family, settings: Settings, radius: float, n: int) -> tuple[Array, Array]:
    """Each k that the settings allow, and the L that it needs; infinite where none would do."""
    if settings.hashes:
        hashes = np.array([settings.hashes])
    elif settings.textbook and radius:
        p2 = float(design.collision(np.array(settings.c * radius)))
        hashes = np.array([max(1, math.ceil(math.log(n) / -math.log(min(p2, 1 - 1e-15)))) if p2 > 0 else 1])
    else:
        most = min(limits.MAX_HASHES, limits.MAX_PARAMETER_BYTES // _USUAL_TABLES // design.hash_bytes())
        hashes = _HASHES[: np.searchsorted(_HASHES, max(1, most), side="right")]
    needed = _needed(design, radius, hashes, settings.miss_rate)
    if radius and not settings.tables and not settings.textbook:
        needed = np.maximum(needed, np.minimum(np.round(design.headroom * needed), limits.MAX_TABLES))
    return hashes, np.where(hashes <= limits.MAX_HASHES, needed, np.inf)


def _costs(design: Family, hashes: Array, tables: Array, n: int, distances: Distances) -> Array:
    in_one = design.collision(distances.values) ** hashes[:, None]
    entries = n * tables * (in_one @ distances.shares)
    candidates = n * ((1 - (1 - in_one) ** tables[:, None]) @ distances.shares)
    hashing = tables * (design.table_ns(hashes) + _TABLE_NS) + hashes * 1e-3  # of equal plans, the one with fewer
    costs: Array = hashing + _ENTRY_NS * entries + design.metric.measure_ns() * candidates
    return costs


def _cost(design: Family, n: int, distances: Distances) -> float:
    """`_costs` for a design that has its size."""
    if not design.tables:
        return n * (_SCAN_NS + design.metric.width / _SCANNED_BYTES_IN_NS)
    return float(_costs(design, np.array([design.hashes]), np.array([design.tables]), n, distances)[0])


def is_outgrown(current: Sequence[Family], settings: Settings, radii: list[float], n: int, sample: Packed) -> bool:
    """Whether, among n points like the sample, new tables would make a query far cheaper than `current` do."""
    metric = current[0].metric
    distances = measured(metric, sample)

    def cost(rungs: Sequence[Family], points: int) -> float:
        return sum(_cost(rung, points, distances.beyond(r)) for rung, r in zip(rungs, radii, strict=True))

    now = cost(current, n)
    if now < _WORTH_REPLANNING * cost(current, 0):  # longer keys save only candidates, which cost little
        return False
    try:
        choices = choose(metric, settings, radii, max(n, settings.expected_size), sample)
    except InvalidInputError:  # only tables given by hand can serve this radius
        return False
    return now > _WORTH_REPLANNING * cost([choice.design for choice in choices], n)


def _refusal(designs: Sequence[Family], settings: Settings, radius: float, fewest: float) -> InvalidInputError:
    delta, hashes = settings.miss_rate, np.array([settings.hashes or 1])
    needed = min(_needed(design, radius, hashes, delta)[0] for design in designs)
    if radius >= designs[0].metric.farthest():
        advice = f"points that far apart never collide. Choose a radius under {designs[0].metric.farthest():g}"
    elif settings.tables and needed <= limits.MAX_TABLES:
        advice = f"it takes `tables`={needed:.0f} with `hashes`={hashes[0]}. Give that many, or a larger `delta`"
    elif settings.textbook:
        size = f"{fewest:,.0f} tables" if math.isfinite(fewest) else "more hashes"
        advice = f"the textbook's plan needs {size}, over the limit. Raise `c` or `delta`, or leave out `textbook`"
    else:
        way = "Give fewer `hashes`" if settings.hashes else "Lower `r`, or leave it out for exact radius search"
        size = f"{needed:.3g} tables, over" if math.isfinite(needed) else "more tables than"
        advice = f"it takes {size} the limit of {limits.MAX_TABLES:,}. {way}, or raise `delta`"
    return InvalidInputError(f"delta = {delta:g} cannot be met at r = {radius:g}: {advice}.")
