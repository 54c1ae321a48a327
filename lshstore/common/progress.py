"""Long operations say how far they are to whoever listens, which is the command line."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# (stage, done, total). The total is None where it is not known.
Listener = Callable[[str, int, int | None], None]

COMPILING = "compiling"  # the stage reported whenever a kernel is not in the cache

_listener: ContextVar[Listener | None] = ContextVar("lshstore_progress", default=None)
_logged_compiling = threading.Lock()  # taken once, and never released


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


def report_compiling() -> None:
    """Explain the wait for a kernel: to the listener or, once in a process, to the log."""
    if listener := _listener.get():
        listener(COMPILING, 0, None)
    elif _logged_compiling.acquire(blocking=False):
        import logging

        logging.getLogger("lshstore").warning(
            "lshstore is compiling kernels for this machine, so the first call of each kind takes some seconds. "
            "They are kept if a cache folder can be written. `lshstore compile` compiles them all ahead of time."
        )
