"""Make a data file out of sight, then give it its name in one step; and scratch space for long jobs."""

import errno
import fcntl
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.errors import IndexExistsError
from lshstore.storage.layout import DATA_FILE
from lshstore.storage.system import disk_room
from lshstore.storage.system.failures import translating
from lshstore.storage.system.interrupts import guarded

_PARTIAL = ".partial"
_SMALL_SCRATCH = 24 << 20  # as much as a long job keeps in memory between two commits


@guarded
def staging(folder: Path) -> Iterator[Path]:
    """A hidden folder inside `folder`, removed at the end. One process at a time has it, and the others wait."""
    partial, held = folder / _PARTIAL, list[int]()
    try:
        with translating(folder):
            while not _take_turn(partial, held):
                os.close(held.pop())
            stage = partial / "new"
            shutil.rmtree(stage, ignore_errors=True)  # a killed process left it
            stage.mkdir()
        try:
            yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            with suppress(OSError):
                partial.rmdir()
    finally:
        if held:
            try:
                fcntl.flock(held[0], fcntl.LOCK_UN)  # closing would leave it to a child that was forked meanwhile
            finally:
                os.close(held[0])


def is_staged(folder: Path) -> bool:
    return _PARTIAL in folder.parts


def _take_turn(partial: Path, held: list[int]) -> bool:
    """Lock the folder, through a descriptor that goes to `held`. False if its last holder has removed it."""
    while not held:
        try:
            partial.mkdir(parents=True, exist_ok=True)
            held.append(os.open(partial, os.O_RDONLY))
        except (FileExistsError, FileNotFoundError) as error:
            if os.path.islink(error.filename) or os.path.isfile(error.filename) or not partial.parent.is_dir():
                raise  # otherwise its last holder has just removed it
    fcntl.flock(held[0], fcntl.LOCK_EX)
    return is_at(held[0], partial)


def is_at(descriptor: int, path: Path | str) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except (FileNotFoundError, NotADirectoryError):
        return False


def is_vacant(folder: Path) -> bool:
    """Whether an index can be made there: it holds nothing, or only what a job that was cut off has left."""
    with translating(folder), suppress(FileNotFoundError):
        return not folder.is_file() and set(os.listdir(folder)) <= {_PARTIAL}
    return True


@guarded
def new_index(folder: Path) -> Iterator[Path]:
    """A staging folder whose data file becomes the index at `folder` if the block ends well."""

    def require_empty() -> None:
        if not is_vacant(folder):
            raise IndexExistsError(f"{folder} already exists. Choose another path, or open it.")

    require_empty()
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with staging(folder) as stage:
            require_empty()  # another process may have had its turn first
            yield stage
            with translating(folder):
                sync(stage / DATA_FILE)
                os.rename(stage / DATA_FILE, folder / DATA_FILE)
                try:
                    sync(folder)
                    for path in made or [folder]:
                        with suppress(PermissionError):
                            sync(path.parent)
                except OSError:
                    os.rename(folder / DATA_FILE, stage / DATA_FILE)  # a call that fails leaves no index
                    raise
    except BaseException:
        if made:
            with suppress(OSError):
                folder.rmdir()
        raise


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        sync_descriptor(descriptor)
    finally:
        os.close(descriptor)


def full_sync_command() -> int | None:
    """On macOS, nothing but this `fcntl` empties the drive's cache: neither `fsync` nor O_DSYNC does."""
    return getattr(fcntl, "F_FULLFSYNC", None)


def sync_descriptor(descriptor: int) -> None:
    """As thoroughly as the file system can."""
    if (full := full_sync_command()) is not None:
        try:
            fcntl.fcntl(descriptor, full)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise
    os.fsync(descriptor)


def scratch(folder: Path, shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that, if large, lies in a nameless file, which the system may page out and a crash cannot leave."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= _SMALL_SCRATCH:
        return np.empty(shape, dtype)
    place = folder if os.access(folder, os.W_OK) else Path(tempfile.gettempdir())
    disk_room.require(place, size, "A scratch file")
    with translating(folder), tempfile.TemporaryFile(dir=place) as file:
        if hasattr(os, "posix_fallocate"):  # or a full disk would be SIGBUS
            os.posix_fallocate(file.fileno(), 0, size)
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
