"""What `open` makes sure of before LMDB reads a page, since LMDB trusts its file. It needs no compiler.

That is the two meta pages, the unnamed database, and that the file is all there. audit.py checks the rest.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError, FormatVersionError, IndexNotFoundError
from lshstore.storage import layout
from lshstore.storage.btree.pages import BIG, INTEGER_KEYS, MAGIC, META_BYTES, NAMED, FilePages, Meta, Pages, damaged
from lshstore.storage.snapshot import read_state

RECORDS = (layout.FORMAT_KEY, layout.SETTINGS_KEY, layout.STATE_KEY)

_MAGIC_OF_1_0 = 24  # where LMDB 1.0 has its magic number
_MOST_UNWRITTEN = 1 << 30  # bytes of freed pages past the end of a file; a meta that claims far more is damaged


def _broken(folder: Path, cause: str) -> CorruptIndexError:
    return CorruptIndexError(f"The index at {folder} is damaged: {cause}.")


def _foreign(folder: Path) -> IndexNotFoundError:
    return IndexNotFoundError(f"{folder} is an LMDB database, but not an lshstore index.")


def _cut(folder: Path, size: int, meta: Meta) -> CorruptIndexError:
    return _broken(folder, f"its file is cut short, at {size:,} of {(meta.last_page + 1) * meta.page_size:,} bytes")


def metas(folder: Path, descriptor: int, page_size: int) -> tuple[Meta, Meta]:
    """The older and the newer, as they were at one moment."""
    before, now = b"", os.pread(descriptor, page_size + META_BYTES, 0)
    while now != before:  # a writer may be in the middle of one
        before, now = now, os.pread(descriptor, page_size + META_BYTES, 0)
    first, second = Meta.parse(now), Meta.parse(now[page_size:])
    if len(now) < page_size + META_BYTES:
        raise _broken(folder, f"its file is cut short, at {len(now):,} bytes")
    if not first or not second or not first.page_size == second.page_size == page_size:
        raise _broken(folder, "its file does not begin as LMDB's do")
    # LMDB finds a commit's meta by the parity of its number. Only an empty file has two of the same number.
    if second.transaction and (first.transaction % 2 or abs(first.transaction - second.transaction) != 1):
        raise _broken(folder, "LMDB's two meta pages disagree")
    return (first, second) if first.transaction < second.transaction else (second, first)


def vet_header(folder: Path, descriptor: int) -> int:
    """Refuse a file that LMDB could not even map. Returns its page size."""
    start = os.pread(descriptor, META_BYTES, 0)
    if int.from_bytes(start[_MAGIC_OF_1_0:][:4], "little") == MAGIC:
        raise _foreign(folder)
    page_size = first.page_size if (first := Meta.parse(start)) else 0
    latest, size = metas(folder, descriptor, page_size)[1], os.fstat(descriptor).st_size
    if latest.last_page * page_size > 2 * size + _MOST_UNWRITTEN:
        raise _cut(folder, size, latest)
    return page_size


def vet_contents(folder: Path, descriptor: int, page_size: int) -> None:
    """The caller has a transaction open, which keeps the pages of both metas in place while others write."""
    older, latest = metas(folder, descriptor, page_size)
    pages = FilePages(descriptor, page_size)
    if missing := max(0, latest.last_page + 1 - pages.size // page_size):
        # A sound file is short too if its last pages were freed before they were ever written.
        with suppress(CorruptIndexError):
            missing -= int(np.count_nonzero(free_pages(latest, pages) >= pages.size // page_size))
        if missing:
            raise _cut(folder, pages.size, latest)
    try:
        nodes = list(pages.nodes(latest.main.root))
    except CorruptIndexError:
        raise _broken(folder, "the page that lists its parts makes no sense") from None
    records = {node.key: node for node in nodes if node.key in RECORDS}
    before = _serial(older, pages)
    if not records and before is None and len(nodes) == latest.main.entries:
        raise _foreign(folder)
    sealed = {key: pages.read(node.place, node.size) for key, node in records.items() if key != layout.SETTINGS_KEY}
    version = _stored_format(folder, sealed.get(layout.FORMAT_KEY))
    if latest.main.flags or latest.free.flags != INTEGER_KEYS or any(n.flags not in (0, BIG, NAMED) for n in nodes):
        raise _broken(folder, "LMDB's flags are not those that it was made with")
    state = read_state(sealed.get(layout.STATE_KEY))
    if state.format != version:
        raise _broken(folder, f"it is marked as format {version}, but its state has format {state.format}")
    # LMDB takes the meta with the later number, so damage to that number would quietly undo a commit.
    hidden = (before or 0) > state.serial
    if hidden or older.last_page > latest.last_page or latest.transaction != older.transaction + 1:
        raise _broken(folder, "LMDB's two meta pages disagree")


def _serial(meta: Meta, pages: Pages) -> int | None:
    try:
        return read_state(pages.get(meta.main.root, layout.STATE_KEY)).serial
    except CorruptIndexError:
        return None


def _stored_format(folder: Path, record: bytes | None) -> int:
    try:
        found = layout.unseal(record, "its format")
    except CorruptIndexError as error:
        raise CorruptIndexError(f"{error} Or {folder} is not an lshstore index.") from None
    if not isinstance(found, list) or len(found) < 2 or found[0] != "lshstore":
        raise _foreign(folder)
    return known_format(found[1], f"The index at {folder}")


def known_format(version: Any, subject: str) -> int:
    if version not in (1, layout.FORMAT_VERSION):
        raise FormatVersionError(
            f"{subject} has format {version}, but this release of lshstore reads "
            f"up to format {layout.FORMAT_VERSION}. Upgrade lshstore."
        )
    return int(version)


def free_pages(meta: Meta, pages: Pages) -> Array:
    """The pages that LMDB will write to next. A record of them is a count, then the pages, descending."""
    lists, last = [np.empty(0, np.int64)], 0
    for key, value in pages.items(meta.free.root):
        words = np.frombuffer(value[: len(value) // 8 * 8], "<i8")
        number = int.from_bytes(key, "little")
        if len(key) != 8 or not last < number <= meta.transaction or not len(words) or not 0 <= words[0] < len(words):
            raise damaged()
        lists.append(listed := words[1 : 1 + words[0]])
        if (listed[1:] >= listed[:-1]).any():
            raise damaged()
        last = number
    found = np.sort(np.concatenate(lists))
    if len(found) and (found[0] < 2 or found[-1] > meta.last_page or (found[1:] == found[:-1]).any()):
        raise damaged()
    return found
