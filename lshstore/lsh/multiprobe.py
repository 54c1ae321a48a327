"""Top-k from a random family's tables: widen the search until the distances found bear out the recall.

The family's p(x) gives the chance s that the probes so far would find a point at a hit's distance. So each hit is
evidence of 1/s points, found or not (the Horvitz–Thompson estimator). If the nearest j hits are evidence of k points,
the recall is about j/k. The search probes a few tables at a time, then their adjacent buckets (multi-probe LSH), then
the next rung, and last scans some rows.
"""

import math
import zlib
from collections.abc import Iterable, Mapping

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.bitmap import ALL_ROWS, RowBitmap
from lshstore.flat.index import NO_ROWS, FlatIndex
from lshstore.flat.rerank import begin, measure, report
from lshstore.lsh.buckets import candidates
from lshstore.lsh.families.base import Family
from lshstore.metrics.base import Space
from lshstore.native.memory import address, keep, pointer
from lshstore.results import Hits, total_work
from lshstore.storage.btree.lookup import reading
from lshstore.storage.btree.view import View
from lshstore.storage.layout import HASH_BITS
from lshstore.storage.write_set import Reader

# The search aims this far above the recall asked for, so that the mean over a few hundred queries reaches it too: for
# tables, which overshoot anyway, and for a scan.
_MARGINS = 0.01, 0.02
# Each step costs a call from Python, so they grow quickly. The first takes an eighth of the tables, or of the rows.
_FIRST_SHARE, _GROWTH = 8, 3
_NEARLY = 0.7  # a step goes this share of the way that the hits so far call for, since nearer hits will shorten it
_SCAN_CHOICES = 33  # lengths that a scan's next step may have

Step = tuple[Family, bool]  # a rung, and whether its adjacent buckets are meant


@reading
def _search_more(
    view: View, space: Space, query: bytes, k: int, allowed: RowBitmap, probes: Array, earlier: tuple[int, Array]
) -> bytes:
    """`earlier` is how many candidates the last call had, and its hits. Those come first again, and are skipped."""
    seen, best = earlier
    rows = candidates(view, pointer(address(probes), np.int64), len(probes), allowed, 0)
    search, memory = begin(view, space, (address(query), len(query)), min(k, len(rows)), np.inf, allowed)
    measure(search, pointer(address(best), np.int64), len(best), False)
    measure(search, pointer(address(rows) + 8 * seen, np.int64), len(rows) - seen, False)
    search.buckets, search.candidates, search.measured = len(probes), len(rows), len(rows)
    keep(rows)
    return report(search, memory)


class TopSearch:
    def __init__(
        self, method: FlatIndex, reader: Reader, query: bytes, k: int, recall: float, allowed: RowBitmap | None
    ) -> None:
        self.method, self.reader, self.query, self.k, self.allowed = method, reader, query, k, allowed
        self.may_miss, self.scan_may_miss = (max(1 - recall - margin, (1 - recall) / 2) for margin in _MARGINS)
        self.hits, self.probes = Hits._of([], (0, 0, 0, 0)), NO_ROWS
        self.asked: dict[Step, int] = {}  # how many tables
        self._chances: dict[Step, Array] = {}

    def run(self, rungs: Iterable[tuple[Family, int]]) -> Hits:
        for family, first in rungs:
            for adjacent in (False, True)[: 1 + family.multi_probe]:
                if self._ask(family, first, adjacent):
                    return self.hits
        return self._scan()

    def _take(self, hits: Hits) -> None:
        if hits.distances.tobytes() != self.hits.distances.tobytes():
            self._chances.clear()
        self.hits = hits

    def _one_misses(self, family: Family, adjacent: bool) -> Array:
        """For each hit, the chance that one table misses a point barely nearer, which alone could displace it."""
        if (family, adjacent) not in self._chances:
            metric = self.method.metric
            nearer = metric.hashed_distances(self.query, np.maximum(self.hits.distances - metric.step, 0))
            self._chances[family, adjacent] = 1 - family.table_success_of(self.query, nearer, adjacent)
        return self._chances[family, adjacent]

    def _missed(self, asked: Mapping[Step, Array | int], unscanned: Array | float = 1.0) -> Array:
        """The share of the true neighbours missed. A count of tables, or `unscanned`, may be a column of several."""
        misses = unscanned * np.ones(len(self.hits))
        for (family, adjacent), tables in asked.items():
            only = tables if adjacent else tables - asked.get((family, True), 0)
            misses = misses * self._one_misses(family, adjacent) ** only
        stands_for = 1 / np.maximum(1 - misses, 1e-9)
        nearer = stands_for.cumsum(axis=-1) - stands_for
        share: Array = 1 - ((self.k - nearer) / stands_for).clip(0, 1).sum(axis=-1) / self.k
        return share

    def _ask(self, family: Family, first: int, adjacent: bool) -> bool:
        """Probe a rung's tables, a few at a time. Returns whether that was enough."""
        probes = family.adjacent_probes(self.query) if adjacent else family.probes(self.query)
        numbers, done = probes >> HASH_BITS, 0
        while True:
            upto = min(family.tables, max(_GROWTH * done, family.tables // _FIRST_SHARE, 1))
            if len(self.hits) == self.k:
                counts = np.arange(done, family.tables + 1)[:, None]
                lacking = np.count_nonzero(self._missed({**self.asked, (family, adjacent): counts}) > self.may_miss)
                if not lacking:
                    return True
                enough = family.tables if lacking == len(counts) else done + math.ceil(_NEARLY * lacking)
                upto = enough if adjacent else min(upto, enough)
            if done == family.tables:
                return False
            self.probes = np.concatenate([self.probes, probes[(done <= numbers) & (numbers < upto)] + first])
            self._measure()
            self.asked[family, adjacent] = done = upto

    def _measure(self) -> None:
        view, space, bitmap = self.reader.view(), self.method.metric.space, self.allowed or ALL_ROWS
        earlier = self.hits.stats.candidates, self.hits._rows()
        self._take(Hits(_search_more(view, space, self.query, self.k, bitmap, self.probes, earlier)))

    def _scan(self) -> Hits:
        """Scan a stretch of rows from a place that the query picks: any point is in it with the stretch's share."""
        method, reader, query, k, rows = self.method, self.reader, self.query, self.k, self.reader.state.rows
        start, done, searches = zlib.crc32(query) % rows, 0, [self.hits]
        while done < rows:
            upto = min(rows, 2 * done + rows // _FIRST_SHARE)
            if len(self.hits) == k:
                counts = np.linspace(done, rows, _SCAN_CHOICES)
                lacking = np.count_nonzero(self._missed(self.asked, 1 - counts[:, None] / rows) > self.scan_may_miss)
                if not lacking:
                    break
                upto = min(upto, math.ceil(counts[min(math.ceil(_NEARLY * lacking), _SCAN_CHOICES - 1)]))
            bound = self.hits.distances[-1] if len(self.hits) == k else math.inf
            spans = ((start + done, start + upto), (max(0, start + done - rows), start + upto - rows))
            parts = [method.scan(reader, query, k, bound, self.allowed, a, b) for a, b in spans if a < min(b, rows)]
            found = np.unique(np.concatenate([part._rows() for part in (self.hits, *parts)]))
            self._take(method.measure(reader, query, k, math.inf, found))
            searches += parts
            done = upto
        return self.hits._with_stats(total_work(searches))
