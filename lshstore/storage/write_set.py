"""A snapshot with changes that are not yet committed.

They wait here, and reach LMDB in key order at the commit. So a value that is changed a thousand times is written
once, bulk loads append, a nested block is undone from a log, and kernels can read the changes at addresses that
never move.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import StorageError
from lshstore.storage import layout
from lshstore.storage.btree import view as v
from lshstore.storage.btree.pages import NO_ROOT, damaged
from lshstore.storage.layout import Key, State
from lshstore.storage.snapshot import Snapshot, address_of, geometry, kernels, signed

Changes = dict[Any, bytes | None]  # None: deleted

_UNCHANGED: Any = object()
_PIECE_BYTES = 24 << 20


class _Savepoint(NamedTuple):
    """A write set as it was when a nested block began, and the values that the block has replaced."""

    state: State
    settings: bytes | None
    cleared: set[int]
    changes: dict[int, Changes]
    log: dict[tuple[int, Key], tuple[Changes, Any]]


def _overlaid(db: int) -> bool:
    return db <= layout.BLOBS or db == layout.PLACES or db >= layout.TABLES


class WriteSet:
    """It reads as a Snapshot does, and belongs to one thread at a time."""

    def __init__(self, base: Snapshot, flush: Callable[["WriteSet"], None] | None = None) -> None:
        self.state = base.state.copy()
        self.settings: bytes | None = None  # sealed, once they have changed
        self.folder = base.folder
        self._flush = flush
        self.rebase(base)

    def rebase(self, base: Snapshot) -> None:
        """Go on from `base`, which has all of the changes so far."""
        self.base = base
        self.changes: defaultdict[int, Changes] = defaultdict(dict)
        self.cleared: set[int] = set()
        self.pending_bytes = 0
        self._memo: dict[Any, Any] = {}
        self._savepoints: list[_Savepoint] = []
        self._forget_view()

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
        if self._savepoints:
            self._savepoints[-1].log.setdefault((id(changes), key), (changes, changes.get(key, _UNCHANGED)))
        changes[key] = value
        self.pending_bytes += 128 + len(value or b"")
        if self._overlay is not None and _overlaid(db):
            self._unseen.add((db, key))
        if self._memo:
            self._memo = {}

    def clear(self, db: int) -> None:
        self.changes[db] = {}  # a nested block keeps the old one
        self.cleared.add(db)
        self._memo = {}
        self._forget_view()

    def checkpoint(self) -> None:
        """Where a long job may commit what it has, if it was begun to work out of sight."""
        if self._flush and self.pending_bytes > _PIECE_BYTES:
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
        changes = self.changes.get(db, {})
        committed = () if db in self.cleared else self.base.items(db, start)
        changed = sorted(item for item in changes.items() if item[1] is not None and (not start or item[0] >= start))
        return heapq.merge((item for item in committed if item[0] not in changes), changed)  # type: ignore[arg-type]

    @property
    def depth(self) -> int:
        """How many nested blocks are open."""
        return len(self._savepoints)

    def begin(self) -> None:
        """Open a nested block. `keep` or `undo` ends it, given the `depth` that was before it."""
        self._savepoints.append(_Savepoint(self.state.copy(), self.settings, set(self.cleared), dict(self.changes), {}))

    def keep(self, depth: int) -> None:
        self.require_depth(depth + 1)
        if depth:
            for place, value in self._savepoints[depth].log.items():
                self._savepoints[depth - 1].log.setdefault(place, value)
        del self._savepoints[depth:]

    def undo(self, depth: int) -> None:
        """The block is closed last, so that Ctrl-C cannot leave it half undone and yet fit to commit."""
        for block in reversed(self._savepoints[depth:]):
            self._memo = {}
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
        return other

    def _forget_view(self) -> None:
        self._fields: Array | None = None
        self._overlay: Array | None = None
        self._filled = 0
        self._unseen: set[tuple[int, Any]] = set()

    def view(self, uses: int = 1) -> int:
        """The address that kernels take. It holds until the next change."""
        if not self.changes and not self.cleared and geometry(self.state) == geometry(self.base.state):
            return self.base.view(uses)
        size = v.DATABASES + v.DATABASE_FIELDS * (layout.TABLES + self.state.tables)
        if self._fields is None or len(self._fields) < size:
            self._forget_view()
            fields = np.zeros(max(size, len(self.base._fields)), np.int64)
            databases = fields[v.DATABASES :].reshape(-1, v.DATABASE_FIELDS)
            databases[:, v.ROOT] = NO_ROOT
            fields[: len(self.base._fields)] = self.base._fields
            for db in self.cleared:
                databases[db : db + 1] = (NO_ROOT, 0, 0, 0)
            # An array and its address change with no call between them, since Ctrl-C strikes at calls.
            self._address: int = fields.ctypes.data
            self._fields = fields
        self._fields[v.ROWS : v.DATABASES] = geometry(self.state)
        if self._overlay is None or 2 * (self._filled + len(self._unseen)) > len(self._overlay):
            self._unseen = {(db, key) for db, changes in self.changes.items() if _overlaid(db) for key in changes}
            if not self._unseen:
                return self._address
            table = np.zeros((1 << (4 * len(self._unseen) + 64).bit_length(), v.OVERLAY_FIELDS), np.int64)
            self._fields[v.OVERLAY], self._fields[v.OVERLAY_MASK] = table.ctypes.data, len(table) - 1
            self._overlay, self._filled = table, 0
        if self._unseen:
            entries = []
            for db, key in self._unseen:
                value = self.changes[db][key]
                place = (0, 0) if value is None else (address_of(value), len(value))
                entries.append((db + 1, signed(key), *place))
            kernels().overlay(self._address, np.array(entries, np.int64))
            self._filled += len(entries)
            self._unseen = set()
        return self._address

    def verify(self) -> None:
        self.base.verify()
        if self._fields is not None and self._fields[v.DAMAGED]:
            self._fields[v.DAMAGED] = 0
            raise damaged()


Reader = Snapshot | WriteSet
