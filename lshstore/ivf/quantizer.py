"""Find the cells nearest to a point, without measuring every centre.

Centres are grouped into regions as points are into cells, with the same sketches. A search measures the regions'
centres, estimates the cells of the nearer regions, and measures only the best of those.
"""

import numpy as np

from lshstore.common.packed import Array, runs_of
from lshstore.ivf import rabitq as k
from lshstore.ivf import rotation as e
from lshstore.ivf.rabitq import aim, encode, gap, number_of, prune, restart, scan_sketches, scanner
from lshstore.ivf.rotation import Embedding, aligned
from lshstore.native.jit import inline, inner, kernel
from lshstore.native.memory import CACHE_LINE, Pointer, address, copy, keep, pointer, stream
from lshstore.native.simd import in_blocks
from lshstore.native.sorting import ordered, sort_roughly
from lshstore.native.threads import in_parts

# The model's remaining fields. CELLS counts those in use; REGIONS is the address of their groups.
CENTRES, CELLS, REGIONS, REGION_COUNT = range(e.FIELDS, e.FIELDS + 4)
# A *group* is a line of int64s that describes some entries to scan. RADIUS is a float32's bits.
CENTRE, BLOCKS, ENTRIES, RADIUS = range(4)
GROUP_FIELDS = 4
GROUP_ENTRIES = 1024  # at most

UNUSED = -1  # the region of a cell number that is free
_CELL_BITS = 32
_LEAST_ESTIMATED = 640  # cells
_CHOICES = 8  # for a point's second cell
_PART = 2048


@inline
def cell_of(found: int) -> int:
    return found & ((1 << _CELL_BITS) - 1)


@inline
def distance_of(found: int) -> float:
    return np.float64(number_of(found >> _CELL_BITS))  # one type, so that its takers are compiled once


@inline
def tagged(distance: float, cell: int) -> int:
    """One int64 that sorts by the distance."""
    return ordered(np.float32(distance)) << _CELL_BITS | cell


@inline
def _refined(count: int) -> int:
    """How many centres to measure. One more costs a twentieth of scanning a cell that is not among the nearest."""
    return 2 * count + count // 4 + 6


@inline
def route_room(count: int) -> int:
    """The room that a scanner needs to `route` to that many cells."""
    return 2 * _refined(count) + 32


@inner
def route(scan: int, count: int, out: Pointer) -> int:
    """The `count` cells nearest to the scanner's query, tagged and in order. Returns how many there are."""
    s = pointer(scan, np.int64)
    model = pointer(s[k.MODEL], np.int64)
    size, words, x, inner_product = model[e.SIZE], model[e.CENTRE_WORDS], s[k.X], s[k.INNER] != 0
    order = np.empty(model[REGION_COUNT], np.int64)
    for region in range(len(order)):
        group = pointer(model[REGIONS] + 8 * GROUP_FIELDS * region, np.int64)
        order[region] = tagged(gap(x, group[CENTRE], size, inner_product), region)
    sort_roughly(pointer(address(order), np.int64), len(order))
    allowed, seen = s[k.ALLOWED], s[k.SEEN]
    s[k.ALLOWED] = s[k.SEEN] = 0
    restart(scan, _refined(count))
    for found in order:
        if s[k.SEEN] >= _LEAST_ESTIMATED + 64 * count:
            break
        group = pointer(model[REGIONS] + 8 * GROUP_FIELDS * cell_of(found), np.int64)
        length = aim(scan, group[CENTRE], distance_of(found), words)
        scan_sketches(scan, group[BLOCKS], group[ENTRIES], words, distance_of(found), length, 1.0)
    prune(scan, 2)
    s[k.ALLOWED], s[k.SEEN] = allowed, seen
    cells, ahead = pointer(s[k.ITEMS], np.int64), 768 // size + 1
    for i in range(s[k.COUNT]):
        for line in range(0, 4 * size if i + ahead < s[k.COUNT] else 0, CACHE_LINE):
            stream(model[CENTRES] + 4 * size * cells[i + ahead] + line)
        cells[i] = tagged(gap(x, model[CENTRES] + 4 * size * cells[i], size, inner_product), cells[i])
    sort_roughly(cells, s[k.COUNT])
    count = min(count, s[k.COUNT])
    copy(address(out), address(cells), 8 * count)
    return count


