"""The thorough search: visit every cell, and measure each point that could still be among the best.

With CERTAIN bounds it is exact. With bounds some standard errors under the sketches' estimates, it is nearly exact
and far quicker, and needs no calibration: so it serves filters, and gives calibration its true answers.
"""

import math

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.rerank import Search, begin, measure, report, scan
from lshstore.ivf import quantizer as d
from lshstore.ivf import rabitq as s
from lshstore.ivf import rotation as e
from lshstore.ivf.quantizer import GROUP_ENTRIES, GROUP_FIELDS, cell_of, distance_of, tagged
from lshstore.ivf.rabitq import (
    aim,
    aim_bits,
    expect_stretches,
    fields,
    gap,
    prune,
    restart,
    scan_bits,
    scan_lengths,
    scan_sketches,
)
from lshstore.ivf.search import entry_words, measure_waiting, start_scan
from lshstore.metrics.base import Space
from lshstore.native.jit import inline, inner
from lshstore.native.memory import Pointer, address, bits_float, keep, pointer, read
from lshstore.native.record_types import at
from lshstore.native.sorting import ordered, sort
from lshstore.storage.btree.lookup import damage, lookup, reading
from lshstore.storage.btree.view import View
from lshstore.storage.layout import CELL_RADIUS_AT, TABLES
from lshstore.storage.tables.cells import cell_part, cell_size, later_parts

CERTAIN = math.inf
_ROUNDING = 2e-5  # of float32 arithmetic in the embedding, as a share of the lengths involved
_FIRST_GROUPS = 12
_MOST_FIRST = 4096  # points measured to find a first bound


