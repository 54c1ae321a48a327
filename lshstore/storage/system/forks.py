"""What a forked child does with the LMDB environments that it inherits.

It may neither use one nor close one: both act on the parent's slots in the shared table of readers, and closing
waits for writers in threads that the child does not have. So it keeps them untouched for good, and opens its own.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lmdb import _envid

_plain_keys: Any = _envid.env_keys
_opening: set[str] = set()


def abandon(env: Any) -> None:
    """Never free `env`."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(env))


@contextmanager
def opening(folder: Path) -> Iterator[None]:
    """Let this process open a folder that its parent had open, which py-lmdb would refuse."""
    try:
        _opening.add(str(folder))
        yield
    finally:
        _opening.discard(str(folder))


def _keys(path: Any, subdir: Any) -> tuple[Any, ...]:
    keys: tuple[Any, ...] = _plain_keys(path, subdir)
    return tuple((os.getpid(), key) for key in keys) if os.fsdecode(path) in _opening else keys


def _after_fork() -> None:
    _envid.env_keys = _keys


os.register_at_fork(after_in_child=_after_fork)
