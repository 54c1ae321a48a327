"""`ulam` and `transport`, against exact scans that keep cheap lower bounds in memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lshstore
from lshstore.common.packed import Array
from lshstore.engine.core import Engine
from lshstore.index import handle_of
from lshstore.native.jit import kernel
from lshstore.storage.write_set import Reader
from tools.bench.report import Target
from tools.bench.theory.instances import moved_items
from tools.bench.theory.lab import Lab, microseconds
from tools.bench.timing import interleave

_RANKINGS, _ITEMS, _MOVES = 100_000, 50, (3, 6)
_SIDE = 7
_QUERIES, _TIMED, _ROUNDS = 500, 100, 3

Bounds = Callable[[Array, Array | None], Array]  # from a query to these rows, or to all


@kernel
def _differing(columns: Array, query: Array) -> Array:
    counts = np.zeros(columns.shape[1], np.uint8)
    for i in range(len(query)):
        column, value = columns[i], query[i]
        for row in range(len(counts)):
            counts[row] += np.uint8(column[row] != value)
    return counts


@kernel
def _two_sums(columns: Array, query: Array) -> Array:
    """The ℓ1 distances over the first and the second half of the columns, combined as the sides of a right angle."""
    sums = np.zeros((2, columns.shape[1]), np.float32)
    for i in range(len(query)):
        column, value, out = columns[i], query[i], sums[2 * i // len(query)]
        for row in range(len(out)):
            out[row] += abs(column[row] - value)
    return np.sqrt(sums[0] * sums[0] + sums[1] * sums[1])  # type: ignore[no-any-return]


def _bigram_bounds(points: Array) -> Callable[[Array], Array]:
    """A move changes what follows at most three items. The bounds are three times too large, to stay bytes."""

    def successors(rankings: Array) -> Array:
        padded = np.pad(rankings, ((0, 0), (0, 1)), constant_values=_ITEMS)
        return np.take_along_axis(np.roll(padded, -1, axis=1), padded.argsort(axis=1), axis=1).astype(np.uint8)

    columns = successors(points).T.copy()
    return lambda query: _differing(columns, successors(query[None])[0])


def _crossing_bounds(points: Array, places: Array, axes: Array) -> Bounds:
    """Along each of two axes at right angles, the work is at least the shares that must cross each gap."""
    along = (places @ axes).round(9).T
    steps = [np.unique(line) for line in along]
    running = np.hstack([(line[:, None] <= at[:-1]) * np.diff(at) for line, at in zip(along, steps, strict=True)])
    images = (points / points.sum(axis=1, keepdims=True) @ running).astype(np.float32)
    columns = images.T.copy()
    return lambda query, rows: _two_sums(
        columns if rows is None else images[rows].T.copy(), (query / query.sum() @ running).astype(np.float32)
    )


def _best_first(index: lshstore.Index, point: Array, bounds: Array, scale: float, finer: Bounds | None) -> Any:
    """Measure in order of the lower bounds, `bounds` / `scale`, until none is under the least distance."""

    def search(reader: Reader, engine: Engine) -> tuple[float, int]:
        measure = partial(engine.method.measure, reader, engine.metric.query(point), 1)
        best = float(measure(np.inf, np.array([first := bounds.argmin()])).distances[0])
        rows = np.flatnonzero(bounds <= bounds.dtype.type(scale * (best - engine.metric.step)))
        rows = rows[rows != first]
        least = np.maximum(bounds[rows] / scale, finer(point, rows) if finer else 0)
        rows, least, done = rows[least.argsort()], np.sort(least), 0
        while done < (stop := min(2 * done + 4, int(least.searchsorted(best, "right")))):
            best, done = min([best, *measure(best, rows[done:stop]).distances]), stop
        return best, done + 1

    return handle_of(index).read(search)


def _race(lab: Lab, title: str, index: lshstore.Index, queries: Array, scan: Callable[[Array], Any]) -> None:
    truth, measured = np.transpose(list(map(scan, queries)))
    sides: dict[str, Callable[[Array], Any]] = {
        "query": partial(index.query, k=1),
        "exact": partial(index.query, k=1, exact=True),
        "scan": scan,
    }
    if not np.allclose(truth[:_TIMED], [sides["exact"](query).distances[0] for query in queries[:_TIMED]], 1e-4):
        raise AssertionError(f"The scan under {title} is not exact.")
    answers = list(map(sides["query"], queries))
    recall = np.mean([hits.distances[0] for hits in answers] <= truth * (1 + 1e-9))
    times = interleave({name: partial(microseconds, call, queries[:_TIMED]) for name, call in sides.items()}, _ROUNDS)
    lab.report.figure(f"{title}: recall at k = 1", recall, Target(least=0.9), f"{index.stats()['tables']} tables")
    ours = 100 * np.mean([hits.stats.distances for hits in answers]) / len(index)
    lab.report.compare(f"{title}: % measured", [ours], "scan with bounds", [100 * measured.mean() / len(index)])
    lab.report.compare(f"{title}: µs a query", times["query"], "scan with bounds", times["scan"])
    lab.report.compare(f"{title}: µs a query", times["query"], "exact=True", times["exact"])


def ulam(lab: Lab) -> None:
    rng = np.random.default_rng(0)
    bounds = _bigram_bounds(points := rng.random((_RANKINGS, _ITEMS)).argsort())
    with lab.index(points, metric="ulam", seed=0) as index:
        for moves in _MOVES:
            queries = moved_items(rng, points[:_QUERIES], moves)
            _race(lab, f"ulam, {moves} moves", index, queries, lambda q: _best_first(index, q, bounds(q), 3, None))


def transport(lab: Lab) -> None:
    def shrunk(name: str) -> Array:
        pictures = np.load(lab.data / "fashion" / f"{name}.npy", mmap_mode="r").reshape(-1, _SIDE, 4, _SIDE, 4)
        return np.asarray(pictures.sum(axis=(2, 4), dtype=np.float64).reshape(-1, _SIDE**2))

    points, queries, places = shrunk("base"), shrunk("queries")[:_QUERIES], np.argwhere(np.ones((_SIDE, _SIDE)))
    straight = _crossing_bounds(points, places, np.eye(2))
    diagonal = _crossing_bounds(points, places, np.array([[1, 1], [1, -1]]) / np.sqrt(2))
    with lab.index(points, metric="transport", places=places, seed=0) as index:
        _race(lab, "transport", index, queries, lambda q: _best_first(index, q, straight(q, None), 1, diagonal))
