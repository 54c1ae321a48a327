"""Which rows repeat earlier ones.

A row is dropped if it is within the radius of an earlier row that was kept, and it is dropped for the first such
row. That is what inserting the rows one by one would decide, so splitting a file over several runs changes nothing.
Connected groups would not do: a chain of small edits would drop rows that are like nothing that is kept.

The sieve starts by measuring every kept row, and plans hash tables from the kept rows once that has wasted enough work.
No two of those are alike, so a crowd of copies at the start of a file cannot mislead the plan.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np

from lshstore.common import payloads
from lshstore.common.packed import Array, Packed
from lshstore.common.settings import Settings
from lshstore.dedup import tables
from lshstore.dedup.tables import LABEL_SIZE, LABEL_START, NONE, SIZE, START
from lshstore.engine import maintenance, reindex, write
from lshstore.engine.core import Engine
from lshstore.engine.search import bound_for
from lshstore.errors import InvalidInputError, StorageError
from lshstore.lsh import planner
from lshstore.lsh.families.base import Family
from lshstore.lsh.index import LshIndex
from lshstore.metrics.jaccard import Jaccard
from lshstore.native.threads import in_parts
from lshstore.storage.layout import new_stamp

_ALLOWANCE = 1 << 25  # bytes to measure between two looks at the plan and at Ctrl-C: about a tenth of a second
_SAMPLE_PAIR_BYTES = 1 << 22  # to measure among the rows that a plan is made from
_LOOKUP_NS = 50  # in one table: about a cache miss
_MOST_TABLES = 128  # 2 kB a row
_FIRST_CAPACITY = 1 << 12
_HASHED_BYTES = 1 << 19  # at a time. Fewer make threads wait for the GIL; their shingles' hashes take 12 times as much.
_BLOCK_BYTES = 8 << 20
_BLOCK_ROWS = 1 << 15


class Rows(NamedTuple):
    """Rows that are in the spool, and ready to be sifted."""

    points: Packed
    spans: Array
    family: Family | None  # the one that made `keys`
    keys: tuple[Array, Array, Array]  # links, probes, and where each row's probes begin


class Sieve:
    """`prepare` may run in any thread and any order. The order of the other calls decides the result."""

    def __init__(self, settings: Settings, sample: Any = None) -> None:
        self.engine, self._given_sample = maintenance.with_sample(settings, sample)
        self.count = 0  # of kept rows
        self._spool = tempfile.TemporaryFile(prefix="lshstore-")  # noqa: SIM115
        self._appending = threading.Lock()
        self._family: Family | None = None
        self._kept = tables.empty(0, _FIRST_CAPACITY)
        self._sifted = self._wasted = 0  # rows, and the bytes measured in vain for them
        self._reviewed, self._next_review = (0, 0), _ALLOWANCE  # those two at the last review; `_wasted` at the next

    def close(self) -> None:
        with suppress(OSError):  # closing tries again a write that has failed, and would hide its error
            self._spool.close()

    def shape(self, points: Any) -> None:
        """Take `dim` from the first points, if it is still open."""
        if not self.engine.has_shape:
            self.engine = Engine(replace(self.engine.settings, dim=write.dim_of(self.engine, points)), new_stamp())

    def prepare(self, block: Any, labels: list[Any] | None) -> Rows:
        metric, family = self.engine.metric, self._family
        points = metric.encode_unstored(block) if isinstance(metric, Jaccard) else metric.encode(block)
        names = Packed.of_strings([payloads.pack(label) for label in labels] if labels else [b""] * points.size)
        with self._appending:
            start = self._spool.tell()
            try:
                self._spool.writelines((points.data.data, names.data.data))
                self._spool.flush()
            except OSError as error:
                cause = f"Cannot write to the temporary folder {tempfile.gettempdir()}: {error.strerror}"
                raise StorageError(f"{cause}. Set TMPDIR to one with room for the inputs, uncompressed.") from None
        starts = start + points.offsets[:-1], start + len(points.data) + names.offsets[:-1]
        spans = np.column_stack((starts[0], np.diff(points.offsets), starts[1], np.diff(names.offsets)))
        return Rows(points, spans, family, _keys(family, points, threads=1))

    def add(self, rows: Rows) -> None:
        """Keep them all. Tables come later, when a `sift` needs them."""
        while self.count + len(rows.spans) >= len(self._kept[0]):
            self._kept = tables.doubled(self._kept, self.count)
        self._kept[0][self.count : self.count + len(rows.spans)] = rows.spans
        self.count += len(rows.spans)

    def sift(self, rows: Rows, adding: bool) -> tuple[Array, Array]:
        """For each row, the number of the first kept row like it, or `NONE`; and their distance."""
        size, done, spool = len(rows.spans), 0, self._mapped()
        matches, distances = np.full(size, NONE), np.zeros(size)
        space, bound = self.engine.metric.space, bound_for(self.engine.settings.radii[0])
        while done < size:
            if self._wasted >= self._next_review:
                self._review()
            if self.count == len(self._kept[0]):
                self._kept = tables.doubled(self._kept, self.count)
            if rows.family is not self._family:
                rows = rows._replace(family=self._family, keys=_keys(self._family, rows.points))
            links, probes, offsets = rows.keys
            rest, found = (rows.spans[done:], links[done:], probes, offsets[done:]), (matches[done:], distances[done:])
            step, self.count, wasted = tables.sift(
                space, spool, self._kept, self.count, rest, found, bound, adding, _ALLOWANCE
            )
            done, self._sifted, self._wasted = done + step, self._sifted + step, self._wasted + wasted
        return matches, distances

    def _review(self) -> None:
        """Make tables, or ones with longer keys, if measuring in vain has cost more than hashing since the last review.

        The work that was counted decides, since a sample of long texts is too small to show the rare close pairs.
        """
        (rows, wasted), old = self._reviewed, self._family
        self._reviewed, self._next_review = (self._sifted, self._wasted), 2 * self._wasted
        if not reindex.plans_from_radius(self.engine) or (old and self.engine.settings.is_plan_fixed):
            return
        lengths: list[int | None] = [self.engine.settings.hashes]
        if old:
            candidates = (self._wasted - wasted) / (self._kept[0][: self.count, SIZE].mean() + tables.CALL_BYTES)
            hashing_ns = (self._sifted - rows) * old.tables * (old.table_ns(np.array(old.hashes)) + _LOOKUP_NS)
            if candidates * self.engine.metric.measure_ns() < hashing_ns:
                return
            lengths = [2 * old.hashes, old.hashes + old.hashes // 4 + 1]
        sample = self._given_sample or self._sample()
        for hashes in lengths:
            settings = replace(self.engine.settings, hashes=hashes)
            with suppress(*[InvalidInputError] * bool(old)):  # keys that long would take too many tables
                planned = reindex.planned(settings, self.engine.metric, settings.radii, self.count, sample)
                family = cast(LshIndex, Engine(planned, new_stamp()).method).rungs[0]
                # One with no tables stands for a scan.
                if family.tables and (not old or (family.hashes > old.hashes and family.tables <= _MOST_TABLES)):
                    self._refile(family)
                    return

    def _refile(self, family: Family) -> None:
        spans, heads, links = tables.empty(family.tables, len(self._kept[0]))
        spans[: self.count] = self._kept[0][: self.count]
        for block in self.blocks():
            links[block] = _keys(family, Packed.of_strings(self._strings(block, START, SIZE)))[0]
        tables.chain(heads, links, self.count)
        self._family, self._kept = family, (spans, heads, links)

    def _sample(self) -> Packed:
        numbers = np.random.default_rng(0).choice(self.count, min(self.count, planner.SAMPLE_SIZE), replace=False)
        sizes = np.cumsum(self._kept[0][numbers, SIZE] + tables.CALL_BYTES)
        measured = sizes * np.arange(len(sizes)) // 2  # the bytes that all the pairs of the first so many take
        strings = self._strings(numbers[: max(2, np.searchsorted(measured, _SAMPLE_PAIR_BYTES))], START, SIZE)
        if len(strings) > 2:
            # The first rows of a file are often related. The planner would take a few close pairs among them for a
            # share of all pairs, and make many times the tables. If they are such a share, a later review will tell.
            settings, distances = self.engine.settings, self.engine.metric.all_distances(Packed.of_strings(strings))
            related = set(np.triu_indices(len(strings), 1)[1][distances <= settings.c * settings.radii[0]].tolist())
            if 2 * len(related) < len(strings):
                strings = [string for at, string in enumerate(strings) if at not in related]
        return Packed.of_strings(strings)

    def _mapped(self) -> Array:
        with self._appending:
            return np.asarray(np.memmap(self._spool, np.uint8, "r"))  # it leaves the file's position at the end

    def _strings(self, numbers: Array, start: int, size: int) -> list[bytes]:
        spool = self._mapped().data
        return [bytes(spool[span[start] : span[start] + span[size]]) for span in self._kept[0][numbers].tolist()]

    def blocks(self) -> Iterator[Array]:
        """The kept rows' numbers, a few at a time."""
        for first in range(0, self.count, _BLOCK_ROWS):
            numbers = np.arange(first, min(self.count, first + _BLOCK_ROWS))
            yield from (numbers[a:b] for a, b in _cuts(np.cumsum(self._kept[0][numbers, SIZE]), _BLOCK_BYTES))

    def points(self, numbers: Array) -> list[Any]:
        return list(map(self.engine.metric.decode, self._strings(numbers, START, SIZE)))

    def labels(self, numbers: Array) -> list[Any]:
        return list(map(payloads.unpack, self._strings(numbers, LABEL_START, LABEL_SIZE)))


def _cuts(ends: Array, size: int) -> list[tuple[int, int]]:
    """Ranges of rows that take about `size` bytes each, given where each row ends."""
    return list(pairwise([0, *(np.flatnonzero(np.diff(ends // size)) + 1).tolist(), len(ends)]))


def _keys(family: Family | None, points: Packed, threads: int | None = None) -> tuple[Array, Array, Array]:
    if not family:
        return np.empty((points.size, 0), np.int64), np.empty(0, np.int64), np.zeros(points.size + 1, np.int64)
    if type(family).all_probes is not Family.all_probes:  # a row is looked for in more buckets than it is filed in
        return tables.links_of(family.buckets(points)), *family.all_probes(points)
    cuts = _cuts(points.offsets[1:], _HASHED_BYTES)
    probes = np.concatenate(in_parts(lambda i, _: family.all_probes(points.part(*cuts[i]))[0], len(cuts), 1, threads))
    return tables.links_of(probes.reshape(points.size, -1)), probes, np.arange(points.size + 1) * family.tables
