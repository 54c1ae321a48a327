"""An index's data file, open in LMDB: making one, mapping one, and writing a write set into it."""

import ctypes
import errno
import mmap
import os
import resource
from bisect import bisect_right
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lmdb
import numpy as np

from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.btree import open_checks
from lshstore.storage.btree.pages import META_BYTES, Meta, Pages, damaged, empty_file, renumbered
from lshstore.storage.btree.view import Page
from lshstore.storage.layout import State
from lshstore.storage.snapshot import Snapshot
from lshstore.storage.system import forks, lock_file, page_cache
from lshstore.storage.system.locks import Locks
from lshstore.storage.write_set import Changes, WriteSet

if TYPE_CHECKING:
    from lshstore.storage.btree.audit import Guard

    Transaction = lmdb.Transaction[Any]
else:  # only its type stub is generic
    Transaction = lmdb.Transaction

_PAGE_SIZE = 4096  # of a new file, on any machine: the format's runs of records are cut to fill such pages
_ROOM = 64 << 30  # address space mapped past the file's end; it costs no memory or disk
_LEAST_ROOM = 16 << 20  # where address space is scarce; a commit that needs more has the file mapped anew
_SHARE_OF_ADDRESSES = 16  # the nth open file's room is at most 1/16n of the address space, so 1,000 take under half
_PUT_TOGETHER = 4096  # keys in one call of LMDB's: enough to hide the call, and few enough to free values as they go


def _environment(folder: Path, **options: Any) -> lmdb.Environment:
    with forks.opening(folder):
        return lmdb.open(str(folder), mode=0o666, max_readers=lock_file.MAX_READERS, lib_version=0, **options)


def _address_space() -> int:
    """2³⁹ bytes on many ARM boards and 2⁴⁷ on most machines, or `ulimit -v`. Libraries are loaded near its top."""
    size = 1 << max(39, (ctypes.cast(lock_file.libc.mmap, ctypes.c_void_p).value or 0).bit_length())
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return size if limit == resource.RLIM_INFINITY else min(size, limit)


def make_file(folder: Path, settings: bytes, state: State) -> None:
    (folder / layout.DATA_FILE).write_bytes(empty_file(_PAGE_SIZE))  # LMDB's own would have the machine's page size
    with (
        _environment(folder, map_size=2 * len(settings) + _LEAST_ROOM, sync=False, lock=False) as env,
        env.begin(write=True) as txn,
    ):
        _put_settings(txn, settings, state)
        txn.put(layout.STATE_KEY, layout.seal(state.fields()))


def _put_settings(txn: Transaction, settings: bytes, state: State) -> None:
    """The format's number is written with them, since only a rebuild changes it, and that always has new settings."""
    txn.put(layout.FORMAT_KEY, layout.seal(["lshstore", state.format]))
    txn.put(layout.SETTINGS_KEY, settings)


class ReplacedError(Exception):
    """Another data file took this one's name while it was being opened."""


