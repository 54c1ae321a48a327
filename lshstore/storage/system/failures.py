"""LMDB's and the system's errors, as errors of ours."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lmdb

from lshstore.errors import CorruptIndexError, IndexBusyError, LSHStoreError, StorageError

UNCHANGED = "Nothing was changed."
UNSYNCED = "The change is made, but may not survive a power cut."
_DAMAGE = (
    lmdb.BadDbiError,
    lmdb.BadTxnError,
    lmdb.BadValsizeError,
    lmdb.CorruptedError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.KeyExistsError,
    lmdb.NotFoundError,
    lmdb.PageFullError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)


def translated(error: Exception, folder: Path, outcome: str = UNCHANGED) -> Exception:
    """The error of ours that stands for one of LMDB's or the system's."""
    if isinstance(error, _DAMAGE):
        return CorruptIndexError(f"The index at {folder} is damaged ({error}). `lshstore check` says more.")
    if isinstance(error, lmdb.ReadersFullError):
        return IndexBusyError(f"The index at {folder} already has the most readers it can. Close some iterators.")
    code = getattr(error, "errno", None) or getattr(error, "code", 0)
    cause = os.strerror(code) if code > 0 else str(error)
    if code == errno.EIO:  # LMDB's word for a short write
        cause += " (the disk may be full, or the file at its size limit)"
    failure = StorageError(f"The index at {folder} could not be used: {cause}. {outcome}")
    failure.errno = code if code > 0 else None
    return failure


@contextmanager
def translating(folder: Path, outcome: str = UNCHANGED) -> Iterator[None]:
    try:
        yield
    except (lmdb.Error, OSError) as error:
        if isinstance(error, LSHStoreError):
            raise
        raise translated(error, folder, outcome) from error
