"""Files that appear whole or not at all."""

import gzip
import io
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, cast

from lshstore.errors import StorageError
from lshstore.files.escapes import printable


@contextmanager
def writing(path: str) -> Iterator[IO[bytes]]:
    """`-` is standard output, and a name that ends in .gz is zipped."""
    with _whole(path) as out:
        if path.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", 6, out, mtime=0) as zipped:
                yield cast(IO[bytes], zipped)
        else:
            yield out


@contextmanager
def _whole(path: str) -> Iterator[IO[bytes]]:
    if path == "-":
        yield cast(IO[bytes], _Defused()) if sys.stdout.isatty() else sys.stdout.buffer
        sys.stdout.flush()
        return
    target = os.path.realpath(path)
    # A pipe or a device, such as /dev/null, must not be replaced by a file.
    direct = os.path.exists(path) and not os.path.isfile(path)
    writes = path if direct else os.path.join(os.path.dirname(target), f".lshstore-{secrets.token_hex(6)}.part")
    try:
        with open(writes, "wb" if direct else "x+b") as out:
            yield out
            out.flush()
            if not direct:
                os.fsync(out.fileno())
        if not direct:
            with suppress(FileNotFoundError):
                shutil.copymode(target, writes)
            os.replace(writes, target)
    except OSError as error:
        if isinstance(error, BrokenPipeError) or not error.strerror or error.filename not in (None, writes):
            raise
        raise StorageError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        if not direct:
            with suppress(OSError):
                os.unlink(writes)


class _Defused(io.RawIOBase):
    """A terminal, which must not act on the control codes in a user's file."""

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        text = bytes(data).decode(errors="backslashreplace")
        sys.stdout.write(re.sub(r"[^\t\r\n]+|\r(?!\n)", lambda match: printable(match[0]), text))
        return len(data)
