"""What a forked child does with the LMDB environments that it inherits.

It may neither use one nor close one: both act on the parent's slots in the shared table of readers, and closing
waits for writers in threads that the child does not have. So it keeps them untouched for good, and opens its own.
"""

import ctypes
import os
from typing import Any

from lmdb import _envid

_plain_keys: Any = _envid.env_keys
_abandoned: set[Any] = set()


def abandon(env: Any) -> None:
    """Never free `env`, and let this process open its files again, which py-lmdb would refuse."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(env))
    _abandoned.update(_plain_keys(env.path(), True))
    _envid.env_keys = _keys


def _keys(path: Any, subdir: Any) -> tuple[Any, ...]:
    return tuple((os.getpid(), key) if key in _abandoned else key for key in _plain_keys(path, subdir))
