"""Damage a file at random. Each call must then answer or raise an error of ours, within a cap on memory and time."""

import mmap
import resource
import shutil
import signal
import traceback
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import lshstore
from lshstore.engine import recovery
from lshstore.index import handle_of
from lshstore.storage.btree import open_checks
from lshstore.storage.btree.pages import BRANCH, LEAF, META_BYTES, FilePages
from lshstore.storage.layout import DATA_FILE
from tools.durability.children import PATIENCE, SignalError, die_after, in_child
from tools.durability.model import Tally, checked_contents, contents

_FEW: dict[str, Any] = {"tables": 2, "hashes": 3}
# (options, points, its share of the trials). Without a radius, an index has tables from 4,096 points on.
KINDS: dict[str, tuple[dict[str, Any], int, int]] = {
    "p-stable": ({"metric": "euclidean", "dim": 8, "r": 1.0, **_FEW}, 400, 8),
    "minhash": ({"metric": "jaccard", "r": 0.5, **_FEW}, 160, 12),
    "adaptive": ({"metric": "cosine", "dim": 8}, 4200, 3),
    "scanning": ({"metric": "cosine", "dim": 8, "dtype": "float16"}, 160, 16),
    "ladder": ({"metric": "manhattan", "dim": 8, "r": 1.0, "r_max": 4.0, **_FEW}, 160, 8),
    "hyperplane": ({"metric": "cosine", "dim": 8, "r": 0.05, "tables": 2, "hashes": 8}, 160, 10),
    "cross-polytope": ({"metric": "cosine", "dim": 8, "r": 0.05, "family": "cross-polytope", **_FEW}, 160, 8),
    "bit-sampling": ({"metric": "hamming", "dim": 64, "r": 4, "tables": 2, "hashes": 8}, 160, 10),
    "covering": ({"metric": "hamming", "dim": 64, "r": 2, "delta": 0}, 160, 6),
    "edit": ({"metric": "edit", **_FEW}, 160, 6),
    "ball-lattice": ({"metric": "euclidean", "dim": 8, "r": 1.0, "family": "ball-lattice", **_FEW}, 160, 2),
    "minkowski": ({"metric": "minkowski", "dim": 8, "p": 1.5, "r": 1.0, **_FEW}, 160, 2),
    "norm": ({"metric": "norm", "dim": 8, "facets": np.eye(8)}, 160, 2),
    "ulam": ({"metric": "ulam", "dim": 8, "r": 1, **_FEW}, 160, 3),
    "transport": ({"metric": "transport", "places": np.argwhere(np.ones((2, 4))), "r": 0.05, **_FEW}, 160, 3),
    "adaptive-wide": ({"metric": "euclidean", "dim": 96}, 4200, 2),  # wide enough for the finer codes
    "adaptive-bits": ({"metric": "hamming", "dim": 64}, 4200, 1),
    "adaptive-dot": ({"metric": "dot", "dim": 8}, 4200, 1),
}
_WAYS = 17  # of doing harm. It is prime, so that each way meets each job.
_MOST_MEMORY, _MOST_SECONDS = 1 << 30, 20  # for one file, on top of what a process has anyway; the time is CPU time


def _points(options: dict[str, Any], count: int, rng: np.random.Generator) -> Any:
    if options["metric"] == "hamming":
        return rng.integers(256, size=(count, 8), dtype=np.uint8)
    if options["metric"] in ("ulam", "transport"):  # a ranking, or weights
        return rng.random((count, 8)).argsort()
    if "dim" in options:
        return rng.normal(size=(count, options["dim"]))
    return ["".join(rng.choice(list("abcde "), 700 if i % 80 == 40 else 12)) + "." for i in range(count)]


