"""An index's data file, open in LMDB: making one, mapping one, and writing a write set into it."""

import ctypes
import errno
import mmap
import os
import resource
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lmdb
import numpy as np

from lshstore.errors import CorruptIndexError, IndexBusyError, LSHStoreError, StorageError
from lshstore.storage import layout
from lshstore.storage.btree import open_checks
from lshstore.storage.btree.pages import Meta, Pages, damaged
from lshstore.storage.layout import State
from lshstore.storage.system import forks
from lshstore.storage.write_set import Changes, WriteSet

if TYPE_CHECKING:
    from lshstore.storage.btree.audit import Guard

_ROOM = 64 << 30  # address space mapped past the file's end; it costs no memory or disk
_LEAST_ROOM = 16 << 20
_MAX_READERS = 4096
_LOCK_FILE, _LOCK_BYTES = "lock.mdb", 64 * (_MAX_READERS + 2)
_PUT_TOGETHER = 4096
_FORBIDDEN = (errno.EACCES, errno.EROFS, errno.EPERM)
_DAMAGE = (
    lmdb.BadDbiError,
    lmdb.BadTxnError,
    lmdb.BadValsizeError,
    lmdb.CorruptedError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.KeyExistsError,
    lmdb.NotFoundError,
    lmdb.PageFullError,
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
        if isinstance(error, LSHStoreError):
            raise
        raise translated(error, folder) from error


def _environment(folder: Path, **options: Any) -> Any:
    if options.get("lock", True) and hasattr(os, "posix_fallocate"):
        _reserve(folder / _LOCK_FILE)
    with forks.opening(folder):
        return lmdb.open(str(folder), mode=0o666, max_readers=_MAX_READERS, lib_version=0, **options)


def _reserve(lock_file: Path) -> None:
    """LMDB would make its lock file sparse and map it, which on a full disk ends in SIGBUS."""
    try:
        descriptor = os.open(lock_file, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    except OSError:  # it is there, or LMDB will say why it cannot be
        return
    try:
        os.posix_fallocate(descriptor, 0, _LOCK_BYTES)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            lock_file.unlink()
            raise
    finally:
        os.close(descriptor)


def make_file(folder: Path, settings: bytes, state: State) -> None:
    with (
        _environment(folder, map_size=2 * len(settings) + _LEAST_ROOM, sync=False, lock=False) as env,
        env.begin(write=True) as txn,
    ):
        txn.put(layout.FORMAT_KEY, layout.seal(["lshstore", state.format]))
        txn.put(layout.SETTINGS_KEY, settings)
        txn.put(layout.STATE_KEY, layout.seal(state.fields()))


class MappedFile:
    """One process has at most one of these open on a file."""

    def __init__(self, folder: Path, descriptor: int, sync: bool, room: int = 0) -> None:
        self.folder, self.sync, self._descriptor = folder, sync, descriptor
        self.page_size = open_checks.vet_header(folder, descriptor)
        self._handles: dict[bytes, Any] = {}
        self._guard: Guard | None = None
        env = None
        try:
            self.env = env = self._open(room)
            self.map_size: int = env.info()["map_size"]
            with env.begin(buffers=True) as txn:
                open_checks.vet_contents(folder, descriptor, self.page_size)
                self.base = self._find_base(txn.get(layout.FORMAT_KEY))
            self._memory = memoryview((ctypes.c_ubyte * self.map_size).from_address(self.base)).cast("B")
        except BaseException:
            if env is not None:
                env.close()
            raise

    @property
    def size(self) -> int:
        return os.fstat(self._descriptor).st_size

    def pages(self) -> Pages:
        return Pages(self._memory[: self.size], self.page_size)

    def latest(self) -> Meta:
        """The last commit. Any open transaction keeps its pages in place."""
        meta = open_checks.metas(self.folder, self._descriptor, self.page_size)[1]
        if (meta.last_page + 1) * self.page_size > self.map_size:
            raise lmdb.MapResizedError("another process has made the file outgrow its map")
        return meta

    def own_bytes(self) -> int:
        """What the metas and the unnamed database take: the settings are there."""
        return (2 + self.latest().main.pages) * self.page_size

    def problems(self) -> list[str]:
        """What is wrong with LMDB's pages and the sealed records. The caller has a transaction open."""
        from lshstore.storage.btree import audit

        try:
            open_checks.vet_contents(self.folder, self._descriptor, self.page_size)
            return audit.problems(self.latest(), self.pages(), self.base)
        except CorruptIndexError as error:
            return [str(error)]

    def _open(self, needed: int) -> Any:
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        room = max(_ROOM, self.size) if limit == resource.RLIM_INFINITY else min(_ROOM, limit // 16)
        modes = [(False, True), (True, True), (True, False)]  # (read-only, with the lock file), best first
        while True:
            self.readonly, lock = modes[0]
            try:
                return _environment(
                    self.folder,
                    map_size=(self.size + needed + room) // mmap.PAGESIZE * mmap.PAGESIZE,
                    readonly=self.readonly,
                    lock=lock,
                    create=False,
                    sync=self.sync,
                    max_dbs=layout.MAX_DATABASES,
                    max_spare_txns=1,  # making a transaction costs time in proportion to max_dbs
                )
            except lmdb.Error as error:
                if error.code == errno.ENOMEM and room > _LEAST_ROOM:
                    room //= 2
                elif error.code in _FORBIDDEN and len(modes) > 1:
                    del modes[0]
                else:
                    raise

    def _find_base(self, record: Any) -> int:
        """Where the map begins, which py-lmdb does not tell: a value's page says how far into the file it is."""
        if record is not None:
            step = min(self.page_size, mmap.PAGESIZE)
            start = np.frombuffer(record, np.uint8).ctypes.data // step * step
            for page in range(start, start - self.page_size, -step):
                content = ctypes.string_at(page, step)
                offset = int.from_bytes(content[:8], "little") * self.page_size
                if offset < self.size and os.pread(self._descriptor, step, offset) == content:
                    return page - offset
        raise damaged()

    def copy_to(self, folder: Path) -> None:
        """Copy the latest commit, less its free pages, without holding up writers."""
        if problems := self.problems():  # LMDB would follow a wild pointer
            raise CorruptIndexError(f"The index at {self.folder} cannot be copied. {problems[0]}")
        self.env.copy(str(folder), compact=True)
        with suppress(PermissionError):  # some file systems have no modes
            os.chmod(folder / layout.DATA_FILE, os.fstat(self._descriptor).st_mode & 0o777 | 0o200)

    def room_for(self, writes: WriteSet) -> int:
        """The bytes of map that writing `writes` may need, if there are not that many left; otherwise 0."""
        needed = 2 * (writes.pending_bytes + len(writes.settings or b"")) + _LEAST_ROOM // 2
        size = self.size
        needed += min(size, 4 * self.page_size * sum(map(len, writes.changes.values())))  # pages copied on write
        return needed if size + needed > self.map_size else 0

    def commit(self, txn: Any, writes: WriteSet, publish: bool) -> None:
        """Write the write set, emptying it as LMDB's copy grows. Unless it is published, the stored state stays."""
        if (guard := self._guard) is None:
            from lshstore.storage.btree.audit import Guard

            guard = self._guard = Guard(self.latest(), self.pages(), self.base)
        state, opened = writes.state, {}

        def handle(name: bytes) -> Any:
            if name not in self._handles and name not in opened:
                opened[name] = self.env.open_db(name, txn=txn)
            return self._handles[name] if name in self._handles else opened[name]

        def empty(name: bytes) -> None:
            if (record := txn.get(name)) is not None:
                guard.before_dropping(record, self)
                txn.drop(handle(name), delete=False)

        guard.before_editing(writes, self)
        if publish and writes.settings:
            idle = layout.side_prefix(1 - state.side)
            for name in [bytes(key) for key in txn.cursor().iternext(values=False) if key[:2] == idle]:
                empty(name)
        for db in writes.cleared:
            empty(layout.database_name(db, state.side))
        for db, changes in sorted(writes.changes.items()):
            if changes:
                _apply(txn, handle(layout.database_name(db, state.side)), db, changes)
        if publish:
            if writes.settings:
                txn.put(layout.SETTINGS_KEY, writes.settings)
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
