"""Files that appear whole or not at all."""

import fcntl
import hashlib
import io
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

from lshstore.errors import StorageError
from lshstore.files import compression
from lshstore.files.escapes import printable
from lshstore.storage.system import folders


@contextmanager
def writing(path: str, compressor: str | None = None, *, one_of_many: bool = False) -> Iterator[IO[bytes]]:
    """`-` is standard output. Without a `compressor`, the name tells whether there is one.

    `one_of_many` makes its folders, and starts no threads, since other files are being written beside it.
    """
    with _whole(path, make_folders=one_of_many) as out:
        if compressor := compressor or compression.of_name(path):
            with compression.compressed(compressor, out, threaded=not one_of_many) as packed:
                yield packed
        else:
            yield out


def copy_file(source: str, path: str) -> None:
    with open(source, "rb") as original, _whole(path, make_folders=True) as out:
        shutil.copyfileobj(original, out)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    with suppress(PermissionError):  # one may write to a folder that one may not read
        folders.sync(folder)


def _open_part(target: Path) -> IO[bytes]:
    """The hidden file that becomes `target`. It has one name, so a run takes over what a killed one left."""
    part = target.with_name(f".lshstore-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}.part")
    while True:
        with ExitStack() as failing:
            out = failing.enter_context(
                open(part, "w+b", opener=lambda name, flags: os.open(name, flags & ~os.O_TRUNC | os.O_NOFOLLOW, 0o666))
            )
            try:
                fcntl.flock(out, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StorageError(f"Cannot write {target}: another run is writing it.") from None
            except OSError:  # some file systems have no locks
                pass
            if folders.is_at(out.fileno(), part):  # or its last holder has just given it its name
                out.truncate()
                failing.pop_all()
                return out


@contextmanager
def _whole(path: str, make_folders: bool) -> Iterator[IO[bytes]]:
    if path == "-":
        yield cast(IO[bytes], _Defused()) if sys.stdout.isatty() else sys.stdout.buffer
        sys.stdout.flush()
        return
    target, inside = Path(os.path.realpath(path)), False
    # A pipe or a device, such as /dev/null, must not be replaced by a file.
    direct = os.path.exists(path) and not os.path.isfile(path)
    try:
        if make_folders:
            _make_folder(target.parent)
        with open(path, "wb") if direct else _open_part(target) as out:
            try:
                inside = True
                yield out
                inside = False
                out.flush()
                if not direct:
                    folders.sync_descriptor(out.fileno())
                    with suppress(FileNotFoundError):
                        shutil.copymode(target, out.name)
                    os.replace(out.name, target)
                    _sync_folder(target.parent)
            finally:
                if not direct and folders.is_at(out.fileno(), out.name):
                    os.unlink(out.name)
    except OSError as error:
        if isinstance(error, BrokenPipeError) or not error.strerror or (inside and error.filename):
            raise
        raise StorageError(f"Cannot write {path}: {error.strerror}.") from None


class _Defused(io.RawIOBase):
    """A terminal, which must not act on the control codes in a user's file."""

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        text = bytes(data).decode(errors="backslashreplace")
        sys.stdout.write(re.sub(r"[^\t\r\n]+|\r(?!\n)", lambda match: printable(match[0]), text))
        return len(data)
