"""A source as decoded text, in chunks or lines, and copies of it with parts left out."""

import codecs
import io
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO

import numpy as np

from lshstore.errors import InvalidInputError
from lshstore.files import encodings
from lshstore.files.reader import Reading, shown
from lshstore.files.source import Source

# The head has this many lines, unless they take more than this many chunks.
_HEAD_LINES, _HEAD_CHUNKS = 8, 16


class Text:
    """`head`, the first lines, may be looked at freely. `chunks` or `lines` may be read once."""

    def __init__(self, source: Source, reading: Reading) -> None:
        self._source, self._note, self._skip_bad = source, reading.note, reading.skip_bad
        self.has_bad_bytes = False  # under --skip-bad they pass, as lone surrogates
        self._mark, encoding = encodings.marked(source.head)
        self.encoding = encoding if self._mark else reading.encoding or encoding
        if not self.encoding and encodings.is_binary(source.head):
            raise InvalidInputError(f"{source.name} is not text, nor in a binary format that lshstore reads.")
        self._rest = self._decode()
        self._first: list[str] = []
        ended, line_ends = True, 0
        for chunk in self._rest:
            self._first.append(chunk)
            line_ends += count_lines(chunk)
            if len(self._first) > 1 and (line_ends > _HEAD_LINES or len(self._first) > _HEAD_CHUNKS):
                ended = False
                break
        self.head = list(_split(self._first))
        if not ended and len(self.head) > 1:
            self.head.pop()

    def chunks(self) -> Iterator[str]:
        return chain(self._first, self._rest)

    def lines(self) -> Iterator[str]:
        """Each with its line end. Only CR, LF and CRLF end one."""
        return _split(self.chunks())

    def _decode(self) -> Iterator[str]:
        decoder, line = None, 1
        data = self._source.read().removeprefix(self._mark)
        while True:
            # Plain ASCII says nothing, so the choice waits for the first other byte, however late it comes.
            if not self.encoding and not data.isascii():
                data += self._source.read()
                self.encoding = self._detect(data, line)
            if self.encoding and not decoder:
                decoder = codecs.getincrementaldecoder(self.encoding)()
            try:
                chunk = decoder.decode(data, not data) if decoder else data.decode("ascii")
            except UnicodeError as error:
                if decoder and self._skip_bad and decoder.errors == "strict":
                    decoder.errors, self.has_bad_bytes = "surrogateescape", True
                    continue
                raise self._undecodable(error, line) from None
            if not data:
                return
            # NumPy counts many times as fast as `str.count` does.
            feeds = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")) * (self.encoding in (None, "utf-8"))
            line += int(feeds) or count_lines(chunk)
            yield chunk
            data = self._source.read()

    def _detect(self, data: bytes, line: int) -> str:
        encoding = encodings.detected(data)
        if encoding == "utf-8":
            return encoding
        at = re.search(rb"[\x80-\xff]|$", data).start()  # type: ignore[union-attr]
        line += count_lines(data[:at].decode("ascii"))
        if encoding is None:
            raise InvalidInputError(
                f"{self._source.name}, line {line} is not UTF-8, and its code page is unclear."
                " Give --encoding, such as cp1252 or cp1251."
            )
        example = re.findall(r"\w*[^\x00-\x7f]\w*", data[max(0, at - 20) : at + 20].decode(encoding, "replace"))[0]
        self._note(
            f"{self._source.name}: not UTF-8, so read as {encoding}, in which line {line} has {shown(example)}."
            " If that is wrong, give --encoding."
        )
        return encoding

    def _undecodable(self, error: UnicodeError, line: int) -> InvalidInputError:
        what = "bytes that are"
        if isinstance(error, UnicodeDecodeError):
            line += count_lines(error.object[: error.start].decode(self.encoding or "ascii", "replace"))
            what = f"the byte 0x{error.object[error.start]:02X}, which is"
        return InvalidInputError(
            f"{self._source.name}, line {line} has {what} not valid {self.encoding}. Mend it, or give --encoding."
        )

    def again(self) -> None:
        """Start over."""
        self._source.rewind()
        self._first, self._rest = [], self._decode()

    def write(self, pieces: Iterable[str], out: IO[bytes]) -> None:
        """Encode as the file was encoded."""
        encoder = codecs.getincrementalencoder(self.encoding or "utf-8")("surrogateescape")
        out.write(self._mark)
        out.writelines(map(encoder.encode, pieces))

    def without(self, spans: Iterable[tuple[int, int]]) -> Iterator[str]:
        """The text again, but for these ascending ranges of characters."""
        self.again()
        ahead, offset = iter(spans), 0
        span = next(ahead, None)
        for chunk in self.chunks():
            at = 0
            while span and span[0] < offset + len(chunk):
                yield chunk[at : max(at, span[0] - offset)]
                at = span[1] - offset
                if at > len(chunk):
                    break
                span = next(ahead, None)
            yield chunk[at:]
            offset += len(chunk)


def count_lines(text: str, start: int = 0, stop: int = sys.maxsize) -> int:
    """The line ends in `text[start:stop]`."""
    return text.count("\n", start, stop) or text.count("\r", start, stop)


def _split(chunks: Iterable[str]) -> Iterator[str]:
    open_line: list[str] = []
    for chunk in chunks:
        open_line.append(chunk)
        if "\n" in chunk or "\r" in chunk:
            # The last line waits even if it is ended, since its CR may be half of a CRLF.
            *lines, last = io.StringIO("".join(open_line), newline="").readlines()
            yield from lines
            open_line = [last]
    yield from io.StringIO("".join(open_line), newline="")
