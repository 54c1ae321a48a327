"""A snapshot with changes that are not yet committed.

They wait here, and reach LMDB in key order at the commit. So a value that is changed a thousand times is written
once, bulk loads append, a nested block is undone from a log, and kernels can read the changes at addresses that
never move. Changes that outgrow memory are committed in pieces, out of readers' sight: see `checkpoint`.
"""

import heapq
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakSet

import numpy as np

from lshstore.common.lazy import LazyModule
from lshstore.common.packed import Array
from lshstore.errors import StorageError
from lshstore.native.record import address_of
from lshstore.storage import layout
from lshstore.storage.btree.pages import NO_ROOT
from lshstore.storage.btree.view import Change, Database, View
from lshstore.storage.layout import Key, State
from lshstore.storage.snapshot import Snapshot, describe, signed

if TYPE_CHECKING:
    from lshstore.storage.btree import lookup
else:  # it loads the compiler, which `open` and `stats` do without
    lookup = LazyModule("lshstore.storage.btree.lookup", globals())

Changes = dict[Any, bytes | None]  # None: deleted

_UNCHANGED: Any = object()
_PIECE_BYTES = 24 << 20
_KEY_BYTES = 128  # of Python's objects for one change, besides its value
_SORT_ANEW = 16  # once one key in this many is new, sorting all is quicker than placing each


class _Savepoint(NamedTuple):
    """A write set as it was when a nested block began, and the values that the block has replaced."""

    state: State
    settings: bytes | None
    cleared: set[int]
    changes: dict[int, Changes]
    log: dict[tuple[int, Key], tuple[Changes, Any]]  # only of changes on top of `base`
    base: Snapshot
    copy: object
    pending_bytes: int


class _KeyOrder:
    """One database's changed keys in order, kept up to date so that reading a few does not cost sorting them all."""

    def __init__(self, changes: Changes) -> None:
        self._changes, self.touched = changes, set(changes)
        self._live: list[Any] = []  # those not deleted
        self._shadowed: Any = None  # every committed key up to this one has been changed

    def items(self, committed: Callable[[Key], Iterator[tuple[Any, bytes]]] | None, start: Any) -> Iterator[Any]:
        changes, live = self._changes, self._live
        if _SORT_ANEW * len(self.touched) > len(changes):
            live = self._live = sorted(key for key, value in changes.items() if value is not None)
        else:
            for key in self.touched:
                live[bisect_left(live, key) : bisect_right(live, key)] = [key] * (changes[key] is not None)
        self.touched = set()
        changed = ((live[i], changes[live[i]]) for i in range(bisect_left(live, start) if start else 0, len(live)))
        return heapq.merge(self._unchanged(committed, start), changed) if committed else changed

    def _unchanged(self, committed: Callable[[Key], Iterator[tuple[Any, bytes]]], start: Any) -> Iterator[Any]:
        leading = not start
        for item in committed(self._shadowed if leading and self._shadowed else start):
            if item[0] not in self._changes:
                leading = False
                yield item
            elif leading:
                self._shadowed = item[0]


def _overlaid(db: int) -> bool:
    return db <= layout.BLOBS or db == layout.PLACES or db >= layout.FINE_CODES


