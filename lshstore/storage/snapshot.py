"""One committed state of an index, for reading."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from lshstore.common.lazy import LazyModule
from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError
from lshstore.native.record import address_of
from lshstore.storage import layout
from lshstore.storage.btree.pages import Pages, Tree
from lshstore.storage.btree.view import Database, Page, View
from lshstore.storage.layout import Key, State
from lshstore.storage.system import page_cache

if TYPE_CHECKING:
    from lshstore.storage.btree import lookup
else:  # it loads the compiler, which `open` and `stats` do without
    lookup = LazyModule("lshstore.storage.btree.lookup", globals())

Directory = Callable[[bytes], Any]  # reads a record of LMDB's unnamed database


class File(Protocol):
    """What a snapshot, and those who hold one, need of a `MappedFile`."""

    env: Any
    folder: Path
    base: Page
    page_size: int
    advice: page_cache.Advice

    @property
    def size(self) -> int: ...
    def pages(self) -> Pages: ...
    def own_bytes(self) -> int: ...
    def problems(self) -> list[str]: ...
    def copy_to(self, folder: Path) -> None: ...


# Filling the address cache costs page faults, which only pay back in a snapshot that is asked many times.
_USES_BEFORE_CACHING = 8
_MOST_INHERITED = 1 << 17  # addresses. Copying more would slow the commit.

rows_in_run = cache(layout.rows_in_run)


class Snapshot:
    """It holds no transaction, so it can be kept between calls; it may be read only while one pins its pages."""

    def __init__(
        self,
        file: File,
        transaction: int,
        record: Directory,
        state: State | None = None,
        trees: list[Tree] | None = None,
    ) -> None:
        """`record` reads the unnamed database. `state` and `trees` stand in for what it holds."""
        self.transaction, self.file, self.folder = transaction, file, file.folder
        self.pages = file.pages()
        self.state = state = state or read_state(record(layout.STATE_KEY))
        self._settings = record(layout.SETTINGS_KEY)  # in the map, not copied
        self.trees = trees or [Tree.parse(record(name)) for name in _names(state.side, state.tables)]
        self.memo: dict[Any, Any] = {}  # what higher layers have worked out from this state
        self._uses = self._inherited_uses = 0
        self.databases = Database.table(len(self.trees))
        self.databases["root"] = [tree.root for tree in self.trees]
        self._view = self._plain_view = self.new_view(state, self.databases)

    def new_view(self, state: State, databases: Array) -> View:
        view = View(base=self.file.base, limit=self.pages.size, page_size=self.pages.page_size, databases=databases)
        describe(view, state)
        return view

    def view(self, uses: int = 1) -> View:
        """What kernels take. `uses` is about how many queries' worth of look-ups they will make."""
        self._uses += uses
        if self._view is self._plain_view and self._uses >= _USES_BEFORE_CACHING:
            self._start_caching()
        return self._view

    def successor(self, file: File, record: Directory, state: State, changed: dict[int, list[int]]) -> "Snapshot":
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
        view, old_view = self.view(older._uses), older._view
        if old_view is not older._plain_view:
            stale = [(db, key >> layout.PART_BITS) for db in self._spans() for key in changed.get(db, ())]
            lookup.inherit(view, old_view, len(self.trees), np.array(stale, np.int64).reshape(-1, 2))

    def sealed_settings(self) -> bytes | None:
        if self._settings is None:
            return None
        page_cache.will_copy(address_of(np.frombuffer(self._settings, np.uint8)), len(self._settings))
        return bytes(self._settings)

    def _spans(self) -> dict[int, tuple[int, int]]:
        """For each database whose addresses are cached: its first number, and how many it has."""
        state = self.state
        spans = {
            layout.POINTS: (0, state.rows // rows_in_run(state.width) + 1),
            layout.LABELS: (0, state.rows // layout.RUN + 1),
            layout.FINE_CODES: (0, self.trees[layout.FINE_CODES].entries),
        }
        first = 0 if state.centres_stamp else state.slots  # cells count from 0; n slots are numbered n to 2n - 1
        spans.update((layout.TABLES + table, (first, state.slots)) for table in range(state.tables))
        return spans

    def _start_caching(self) -> None:
        """Publish a new view, since kernels may be running on the old one."""
        spans, databases = self._spans(), self.databases.copy()
        cached = np.zeros(sum(size for _, size in spans.values()), np.int64)
        if self.memo.setdefault("addresses", cached) is not cached:  # another thread was first
            return
        place = address_of(cached)
        for db, (first, size) in spans.items():
            databases[db] = self.trees[db].root, place, first, size
            place += 8 * size
        view = self.new_view(self.state, databases)
        view.keep(cached)
        self.databases, self._view = databases, view

    def has(self, db: int) -> bool:
        """False if the database is certainly empty."""
        return db < len(self.trees) and self.trees[db].entries > 0

    def get(self, db: int, key: Key) -> bytes | None:
        if not self.has(db):
            return None
        if isinstance(key, bytes) or db == layout.NAMES:
            return self.pages.get(self.trees[db].root, layout.key_bytes(db, key))
        offset, size = lookup.find(self._view, db, signed(key))
        page_cache.will_copy(self.file.base + offset, size)
        return self.pages.memory[offset : offset + size].tobytes() if offset else None

    def rows_of(self, db: int, keys: list[int]) -> Array:
        """The row that IDS or NAMES holds for each key, or -1."""
        rows = np.full(len(keys), -1, np.int64)
        if self.has(db):
            words = np.frombuffer(b"".join([layout.key_bytes(db, key) for key in keys]), ">i8").astype(np.int64)
            lookup.find_rows(self._view, db, words.reshape(len(keys), 2 if db == layout.NAMES else 1), rows)
        return rows

    def items(self, db: int, start: Key = b"") -> Iterator[tuple[Any, bytes]]:
        """The keys from `start` on, in order, with their values."""
        if db < len(self.trees):
            window = page_cache.Window(self.file.base, self.pages.size)
            for key, _, place, size in self.pages.nodes(self.trees[db].root, layout.key_bytes(db, start)):
                window.reach(place, size)
                yield layout.key_number(db, key), self.pages.read(place, size)


def read_state(sealed: bytes | memoryview | None) -> State:
    try:
        return State(*layout.unseal(sealed, "its state"))
    except TypeError:
        raise CorruptIndexError("The index is damaged: the record of its state has the wrong shape.") from None


def describe(view: View, state: State) -> None:
    """Set the fields of a view that follow from the state."""
    view.rows, view.width, view.run_rows, view.slots = state.rows, state.width, rows_in_run(state.width), state.slots
    view.set(pending=state.pending, pending_count=len(state.pending) // 4)


def signed(key: int) -> int:
    return key - (key >> 63 << 64)


@cache
def _names(side: int, tables: int) -> list[bytes]:
    return [layout.database_name(db, side) for db in range(layout.TABLES + tables)]
