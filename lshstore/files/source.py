"""The bytes of a file, a pipe or standard input, decompressed if need be."""

import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from typing import IO, Any

from lshstore.errors import InvalidInputError
from lshstore.files import compression

CHUNK = 1 << 20
# For a copy, which needs no long look ahead. With whole chunks, the allocator kept 120 MB for each copying thread.
_CHUNK_AGAIN = 1 << 17


class Source:
    """A stream, which becomes a temporary file only for a format that needs to seek. Close it after use."""

    def __init__(self, path: str, *, twice: bool = False) -> None:
        self.name = "standard input" if path == "-" else path
        self.suffix = compression.inner_suffix(path)
        self._exits = ExitStack()
        self._path = path if path != "-" and os.path.isfile(path) else None
        self._chunk = CHUNK
        self._mark: float | None = None
        try:
            self._raw = sys.stdin.buffer if path == "-" else self._open(path)
            self._start()
            if twice:
                self._seekable(decompressed=False)
        except BaseException:
            self.close()
            raise

    def _open(self, path: str) -> IO[bytes]:
        try:
            return self._exits.enter_context(open(path, "rb"))
        except OSError as error:
            raise InvalidInputError(f"Cannot read {self.name}: {error.strerror}.") from None

    def _start(self) -> None:
        start = self._raw.read(compression.MAGIC_BYTES)
        self.compression = compression.of_content(start)
        stream: Any = _Rejoined(start, self._raw)
        self._stream = compression.decompressed(self.compression, stream) if self.compression else stream
        self._damage = compression.damage(self.compression) if self.compression else ()
        self._unread = b""
        self.head = self._unread = self.read()

    def read(self) -> bytes:
        """The next chunk; empty at the end."""
        chunk, self._unread = self._unread, b""
        try:
            return chunk or self._stream.read(self._chunk)
        except self._damage as error:
            cause = str(error).rstrip(".")
            raise InvalidInputError(f"{self.name} is a cut or damaged {self.compression} file: {cause}.") from None

    def rewind(self) -> None:
        """Only for a source opened to be read `twice`."""
        self._raw.seek(0)
        self._chunk = min(CHUNK, _CHUNK_AGAIN)
        self._start()

    def path(self) -> str:
        """A file that holds the decompressed bytes. Ask before reading."""
        return self._seekable(decompressed=True)

    def _seekable(self, *, decompressed: bool) -> str:
        if self._path is None or (decompressed and self.compression):
            folder = tempfile.mkdtemp(prefix="lshstore-")
            self._exits.callback(shutil.rmtree, folder, ignore_errors=True)
            self._path = os.path.join(folder, "input")
            with open(self._path, "wb") as spool:
                spool.writelines(iter(self.read, b""))
            self._raw = self._open(self._path)
            self._start()
        return self._path

    def reached(self, done: int, total: int) -> None:
        """How a reader that works on `path()` tells its progress."""
        self._mark = done / total

    def fraction(self) -> float | None:
        """How much has been read, where that can be known."""
        if self._mark is None and self._path:
            return self._raw.tell() / max(1, os.fstat(self._raw.fileno()).st_size)
        return self._mark

    def close(self) -> None:
        self._exits.close()


class _Rejoined:
    """A stream with its first bytes put back. A pipe cannot seek, and may peek at less than is asked."""

    def __init__(self, start: bytes, rest: IO[bytes]) -> None:
        self._start, self._rest = start, rest

    def read(self, size: int) -> bytes:
        start, self._start = self._start[:size], self._start[size:]
        return start + self._rest.read(size - len(start))
