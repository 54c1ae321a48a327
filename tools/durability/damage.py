"""Ways to damage a file, and what must hold of an index whatever has been done to it."""

import shutil
from contextlib import suppress

import numpy as np

import lshstore
from lshstore.engine import build
from lshstore.index import handle_of
from tests.durability.support import contents, data_file

KINDS = {
    "vectors": {"metric": "euclidean", "dim": 8, "r": 1.0, "tables": 2, "hashes": 3},
    "texts": {"metric": "jaccard", "r": 0.5, "tables": 2, "hashes": 2},
    "adaptive": {"metric": "cosine", "dim": 8},
}


def points_for(kind, count, rng):
    if kind == "texts":
        return ["".join(rng.choice(list("abcd "), 700 if i % 50 == 0 else 12)) for i in range(count)]
    return rng.normal(size=(count, 8))


class Specimen:
    """An index with something in every database, branches and long values in its trees, and free pages."""

    def __init__(self, folder, kind):
        rng, count = np.random.default_rng(0), 4300 if kind == "adaptive" else 700
        self.folder, self.probes = folder, points_for(kind, 90, rng)
        ids = [(i, f"id {i}", -i)[i % 3 if i < 700 else 0] for i in range(count)]
        payloads = [{"group": i % 7, "text": "x" * (5000 if i % 300 == 1 else i % 9)} for i in range(count)]
        with lshstore.create(folder / "sound", **KINDS[kind], seed=0, filterable=["group"], sync=False) as index:
            index.insert_many(points_for(kind, count, rng), ids, payloads)
            index.delete_many(ids[100:140])
            index.set_payload(0, "the last commit")
            self.contents, self.answers = contents(index), self._answers(index)
            self.page_size = handle_of(index).store._file.page_size
            self.roots = [tree.root for tree in handle_of(index).store._file.snapshot.trees]
            self.main_root = handle_of(index).store._file.latest().main.root
        self.doomed = ids[200:500]
        self.bytes = data_file(folder / "sound").read_bytes()

    def _answers(self, index):
        probe = self.probes[0]
        return index.query(probe), index.query(probe, where={"group": 3}), index.within(probe, 0.5), len(index)

    def copy(self, content):
        shutil.rmtree(path := self.folder / "harmed", ignore_errors=True)
        path.mkdir()
        data_file(path).write_bytes(content)
        return path

    def harmed(self, seed):
        """The file with one fault. Most go to LMDB's own bytes, which are few and do the most harm."""
        rng, content, size = np.random.default_rng(seed), bytearray(self.bytes), self.page_size
        pages = len(content) // size
        trees = [p for p in range(2, pages) if content[p * size : p * size + 12] in (_header(p, 1), _header(p, 2))]
        page, other = (int(number) * size for number in rng.choice(trees + 3 * [self.main_root], 2))
        count = (int.from_bytes(content[page + 12 : page + 14], "little") - 16) // 2
        slot = page + 16 + 2 * int(rng.integers(count))
        node = page + int.from_bytes(content[slot : slot + 2], "little")
        anywhere = int(rng.integers(len(content)))
        flips = (
            int(rng.integers(2)) * size + int(rng.integers(152)),
            page + int(rng.integers(8, 16)),
            slot + int(rng.integers(2)),
            node + int(rng.integers(8)),
            node + int(rng.integers(8, 24)),
            node + int(rng.integers(16, 72)),
            anywhere,
            anywhere,
        )
        if (way := seed % 12) < len(flips):
            content[min(flips[way], len(content) - 1)] ^= 1 << int(rng.integers(8))
        elif way == 8:
            content[anywhere // size * size : anywhere // size * size + size] = bytes(size)
        elif way == 9:
            content[anywhere : anywhere + 200] = rng.bytes(200)
        elif way == 10:  # as a write that went to the wrong place, or never arrived
            content[page + 8 : page + size] = content[other + 8 : other + size]
        else:
            del content[anywhere // size * size if seed % 24 < 12 else anywhere :]
        return content

    def endure(self, seed):
        """Every call works or raises an error of ours. Returns (`check` saw the fault, `rebuild` mended it)."""
        content = self.harmed(seed)
        path = self.copy(content)
        try:
            noticed = bool(build.check_path(path))
        except lshstore.LSHStoreError:
            noticed = True
        assert data_file(path).read_bytes() == content
        excused = lshstore.LSHStoreError if noticed else ()
        with suppress(excused), lshstore.open(path, sync=False) as index:
            if not noticed:
                assert (contents(index), self._answers(index)) == (self.contents, self.answers)
            with suppress(excused):
                assert contents(index) == self.contents
            for call in self._calls(index):
                with suppress(excused):
                    call()
            assert noticed or index.check() == []
        if not noticed:
            return False, False
        with suppress(excused), lshstore.open(self.copy(content), sync=False) as index:
            index.rebuild()
            assert (index.check(), contents(index)) == ([], self.contents)
            return True, True
        return True, False

    def _calls(self, index):
        shutil.rmtree(self.folder / "backup", ignore_errors=True)
        return (
            index.stats,
            lambda: list(index.query(self.probes[1], exact=True)),
            lambda: list(index.query(self.probes[1], where={"group": {"$gte": 3}})),
            lambda: [list(hits) for hits in index.query_many(self.probes[:4], threads=1)],
            lambda: list(index.within(self.probes[1], 0.3)),
            lambda: next(index.pairs(0.01), None) if len(index) < 1000 else None,
            lambda: index.backup(self.folder / "backup"),
            lambda: index.insert_many(self.probes, [f"new {i}" for i in range(90)], [{"group": 1}] * 90),
            lambda: index.delete_many(self.doomed[: 300 if len(index) < 1000 else 30]),
            lambda: index.set_payload("id 1", None),
            lambda: index.insert(self.probes[0]),
        )


def _header(number, flags):
    return number.to_bytes(8, "little") + bytes([0, 0, flags, 0])
