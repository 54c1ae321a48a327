"""One committed state of an index, for reading."""

from collections.abc import Callable, Iterator
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.btree import view as v
from lshstore.storage.btree.pages import Tree, damaged
from lshstore.storage.layout import Key, State

if TYPE_CHECKING:
    from lshstore.storage.file import MappedFile

Record = Callable[[bytes], Any]

_BYTES_HEADER = bytes.__basicsize__ - 1  # from a `bytes` object's `id` to its content
# Filling the address cache costs page faults, which only pay back in a snapshot that is asked many times.
_USES_BEFORE_CACHING = 8
_MOST_INHERITED = 1 << 17  # addresses. Copying more would slow the commit.

rows_in_run = cache(layout.rows_in_run)


@cache
def kernels() -> ModuleType:
    """The compiled reader, loaded late: `open` and `stats` do without the compiler."""
    from lshstore.storage.btree import lookup

    return lookup


class Snapshot:
    """It holds no transaction, so it can be kept between calls; it may be read only while one pins its pages."""

    def __init__(
        self,
        file: "MappedFile",
        transaction: int,
        record: Record,
        state: State | None = None,
        trees: list[Tree] | None = None,
    ) -> None:
        """`record` reads the unnamed database. `state` and `trees` stand in for what it holds."""
        self.transaction, self.file, self.folder = transaction, file, file.folder
        self.pages = pages = file.pages()
        self.state = state = state or read_state(record(layout.STATE_KEY))
        self._settings = record(layout.SETTINGS_KEY)  # in the map, not copied
        self.trees = trees or [Tree.parse(record(name)) for name in _names(state.side, state.tables)]
        self.memo: dict[Any, Any] = {}  # what higher layers have worked out from this state
        self._uses = self._inherited_uses = 0
        self._cache: Array | None = None
        words = [file.base, len(pages.memory), pages.page_size, 0, 0, 0, *geometry(state)]
        for tree in self.trees:
            words += (tree.root, 0, 0, 0)
        self._fields = np.array(words, np.int64)
        self._address: int = self._fields.ctypes.data

    def view(self, uses: int = 1) -> int:
        """The address that kernels take. Call `verify` after one that does not report damage itself."""
        self._uses += uses
        if self._cache is None and self._uses >= _USES_BEFORE_CACHING:
            self._start_caching()
        return self._address

    def successor(self, file: "MappedFile", record: Record, state: State, changed: dict[int, list[int]]) -> "Snapshot":
        """The snapshot of the next commit, which has `changed` those keys, and no setting."""
        trees, names = self.trees.copy(), _names(state.side, state.tables)
        for db in changed:
            trees[db] = Tree.parse(record(names[db]))
        new = Snapshot(file, self.transaction + 1, record, state, trees)
        if self._uses > self._inherited_uses and sum(size for _, size in new._spans().values()) <= _MOST_INHERITED:
            new._inherit(self, changed)
        return new

    def _inherit(self, older: "Snapshot", changed: dict[int, list[int]]) -> None:
        """Keep the addresses that its readers have found, so that a commit does not slow the next query."""
        self._inherited_uses = older._uses
        self.view(older._uses)
        if older._cache is not None:
            stale = [(db, key >> layout.PART_BITS) for db in self._spans() for key in changed.get(db, ())]
            kernels().inherit(self._address, older._address, len(self.trees), np.array(stale, np.int64).reshape(-1, 2))

    def sealed_settings(self) -> bytes | None:
        return None if self._settings is None else bytes(self._settings)

    def verify(self) -> None:
        if self._fields[v.DAMAGED]:
            self._fields[v.DAMAGED] = 0  # what is sound stays readable
            raise damaged()

    def _spans(self) -> dict[int, tuple[int, int]]:
        """For each database whose addresses are cached: its first number, and how many it has."""
        state = self.state
        spans = {
            layout.POINTS: (0, state.rows // rows_in_run(state.width) + 1),
            layout.LABELS: (0, state.rows // layout.RUN + 1),
        }
        first = 0 if state.centres_stamp else state.slots  # cells count from 0; n slots are numbered n to 2n - 1
        spans.update((layout.TABLES + table, (first, state.slots)) for table in range(state.tables))
        return spans

    def _start_caching(self) -> None:
        spans = self._spans()
        cached = np.zeros(sum(size for _, size in spans.values()), np.int64)
        if self.memo.setdefault("addresses", cached) is not cached:  # another thread was first
            return
        place = cached.ctypes.data
        for db, (first, size) in spans.items():
            at = v.DATABASES + v.DATABASE_FIELDS * db
            self._fields[at + v.CACHE], self._fields[at + v.CACHE_FIRST] = place, first
            self._fields[at + v.CACHE_SIZE] = size  # last, since kernels may be running
            place += 8 * size
        self._cache = cached

    def has(self, db: int) -> bool:
        """False if the database is certainly empty."""
        return db < len(self.trees) and self.trees[db].entries > 0

    def get(self, db: int, key: Key) -> bytes | None:
        if not self.has(db):
            return None
        if isinstance(key, bytes) or db == layout.NAMES:
            return self.pages.get(self.trees[db].root, layout.key_bytes(db, key))
        offset, size = kernels().find(self._address, db, signed(key))
        if not offset:
            self.verify()
            return None
        return self.pages.memory[offset : offset + size].tobytes()

    def rows_of(self, db: int, keys: list[int]) -> Array:
        """The row that IDS or NAMES holds for each key, or -1."""
        rows = np.full(len(keys), -1, np.int64)
        if self.has(db):
            words = np.frombuffer(b"".join([layout.key_bytes(db, key) for key in keys]), ">i8").astype(np.int64)
            kernels().find_rows(self._address, db, words.reshape(len(keys), 2 if db == layout.NAMES else 1), rows)
            self.verify()
        return rows

    def items(self, db: int, start: Key = b"") -> Iterator[tuple[Any, bytes]]:
        """The keys from `start` on, in order, with their values."""
        if db < len(self.trees):
            for key, value in self.pages.items(self.trees[db].root, layout.key_bytes(db, start)):
                yield layout.key_number(db, key), value


def read_state(sealed: bytes | memoryview | None) -> State:
    try:
        return State(*layout.unseal(sealed, "its state"))
    except TypeError:
        raise CorruptIndexError("The index is damaged: the record of its state has the wrong shape.") from None


def geometry(state: State) -> tuple[int, ...]:
    """The fields of a view from ROWS up to DATABASES."""
    waiting = state.waiting
    return state.rows, state.width, rows_in_run(state.width), state.slots, address_of(waiting), len(waiting) // 4


def address_of(content: bytes) -> int:
    return id(content) + _BYTES_HEADER


def signed(key: int) -> int:
    return key - (key >> 63 << 64)


@cache
def _names(side: int, tables: int) -> list[bytes]:
    return [layout.database_name(db, side) for db in range(layout.TABLES + tables)]
