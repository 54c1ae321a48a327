"""Check LMDB's structure without letting LMDB near it: all of it for `check`, and what a write will touch."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from lshstore.common.limits import MAX_TABLES
from lshstore.common.packed import Array
from lshstore.errors import CorruptIndexError
from lshstore.storage import layout
from lshstore.storage.btree import verify
from lshstore.storage.btree.open_checks import RECORDS, free_pages
from lshstore.storage.btree.pages import MAX_DEPTH, NAMED, NO_ROOT, Meta, Pages, Tree
from lshstore.storage.btree.view import Page
from lshstore.storage.write_set import WriteSet

CHECKED_WHOLE = 16 << 20  # a file this small takes a few milliseconds
_LAST_KEY = b"\xff" * 17  # past every numbered key: appending edits the last page


def problems(meta: Meta, pages: Pages, base: Page, whole: bool = True) -> list[str]:
    """Every page is sound and has one use. Unless `whole`, the named databases are left out but for their roots."""
    return [f"LMDB's structure is damaged: {problem}." for problem in _problems(meta, pages, base, whole)]


def _problems(meta: Meta, pages: Pages, base: Page, whole: bool) -> Iterator[str]:
    used = np.zeros(min(meta.last_page + 1, pages.size // meta.page_size), bool)
    for name, tree, kind in (("the free list", meta.free, verify.FREE_LIST), ("the directory", meta.main, verify.MAIN)):
        if problem := _tree_problem(tree, kind, base, meta.page_size, used):
            yield f"in {name}, {problem}"
            return
    try:
        free = free_pages(meta, pages)
    except CorruptIndexError:
        yield "the free list makes no sense"
        return
    if used[free := free[free < len(used)]].any():
        yield "the free list holds a page that is in use"
    used[free] = sound = True
    for key, flags, place, size in pages.nodes(meta.main.root):
        problem = None
        if (key not in _database_names()) if flags == NAMED else (key not in RECORDS):
            problem = "its entry in the directory is malformed"
        elif flags == NAMED:
            tree = Tree.parse(record := pages.read(place, size))
            if any(record[:4]) or tree.flags:
                problem = "its flags have changed"
            elif whole or tree.root == NO_ROOT:
                problem = _tree_problem(tree, verify.PLAIN, base, meta.page_size, used)
            elif not (2 <= tree.root < len(used) and 1 <= tree.depth <= MAX_DEPTH) or used[tree.root]:
                problem = "its root is not its own"
            else:
                used[tree.root] = True
        if problem:
            sound = False
            yield f"in the database {key[:40].decode('latin-1')!a}, {problem}"
    if whole and sound and not used[2:].all():
        yield f"page {2 + used[2:].argmin()} is neither in use nor free"


def _tree_problem(tree: Tree, kind: int, base: Page, page_size: int, used: Array) -> str | None:
    counts = np.zeros(4, np.int64)
    if tree.root != NO_ROOT or tree.depth:
        fault, page = verify.tree_fault(base, page_size, tree.root, tree.depth, kind, used, counts)
        if fault:
            return f"page {page} {verify.FAULTS[fault]}"
    if counts.tolist() != [tree.branches, tree.leaves, tree.overflow, tree.entries]:
        return "the pages and keys are not as many as it counts"
    return None


@cache
def _database_names() -> set[bytes]:
    return {layout.database_name(db, side) for db in range(layout.TABLES + MAX_TABLES) for side in (0, 1)}


class Guard:
    """Keeps LMDB from writing to damaged pages, where it would abort the process or spread the damage.

    A small file is checked whole, once. In a large one, each page is checked when a write first comes near it.
    """

    def __init__(self, meta: Meta, pages: Pages, base: Page) -> None:
        self._all_checked, self._base = pages.size <= CHECKED_WHOLE, base
        self._seen = np.zeros(0, np.uint8)
        if found := problems(meta, pages, base, self._all_checked):
            raise _refusal(found[0])

    def before_dropping(self, record: memoryview, pages: Pages) -> None:
        if not self._all_checked:
            used = np.zeros(pages.size // pages.page_size, bool)
            if _tree_problem(Tree.parse(record), verify.PLAIN, self._base, pages.page_size, used):
                raise _refusal()

    def before_editing(self, writes: WriteSet) -> None:
        if self._all_checked:
            return
        paths: list[int] = []
        keys: list[bytes] = []
        base, size = writes.base, 0
        for db, changes in writes.changes.items():
            if base.has(db) and db not in writes.cleared:
                tree = base.trees[db]
                for key in (_LAST_KEY, *changes):
                    keys.append(key := layout.key_bytes(db, key))
                    paths += (tree.root, tree.depth, size, len(key))
                    size += len(key)
        count = base.pages.size // base.pages.page_size
        if len(self._seen) < count:
            self._seen = np.concatenate([self._seen, np.zeros(count + count // 8 - len(self._seen), np.uint8)])
        if not verify.paths_are_sound(
            self._base, base.pages.page_size, np.array(paths, np.int64), b"".join(keys), self._seen[:count]
        ):
            raise _refusal()


def _refusal(problem: str = "LMDB's structure is damaged.") -> CorruptIndexError:
    return CorruptIndexError(f"{problem} Nothing was changed. If the points are sound, `rebuild` mends the index.")
