"""What an index should hold, as a dict, and random writes that are made to both."""

from collections import Counter
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import lshstore
from lshstore.common.packed import Array
from lshstore.common.payloads import Id
from lshstore.engine import build

DIM = 12
_COMMON: dict[str, Any] = {"metric": "euclidean", "dim": DIM, "seed": 0, "filterable": ["group"]}
# (options, a number of points). The adaptive family begins to make cells at 4,096.
KINDS: dict[str, tuple[dict[str, Any], int]] = {
    "hashed": (_COMMON | {"r": 1.0, "tables": 4, "hashes": 4}, 100),
    "adaptive": (_COMMON, 4200),
}

Model = dict[Id, tuple[Any, Any]]  # each id's point and payload


@dataclass
class Tally:
    """What a tool has seen."""

    outcomes: Counter[str] = field(default_factory=Counter)  # one for each trial
    failures: list[str] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        self.outcomes += other.outcomes
        self.failures += other.failures


def contents(index: lshstore.Index) -> Model:
    return {
        item.id: (item.point.tobytes() if isinstance(item.point, np.ndarray) else item.point, item.payload)
        for item in index.get_many(list(index))
    }


def checked_contents(index: lshstore.Index) -> Model:
    if problems := index.check():
        raise AssertionError(f"`check` finds: {problems}")
    return contents(index)


def small_pieces() -> AbstractContextManager[Any]:
    """So that a small index is built and rebuilt in several commits, as a large one is."""
    return mock.patch("lshstore.storage.write_set._PIECE_BYTES", 6000)


def batch(items: Model) -> tuple[Array, list[Id], list[Any]]:
    points = np.frombuffer(b"".join(point for point, _ in items.values()), np.float32).reshape(len(items), -1)
    return points, list(items), [payload for _, payload in items.values()]


def build_from(path: Path, items: Model, options: dict[str, Any]) -> None:
    points, ids, payloads = batch(items)
    size = len(ids) // 3 + 1
    parts = [slice(start, start + size) for start in range(0, len(ids), size)]
    build.build(path, batches=[(points[part], ids[part], payloads[part]) for part in parts], **options)


class Write(NamedTuple):
    """One atomic change."""

    action: str
    removed: list[Id]
    stored: Model

    def after(self, model: Model) -> Model:
        changed = model | self.stored
        for id in self.removed:
            del changed[id]
        return changed

    def perform(self, index: lshstore.Index) -> None:
        if self.action == "rebuild":
            index.rebuild()
        elif self.action == "compact":
            index.compact()
        elif self.action == "delete":
            index.delete_many(self.removed)
        elif self.action == "spill":  # as a transaction that outgrows memory
            with mock.patch("lshstore.storage.spill.LEAST_BYTES", 0):
                self._replace(action="transaction").perform(index)
        elif self.action == "transaction":
            with index.transaction():
                index.delete_many(self.removed)
                for point, id, payload in zip(*batch(self.stored), strict=True):
                    index.insert(point, id, payload)
        else:
            index.insert_many(*batch(self.stored), replace=self.action == "replace")


class Writes:
    """A seeded source of them, which keeps an index near `size` points."""

    def __init__(self, seed: int, size: int, dim: int = DIM) -> None:
        self._rng, self._serial, self._size, self._dim = np.random.default_rng(seed), 1 << 20, size, dim

    def new_items(self, count: int, crowded: bool = False) -> Model:
        self._serial += count
        return self._items([n if n % 3 else f"id {n}" for n in range(self._serial - count, self._serial)], crowded)

    def _items(self, ids: list[Id], crowded: bool = False) -> Model:
        rng = self._rng
        points = rng.normal(size=(len(ids), self._dim)) * (0.05 if crowded else 3) + rng.normal(size=self._dim)
        lengths = rng.choice([0, 30, 5000], len(ids), p=[0.5, 0.49, 0.01]).tolist()
        groups = rng.integers(9, size=len(ids)).tolist()
        return {
            id: (point.tobytes(), {"group": group, "text": "x" * length})
            for id, point, group, length in zip(ids, points.astype(np.float32), groups, lengths, strict=True)
        }

    def _some(self, model: Model, count: int) -> list[Id]:
        ids = list(model)
        return [ids[i] for i in self._rng.permutation(len(ids))[:count]]

    def next(self, action: str, model: Model) -> Write:
        if action == "delete":
            return Write(action, self._some(model, max(10, len(model) - self._size)), {})
        if action == "replace":
            return Write(action, [], self._items(self._some(model, 10)))
        if action in ("transaction", "spill"):
            return Write(action, self._some(model, 4), self.new_items(4))
        # A crowd splits a cell or several slots. A large add has the tables made anew.
        count = {"single": 1, "insert": 10, "split": 80, "large add": 5000}.get(action, 0)
        return Write(action, [], self.new_items(count, crowded=action == "split"))
