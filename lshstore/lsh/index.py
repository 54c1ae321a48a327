"""An index whose tables come from a random family. A *rung* is the tables for one radius, and a ladder has several."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import takewhile
from typing import Protocol

import numpy as np

from lshstore.common import registry
from lshstore.common.limits import MAX_K
from lshstore.common.packed import Array, Packed
from lshstore.common.progress import report
from lshstore.common.settings import Settings
from lshstore.errors import CorruptIndexError
from lshstore.flat.bitmap import ALL_ROWS, RowBitmap
from lshstore.flat.index import SMALL, FlatIndex, Pairs
from lshstore.lsh.buckets import join_buckets, search_buckets
from lshstore.lsh.families.base import Family
from lshstore.lsh.families.covering import Covering
from lshstore.lsh.multiprobe import TopSearch
from lshstore.metrics.base import Metric
from lshstore.native.checksum import mix
from lshstore.native.jit import kernel
from lshstore.native.memory import plus
from lshstore.native.threads import cores, in_parts
from lshstore.results import Hits
from lshstore.storage.layout import HASH_BITS
from lshstore.storage.records import point_store
from lshstore.storage.system.folders import scratch
from lshstore.storage.tables import slots
from lshstore.storage.write_set import Reader, WriteSet

_BUCKETS_TOGETHER = 1 << 21  # 16 MB of them are hashed at a time
_NO_GROUPS = np.empty((0, 2), np.uint32)


@kernel
def _digest(buckets: Array, rows: Array) -> int:
    """A sum that tells sets of entries apart, whatever their order."""
    total = 0
    for i in range(len(rows)):
        total = plus(total, mix(plus(mix(buckets[i]), rows[i] + 1)))
    return total


class Groups(Protocol):
    """The groups that `clusters` is making: see engine/crowds.py."""

    array: Array
    allowance: int

    def spend(self, row: int, met: int, scanned: bool) -> None: ...


class LshIndex(FlatIndex):
    def __init__(self, settings: Settings, metric: Metric) -> None:
        super().__init__(settings, metric)
        family = Covering if settings.delta == 0 else registry.family_class(settings.family_name)
        self.rungs: list[Family] = [family(metric, **rung["family"]) for rung in settings.rungs]
        self.tables = sum(rung.tables for rung in self.rungs)
        # What to add to a rung's probes, since its tables are numbered after those of the rungs below.
        self._firsts = [sum(rung.tables for rung in self.rungs[:i]) << HASH_BITS for i in range(len(self.rungs))]
        self._promised = [] if metric.embedded else settings.radii
        # A rung with no tables stands for a scan, and then so do those above it.
        self._promised = self._promised[: len(list(takewhile(lambda rung: rung.tables, self.rungs)))]
        self._hashing = [(rung, first) for rung, first in zip(self.rungs, self._firsts, strict=True) if rung.tables]

    def _buckets(self, points: Packed) -> Array:
        """A row for each table."""
        return np.concatenate([rung.buckets(points).T for rung, _ in self._hashing]).copy(order="C")

    def _blocks(self, reader: Reader) -> Iterator[tuple[Array, Array]]:
        if self.tables:
            size = min(point_store.block_rows(reader), _BUCKETS_TOGETHER // self.tables)
            for rows in point_store.blocks(reader, size):
                yield rows, self._buckets(point_store.points_of(reader, rows))

    def fill(self, writes: WriteSet) -> None:
        """Load the empty tables from the point store."""
        state, done = writes.state, 0
        state.tables, state.slots = self.tables, slots.slots_for(state.rows)
        entries = scratch(writes.folder, (self.tables + 1, state.points), np.int64)
        for rows, buckets in self._blocks(writes):
            entries[:-1, done : done + len(rows)], entries[-1, done : done + len(rows)] = buckets, rows
            done += len(rows)
            report("hashing", done, state.points)
        for table in range(self.tables if done else 0):
            slots.fill(writes, table, entries[table], entries[-1])
            report("writing tables", table + 1, self.tables)

    def add(self, writes: WriteSet, rows: Array, points: Packed) -> None:
        slots.grow(writes)
        self._edit(slots.add, writes, rows, points)

    def remove(self, writes: WriteSet, rows: Array) -> None:
        self._edit(slots.remove, writes, rows, point_store.points_of(writes, rows))

    def _edit(self, edit: slots.Edit, writes: WriteSet, rows: Array, points: Packed) -> None:
        if not self.tables:
            return
        step = _BUCKETS_TOGETHER // self.tables
        for start in range(0, len(rows), step):
            for table, buckets in enumerate(self._buckets(points.part(start, start + step))):
                edit(writes, table, buckets, rows[start : start + step])

    def problems(self, reader: Reader) -> Iterator[str]:
        implied = [0] * self.tables
        for rows, buckets in self._blocks(reader):
            implied = [total + _digest(own, rows) for total, own in zip(implied, buckets, strict=True)]
        for table in range(self.tables):
            report("checking tables", table, self.tables)
            try:
                parts = [(len(rows), _digest(buckets, rows)) for buckets, rows in slots.entries(reader, table)]
            except CorruptIndexError:
                yield f"Table {table} has a malformed slot."
                continue
            count, digest = map(sum, zip(*parts, strict=True))
            if count != reader.state.points:
                yield f"Table {table} holds {count:,} entries for {reader.state.points:,} points."
            elif (digest - implied[table]) % 2**64:
                yield f"Table {table} holds entries other than those that the points imply."

    def covers(self, radius: float) -> bool:
        return bool(self._promised) and radius <= self._promised[-1]

    def miss_chance(self, radius: float) -> float:
        """The probability that the tables miss a point at a radius that they cover."""
        return 1 - float(self.rungs[bisect_left(self._promised, radius)].success(np.array(radius)))

    def within(
        self, reader: Reader, query: bytes, radius: float, bound: float, allowed: RowBitmap | None, one: bool = False
    ) -> Hits:
        if (rung := bisect_left(self._promised, radius)) == len(self._promised):
            return super().within(reader, query, radius, bound, allowed, one)
        probes = self.rungs[rung].probes(query)
        if rung:
            probes += self._firsts[rung]
        space, bitmap = self.metric.space, allowed or ALL_ROWS
        return Hits(search_buckets(reader.view(), space, query, bound, bitmap, probes, one))

    def nearest(self, reader: Reader, query: bytes, k: int, recall: float, allowed: RowBitmap | None) -> Hits:
        matching = allowed.count if allowed else reader.state.points
        if matching <= SMALL or 4 * k > matching or not self.tables:
            return self.exact(reader, query, k, math.inf, allowed)
        return TopSearch(self, reader, query, k, recall, allowed).run(self._hashing)

    def _all_probes(self, reader: Reader, rows: Array, radius: float) -> tuple[Array, Array]:
        rung = bisect_left(self._promised, radius)
        probes, offsets = self.rungs[rung].all_probes(point_store.points_of(reader, rows))
        return probes + self._firsts[rung], offsets

    def pairs(self, reader: Reader, rows: Array, radius: float, bound: float) -> Iterator[Pairs]:
        """The pairs of `within` whose lesser row is one of `rows`, at a radius that the tables cover."""
        probes, offsets = self._all_probes(reader, rows, radius)
        view, space, share = reader.view(len(rows)), self.metric.space, -(-len(rows) // cores())
        spans = [(start, min(start + share, len(rows))) for start in range(0, len(rows), share)]

        def advance(i: int, _: int) -> tuple[int, int, Array, Array]:
            start, stop = spans[i]
            return join_buckets(view, space, rows[start:stop], (probes, offsets[start:]), bound, _NO_GROUPS, MAX_K)

        while spans:
            found = in_parts(advance, len(spans), 1)
            spans = [(a + part[0], b) for (a, b), part in zip(spans, found, strict=True) if a + part[0] < b]
            yield from ((pairs[:, 0].copy(), pairs[:, 1].copy(), distances) for *_, pairs, distances in found)

    def unite(self, reader: Reader, rows: Array, radius: float, bound: float, groups: Groups) -> None:
        """Unite the groups of those pairs. It calls `groups.spend` whenever it has met `groups.allowance` points."""
        probes, offsets = self._all_probes(reader, rows, radius)
        view, space = reader.view(len(rows)), self.metric.space
        while len(rows):
            done, met, _, _ = join_buckets(view, space, rows, (probes, offsets), bound, groups.array, groups.allowance)
            groups.spend(int(rows[done - 1]), met, False)
            rows, offsets = rows[done:], offsets[done:]
