"""For some queries, find the recall that the quick search would reach at each threshold of its stopping rule.

One bounded scan gives a query's true neighbours, and PLACES their cells. The router's order then shows when each would
be found, so no cell is scanned. What reranking loses is allowed for in effort.py.
"""

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.bitmap import RowBitmap
from lshstore.flat.rerank import begin, rank
from lshstore.ivf import assign, router
from lshstore.ivf.bounded_scan import bounded_scan
from lshstore.ivf.candidates import Query
from lshstore.ivf.quantizer import Quantizer
from lshstore.ivf.rotation import rotate_query
from lshstore.ivf.router import NO_CELL, Centroids, cell_of, new_router, nth_cell
from lshstore.ivf.stopping import WATCHED, Probed, count_cell, score
from lshstore.ivf.trial_queries import Trials
from lshstore.native.jit import inner
from lshstore.native.memory import address, copy, keep
from lshstore.native.record_types import local
from lshstore.native.scratch import Scratch
from lshstore.storage.btree.lookup import reading
from lshstore.storage.btree.view import View
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader

KS = np.array([1, 3, 10, 30, 100])
THRESHOLDS = np.linspace(-7, 6, 209)

_NEIGHBOURS = 148  # enough for the largest k, its ties, and those left out
_MOST_LEFT_OUT = 48
_TRUTH_Z = 2.2  # misses about one neighbour in a hundred, and mostly the farthest, which no k counts
_COPY = 0.5  # a point is a copy of another if its squared distance is under this share of the other's residual's


@reading
def _neighbours(view: View, model: Centroids, parts: Array, points: Array, vectors: Array) -> tuple[Array, Array]:
    """The rows and the distances of each query's nearest points. Infinity marks a place that is not filled."""
    rows, distances = np.zeros((len(points), _NEIGHBOURS), np.int64), np.full((len(points), _NEIGHBOURS), np.inf)
    query, all_rows = local(Query), local(RowBitmap)
    for i in range(len(points)):
        query.point, query.size = address(points) + i * points.shape[1], points.shape[1]
        query.vector = address(vectors) + i * vectors.shape[1]
        search, memory = begin(view, model.rotation.space, (query.point, query.size), _NEIGHBOURS, np.inf, all_rows)
        bounded_scan(search, model, query, parts, _TRUTH_Z, local(Scratch))
        rank(search)
        copy(address(rows) + 8 * _NEIGHBOURS * i, search.rows, 8 * search.count)
        copy(address(distances) + 8 * _NEIGHBOURS * i, search.distances, 8 * search.count)
        keep(memory)
    return rows, distances


@inner
def _standing(distances: Array, met: Array, k: int) -> tuple[float, float, float]:
    """Given in how many tables each neighbour has been met: the recall, and the two clues of the stopping rule."""
    watched, found, twice, true, worst = max(k, WATCHED), 0, 0, 0, 0.0
    for i in range(len(distances)):
        if distances[i] == np.inf or found == watched:
            break
        worst = distances[i]
        if met[i]:
            found, twice, true = found + 1, twice + (met[i] > 1), true + (distances[i] <= distances[k - 1])
    return min(true / k, 1.0), worst if 2 * found >= watched else np.nan, twice / max(found, 1)


@reading
def _recalls(view: View, model: Centroids, vectors: Array, distances: Array, places: Array) -> Array:
    """By query, k and threshold."""
    rotation, recalls = model.rotation, np.ones((len(vectors), len(KS), len(THRESHOLDS)), np.float32)
    (routes, memory), probed = new_router(model, local(Scratch)), local(Probed)
    for q in range(len(vectors)):
        rotate_query(rotation, address(vectors) + q * vectors.shape[1], routes.estimator.query.whole)
        router.start(routes, rotation.inner_product)
        met, passed, standing = np.zeros(_NEIGHBOURS, np.int64), np.zeros(len(KS), np.int64), np.zeros((len(KS), 3))
        probed.cells, probed.gaps, probed.widths = 0, 0.0, 0.0
        while passed.min() < len(THRESHOLDS) and nth_cell(routes, probed.cells + 1) != NO_CELL:
            found, changed = nth_cell(routes, probed.cells), probed.cells == 0
            count_cell(probed, view, rotation, found, nth_cell(routes, probed.cells + 1))
            for i in range(_NEIGHBOURS):
                for table in range(rotation.tables):
                    if places[q, i, table] == cell_of(found):
                        met[i], changed = met[i] + 1, True
            for j in range(len(KS)):
                if changed:
                    standing[j, 0], standing[j, 1], standing[j, 2] = _standing(distances[q], met, KS[j])
                if standing[j, 0] == 1:
                    passed[j] = len(THRESHOLDS)
                elif not np.isnan(standing[j, 1]):
                    reached = score(probed, rotation, standing[j, 1], standing[j, 2])
                    while passed[j] < len(THRESHOLDS) and THRESHOLDS[passed[j]] <= reached:
                        recalls[q, j, passed[j]] = standing[j, 0]
                        passed[j] += 1
    keep(memory)
    return recalls


def _is_copy(reader: Reader, quantizer: Quantizer, sources: Array, rows: Array, places: Array) -> Array:
    """Which neighbours are a query's sources, or copies of one. A copy shares a cell with it, so few are fetched."""
    rotation, found = quantizer.rotation, np.zeros(rows.shape, bool)
    for source in sources.T:
        own, vectors = assign.places_of(reader, source.copy()), rotation(point_store.points_of(reader, source.copy()))
        limits = _COPY * ((vectors - quantizer.centroids[own[:, 0]]).astype(float) ** 2).sum(axis=1)
        queries, ranks = np.nonzero((places == own[:, None, :1]).any(axis=2))
        if len(queries):
            others = rotation(point_store.points_of(reader, rows[queries, ranks]))
            found[queries, ranks] |= ((others - vectors[queries]).astype(float) ** 2).sum(axis=1) <= limits[queries]
    return found


def recalls(reader: Reader, quantizer: Quantizer, parts: Array, trials: Trials) -> Array:
    """By query, KS and THRESHOLDS. `parts` are the `cell_parts`, and no row is pending."""
    view, vectors = reader.view(), quantizer.rotation.inputs(trials.queries)
    rows, distances = _neighbours(view, quantizer.model, parts, trials.queries.matrix(), vectors)
    rows = np.where(distances < np.inf, rows, rows[:, :1])
    places = assign.places_of(reader, rows.ravel()).reshape(*rows.shape, -1)
    left_out = _is_copy(reader, quantizer, trials.sources, rows, places)
    distances[left_out & (left_out.cumsum(axis=1) <= _MOST_LEFT_OUT)] = np.inf
    order = np.argsort(distances, axis=1, kind="stable")
    distances, places = np.take_along_axis(distances, order, 1), np.take_along_axis(places, order[:, :, None], 1)
    return _recalls(view, quantizer.model, vectors, distances, places)
