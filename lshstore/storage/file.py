"""An index's data file, open in LMDB: making one, vetting one, and writing a draft into it."""

import ctypes
import errno
import mmap
import os
import resource
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import lmdb
import numpy as np

from lshstore.errors import CorruptIndexError, FormatVersionError, IndexBusyError, IndexNotFoundError, StorageError
from lshstore.storage import layout
from lshstore.storage.draft import Changes, Draft
from lshstore.storage.layout import State
from lshstore.storage.pages import META_BYTES, Meta, Pages, damaged
from lshstore.storage.snapshot import read_state
from lshstore.storage.structure import structure_problems

_ROOM = 64 << 30  # address space mapped past the file's end; it costs no memory or disk
_LEAST_ROOM = 16 << 20
_MAX_READERS = 4096
_PUT_TOGETHER = 4096
_DAMAGE = (
    lmdb.BadDbiError,
    lmdb.BadTxnError,
    lmdb.CorruptedError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)


def translated(error: Exception, folder: Path) -> Exception:
    """The error of ours that stands for one of LMDB's or the system's."""
    if isinstance(error, _DAMAGE):
        return CorruptIndexError(f"The index at {folder} is damaged ({error}). `lshstore check` says more.")
    if isinstance(error, lmdb.ReadersFullError):
        return IndexBusyError(f"The index at {folder} already has the most readers it can: {_MAX_READERS:,}.")
    code = getattr(error, "errno", None) or getattr(error, "code", 0)
    cause = os.strerror(code) if code > 0 else str(error)
    if code == errno.EIO:  # LMDB's word for a short write
        cause += " (the disk may be full, or the file at its size limit)"
    failure = StorageError(f"The index at {folder} could not be used: {cause}. Nothing was changed.")
    failure.errno = code if code > 0 else None
    return failure


@contextmanager
def translating(folder: Path) -> Iterator[None]:
    try:
        yield
    except (lmdb.Error, OSError) as error:
        if type(error).__module__ == StorageError.__module__:
            raise
        raise translated(error, folder) from error


def make_file(folder: Path, settings: bytes, state: State) -> None:
    with (
        lmdb.open(str(folder), map_size=2 * len(settings) + _LEAST_ROOM, mode=0o666, sync=False, lib_version=0) as env,
        env.begin(write=True) as txn,
    ):
        txn.put(layout.FORMAT_KEY, layout.seal(["lshstore", layout.FORMAT_VERSION]))
        txn.put(layout.SETTINGS_KEY, settings)
        txn.put(layout.STATE_KEY, layout.seal(state.fields()))


