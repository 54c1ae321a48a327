"""A folder as a disk may hold it after a power cut, given the calls that were made on it.

It promises only what POSIX does. A file's writes are safe once that file is synced, and a folder's entries once that
folder is. Until then any of them may be lost, and they may land in any order. Only a sector is written whole.
"""

import os
import shutil
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from random import Random
from typing import NamedTuple, TypeVar

from tools.durability import strace
from tools.durability.strace import Call

T = TypeVar("T")
Image = dict[str, bytes | None]  # each path's bytes, or None for a folder

WAYS = ("none", "all", "some writes", "some sectors", "all but one", "the last few")  # of keeping what is not synced
_SECTOR = 512


class _Write(NamedTuple):
    offset: int
    data: bytes | None  # None sets the file's size to `offset`
    synced: bool = False

    def sectors(self) -> list["_Write"]:
        if not self.data:
            return [self]
        start, stop = self.offset, self.offset + len(self.data)
        edges = [start, *range(start // _SECTOR * _SECTOR + _SECTOR, stop, _SECTOR), stop]
        return [_Write(a, self.data[a - start : b - start]) for a, b in pairwise(edges)]


def _kept(changes: list[T], way: str, rng: Random) -> list[T]:
    if way in ("none", "all") or not changes:
        return changes if way == "all" else []
    if way == "all but one":
        lost = rng.randrange(len(changes))
        return changes[:lost] + changes[lost + 1 :]
    if way == "the last few":
        return changes[-rng.randint(1, 3) :]
    chance = rng.random()
    return [change for change in changes if rng.random() < chance]


def _applied(content: bytes, writes: list[_Write]) -> bytes:
    result = bytearray(content)
    for offset, data, _ in writes:
        result += bytes(max(0, offset - len(result)))
        result[offset : None if data is None else offset + len(data)] = data or b""
    return bytes(result)


class _File:
    def __init__(self, content: bytes = b"") -> None:
        self.safe, self.pending = content, list[_Write]()

    def sync(self) -> None:
        self.safe, self.pending = _applied(self.safe, self.pending), []

    def after_cut(self, way: str, rng: Random) -> bytes:
        if way == "all" or not self.pending:
            return _applied(self.safe, self.pending) if self.pending else self.safe
        writes = [write for write in self.pending if not write.synced]
        writes = _kept([s for write in writes for s in write.sectors()] if way == "some sectors" else writes, way, rng)
        rng.shuffle(writes)
        content = _applied(self.safe, writes + [write for write in self.pending if write.synced])
        if way != "none" and rng.random() < 0.5:  # the new size has landed, without all of the data
            content = content.ljust(max(offset + len(data or b"") for offset, data, _ in self.pending), b"\0")
        return content


class _Folder:
    def __init__(self, entries: "dict[str, _File | _Folder | None]") -> None:
        self.safe, self.pending = entries, list[tuple[str, _File | _Folder | None]]()

    def entries(self) -> "dict[str, _File | _Folder | None]":
        return self.safe | dict(self.pending)

    def sync(self) -> None:
        self.safe, self.pending = self.entries(), []

    def after_cut(self, way: str, rng: Random, prefix: str = "") -> Image:
        image: Image = {}
        for name, node in (self.safe | dict(_kept(self.pending, way, rng))).items():
            if isinstance(node, _Folder):
                image |= {prefix + name: None} | node.after_cut(way, rng, f"{prefix}{name}/")
            elif node:
                image[prefix + name] = node.after_cut(way, rng)
        return image


def _loaded(path: Path) -> _File | _Folder:
    return _Folder({p.name: _loaded(p) for p in path.iterdir()}) if path.is_dir() else _File(path.read_bytes())


def image_of(root: Path) -> Image:
    return {str(path.relative_to(root)): None if path.is_dir() else path.read_bytes() for path in root.rglob("*")}


def restore(root: Path, image: Image) -> None:
    shutil.rmtree(root, ignore_errors=True)
    root.mkdir()
    for name, content in sorted(image.items()):
        (root / name).mkdir() if content is None else (root / name).write_bytes(content)


class Disk:
    def __init__(self, root: Path) -> None:
        """All that is in `root` now counts as synced. Calls on anything outside it are passed over."""
        self._root, self._top = root, _Folder({path.name: _loaded(path) for path in root.iterdir()})
        self._offsets: dict[int, int] = {}
        self._syncing: dict[int, bool] = {}  # whether a descriptor has O_DSYNC, as LMDB's for its meta pages does

    def after_cut(self, way: str, rng: Random) -> Image:
        return self._top.after_cut(way, rng)

    def _find(self, path: str) -> _File | _Folder | None:
        if not Path(path).is_relative_to(self._root):
            return None
        node: _File | _Folder | None = self._top
        for name in Path(path).relative_to(self._root).parts:
            node = node.entries().get(name) if isinstance(node, _Folder) else None
        return node

    def _name(self, path: str, node: _File | _Folder | None) -> None:
        if isinstance(parent := self._find(os.path.dirname(path)), _Folder):
            parent.pending.append((os.path.basename(path), node))

    def replay(self, calls: list[Call]) -> Iterator[Call]:
        """Apply the calls, and yield each that may have changed what a power cut leaves, and each mark."""
        for call in calls:
            if call.name == strace.MARK or (call.result >= 0 and self._apply(call)):
                yield call

    def _apply(self, call: Call) -> bool:
        if call.name in strace.COPIES:
            return self._copy(*((call.on(1), call.on(0)) if call.name == "sendfile" else (call.on(0), call.on(2))))
        name, paths = call.name, call.paths
        node = self._find(paths[0])
        if name == "lseek":
            self._offsets[call.descriptor] = call.result
            return False
        if name == "openat":
            flags = call.arguments[2].split("|")
            self._offsets[call.result], self._syncing[call.result] = 0, bool({"O_DSYNC", "O_SYNC"} & set(flags))
            if "O_CREAT" in flags and not node:
                self._name(paths[0], _File())
            elif "O_TRUNC" in flags and isinstance(node, _File):
                node.pending.append(_Write(0, None))
            else:
                return False
        elif name in strace.MKDIRS:
            self._name(paths[0], _Folder({}))
        elif name in (*strace.REMOVALS, *strace.RENAMES):
            for path, named in zip(paths, (None, node), strict=False):
                self._name(path, named)
        elif name in strace.SYNCS and node:
            node.sync()
        elif isinstance(node, _File):
            node.pending.append(self._write(call))
        return bool(node or self._find(paths[-1]))

    def _copy(self, source: Call, target: Call) -> bool:
        old, new = self._find(source.paths[0]), self._find(target.paths[0])
        if not (isinstance(old, _File) and isinstance(new, _File)):
            return False
        start = self._offsets[target.descriptor]  # a file is copied from its beginning, so both are at one offset
        new.pending.append(_Write(start, _applied(old.safe, old.pending)[start : start + target.result]))
        self._offsets[target.descriptor] += target.result
        return True

    def _write(self, call: Call) -> _Write:
        if call.name == "ftruncate":
            return _Write(int(call.arguments[1]), None)
        if call.name == "fallocate":
            return _Write(0 if "KEEP_SIZE" in call.arguments[1] else sum(map(int, call.arguments[2:])), b"")
        if call.name.startswith("p"):
            offset = int(call.arguments[-2 if call.name == "pwritev2" else -1])
        else:
            offset = self._offsets[call.descriptor]
            self._offsets[call.descriptor] += call.result
        return _Write(offset, call.data, self._syncing[call.descriptor])