class Specimen:
    """An index with something in every database, long values, and free pages that hold deleted and replaced points."""

    def __init__(self, folder: Path, kind: str) -> None:
        (options, count, _), rng = KINDS[kind], np.random.default_rng(0)
        self.folder, self.probes = folder, _points(options, 16, rng)
        self._radius = options.get("r", 1 if options["metric"] in ("edit", "hamming") else 0.001)
        ids: list[Any] = [(i, f"id {i}", -i)[i % 3 if i < 400 else 0] for i in range(count)]
        payloads: list[Any] = [{"group": i % 7, "text": "x" * (5000 if i == 1 else i % 9)} for i in range(400)]
        payloads = (payloads + [None] * count)[:count]
        self._doomed = ids[100 : 100 + (20 if count > 1000 else count // 4)]
        with lshstore.create(folder / "sound", **options, seed=0, filterable=["group"], sync=False) as index:
            index.insert_many(_points(options, count, rng), ids, payloads)
            index.delete_many(ids[60:90])
            with index.transaction():
                index.delete_many(ids[50:60])
                index.insert_many(_points(options, 5, rng), ids[40:45], payloads[:5], replace=True)
                index.set_payload(0, "the last commit")
            self.contents, self._answers = contents(index), self._answers_of(index)
            self.roots = handle_of(index).store.read(lambda snapshot: [tree.root for tree in snapshot.trees])
        with open(folder / "sound" / DATA_FILE, "rb") as file:
            self.bytes, self.page_size = file.read(), open_checks.vet_header(folder, file.fileno())
            meta = open_checks.metas(folder, file.fileno(), self.page_size)[1]
            free = open_checks.free_pages(meta, FilePages(file.fileno(), self.page_size))
        self.main_root, self._used = meta.main.root, np.setdiff1d(np.arange(len(self.bytes) // self.page_size), free)
        self._trees = [page for page in self._used.tolist() if self._is_tree(page)] + 3 * [self.main_root]

    def _is_tree(self, page: int) -> bool:
        headers = [page.to_bytes(8, "little") + bytes([0, 0, flags, 0]) for flags in (BRANCH, LEAF)]
        return self.bytes[page * self.page_size : page * self.page_size + 12] in headers

    def _answers_of(self, index: lshstore.Index) -> tuple[Any, ...]:
        return index.query(self.probes[0]), index.query(self.probes[0], where={"group": 3}), len(index)

    def copy(self, content: bytes | bytearray) -> Path:
        for name in ("harmed", "new"):
            shutil.rmtree(self.folder / name, ignore_errors=True)
        (path := self.folder / "harmed").mkdir()
        (path / DATA_FILE).write_bytes(content)
        return path

    def harmed(self, seed: int) -> bytearray:
        """The file with a fault in a page that is in use. Many go to LMDB's own few bytes, which do the most harm."""
        rng, content, size = np.random.default_rng(seed), bytearray(self.bytes), self.page_size

        def below(limit: int) -> int:
            return int(rng.integers(limit))

        page, other, used = (int(rng.choice(pages)) * size for pages in (self._trees, self._trees, self._used))
        count = (int.from_bytes(content[page + 12 : page + 14], "little") - 16) // 2
        slot = page + 16 + 2 * below(count)
        node = page + int.from_bytes(content[slot : slot + 2], "little")
        anywhere = used + below(size)
        flips = (
            below(2) * size + below(META_BYTES),
            page + 8 + below(8),
            slot + below(2),
            node + below(8),
            node + 8 + below(16),
            node + 16 + below(56),
            used + 16 + below(64),  # a long value's header
            anywhere,
        )
        if (way := seed % _WAYS) < len(flips):
            content[min(flips[way], len(content) - 1)] ^= 1 << below(8)
        elif way < 11:
            fills = bytes(size), rng.bytes(size), content[used : used + 16].ljust(size, b"\xff")
            content[used : used + size] = fills[way - 8]
        elif way < 14:
            start, length = (anywhere, node + 16, anywhere // 512 * 512)[way - 11], (200, 24, 512)[way - 11]
            content[start : start + length] = rng.bytes(len(content[start : start + length]))
        elif way == 14:  # as a write that went to the wrong place
            content[page + 8 : page + size] = content[other + 8 : other + size]
        elif way == 15:
            for number in rng.choice(self._used[2:], 30).tolist():
                content[number * size + below(size)] = below(256)
        else:
            del content[(used, anywhere)[below(2)] :]
        return content

    def endure(self, seed: int) -> str:
        """Make each call on a damaged copy, and one of the whole-index jobs. Returns how that ended."""
        content = self.harmed(seed)
        large = seed % 2  # in a large file, writes check only the pages that they come near
        with mock.patch("lshstore.storage.btree.audit.CHECKED_WHOLE", 0) if large else nullcontext():
            return self._endure(content, seed // 2)

    def _endure(self, content: bytes | bytearray, turn: int) -> str:
        path, noticed = self.copy(content), True
        with suppress(lshstore.LSHStoreError), lshstore.open(path, sync=False) as index:
            noticed = bool(index.check())
            assert (path / DATA_FILE).read_bytes() == content, "`check` changed the file"
            self._use(index, noticed)
        if not noticed and turn >= 0:
            return "harmless"
        job = self._jobs()[turn % len(self._jobs())]
        with suppress(lshstore.LSHStoreError if noticed else lshstore.UnsupportedError):
            return f"{job.__name__[1:]}: {job(self.copy(content))}"
        return f"{job.__name__[1:]}: refused"

    def _use(self, index: lshstore.Index, noticed: bool) -> None:
        """Damage that `check` has not noticed must change nothing."""
        try:
            assert noticed or self._answers_of(index) == self._answers, "the answers changed, and `check` is clean"
            with suppress(*[lshstore.LSHStoreError] * noticed):
                assert contents(index) == self.contents, "`get` returned what was not stored"
            for call in self._calls(index):
                with suppress(lshstore.LSHStoreError if noticed else lshstore.UnsupportedError):
                    call()
            assert noticed or index.check() == [], "writes spread damage that `check` had not seen"
        except lshstore.LSHStoreError as error:
            raise AssertionError("a call failed, and `check` is clean") from error

    def _calls(self, index: lshstore.Index) -> list[Callable[[], Any]]:
        probe, radius = self.probes[1], self._radius
        return [
            index.stats,
            lambda: ("id 1" in index, index.get(-2), next(index.items())),
            lambda: (index.count({"group": 2}), list(index.items({"text": "x"}, offset=3, limit=5))),
            lambda: list(index.query(probe)),
            lambda: list(index.similar("id 1")),
            lambda: index.query_arrays(self.probes[:2]),
            lambda: list(index.query(probe, 60, recall=0.99)),
            lambda: list(index.query(probe, exact=True)),
            lambda: list(index.query(probe, where={"group": {"$gte": 3}})),
            lambda: list(index.query(probe, where={"text": "x"}, among=self._doomed)),
            lambda: [list(hits) for hits in index.query_many(self.probes[:12], threads=1)],
            lambda: list(index.within(probe, radius)),
            lambda: index.evaluate(self.probes[:2]),
            lambda: index.near(probe),
            lambda: index.nearest(probe),
            lambda: index.insert_many(self.probes, [f"new {i}" for i in range(16)], [{"group": 1}] * 16),
            lambda: index.delete_many(self._doomed),
            lambda: index.delete_where({"group": 5, "text": "x"}),
            lambda: index.update_payload("id 1", {"group": 0}),
            lambda: index.set_payload("id 4", None),
            lambda: index.insert_if_new(self.probes[2], radius=radius),
            lambda: index.insert(probe, 3, replace=True),
        ]

    def _jobs(self) -> tuple[Callable[[Path], str], ...]:
        return self._recover, self._rebuild, self._join, self._recover, self._compact, self._backup, self._calibrate

    def _recover(self, path: Path) -> str:
        found = recovery.recover(path, self.folder / "new", like=self.folder / "sound")
        with lshstore.open(self.folder / "new") as index:
            saved = checked_contents(index)
        assert all(self.contents.get(id) == item for id, item in saved.items()), "a wrong or deleted point was saved"
        lost = self.contents.keys() - saved.keys()
        assert found.saved == len(saved) and found.lost in (None, len(lost)) and lost >= set(found.lost_ids), found
        return "saved some" if lost else "saved all"

    def _rebuild(self, path: Path) -> str:
        return self._mended(path, lshstore.Index.rebuild)

    def _compact(self, path: Path) -> str:
        return self._mended(path, lshstore.Index.compact)

    def _mended(self, path: Path, job: Callable[[lshstore.Index], None]) -> str:
        with lshstore.open(path, sync=False) as index:
            job(index)
            assert checked_contents(index) == self.contents, "the contents changed"
        return "mended"

    def _backup(self, path: Path) -> str:
        with lshstore.open(path) as index:
            index.backup(self.folder / "new")
        return "copied"

    def _calibrate(self, path: Path) -> str:
        with lshstore.open(path, sync=False, preload=True) as index:
            index.calibrate(self.probes)
            list(index.query(self.probes[0]))
        return "answered"

    def _join(self, path: Path) -> str:
        with lshstore.open(path) as index:
            for join in (index.pairs, index.clusters):
                with suppress(lshstore.CorruptIndexError):
                    list(join(self._radius))
            index.closest_pairs(3)
        return "answered"

    def warm(self) -> None:
        """Load every kernel, so that no child has to. On the sound file, no call may fail."""
        with mock.patch("lshstore.storage.btree.audit.CHECKED_WHOLE", 0):
            for turn in range(-len(self._jobs()), 0):
                self._endure(self.bytes, turn)


def _cap_memory() -> None:
    with suppress(FileNotFoundError):  # only Linux tells how much is in use
        used = int(Path("/proc/self/statm").read_text().split()[5]) * mmap.PAGESIZE
        resource.setrlimit(resource.RLIMIT_DATA, (used + _MOST_MEMORY, used + _MOST_MEMORY))


def endure_all(specimen: Specimen, seeds: range) -> Tally:
    """In children, of which each takes many files."""
    tally, at = Tally(), memoryview(mmap.mmap(-1, 8)).cast("q")

    def work(part: range) -> Tally:
        _cap_memory()
        seen = Tally()
        for at[0] in part:
            die_after(_MOST_SECONDS)
            signal.alarm(PATIENCE)
            try:
                seen.outcomes[specimen.endure(at[0])] += 1
            except Exception:
                seen.failures.append(f"seed {at[0]}: {traceback.format_exc(-4)}")
        return seen

    while part := seeds[:100]:
        try:
            tally.add(in_child(work, part))
        except SignalError as error:
            tally.failures.append(f"seed {at[0]}: {error}")
            part = range(part.start, at[0] + 1)
            tally.add(endure_all(specimen, part[:-1]))  # their outcomes died with the child
        seeds = seeds[len(part) :]
    return tally


def run(folder: Path, trials: int, seed: int, kinds: tuple[str, ...] = tuple(KINDS)) -> Tally:
    tally, shares, first = Tally(), sum(KINDS[kind][2] for kind in kinds), seed * 1_000_000
    for kind in kinds:
        (folder / kind).mkdir()
        specimen, seeds = Specimen(folder / kind, kind), range(first, first - (-trials * KINDS[kind][2] // shares))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of exact joins, and damaged numbers
            specimen.warm()
            seen, first = endure_all(specimen, seeds), seeds.stop
        tally.add(Tally(seen.outcomes, [f"{kind} index, {failure}" for failure in seen.failures]))
    return tally
