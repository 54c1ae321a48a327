"""Searches on which an index tuned on its own points loses recall: foreign queries, and stores that hold copies.

A store is a set of points, and its cases share one index. Each function here yields the cases of one store.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tools.bench import vectors
from tools.bench.vectors import Array, VectorSet, true_distances, unit

QUERIES = 500
SAMPLE = 200
DRAWN = QUERIES + SAMPLE
STORE_POINTS = 200_000  # in a store that is made from a set
SYNTHETIC_POINTS = 100_000
OWN, FOREIGN, COPIES = "own", "foreign", "copies"
FIELD = "far"


@dataclass(frozen=True)
class Store:
    name: str
    metric: str
    points: Array
    data: Path
    marked: Array | None = None  # which points have FIELD in their payload

    @property
    def options(self) -> dict[str, Any]:
        """For `lshstore.create`."""
        return {} if self.marked is None else {"filterable": [FIELD]}

    @property
    def payloads(self) -> list[Any] | None:
        return None if self.marked is None else [{FIELD: True} if mark else None for mark in self.marked.tolist()]


@dataclass(frozen=True)
class Case:
    store: Store
    query_kind: str
    group: str  # OWN, FOREIGN or COPIES
    drawn: Array
    filtered: bool = False  # to the store's marked points

    @property
    def name(self) -> str:
        return f"{self.store.name}/{self.query_kind}"

    @property
    def queries(self) -> Array:
        return self.drawn[:QUERIES]

    @property
    def sample(self) -> Array:
        """Other queries of the kind, for `calibrate`."""
        return self.drawn[QUERIES:DRAWN]

    @property
    def where(self) -> dict[str, Any] | None:
        return {FIELD: True} if self.filtered else None

    @property
    def matching(self) -> Array:
        return self.store.points[self.store.marked] if self.filtered else self.store.points

    @cached_property
    def vectors(self) -> VectorSet:
        """The points and the queries with their true distances, which are computed once and kept with the data."""
        store = self.store
        points = VectorSet(self.name.replace("/", "-"), store.metric, self.matching, self.queries)
        asked = hashlib.sha256(self.queries.tobytes()).hexdigest()[:8]
        file = store.data / "truth" / f"{points.fingerprint}-{asked}.npy"
        if not file.exists():
            file.parent.mkdir(exist_ok=True)
            np.save(partial := file.with_suffix(".part.npy"), true_distances(store.metric, points.base, self.queries))
            partial.replace(file)
        return VectorSet(store.name, store.metric, store.points, self.queries, np.load(file))

    def recall(self, answers: list[list[Any]], k: int) -> float:
        """Recall@k of the ids found for each query. A hit that fails the filter is no hit."""
        if self.filtered and (marked := self.store.marked) is not None:
            answers = [[row for row in answer if marked[row]] for answer in answers]
        return self.vectors.recall(answers, k=k)


Cases = Iterator[Case]


def text(data: Path, limit: int | None) -> Cases:
    """The far filter matches the fifth of the points at one end of their first principal axis, and is asked from the
    fifth at the other end."""
    own = vectors.load(data, "text", limit)
    axis = np.linalg.eigh(np.cov(unit(own.base[:20_000]).T.astype(np.float64)))[1][:, -1]
    along = own.base @ (axis * np.sign(axis[0])).astype(np.float32) / np.sqrt(np.einsum("ij,ij->i", own.base, own.base))
    low, high = np.quantile(along, [0.2, 0.8])
    store = Store("text", "cosine", own.base, data, marked=along < low)
    yield Case(store, "own", OWN, own.queries)
    for kind in ("words", "questions", "code"):
        yield Case(store, kind, FOREIGN, np.load(data / "foreign" / f"{kind}.npy"))
    yield Case(store, "far-filter", FOREIGN, own.base[np.flatnonzero(along > high)[:DRAWN]], filtered=True)


def fashion(data: Path, limit: int | None) -> Cases:
    own = vectors.load(data, "fashion", limit)
    store, pictures = Store("fashion", "euclidean", own.base, data), own.queries.reshape(-1, 28, 28)
    upper_half = (np.arange(28) < 14)[:, None]
    yield Case(store, "own", OWN, own.queries)
    yield Case(store, "turned", FOREIGN, np.rot90(pictures, axes=(1, 2)).reshape(own.queries.shape))
    yield Case(store, "half-hidden", FOREIGN, (pictures * upper_half).reshape(own.queries.shape))


def sift(data: Path, limit: int | None) -> Cases:
    own = vectors.load(data, "sift", limit)
    yield Case(Store("sift", "euclidean", own.base, data), "own", OWN, own.queries)


def orb(data: Path, limit: int | None) -> Cases:
    """The foreign queries have a quarter of their bits flipped."""
    own = vectors.load(data, "orb", limit)
    store = Store("orb", "hamming", own.base, data)
    flips = np.random.default_rng(1).permuted(np.tile(np.arange(own.dim) < own.dim // 4, (len(own.queries), 1)), axis=1)
    yield Case(store, "own", OWN, own.queries)
    yield Case(store, "flipped", FOREIGN, own.queries ^ np.packbits(flips, axis=1))


def text_dot(data: Path, limit: int | None) -> Cases:
    """The embeddings of `text` under the inner product. Each axis of the foreign queries has a scale of its own."""
    own = vectors.load(data, "text", limit or STORE_POINTS)
    store, scales = Store("text-dot", "dot", own.base, data), np.random.default_rng(2).lognormal(0, 1, own.dim)
    yield Case(store, "own", OWN, own.queries)
    yield Case(store, "rescaled", FOREIGN, (own.queries * 10 * scales).astype(np.float32))


def modalities(data: Path, limit: int | None) -> Cases:
    """Synthetic. Pictures and captions share their subjects, but each kind lies in a narrow cone of its own."""
    rng, dim = np.random.default_rng(3), 256
    subjects = _subjects(rng, 1000, dim)
    picture_cone, caption_cone = unit(rng.standard_normal((2, dim)))
    pictures = unit(_about(rng, subjects, limit or SYNTHETIC_POINTS)) + picture_cone
    captions = 0.5 * unit(_about(rng, subjects, DRAWN)) + 0.8 * unit(rng.standard_normal((DRAWN, dim))) + caption_cone
    store = Store("modalities", "cosine", pictures.astype(np.float32), data)
    yield Case(store, "captions", FOREIGN, (captions + 0.2 * picture_cone).astype(np.float32))


def items(data: Path, limit: int | None) -> Cases:
    """Synthetic. An item's length is its popularity, and users care most for the axes on which items differ least."""
    rng, dim, count = np.random.default_rng(4), 64, limit or SYNTHETIC_POINTS
    genres = _subjects(rng, 300, dim)
    points = unit(_about(rng, genres, count)) * rng.lognormal(0, 1, (count, 1))
    users = _about(rng, genres, 4 * DRAWN).reshape(DRAWN, 4, dim).mean(axis=1) / _spread(dim) ** 2
    yield Case(Store("items", "dot", points.astype(np.float32), data), "users", FOREIGN, users.astype(np.float32))