class WriteSet:
    """It reads as a Snapshot does, and belongs to one thread at a time."""

    def __init__(
        self, base: Snapshot, flush: Callable[["WriteSet"], None] | None = None, most_bytes: float = 0
    ) -> None:
        """`flush` commits the changes so far, once they take `most_bytes`, and calls `rebase`."""
        self.state = base.state.copy()
        self.settings: bytes | None = None  # sealed, once they have changed
        self.folder = base.folder
        self._flush, self.most_bytes = flush, most_bytes or _PIECE_BYTES
        self.copy: object = None  # once it has spilled: keeps open the copy of the file that `base` is in
        self._frozen: WeakSet[WriteSet] | None = None
        self._savepoints: list[_Savepoint] = []
        self.rebase(base)

    def rebase(self, base: Snapshot) -> None:
        """Go on from `base`, which has all of the changes so far."""
        self.base = base
        self.changes: defaultdict[int, Changes] = defaultdict(dict)
        self.cleared: set[int] = set()
        self.pending_bytes = 0
        self._memo: dict[Any, Any] = {}
        self._orders: dict[int, _KeyOrder] = {}
        self._forget_view()

    def lose_base(self, stand_in: Any) -> None:
        """Forget every address in `base`."""
        self.base, self._memo, self._orders = stand_in, {}, {}
        self._forget_view()

    @property
    def base_is_shared(self) -> bool:
        """Whether a savepoint may return to `base`, or an iterator is reading it."""
        return any(other.base is self.base for other in (*self._savepoints, *(self._frozen or ())))

    @property
    def touched(self) -> bool:
        return bool(self.changes or self.cleared or self.settings or self.state != self.base.state)

    @property
    def memo(self) -> dict[Any, Any]:
        return self._memo if self.touched else self.base.memo

    def sealed_settings(self) -> bytes | None:
        return self.settings or self.base.sealed_settings()

    def put(self, db: int, key: Key, value: bytes | None) -> None:
        """Set a value, or with None delete it."""
        changes = self.changes[db]
        old = changes.get(key, _UNCHANGED)
        if self._savepoints and self._savepoints[-1].base is self.base:
            self._savepoints[-1].log.setdefault((id(changes), key), (changes, old))
        changes[key] = value
        self.pending_bytes += len(value or b"") + (_KEY_BYTES if old is _UNCHANGED else -len(old or b""))
        if self._view is not None and _overlaid(db):
            self._unseen.add((db, key))
        if db in self._orders:
            self._orders[db].touched.add(key)
        if self._memo:
            self._memo = {}

    def clear(self, db: int) -> None:
        self.changes[db] = {}  # a nested block keeps the old one
        self.cleared.add(db)
        self._memo, self._orders = {}, {}
        self._forget_view()

    def checkpoint(self) -> None:
        """Where a long job holds no address, so that what it has may be committed out of readers' sight.

        Under a savepoint that takes a new copy of the file, so it waits until the savepoint's own changes are many.
        """
        if self._flush and self.pending_bytes > self.most_bytes:
            earlier = [block.pending_bytes for block in self._savepoints if block.base is self.base]
            if not earlier or self.pending_bytes - earlier[0] > self.most_bytes:
                self._flush(self)

    def has(self, db: int) -> bool:
        return db in self.changes or self.base.has(db)

    def get(self, db: int, key: Key) -> bytes | None:
        changes = self.changes.get(db)
        if changes and key in changes:
            return changes[key]
        return None if db in self.cleared else self.base.get(db, key)

    def rows_of(self, db: int, keys: list[int]) -> Array:
        rows = self.base.rows_of(db, keys)
        if changes := self.changes.get(db):
            for i, key in enumerate(keys):
                if key in changes:
                    rows[i] = -1 if (value := changes[key]) is None else int.from_bytes(value, "little")
        return rows

    def items(self, db: int, start: Key = b"") -> Iterator[tuple[Any, bytes]]:
        """The keys from `start` on, in order, with their values. It holds until the next change."""
        if db not in self.changes:
            return self.base.items(db, start)
        order = self._orders.get(db) or self._orders.setdefault(db, _KeyOrder(self.changes[db]))
        return order.items(None if db in self.cleared else partial(self.base.items, db), start)

    def items_between(self, db: int, start: bytes, stop: bytes) -> Iterator[tuple[Any, bytes]]:
        """`items` up to `stop`. It does not step over the changed keys past that, which may be all of them."""

        def committed(first: Key) -> Iterator[tuple[Any, bytes]]:
            return takewhile(lambda item: item[0] < stop, self.base.items(db, first))

        if db not in self.changes:
            return committed(start)
        order = self._orders.get(db) or self._orders.setdefault(db, _KeyOrder(self.changes[db]))
        return takewhile(lambda item: item[0] < stop, order.items(None if db in self.cleared else committed, start))

    @property
    def depth(self) -> int:
        """How many nested blocks are open."""
        return len(self._savepoints)

    def begin(self) -> None:
        """Open a nested block. `keep` or `undo` ends it, given the `depth` that was before it."""
        self.checkpoint()
        before = self.state.copy(), self.settings, set(self.cleared), dict(self.changes)
        self._savepoints.append(_Savepoint(*before, {}, self.base, self.copy, self.pending_bytes))

    def keep(self, depth: int) -> None:
        self.require_depth(depth + 1)
        if depth and self._savepoints[depth].base is self._savepoints[depth - 1].base:
            for place, value in self._savepoints[depth].log.items():
                self._savepoints[depth - 1].log.setdefault(place, value)
        del self._savepoints[depth:]

    def undo(self, depth: int) -> None:
        """The block is closed last, so that Ctrl-C cannot leave it half undone and yet fit to commit."""
        for block in reversed(self._savepoints[depth:]):
            if block.base is not self.base:
                self.lose_base(block.base)
            self._memo, self.copy, self.pending_bytes = {}, block.copy, block.pending_bytes
            if block.log or any(changes is not block.changes.get(db) for db, changes in self.changes.items()):
                self._orders = {}
                self._forget_view()
            self.state, self.settings, self.cleared = block.state, block.settings, block.cleared
            self.changes = defaultdict(dict, block.changes)
            for (_, key), (changes, value) in block.log.items():
                if value is _UNCHANGED:
                    changes.pop(key, None)
                else:
                    changes[key] = value
        del self._savepoints[depth:]

    def require_depth(self, depth: int) -> None:
        if len(self._savepoints) != depth:
            raise StorageError("A block inside this transaction did not end before it. Nothing was changed.")

    def frozen(self) -> "WriteSet":
        """A copy that later changes leave alone."""
        other = WriteSet(self.base)
        other.state, other.settings, other.cleared = self.state.copy(), self.settings, set(self.cleared)
        other.changes.update((db, dict(changes)) for db, changes in self.changes.items())
        other.copy, self._frozen = self.copy, self._frozen or WeakSet()
        self._frozen.add(other)
        return other

    def _forget_view(self) -> None:
        self._view: View | None = None
        self._filled = 0
        self._unseen: set[tuple[int, Any]] = set()

    def view(self, uses: int = 1) -> View:
        """What kernels take. It holds until the next change."""
        if not self.touched:
            return self.base.view(uses)
        if (view := self._view) is None or self._databases < layout.TABLES + self.state.tables:
            view = self._new_view()
        describe(view, self.state)
        if 2 * (self._filled + len(self._unseen)) > view.overlay_size:
            view = self._new_view()
        if self._unseen:
            changes = []
            for db, key in self._unseen:
                value = self.changes[db][key]
                changes.append((db + 1, signed(key), *((0, 0) if value is None else (address_of(value), len(value)))))
            lookup.overlay(view, np.array(changes, np.int64))
            self._filled += len(changes)
            self._unseen = set()
        return view

    def _new_view(self) -> View:
        """One whose overlay is empty, with room for all that is then unseen."""
        self._forget_view()
        known = self.base.databases
        self._databases = max(len(known), layout.TABLES + self.state.tables)
        databases = Database.table(self._databases)
        databases["root"], databases[: len(known)] = NO_ROOT, known
        for db in self.cleared:
            databases[db : db + 1] = (NO_ROOT, 0, 0, 0)
        view = self.base.new_view(self.state, databases)
        view.keep(self.base)  # the owner of the cached addresses
        if unseen := {(db, key) for db, changes in self.changes.items() if _overlaid(db) for key in changes}:
            size = 1 << (4 * len(unseen) + 64).bit_length()
            view.set(overlay=Change.table(size), overlay_size=size)
        self._view, self._unseen = view, unseen
        return view


Reader = Snapshot | WriteSet
