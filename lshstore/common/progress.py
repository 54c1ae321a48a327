"""Long operations say how far they are to whoever listens, which is the command line."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# (stage, done, total). The total is None where it is not known.
Listener = Callable[[str, int, int | None], None]

COMPILING = "compiling"  # the stage reported whenever a kernel is not in the cache

_listener: ContextVar[Listener | None] = ContextVar("lshstore_progress", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the progress of every call made in this block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(stage: str, done: int = 0, total: int | None = None) -> None:
    """Tell the listener, if there is one."""
    if listener := _listener.get():
        listener(stage, done, total)