@reading
def cell_groups(view: View, model: int) -> Array:
    """A group for each part of each cell of the first table. They hold while the view does."""
    family, slots = fields(model), view.slots
    groups, count = np.empty((slots + view.rows // GROUP_ENTRIES, GROUP_FIELDS), np.int64), 0
    for cell in range(slots):
        head, size = lookup(view, TABLES, cell)
        for part in range(later_parts(cell_size(head, size)) + 1 if head else 0):
            blocks, entries = cell_part(view, 0, cell, head, size, part, entry_words(model))
            if not blocks or count == len(groups):
                damage(view)
                break
            groups[count, d.CENTRE], groups[count, d.BLOCKS] = family[d.CENTRES] + 4 * family[e.SIZE] * cell, blocks
            groups[count, d.ENTRIES], groups[count, d.RADIUS] = entries, read(head + CELL_RADIUS_AT, np.int32)
            count += 1
    return groups[:count]


@inner
def _visit(scan: int, group: Pointer, distance: float, hope: float) -> None:
    family = fields(fields(scan)[s.MODEL])
    if family[e.OWN]:
        scan_bits(scan, group[d.BLOCKS], group[d.ENTRIES], family[e.WORDS])
    elif hope == CERTAIN:
        scan_lengths(scan, group[d.BLOCKS], group[d.ENTRIES], family[e.WORDS], distance)
    else:
        length = aim(scan, group[d.CENTRE], distance, family[e.WORDS])
        scan_sketches(scan, group[d.BLOCKS], group[d.ENTRIES], family[e.WORDS], distance, length, hope)


@inner
def _reach(scan: int, group: Pointer, distance: float, bound: float, length: float, extent: float) -> float:
    """The greatest `gap` of a point within `bound`, with room for rounding; NaN if the group can hold none."""
    model = fields(scan)[s.MODEL]
    scale, radius = read(model + 8 * e.SCALE, np.float64), np.float64(bits_float(group[d.RADIUS]))
    if fields(scan)[s.INNER]:
        extent = radius + math.sqrt(gap(group[d.CENTRE], fields(model)[e.ZEROS], fields(model)[e.SIZE], False))
        if not length or extent > e.LARGEST / 2:
            return np.inf
        reach = 2 * (bound * scale / length + _ROUNDING * extent) + 1e-30
        return reach if distance - 2 * radius <= reach else np.nan
    factor, power = read(model + 8 * e.REACH_FACTOR, np.float64), read(model + 8 * e.REACH_POWER, np.float64)
    reach = scale * (math.sqrt(factor) * bound if power == 2 else math.sqrt(factor * bound))
    reach += _ROUNDING * (reach + extent + radius + math.sqrt(distance)) + 1e-15
    return reach * reach if math.sqrt(distance) - radius <= reach else np.nan


@inline
def _within_reach(scan: int, groups: Array, order: Array, bound: float, length: float, extent: float) -> Array:
    kept = 0
    for found in order:
        group = fields(address(groups) + 8 * GROUP_FIELDS * cell_of(found))
        order[kept] = found
        kept += not np.isnan(_reach(scan, group, distance_of(found), bound, length, extent))
    return order[:kept]


@inline
def _is_among(rows: Array, row: int) -> bool:
    first, count = 0, len(rows)
    while count > 1:
        first += count >> 1 if rows[first + (count >> 1)] <= row else 0
        count -= count >> 1
    return count == 1 and rows[first] == row


@inner
def _nearest_first(scan: int, groups: Array) -> Array:
    """The groups, tagged with their centres' gaps. Only the first few are the nearest, in order."""
    x, size, inner_product = fields(scan)[s.X], fields(fields(scan)[s.MODEL])[e.SIZE], fields(scan)[s.INNER] != 0
    order = np.empty(len(groups), np.int64)
    for i in range(len(groups)):
        order[i] = found = tagged(gap(x, groups[i, d.CENTRE], size, inner_product), i)
        at = min(i, _FIRST_GROUPS - 1)
        if found < order[at] or at == i:
            order[i] = order[at]
            while at and order[at - 1] > found:
                order[at] = order[at - 1]
                at -= 1
            order[at] = found
    return order


@inner
def sweep(search: Search, model: int, point: int, size: int, vector: int, groups: Array, hope: float) -> bool:
    """Fill a search from groups. Gives up, returning False, once a plain scan would have been quicker."""
    family = fields(model)
    first = min(2 * search.capacity + 8, _MOST_FIRST) if search.bound == np.inf else 0
    work, length = start_scan(search.snapshot, model, vector, 2 * max(first, GROUP_ENTRIES), search.allowed)
    scan, rows = address(work), pointer(work[s.ITEMS], np.int64)
    extent = math.sqrt(gap(work[s.X], family[e.ZEROS], family[e.SIZE], False)) + read(model + 8 * e.BLUR, np.float64)
    order = _nearest_first(scan, groups)
    if family[e.OWN]:
        aim_bits(scan, point, size)
    # The best estimates of the nearest groups give a first bound.
    restart(scan, first)
    for found in order[: _FIRST_GROUPS if first else 0]:
        _visit(scan, fields(address(groups) + 8 * GROUP_FIELDS * cell_of(found)), distance_of(found), 0.0)
    prune(scan, 0)
    measure(search, rows, work[s.COUNT], False)
    done, work[s.SEEN] = np.empty(work[s.COUNT], np.int64), 0
    for i in range(len(done)):
        done[i] = rows[i]
    sort(pointer(address(done), np.int64), len(done))
    restart(scan, 2 * GROUP_ENTRIES)
    order = _within_reach(scan, groups, order, search.bound, length, extent)
    stretches, reached = np.empty((len(order) + 1, 2), np.int64), 0
    for i in range(len(order)):
        group = fields(address(groups) + 8 * GROUP_FIELDS * cell_of(order[i]))
        stretches[i, 0], stretches[i, 1] = group[d.BLOCKS], 4 * entry_words(model) * group[d.ENTRIES]
        reached += group[d.ENTRIES]
    if hope == CERTAIN and not family[e.OWN] and 3 * reached > 2 * search.snapshot.rows + _MOST_FIRST:
        return False
    stretches[len(order), 0], stretches[len(order), 1] = 0, -1
    expect_stretches(scan, address(stretches))
    for i in range(len(order)):
        group = fields(address(groups) + 8 * GROUP_FIELDS * cell_of(order[i]))
        distance = distance_of(order[i])
        reach = _reach(scan, group, distance, search.bound, length, extent)
        if not np.isnan(reach):
            work[s.THRESHOLD] = ordered(np.float32(search.bound + 0.5 if family[e.OWN] else reach))
            _visit(scan, group, distance, hope)
            search.buckets += 1
        if work[s.COUNT] >= 16 or i + 1 == len(order):
            count = 0
            for j in range(work[s.COUNT]):
                rows[count] = rows[j]
                count += not _is_among(done, rows[j])
            measure(search, rows, count, False)
            work[s.COUNT] = 0
            if search.measured > _MOST_FIRST + search.snapshot.rows // 8:
                return False
    measure_waiting(search)
    search.candidates += work[s.SEEN]
    keep((work, stretches))
    return True


@inner
def sweep_or_scan(search: Search, model: int, point: int, size: int, vector: int, groups: Array, hope: float) -> None:
    if not sweep(search, model, point, size, vector, groups, hope):
        search.count = 0  # the bound still holds, and the scan finds those points again
        scan(search, 0, search.snapshot.rows)


@reading
def search_groups(
    view: View,
    model: int,
    query: bytes,
    vector: bytes,
    k: int,
    radius: float,
    allowed: RowBitmap,
    groups: Array,
    hope: float,
) -> Array:
    search, memory = begin(view, at(Space, fields(model)[e.SPACE]), (address(query), len(query)), k, radius, allowed)
    sweep_or_scan(search, model, address(query), len(query), address(vector), groups, hope)
    return report(search, memory)