class MappedFile:
    """One process has at most one of these open on a file."""

    def __init__(self, folder: Path, descriptor: int, sync: bool, room: int = 0) -> None:
        self.folder, self.sync, self._descriptor = folder, sync, descriptor
        self.page_size = self._vet()
        self.env = self._open(room)
        self._handles: dict[bytes, Any] = {}
        try:
            self.map_size: int = self.env.info()["map_size"]
            self.base = self._find_base()
        except BaseException:
            self.env.close()
            raise
        self._memory = memoryview((ctypes.c_ubyte * self.map_size).from_address(self.base)).cast("B")

    @property
    def size(self) -> int:
        return os.fstat(self._descriptor).st_size

    def pages(self) -> Pages:
        return Pages(self._memory[: self.size], self.page_size)

    def metas(self, page_size: int) -> list[Meta | None]:
        return [Meta.parse(os.pread(self._descriptor, META_BYTES, place)) for place in (0, page_size)]

    def own_bytes(self) -> int:
        """What the metas and the unnamed database take: the settings are there."""
        latest = max(filter(None, self.metas(self.page_size)), key=lambda meta: meta.transaction)
        return (2 + latest.main.pages) * self.page_size

    def rollback_problems(self) -> list[str]:
        """LMDB takes the meta with the later transaction, so damage to that number would quietly undo a commit."""
        pages, found = self.pages(), []
        for place, meta in enumerate(self.metas(self.page_size)):
            if meta is None or meta.transaction % 2 != place:
                return ["One of LMDB's two meta pages is damaged."]
            with suppress(CorruptIndexError):  # the older may be empty, or have been written over since
                found.append((meta.transaction, read_state(pages.get(meta.main.root, layout.STATE_KEY)).serial))
        if len(found) == 2 and min(found)[1] > max(found)[1]:
            return ["LMDB's meta pages are damaged: they hide the last commit."]
        return []

    def _vet(self) -> int:
        """Refuse a file that LMDB would fault on. Returns its page size."""
        first = self.metas(0)[0]
        second = first and self.metas(first.page_size)[1]
        if not first or not second or first.page_size != second.page_size:
            raise CorruptIndexError(f"The index at {self.folder} is damaged: its file does not begin as LMDB's do.")
        expected = (max(first, second, key=lambda meta: meta.transaction).last_page + 1) * first.page_size
        # A sound file is short too if its last pages were freed before they were ever written.
        if self.size < expected and structure_problems(self.folder):
            raise CorruptIndexError(
                f"The index at {self.folder} is damaged: its file is cut short, at {self.size:,} of {expected:,} bytes."
            )
        return first.page_size

    def _open(self, needed: int) -> Any:
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        room = max(_ROOM, self.size) if limit == resource.RLIM_INFINITY else min(_ROOM, limit // 16)
        modes = [(False, True), (True, True), (True, False)]  # (read-only, with the lock file), best first
        while True:
            self.readonly, lock = modes[0]
            try:
                return lmdb.open(
                    str(self.folder),
                    map_size=(self.size + needed + room) // mmap.PAGESIZE * mmap.PAGESIZE,
                    readonly=self.readonly,
                    lock=lock,
                    create=False,
                    mode=0o666,
                    sync=self.sync,
                    max_dbs=layout.MAX_DATABASES,
                    max_readers=_MAX_READERS,
                    max_spare_txns=1,  # making a transaction costs time in proportion to max_dbs
                    lib_version=0,
                )
            except lmdb.Error as error:
                if error.code == errno.ENOMEM and room > _LEAST_ROOM:
                    room //= 2
                elif error.code in (errno.EACCES, errno.EROFS, errno.EPERM) and len(modes) > 1:
                    del modes[0]
                else:
                    raise

    def _find_base(self) -> int:
        """Where the map begins, which py-lmdb does not tell: a value's page says how far into the file it is."""
        with self.env.begin(buffers=True) as txn:
            record = txn.get(layout.FORMAT_KEY)
            if record is None and txn.get(layout.STATE_KEY) is txn.get(layout.SETTINGS_KEY) is None:
                raise IndexNotFoundError(f"{self.folder} is an LMDB database, but not an lshstore index.")
            self._check_format(record)
            step = min(self.page_size, mmap.PAGESIZE)
            start = np.frombuffer(record, np.uint8).ctypes.data // step * step
            for page in range(start, start - self.page_size, -step):
                content = ctypes.string_at(page, step)
                offset = int.from_bytes(content[:8], "little") * self.page_size
                if offset < self.size and os.pread(self._descriptor, step, offset) == content:
                    return page - offset
        raise damaged()

    def _check_format(self, record: Any) -> None:
        try:
            found = layout.unseal(record, "its format")
        except CorruptIndexError as error:
            raise CorruptIndexError(f"{error} Or {self.folder} is not an lshstore index.") from None
        if found != ["lshstore", layout.FORMAT_VERSION]:
            raise FormatVersionError(
                f"The index at {self.folder} has format {found[-1]}, but this release of lshstore reads "
                f"format {layout.FORMAT_VERSION}. Upgrade lshstore."
            )

    def copy_to(self, folder: Path) -> None:
        """Copy the latest commit, less its free pages, without holding up writers."""
        if problems := structure_problems(self.folder):  # LMDB would follow a wild pointer
            raise CorruptIndexError(f"The index at {self.folder} cannot be copied. {problems[0]}")
        self.env.copy(str(folder), compact=True)

    def room_for(self, draft: Draft) -> int:
        """The bytes of map that writing `draft` may need, if there are not that many left; otherwise 0."""
        needed = 2 * (draft.pending_bytes + len(draft.settings or b"")) + _LEAST_ROOM // 2
        needed += min(self.size, 4 * self.page_size * sum(map(len, draft.changes.values())))  # pages copied on write
        return needed if self.size + needed > self.map_size else 0

    def commit(self, txn: Any, draft: Draft, publish: bool) -> None:
        """Write the draft, emptying it as LMDB's copy grows. Unless it is published, the stored state stays."""
        state, opened = draft.state, {}

        def handle(name: bytes) -> Any:
            if name not in self._handles and name not in opened:
                opened[name] = self.env.open_db(name, txn=txn)
            return self._handles[name] if name in self._handles else opened[name]

        for db in draft.cleared:
            if txn.get(name := layout.database_name(db, state.side)) is not None:
                txn.drop(handle(name), delete=False)
        for db, changes in sorted(draft.changes.items()):
            if changes:
                _apply(txn, handle(layout.database_name(db, state.side)), db, changes)
        if publish:
            if draft.settings:
                txn.put(layout.SETTINGS_KEY, draft.settings)
                idle = layout.side_prefix(1 - state.side)
                for name in [bytes(key) for key in txn.cursor().iternext(values=False) if key[:2] == idle]:
                    txn.drop(handle(name), delete=False)
            state.serial += 1
            txn.put(layout.STATE_KEY, layout.seal(state.fields()))
        txn.commit()
        self._handles.update(opened)  # a handle dies with a transaction that fails


def _apply(txn: Any, handle: Any, db: int, changes: Changes) -> None:
    keys = sorted(changes)
    cursor = txn.cursor(handle)
    old = bisect_right(keys, layout.key_number(db, bytes(cursor.key()))) if cursor.last() else 0
    for key in keys[:old]:
        if (value := changes.pop(key)) is None:
            txn.delete(layout.key_bytes(db, key), db=handle)
        else:
            txn.put(layout.key_bytes(db, key), value, db=handle)
    for start in range(old, len(keys), _PUT_TOGETHER):  # appending fills each page, where putting leaves it half full
        part = keys[start : start + _PUT_TOGETHER]
        items = [(layout.key_bytes(db, key), value) for key in part if (value := changes.pop(key)) is not None]
        if cursor.putmulti(items, append=True)[1] != len(items):
            raise damaged()