def text_copies(data: Path, limit: int | None) -> Cases:
    """Each point is stored four times."""
    own = vectors.load(data, "text", (limit or STORE_POINTS) // 4)
    points = np.random.default_rng(5).permutation(np.repeat(own.base, 4, axis=0))
    yield Case(Store("text-copies", "cosine", points, data), "own", COPIES, own.queries)


def text_near_copies(data: Path, limit: int | None) -> Cases:
    """Each point is stored twelve times, moved each time by a fifth of its length."""
    own, rng = vectors.load(data, "text", (limit or STORE_POINTS) // 12), np.random.default_rng(6)
    points = rng.permutation(np.repeat(unit(own.base), 12, axis=0))
    points += 0.2 * unit(rng.standard_normal(points.shape, np.float32))
    yield Case(Store("text-near-copies", "cosine", points, data), "own", COPIES, own.queries)


def orb_copies(data: Path, limit: int | None) -> Cases:
    """Each point is stored five times."""
    own = vectors.load(data, "orb", (limit or STORE_POINTS) // 5)
    points = np.random.default_rng(7).permutation(np.repeat(own.base, 5, axis=0))
    yield Case(Store("orb-copies", "hamming", points, data), "own", COPIES, own.queries)


def gallery(data: Path, limit: int | None) -> Cases:
    """Synthetic. Eight good photos of each person, and a poor one as the query. The people have no clusters."""
    rng, dim = np.random.default_rng(8), 128
    people = unit(rng.standard_normal(((limit or SYNTHETIC_POINTS // 2) // 8, dim), np.float32))

    def photos(persons: Array, noise: float) -> Array:
        return np.asarray(persons + noise * unit(rng.standard_normal(persons.shape, np.float32)))

    store = Store("gallery", "cosine", photos(np.repeat(people, 8, axis=0), 0.5), data)
    yield Case(store, "poor-photos", COPIES, photos(rng.choice(people, DRAWN), 1.3))


def _spread(dim: int) -> Array:
    """The standard deviation on each axis. It falls off as in learned embeddings."""
    return np.asarray(np.arange(1, dim + 1) ** -0.5)


def _subjects(rng: np.random.Generator, count: int, dim: int) -> Array:
    return rng.standard_normal((count, dim)) * _spread(dim)


def _about(rng: np.random.Generator, subjects: Array, count: int) -> Array:
    return np.asarray(rng.choice(subjects, count) + _subjects(rng, count, subjects.shape[1]))


_REAL = (text, fashion, sift, orb, text_dot, text_copies, text_near_copies, orb_copies)
STORES: dict[str, Callable[[Path, int | None], Cases]] = {
    make.__name__.replace("_", "-"): make for make in (*_REAL, modalities, items, gallery)
}


def load(data: Path, name: str, limit: int | None = None) -> Case:
    """One case, such as "text/code"."""
    return {case.name: case for case in STORES[name.partition("/")[0]](data, limit)}[name]
