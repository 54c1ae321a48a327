"""A handle on an open index: it runs a piece of work in a transaction.

`Index` is the public face of one. The CLI, the shards and the integrations get it from `handle_of(index)`.
"""

import weakref
from collections.abc import Callable, Iterator
from os import PathLike, fsdecode
from pathlib import Path
from typing import Any, TypeVar

from lshstore.common.settings import Settings
from lshstore.engine.core import Engine, engine_of
from lshstore.errors import ClosedError, InvalidInputError, ReadOnlyError
from lshstore.storage.store import acquire
from lshstore.storage.system.interrupts import guarded, unmasked
from lshstore.storage.write_set import Reader, WriteSet

T = TypeVar("T")
StrPath = str | PathLike[str]


def folder_of(path: Any) -> Path:
    """The absolute path, so that changing directory does not lose the index."""
    if not isinstance(path, str | bytes | PathLike) or not fsdecode(path) or "\0" in fsdecode(path):
        raise InvalidInputError(f"The path of an index must be a str or a Path, not {path!r}.")
    return Path(fsdecode(path)).expanduser().absolute()


class Handle:
    """Work comes as a function, not as a `with` block, since Ctrl-C can strike between `__enter__` and the block."""

    def __init__(self, path: StrPath, readonly: bool = False, sync: bool = True) -> None:
        self.path, self.readonly, self.sync = folder_of(path), bool(readonly), bool(sync)
        self.store = store = acquire(self.path, self.sync)
        self._release = weakref.finalize(self, store.release)
        self._release.atexit = False  # it would wait for daemon threads, and close under the user's exit handlers
        self.closed = False
        try:
            self.engine = store.read(engine_of)  # the last one used
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.closed = True
        self._release()

    def require_open(self) -> None:
        if self.closed:
            raise ClosedError(f"The index at {self.path} is closed.")

    def require_writable(self) -> None:
        self.require_open()
        if self.readonly:
            raise ReadOnlyError(f"The index at {self.path} was opened read-only.")

    def write_set(self) -> WriteSet | None:
        """That of the caller's open transaction on this handle."""
        self.require_open()
        return self.store.write_set(self)

    def _engine_for(self, reader: Reader) -> Engine:
        engine = self.engine
        if engine.stamp != reader.state.settings_stamp:
            engine = self.engine = engine_of(reader)
        return engine

    def read(self, work: Callable[[Reader, Engine], T]) -> T:
        """Run `work` on the caller's open transaction, or else on the latest commit."""
        if (self.closed or self.store.transactions) and (writes := self.write_set()):
            try:
                return work(writes, self._engine_for(writes))
            except SystemError as error:
                raise unmasked(error) from None
        return self.store.read(lambda snapshot: work(snapshot, self._engine_for(snapshot)))

    def stream(self, steps: Callable[[Reader, Engine], Iterator[list[T]]]) -> Iterator[T]:
        """The items of each of the steps, from the index as it is at this call."""

        def items() -> Iterator[Any]:
            stream = self.store.stream(lambda reader: steps(reader, self._engine_for(reader)), self.write_set())
            try:
                yield next(stream)
                for step in stream:
                    for item in step or ():
                        self.require_open()
                        yield item
            finally:
                stream.close()

        next(running := items())
        return running

    def write(self, work: Callable[[WriteSet, Engine], T]) -> T:
        """Run `work` and commit it; or, inside the caller's open transaction, add it to that."""
        self.require_writable()
        with self.store.write(self, self.sync) as writes:
            result = work(writes, self._engine_for(writes))
            self._engine_for(writes)  # keeps alive an engine that the work has made
            return result

    @guarded
    def transaction(self, value: T) -> Iterator[T]:
        """A block that is one transaction. `with` gives back `value`."""
        self.require_writable()
        with self.store.write(self, self.sync):
            yield value
            self.require_open()

    def settings(self) -> Settings:
        return self.read(lambda _, engine: engine.settings)
