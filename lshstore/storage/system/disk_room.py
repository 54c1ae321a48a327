"""Refuse a long job at its start if the disk cannot hold it."""

import errno
import os
from pathlib import Path

from lshstore.errors import StorageError

_SMALL = 16 << 20  # a smaller job fails as soon by itself, and its estimate is rough


def free_bytes(folder: Path) -> float:
    """On the disk that holds `folder`, which need not exist yet. Infinite if the file system does not say."""
    try:
        disk = os.statvfs(next(path for path in (folder, *folder.parents) if os.path.exists(path)))
    except OSError:
        return float("inf")
    return disk.f_bavail * disk.f_frsize if disk.f_blocks else float("inf")


def require(folder: Path, needed: float, job: str) -> None:
    """`job` begins the error's sentence, as in "The backup"."""
    if needed > _SMALL and needed > (free := free_bytes(folder)):
        error = StorageError(
            f"{job} needs about {_shown(needed)} of free space at {folder}, but the disk has {_shown(free)}. "
            "Nothing was changed."
        )
        error.errno = errno.ENOSPC
        raise error


def _shown(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