@kernel
def _assign(model: int, vectors: Array, places: Array) -> None:
    """A point's first cell is the nearest. Its second is near too, but with a residual across the first one's, so
    that a query which the first cell fails is unlikely to be failed by both (SOAR: Sun et al., 2023)."""
    size, centres = vectors.shape[1], pointer(model, np.int64)[CENTRES]
    choices = _CHOICES if places.shape[1] > 1 else 1
    work, found = scanner(model, route_room(choices)), np.empty(choices, np.int64)
    for i in range(len(vectors)):
        copy(work[k.X], address(vectors) + 4 * size * i, 4 * size)
        count = route(address(work), choices, pointer(address(found), np.int64))
        places[i, 0] = places[i, places.shape[1] - 1] = first = cell_of(found[0]) if count else 0
        own, best = distance_of(found[0]), np.inf
        for j in range(1, count):
            other, distance = cell_of(found[j]), distance_of(found[j])
            along = (own + distance - gap(centres + 4 * size * first, centres + 4 * size * other, size, False)) / 2
            loss = distance + (along * along / own if own else 0.0)
            if loss < best:
                places[i, 1], best = other, loss
    keep(work)


@kernel
def means(vectors: Array, groups: Array, out: Array) -> Array:
    """Write each group's mean, leaving an empty group's row alone. Returns their sizes."""
    sums, sizes = np.zeros(out.shape), np.zeros(len(out), np.int64)
    for i in range(len(vectors)):
        if groups[i] != UNUSED:
            sizes[groups[i]] += 1
            for j in range(out.shape[1]):
                sums[groups[i], j] += vectors[i, j]
    for group in range(len(out)):
        for j in range(out.shape[1] if sizes[group] else 0):
            out[group, j] = sums[group, j] / sizes[group]
    return sizes


class Groups:
    """Entries held in memory, for scanning."""

    def __init__(self, entries: Array, lengths: Array, owners: Array, centres: Array) -> None:
        """`owners` ascend, and are rows of `centres`."""
        self._centres, runs = centres, runs_of(owners)
        spans = [(o, at, min(at + GROUP_ENTRIES, b)) for o, a, b in runs for at in range(a, b, GROUP_ENTRIES)]
        parts = [in_blocks(entries[start:stop]).ravel() for _, start, stop in spans]
        self._blocks = aligned(1, sum(map(len, parts))).view(np.uint32)[0]
        np.concatenate(parts, out=self._blocks)
        self.lines = np.empty((len(spans), GROUP_FIELDS), np.int64)
        self.lines[:, CENTRE] = centres.ctypes.data + centres.strides[0] * np.array([span[0] for span in spans])
        self.lines[:, BLOCKS] = self._blocks.ctypes.data + 4 * np.cumsum([0, *map(len, parts[:-1])])
        self.lines[:, ENTRIES] = [stop - start for _, start, stop in spans]
        self.lines[:, RADIUS] = np.maximum.reduceat(lengths, [span[1] for span in spans]).view(np.int32)
        self.nbytes = self._blocks.nbytes


class Directory:
    """The cells' centres and regions. It never changes: tending makes a new one."""

    def __init__(self, embedding: Embedding, centres: Array, regions: Array) -> None:
        """`regions` gives each cell's, or UNUSED."""
        self.embedding, self.regions = embedding, regions
        self.centres = aligned(*centres.shape)
        self.centres[:] = centres
        self.region_centres = aligned(int(regions.max()) + 1, embedding.size)
        means(self.centres, regions, self.region_centres)
        cells = np.argsort(regions, kind="stable")[np.count_nonzero(regions == UNUSED) :]
        entries = np.empty((len(centres), embedding.centre_words + 2), np.uint32)
        lengths = encode(self.centres, self.region_centres, regions.clip(0), embedding.centre_words, entries)
        entries[:, -1] = np.arange(len(centres))
        self._groups = Groups(entries[cells], lengths[cells], regions[cells], self.region_centres)
        self.cells, lines = len(cells), self._groups.lines
        self._fields = np.append(
            embedding.fields, [self.centres.ctypes.data, len(cells), lines.ctypes.data, len(lines)]
        )
        self.model: int = self._fields.ctypes.data

    def assign(self, vectors: Array, tables: int) -> Array:
        """Each embedded point's cell in each table."""
        places = np.empty((len(vectors), tables), np.int64)
        in_parts(lambda a, b: _assign(self.model, vectors[a:b], places[a:b]), len(vectors), _PART)
        return places
