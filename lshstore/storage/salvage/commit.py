"""Find a damaged file's last commit.

The file also holds pages of earlier commits, with sound checksums and with points that have since been deleted. The
meta pages say which commit is the last, but have no checksums. So they are held against two other witnesses: the count
of commits in the state, and the free list, whose last key is the number of the commit that wrote it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.btree.open_checks import free_pages, known_format
from lshstore.storage.btree.pages import NO_ROOT, Meta, Node, Tree
from lshstore.storage.layout import State
from lshstore.storage.salvage.pages import DamagedPages
from lshstore.storage.snapshot import read_state

_ANY = 1 << 62
_MOST_COMMITS = 1 << 40  # a larger key belongs to another tree than the free list


@dataclass
class Directory:
    """What is left of LMDB's unnamed database, which holds the sealed records and the other databases' roots."""

    page: int = NO_ROOT
    nodes: dict[bytes, Node] = field(default_factory=dict)
    state: State | None = None

    @property
    def serial(self) -> int:
        return self.state.serial if self.state else -1


@dataclass
class Commit:
    directory: Directory
    previous: Directory  # that of the commit before, which is good only for what never changes
    unused: Array | None  # for each page, whether it is free or past the end. None if that is not known.


def last_commit(pages: DamagedPages) -> Commit:
    metas = sorted(pages.metas(), key=lambda meta: meta.transaction)
    found = [_directory(pages, meta.main.root) for meta in metas]
    trusted = len(metas) == 2 and metas[1].transaction == metas[0].transaction + 1
    trusted = trusted and _free_list(pages, metas[0].free.root)[0] < metas[1].transaction
    if trusted and not -1 < found[1].serial < found[0].serial:
        unused = _unused(pages, metas[1])
        if found[1].serial > found[0].serial >= 0 or (found[1].state and not _is_in(unused, found[1].page)):
            return Commit(found[1], found[0], unused)
        if unused is not None:
            return _among_pages_in_use(pages, unused, found[::-1])
    return _by_scanning(pages, metas, found)


def _among_pages_in_use(pages: DamagedPages, unused: Array, named: list[Directory]) -> Commit:
    """The free list is whole, so any page that it does not list is the last commit's."""
    directories = [*named, *_all_directories(pages)]
    current = [found for found in directories if found.nodes and not _is_in(unused, found.page)]
    newest = max(current, key=lambda found: found.serial, default=Directory())
    return Commit(newest, max(directories, key=lambda found: found.serial, default=Directory()), unused)


def _by_scanning(pages: DamagedPages, metas: list[Meta], named: list[Directory]) -> Commit:
    """The metas are missing or at odds, so look at every page."""
    lists = (_free_list(pages, leaf) for leaf in pages.all_leaves())
    number, freed = max(lists, key=lambda found: found[0], default=(0, np.empty(0, np.int64)))
    for meta, directory in zip(metas, named, strict=True):
        is_older = 0 < _free_list(pages, meta.free.root)[0] < number  # then its own number is damaged
        if number < meta.transaction < _MOST_COMMITS and not (directory.state or is_older):
            raise _unknown()  # it tells of a commit past all that can be found
    for meta in metas:
        if meta.transaction == number > 0 and (unused := _unused(pages, meta)) is not None:
            commit = _among_pages_in_use(pages, unused, named)
            if commit.directory.serial >= commit.previous.serial or len(metas) == 2:
                return commit
    directories = list(_all_directories(pages))
    serial = max((found.serial for found in directories), default=-1)
    for found in directories:
        if found.serial == serial and found.page not in freed:
            return Commit(found, Directory(), None)
    raise _unknown()


def _unknown() -> CorruptIndexError:
    return CorruptIndexError(
        "Too little is left of its last commit to tell which points were deleted. Restore a backup."
    )


def _is_in(unused: Array | None, page: int) -> bool:
    return unused is not None and not (0 <= page < len(unused) and not unused[page])


def _directory(pages: DamagedPages, root: int) -> Directory:
    found = Directory(root, {node.key: node for node in pages.sound_nodes(root)})
    with suppress(CorruptIndexError):  # but a newer format is no damage
        known_format(layout.unseal(value(pages, found, layout.FORMAT_KEY), "its format")[1], "The index")
    with suppress(CorruptIndexError):
        found.state = read_state(value(pages, found, layout.STATE_KEY))
    return found


def _all_directories(pages: DamagedPages) -> Iterator[Directory]:
    for leaf in pages.all_leaves():
        if layout.STATE_KEY in pages.read(leaf * pages.page_size, pages.page_size):
            found = _directory(pages, leaf)
            if found.state:
                yield found


def value(pages: DamagedPages, directory: Directory, key: bytes) -> bytes | None:
    return pages.read(node.place, node.size) if (node := directory.nodes.get(key)) else None


def _free_list(pages: DamagedPages, root: int) -> tuple[int, Array]:
    """The number of the commit that wrote the free list under `root`, and its pages. 0 if it is not one."""
    with suppress(CorruptIndexError):
        listed = free_pages(Meta(pages.page_size, Tree(root=root), Tree(), _ANY, _MOST_COMMITS), pages)
        if len(listed):
            return max(int.from_bytes(node.key, "little") for node in pages.nodes(root)), listed
    return 0, np.empty(0, np.int64)


def _unused(pages: DamagedPages, meta: Meta) -> Array | None:
    number, listed = _free_list(pages, meta.free.root)
    never_changed = meta.transaction == 1 and meta.free.root == NO_ROOT  # as a backup is
    if number != meta.transaction and not never_changed:
        return None
    unused = np.arange(pages.size // pages.page_size + 1) > min(meta.last_page, _ANY)
    unused[listed[listed < len(unused)]] = True
    return unused
