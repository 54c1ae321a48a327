"""Real runs for power_cuts.py and faults.py: a series of steps, and what each should leave in a folder."""

import io
import lzma
from collections.abc import Callable
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

import lshstore
from lshstore import cli
from lshstore.engine import recovery
from lshstore.index import handle_of
from lshstore.storage.layout import DATA_FILE, FORMAT_VERSION
from tools.durability import disk, model
from tools.durability.model import Model

_INDEX, _COPY, _OUTPUT = "data/index.lsh", "backups/monday/copy.lsh", "out/kept.txt"
_FORMAT_1 = Path(__file__).parents[2] / "tests" / "format1" / "euclidean-p-stable.mdb.xz"


class Held(NamedTuple):
    """What an index holds."""

    format: int
    filterable: list[str]  # a rebuild changes it, so that it can be told from no rebuild
    points: Model


World = dict[str, Held | bytes]  # the indexes and the output that exist, by their paths


def observe(root: Path) -> World:
    world: World = {_OUTPUT: (root / _OUTPUT).read_bytes()} if (root / _OUTPUT).exists() else {}
    for name in (_INDEX, _COPY):
        if (root / name / DATA_FILE).exists():
            with lshstore.open(root / name, readonly=True) as index:
                format, settings = handle_of(index).read(lambda reader, engine: (reader.state.format, engine.settings))
                world[name] = Held(format, list(settings.filterable), model.checked_contents(index))
    return world


def summary(world: World) -> str:
    return str({k: (*v[:2], len(v.points)) if isinstance(v, Held) else f"{len(v)} bytes" for k, v in world.items()})


def require_usable(root: Path, world: World) -> None:
    """Each index takes a write, and one that never came to be can be made again."""
    for name in (_INDEX, _COPY):
        if isinstance(held := world.get(name), Held):
            with lshstore.open(root / name, sync=False) as index:
                index.delete_many(list(held.points)[:1])
        elif (root / name).exists():
            lshstore.create(root / name, **model.KINDS["hashed"][0]).close()


class Step(NamedTuple):
    name: str
    run: Callable[[], object]
    worlds: list[World]  # before it, those that it may pass through, and after it


class Script:
    """The steps of one scenario. `start` is the folder as they find it."""

    def __init__(self, root: Path, scenario: str, seed: int, sync: bool = True) -> None:
        self.root, self.steps, self._sync = root, list[Step](), sync
        self._open: lshstore.Index | None = None
        first, *names = SCENARIOS[scenario]
        self._options, self._size = model.KINDS["adaptive" if first == "adaptive" else "hashed"]
        self._rng = np.random.default_rng(seed)
        self._writes = model.Writes(seed, self._size, dim=5 if first == "format 1" else model.DIM)
        disk.restore(root, {"out": None})
        self._prepare(first)
        self.start, self._world = disk.image_of(root), observe(root)
        for name in names:
            run, changes = self._step(name)
            self.steps.append(Step(name, run, [self._world, *(self._world | change for change in changes)]))
            self._world = self.steps[-1].worlds[-1]
        self.reset()

    def _prepare(self, first: str) -> None:
        if first == "format 1":
            (self.root / _INDEX).mkdir(parents=True)
            (self.root / _INDEX / DATA_FILE).write_bytes(lzma.decompress(_FORMAT_1.read_bytes()))
        elif first != "nothing":
            model.build_from(self.root / _INDEX, self._writes.new_items(self._size), self._options)

    def reset(self) -> None:
        self.close()
        disk.restore(self.root, self.start)

    def close(self) -> None:
        if self._open is not None:
            self._open.close()
        self._open = None

    def _index(self) -> lshstore.Index:
        if self._open is None:
            self._open = lshstore.open(self.root / _INDEX, sync=self._sync)
        return self._open

    def _step(self, name: str) -> tuple[Callable[[], object], list[World]]:
        path, held = self.root / _INDEX, self._world.get(_INDEX)
        if name == "dedup":
            return self._dedup()
        if not isinstance(held, Held):
            items = self._writes.new_items(self._size if name == "build" else 0)
            made: list[World] = [{_INDEX: Held(FORMAT_VERSION, ["group"], items)}]
            if name == "build":
                return lambda: model.build_from(path, items, self._options), made
            # It makes the index and then opens it, which can fail by itself.
            return lambda: lshstore.create(path, **self._options, exist_ok=True).close(), 2 * made
        if name == "backup":
            return lambda: self._index().backup(self.root / _COPY), [{_COPY: held}]
        if name == "recover":
            return lambda: recovery.recover(path, self.root / _COPY), [{_COPY: held}]
        if name == "rebuild":
            fields = sorted([*held.filterable, f"field {len(self.steps)}"])
            rebuilt = Held(FORMAT_VERSION, fields, held.points)
            return lambda: self._index().rebuild(filterable=fields), [{_INDEX: rebuilt}]
        write = self._writes.next(name, held.points)
        return lambda: write.perform(self._index()), [{_INDEX: held._replace(points=write.after(held.points))}]

    def _dedup(self) -> tuple[Callable[[], object], list[World]]:
        """The output comes first: rows that were remembered but never written would be dropped by the next run."""
        lines = [self._rng.bytes(30).hex() + "\n" for _ in range(40)]
        (file := self.root.with_name(f"lines {len(self.steps)}.txt")).write_text("".join(lines + lines[::3]))
        arguments: list[Any] = [file, "--similarity", 0.8, "-o", self.root / _OUTPUT, "--index", self.root / _INDEX]

        def run() -> None:
            try:
                with redirect_stderr(io.StringIO()):
                    cli.main(["dedup", *map(str, arguments)], standalone_mode=False)
            except click.ClickException as error:
                raise error.__context__ or error from None

        run()  # to learn what it remembers
        written: World = {_OUTPUT: "".join(lines).encode()}
        return run, [written, *2 * [observe(self.root) | written]]  # like `create`, it opens the index that it has made


# What is there at the start, then the steps.
SCENARIOS = {
    "create": ("nothing", "create", "single", "insert"),
    "build": ("nothing", "build", "single"),
    "writes": ("hashed", "single", "insert", "delete", "replace", "split", "transaction"),
    "large-add": ("hashed", "large add"),
    "spill": ("hashed", "spill", "single"),
    "rebuild": ("hashed", "rebuild", "single"),
    "compact": ("hashed", "delete", "compact", "single"),
    "backup": ("hashed", "single", "backup"),
    "recover": ("hashed", "recover"),
    "format-1": ("format 1", "single", "rebuild", "single"),
    "dedup": ("nothing", "dedup", "dedup"),
    "adaptive": ("adaptive", "single", "split", "delete", "rebuild"),
}
SLOW = ("large-add", "adaptive")  # with thousands of points to verify in each state
