"""Make a data file out of sight, then give it its name in one step; and scratch space for long jobs."""

import fcntl
import math
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lshstore.errors import IndexExistsError
from lshstore.packed import Array
from lshstore.storage.file import translating
from lshstore.storage.layout import DATA_FILE

_PARTIAL = ".partial"
_SMALL_SCRATCH = 24 << 20


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A hidden folder inside `folder`, removed at the end. The caller has `folder` to itself."""
    stage = folder / _PARTIAL
    shutil.rmtree(stage, ignore_errors=True)  # a killed process left it
    try:
        with translating(folder):
            stage.mkdir()
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def new_index(folder: Path) -> Iterator[Path]:
    """A staging folder whose data file becomes the index at `folder` if the block ends well."""
    taken = IndexExistsError(f"{folder} already exists. Choose another path, or open it.")
    with translating(folder):
        made = not folder.exists()
        if not made and (not folder.is_dir() or set(os.listdir(folder)) - {_PARTIAL}):
            raise taken
        folder.mkdir(parents=True, exist_ok=True)
    try:
        with _turn(folder, taken), staging(folder) as stage:
            yield stage
            with translating(folder):
                sync(stage / DATA_FILE)
                os.rename(stage / DATA_FILE, folder / DATA_FILE)
                sync(folder)
                with suppress(PermissionError):
                    sync(folder.parent)
    except BaseException:
        if made:
            with suppress(OSError):
                folder.rmdir()
        raise


@contextmanager
def _turn(folder: Path, taken: Exception) -> Iterator[None]:
    """Let one process at a time make an index in `folder`, and raise `taken` once another has."""
    with translating(folder):
        descriptor = os.open(folder, os.O_RDONLY)
    try:
        while not _try_lock(descriptor) and not (folder / DATA_FILE).exists():
            time.sleep(0.01)  # a blocking lock would also wait for everyone who then opens the new index
        if (folder / DATA_FILE).exists():
            raise taken
        yield
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def scratch(folder: Path, shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that, if large, lies in a nameless file, which the system may page out and a crash cannot leave."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _SMALL_SCRATCH:
        return np.empty(shape, dtype)
    with translating(folder), tempfile.TemporaryFile(dir=folder if os.access(folder, os.W_OK) else None) as file:
        if hasattr(os, "posix_fallocate"):  # or a full disk would be SIGBUS
            os.posix_fallocate(file.fileno(), 0, size)
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
