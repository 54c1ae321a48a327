"""The stopping rule: a score that rises as a search has less and less left to find.

    0.4 ln n + ln((c − mean c) / d) + 3 t

n cells have been probed. c is the next centroid's `gap` from the query, mean c that of the probed ones, and d that of
the worst point watched. So the middle term asks whether the cells are getting worse, by the query's own yardstick.
t is the share of the watched points that were met in both tables. As in counting animals by capture and recapture,
the more were met twice, the fewer were never met.

The two weights were chosen by replaying searches of real and synthetic sets, for the least difference in recall
between kinds of query at little extra work. Stored calibrations hold scores, so they are part of the file format.
"""

import math

import numpy as np

from lshstore.ivf.rabitq import STEP, residual_lengths
from lshstore.ivf.rotation import Rotation, gap_within
from lshstore.ivf.router import cell_of, distance_of
from lshstore.native.jit import inner
from lshstore.native.record import Record
from lshstore.native.rough_math import log
from lshstore.native.simd import LANES, total
from lshstore.storage.btree.lookup import lookup
from lshstore.storage.btree.view import View
from lshstore.storage.layout import TABLES
from lshstore.storage.tables.cells import cell_part

WATCHED = 10  # the rule looks at the k best points, but at least at this many: fewer say too little
_CELLS_WEIGHT, _TWICE_WEIGHT = 0.4, 3.0


class Probed(Record):
    """Sums over the cells probed so far."""

    cells: int
    gaps: float
    widths: float  # only under inner products, which have no distance to serve as d: twice the residuals' usual length
    lead: float  # c − mean c


@inner
def count_cell(probed: Probed, view: View, rotation: Rotation, found: int, following: int) -> None:
    """`found` and `following` are tagged cells: the one just probed, and the next."""
    probed.cells += 1
    probed.gaps += distance_of(found)
    probed.lead = distance_of(following) - probed.gaps / probed.cells
    if not rotation.inner_product:
        return
    head, size = lookup(view, TABLES, cell_of(found))
    if head:
        block, count = cell_part(view, 0, cell_of(found), head, size, 0, rotation.entry_words)
        squares = 0.0
        for _ in range(0, count, LANES):
            lengths = residual_lengths(block, rotation.words)
            squares, block = squares + total(lengths * lengths), block + STEP * rotation.entry_words
        probed.widths += 2 * math.sqrt(squares / max(count, 1))


@inner
def score(probed: Probed, rotation: Rotation, worst: float, twice: float) -> float:
    """`worst` is the distance, by the metric, of the worst point watched."""
    yardstick = probed.widths / probed.cells if rotation.inner_product else gap_within(rotation, worst, 1.0)
    if not yardstick and not rotation.inner_product:
        return np.inf
    if not probed.lead > 0:
        return -np.inf
    return _CELLS_WEIGHT * log(float(probed.cells)) + log(probed.lead / yardstick) + _TWICE_WEIGHT * twice
