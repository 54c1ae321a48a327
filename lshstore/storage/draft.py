"""A snapshot with changes that are not yet committed.

They wait here, and reach LMDB in key order at the commit. So a value that is changed a thousand times is written
once, bulk loads append, a nested block is undone from a log, and kernels can read the changes at addresses that
never move.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lshstore.packed import Array
from lshstore.storage import layout
from lshstore.storage import view as v
from lshstore.storage.layout import Key
from lshstore.storage.pages import NO_ROOT, damaged
from lshstore.storage.snapshot import Snapshot, geometry, kernels, signed

Changes = dict[Any, bytes | None]  # None: deleted

_BYTES_HEADER = bytes.__basicsize__ - 1  # from a `bytes` object's `id` to its content
_UNCHANGED: Any = object()
_PIECE_BYTES = 24 << 20


def _overlaid(db: int) -> bool:
    return db <= layout.BLOBS or db == layout.PLACES or db >= layout.TABLES


class Draft:
    """It reads as a Snapshot does, and belongs to one thread at a time."""

    def __init__(self, base: Snapshot, flush: Callable[["Draft"], None] | None = None) -> None:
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
        self._undo: list[dict[tuple[int, Key], tuple[Changes, Any]]] = []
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
        if self._undo:
            self._undo[-1].setdefault((id(changes), key), (changes, changes.get(key, _UNCHANGED)))
        changes[key] = value
        self.pending_bytes += 128 + len(value or b"")
        if self._overlay is not None and _overlaid(db):
            self._unseen.add((db, key))
        if self._memo:
            self._memo = {}

    def clear(self, db: int) -> None:
        self.changes[db] = {}  # a savepoint keeps the old one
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

    def savepoint(self) -> Callable[[bool], None]:
        """Begin a nested block. The result ends it: with True keeping its changes, with False undoing them."""
        state, settings, cleared, before = self.state.copy(), self.settings, set(self.cleared), dict(self.changes)
        depth = len(self._undo)
        self._undo.append({})

        def end(keep: bool) -> None:
            logs = self._undo[depth:]  # more than one only if Ctrl-C cut an inner block's end short
            del self._undo[depth:]
            if keep:
                for log in logs if depth else ():
                    for place, value in log.items():
                        self._undo[-1].setdefault(place, value)
                return
            self.state, self.settings, self.cleared = state, settings, cleared
            self.changes = defaultdict(dict, before)
            for log in reversed(logs):
                for (_, key), (changes, value) in log.items():
                    if value is _UNCHANGED:
                        changes.pop(key, None)
                    else:
                        changes[key] = value
            self._memo = {}
            self._forget_view()

        return end

    def frozen(self) -> "Draft":
        """A copy that later changes leave alone."""
        other = Draft(self.base)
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
            self._fields = np.zeros(max(size, len(self.base._fields)), np.int64)
            databases = self._fields[v.DATABASES :].reshape(-1, v.DATABASE_FIELDS)
            databases[:, v.ROOT] = NO_ROOT
            self._fields[: len(self.base._fields)] = self.base._fields
            for db in self.cleared:
                databases[db : db + 1] = (NO_ROOT, 0, 0, 0)
            self._address: int = self._fields.ctypes.data
        self._fields[v.ROWS : v.SLOTS + 1] = geometry(self.state)
        if self._overlay is None or 2 * (self._filled + len(self._unseen)) > len(self._overlay):
            self._unseen = {(db, key) for db, changes in self.changes.items() if _overlaid(db) for key in changes}
            if not self._unseen:
                return self._address
            self._overlay = np.zeros((1 << (4 * len(self._unseen) + 64).bit_length(), v.OVERLAY_FIELDS), np.int64)
            self._filled = 0
            self._fields[v.OVERLAY], self._fields[v.OVERLAY_MASK] = self._overlay.ctypes.data, len(self._overlay) - 1
        if self._unseen:
            entries = []
            for db, key in self._unseen:
                value = self.changes[db][key]
                place = (0, 0) if value is None else (id(value) + _BYTES_HEADER, len(value))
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


Reader = Snapshot | Draft
