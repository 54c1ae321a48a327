"""A worker's side: find its shards, keep them open, and run calls on them."""

import asyncio
import logging
import os
import pickle
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask

from lshstore.distributed import placement
from lshstore.distributed.errors import Missing
from lshstore.engine.core import Engine
from lshstore.index import Index, handle_of
from lshstore.native.threads import in_parts
from lshstore.storage.layout import DATA_FILE
from lshstore.storage.write_set import Reader, WriteSet

T = TypeVar("T")

_SHARD_FILES = f"shard-*/{DATA_FILE}"
_LOCAL_OPTION = re.compile(r'^--local-directory|"local_directory": *"')  # of `dask worker`, and of `dask spec`

# Not Dask's threads: a task that loads a partition holds one of those while it waits for the shards.
_POOLS = {slow: ThreadPoolExecutor(32, "lshstore") for slow in (False, True)}

_open: dict[tuple[Path, bool], tuple[int, Index]] = {}  # by folder and `sync`: the data file's inode, and a handle
_opening = threading.Lock()

# Dask would log a line for every query.
logging.getLogger("distributed.worker").addFilter(lambda record: record.args != ("serve_lshstore",))


class Layout(NamedTuple):
    """All that names a sharded index."""

    path: str
    shards: int
    sync: bool
    local: bool = False  # for `create`: the client knows that the workers were given a local directory


class Shard(NamedTuple):
    """One shard, on its worker. An operation is a function whose first argument is one of these."""

    worker: Any
    layout: Layout
    number: int
    folder: Path
    threads: int  # its share of the worker's

    def open(self) -> Index:
        """The worker's handle, opened anew if the shard was restored from a backup meanwhile."""
        key = self.folder, self.layout.sync
        with _opening:
            try:
                inode = os.stat(self.folder / DATA_FILE).st_ino
            except FileNotFoundError:
                _open.pop(key, None)
                raise Missing(f"is missing: {self.folder} is no longer on {self.worker.address}") from None
            if key not in _open or _open[key][0] != inode:
                _open[key] = inode, Index(self.folder, sync=self.layout.sync)
            return _open[key][1]

    def read(self, work: Callable[[Reader, Engine], T]) -> T:
        return handle_of(self.open()).read(work)

    def write(self, work: Callable[[WriteSet, Engine], T]) -> T:
        return handle_of(self.open()).write(work)


def on_index(shard: Shard, method: Callable[..., Any], *arguments: Any) -> Any:
    """The operation that calls one of `Index`'s methods. Give it options by `functools.partial`."""
    return method(shard.open(), *arguments)


def on_engine(shard: Shard, work: Callable[..., Any], *arguments: Any) -> Any:
    """The operation that calls one of the engine's functions of a snapshot."""
    return shard.read(lambda reader, engine: work(reader, engine, *arguments))


async def serve_lshstore(function: Callable[..., Any], arguments: tuple[Any, ...], slow: bool, dask_worker: Any) -> Any:
    """Run a call off the event loop, so that the worker keeps up its heartbeat.

    The result goes back pickled, in a memoryview, which Dask sends without inspecting or copying it.
    """

    def reply() -> memoryview:
        return memoryview(pickle.dumps(_outcome(function, dask_worker, *arguments), pickle.HIGHEST_PROTOCOL))

    return await asyncio.get_running_loop().run_in_executor(_POOLS[slow], reply)


def _outcome(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        error.__context__ = error.__cause__ = None
        return error.with_traceback(None)  # its frames would keep the shard open


def home(worker: Any, path: str, given: bool = False) -> Path:
    """The folder of a worker's shards. A relative path starts at its local directory, if it was given one.

    Dask's default is the temporary folder, which is no place for data, so the working directory stands in for it.
    Dask does not record whether the user chose that folder, so shards that exist are found in either place.
    """
    local = Path(worker.local_directory).parent.parent  # less dask-scratch-space/worker-*, which Dask deletes
    places = [local / Path(path).expanduser()]
    if local != Path(tempfile.gettempdir()):
        return places[0]
    given = given or dask.config.get("temporary-directory", None) or any(map(_LOCAL_OPTION.search, sys.argv))
    places.insert(1 if given else 0, Path.cwd() / Path(path).expanduser())
    return next((place for place in places if any(place.glob(_SHARD_FILES))), places[0])


def survey(worker: Any, path: str) -> dict[tuple[int, int], tuple[int, int]]:
    """The (number, count) of the shards that a worker sees, each with the inodes that tell it from a copy."""
    found = {}
    for file in home(worker, path).glob(_SHARD_FILES):
        if shard := placement.parse_name(file.parent.name):
            found[shard] = file.parent.stat().st_ino, file.parent.parent.stat().st_ino
    return found


def release(worker: Any, path: str) -> None:
    """Forget an index's handles. Each closes when the last call that is using it ends."""
    folder = home(worker, path)
    with _opening:
        forgotten = [_open.pop(key) for key in list(_open) if key[0].parent == folder]
    forgotten.clear()  # outside the lock, since closing may wait for the disk


def on_shards(
    worker: Any, layout: Layout, operation: Callable[..., Any], arguments: Mapping[int, tuple[Any, ...]]
) -> dict[int, Any]:
    """The result or the exception of `operation(shard, *arguments)`, for each of the worker's shards that is asked."""
    numbers, threads, parent = list(arguments), worker.state.nthreads, home(worker, layout.path, layout.local)

    def run(i: int, _: int) -> Any:
        folder = parent / placement.folder_name(numbers[i], layout.shards)
        shard = Shard(worker, layout, numbers[i], folder, max(1, threads // len(numbers)))
        return _outcome(operation, shard, *arguments[shard.number])

    return dict(zip(numbers, in_parts(run, len(numbers), 1, threads), strict=True))