class MappedFile:
    """A data file and its LMDB environment. LMDB allows a process only one for each file."""

    def __init__(self, folder: Path, locks: Locks, sync: bool, room: int = 0) -> None:
        self.folder, self.sync, self.locks, self._descriptor = folder, sync, locks, locks.data
        self.page_size = open_checks.vet_header(folder, locks.data)
        self.snapshot: Snapshot | None = None  # of the commit that was last read
        self._handles: dict[bytes, Any] = {}
        self._guard: Guard | None = None
        self.env: Any = None
        self.lock_file = lock_file.LockFile()
        try:
            with self.lock_file.joining(folder):
                if not locks.moved(folder):
                    self.env = self._open(room)
                if self.env is None or locks.moved(folder):
                    raise ReplacedError
            locks.announce(self.lock_file.is_open)
            self.map_size: int = self.env.info()["map_size"]
            with self.env.begin(buffers=True) as txn:
                open_checks.vet_contents(folder, locks.data, self.page_size)
                self.base: Page = self._find_base(txn.get(layout.FORMAT_KEY))
            self.advice = page_cache.Advice(self.base, self.map_size)
            self._memory = memoryview((ctypes.c_ubyte * self.map_size).from_address(self.base)).cast("B")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Closing twice does no harm, so a call that Ctrl-C interrupts can be repeated."""
        self.snapshot = None
        self.lock_file.hand_back()
        if self.env is not None:
            self.env.close()
        self.lock_file.close()

    def replaced(self) -> bool:
        """Whether `compact` has put another file in this one's place. If so, this one never changes again."""
        return bool(self.lock_file.content[lock_file.RETIRING]) and self.locks.moved(self.folder)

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
            with self.advice.sequential():
                return audit.problems(self.latest(), self.pages(), self.base)
        except CorruptIndexError as error:
            return [str(error)]

    def _open(self, needed: int) -> lmdb.Environment:
        share = _address_space() // _SHARE_OF_ADDRESSES // lock_file.count()
        room, self.readonly = min(max(_ROOM, self.size), max(share, _LEAST_ROOM)), not self.lock_file.writable
        while True:
            try:
                return _environment(
                    self.folder,
                    map_size=(self.size + needed + room) // mmap.PAGESIZE * mmap.PAGESIZE,
                    readonly=self.readonly,
                    lock=self.lock_file.writable,
                    create=False,
                    readahead=False,  # see system/page_cache.py
                    sync=self.sync,
                    max_dbs=layout.MAX_DATABASES,
                    max_spare_txns=1,  # making a transaction costs time in proportion to max_dbs
                )
            except lmdb.Error as error:
                if error.code == errno.ENOMEM and room > _LEAST_ROOM:
                    room //= 2
                elif error.code in lock_file.FORBIDDEN and not self.readonly:
                    self.readonly = True
                else:
                    raise

    def _find_base(self, record: Any) -> Page:
        """Where the map begins, which py-lmdb does not tell: a value's page says how far into the file it is."""
        if record is not None:
            step = min(self.page_size, mmap.PAGESIZE)
            start = np.frombuffer(record, np.uint8).ctypes.data // step * step
            for page in range(start, start - self.page_size, -step):
                content = ctypes.string_at(page, step)
                offset = int.from_bytes(content[:8], "little") * self.page_size
                if offset < self.size and os.pread(self._descriptor, step, offset) == content:
                    return Page(page - offset)
        raise damaged()

    def copy_to(self, folder: Path) -> None:
        """Copy the latest commit, less its free pages, without holding up writers."""
        if problems := self.problems():  # LMDB would follow a wild pointer
            raise CorruptIndexError(f"The index at {self.folder} cannot be copied. {problems[0]}")
        with self.advice.sequential():
            self.env.copy(str(folder), compact=True)
        with suppress(PermissionError):  # some file systems have no modes
            os.chmod(folder / layout.DATA_FILE, os.fstat(self._descriptor).st_mode & 0o777 | 0o200)

    def room_for(self, writes: WriteSet) -> int:
        """The bytes of map that writing `writes` may need, if there are not that many left; otherwise 0."""
        needed = 2 * (writes.pending_bytes + len(writes.settings or b"")) + _LEAST_ROOM // 2
        size = self.size
        needed += min(size, 4 * self.page_size * sum(map(len, writes.changes.values())))  # pages copied on write
        return needed if size + needed > self.map_size else 0

    def commit(self, txn: Transaction, writes: WriteSet, publish: bool) -> None:
        """Write the write set, emptying it as LMDB's copy grows. Unless it is published, the stored state stays."""
        if (guard := self._guard) is None:
            from lshstore.storage.btree.audit import CHECKED_WHOLE, Guard

            with self.advice.sequential() if self.size <= CHECKED_WHOLE else nullcontext():
                guard = self._guard = Guard(self.latest(), self.pages(), self.base)
        state, opened = writes.state, {}

        def handle(name: bytes) -> Any:
            if name not in self._handles and name not in opened:
                opened[name] = self.env.open_db(name, txn=txn)
            return self._handles[name] if name in self._handles else opened[name]

        def empty(name: bytes) -> None:
            if (record := txn.get(name)) is not None:
                with self.advice.sequential():
                    guard.before_dropping(record, self.pages())
                txn.drop(handle(name), delete=False)

        guard.before_editing(writes)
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
                _put_settings(txn, writes.settings, state)
            state.serial += 1
            txn.put(layout.STATE_KEY, layout.seal(state.fields()))
        try:
            txn.commit()
        except lmdb.Error:
            with suppress(OSError):
                self._mend_older_meta(writes.base.transaction)
            raise
        self._handles.update(opened)  # only now: LMDB closes a database's handle if its transaction fails

    def _mend_older_meta(self, last: int) -> None:
        """Make the older meta page a copy of that of the `last` commit, after the next has failed.

        If LMDB cannot write a meta page, it takes back the commit's number but leaves its roots. `open` would take
        that for a commit whose number is damaged.
        """
        current, older = (self.page_size * (number % 2) for number in (last, last - 1))
        with open(self.folder / layout.DATA_FILE, "r+b", buffering=0) as file:
            page = renumbered(os.pread(self._descriptor, META_BYTES, current), last - 1)
            if os.path.sameopenfile(file.fileno(), self._descriptor):
                os.pwrite(file.fileno(), page, older)


def _apply(txn: Transaction, handle: Any, db: int, changes: Changes) -> None:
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
