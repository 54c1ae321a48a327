"""JSON values from a stream of text, one at a time, so that a huge array needs little memory."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from lshstore.files.batch import BadRow
from lshstore.files.text import count_lines

_BLANKS = re.compile(r"[ \t\r\n\ufeff\x1e]*")  # joined files repeat their byte-order mark; RFC 7464 adds a separator
_LINE_END = re.compile("[\r\n]")
_LONGEST_TOKEN = 16  # an error this near the end of the buffer may only be a cut `-Infinity` or pair of escapes
_LONGEST_QUICK_LINE = 1 << 16  # or many values on one line would each search all of it
_DECODER = json.JSONDecoder()


class Value(NamedTuple):
    value: Any
    line: int
    start: int  # characters from the start of the text
    stop: int


class Scanner:
    def __init__(self, name: str, chunks: Iterator[str]) -> None:
        self._name, self._chunks = name, chunks
        self._text, self._at = "", 0
        self._offset, self._column = 0, 0  # of the buffer's start
        self._line = 1  # of `_at`

    @property
    def position(self) -> int:
        return self._offset + self._at

    def values(self) -> Iterator[Value]:
        """Values that follow one another, as in JSON Lines. For a line that is not JSON, the value is the error."""
        while self._peek():
            try:
                yield from self._whole_lines()
                yield self._value()
            except BadRow as error:
                line, start = self._line, self.position
                while not (end := _LINE_END.search(self._text, self._at)) and self._fill():
                    pass
                self._advance(end.start() if end else len(self._text))
                yield Value(error, line, start, self.position)

    def _whole_lines(self) -> Iterator[Value]:
        """The usual case, in a third of the time: objects that fill a line each, and have another right after them."""
        text, offset = self._text, self._offset
        while (end := text.find("\n", start := self._at, start + _LONGEST_QUICK_LINE)) > 0 and text[
            end + 1 : end + 2
        ] == "{":
            try:
                value, stop = _DECODER.raw_decode(text, start)
            except (RecursionError, ValueError):
                return
            if stop != end - (text[end - 1] == "\r"):
                return
            yield Value(value, self._line, offset + start, offset + stop)
            self._at, self._line = end + 1, self._line + 1

    def members(self) -> Iterator[Value]:
        """The members of the array that is the whole text."""
        self._expect("[")
        more = self._peek() != "]" or not self._expect("]")
        while more:
            self._peek()
            yield self._value()
            more = self._expect(",]") == ","
        if self._peek():
            raise self._error(self._at, "there is more after the array's end")

    def _peek(self) -> str:
        while True:
            self._advance(_BLANKS.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._fill():
                return self._text[self._at : self._at + 1]

    def _expect(self, marks: str) -> str:
        mark = self._peek()
        if not mark or mark not in marks:
            raise self._error(self._at, f"expecting {' or '.join(map(repr, marks))}")
        self._at += 1
        return mark

    def _value(self) -> Value:
        while True:
            try:
                value, stop = _DECODER.raw_decode(self._text, self._at)
                if len(self._text) - stop > 8 or not self._fill():  # a number may go on in the next chunk
                    break
            except json.JSONDecodeError as error:
                cut = len(self._text) - error.pos < _LONGEST_TOKEN or error.msg.startswith("Unterminated")
                if not (cut and self._fill()):
                    raise self._error(error.pos, error.msg.removesuffix(" at").removesuffix(" starting")) from None
            except (RecursionError, ValueError):
                raise self._error(self._at, "it nests too deeply, or has a number that is too long") from None
        found = Value(value, self._line, self.position, self._offset + stop)
        self._advance(stop)
        return found

    def _advance(self, to: int) -> None:
        self._line += count_lines(self._text, self._at, to)
        self._at = to

    def _fill(self) -> bool:
        """At least double what is unread, so that one huge value is not parsed again for each chunk."""
        more: list[str] = []
        size = 0
        for chunk in self._chunks:
            more.append(chunk)
            size += len(chunk)
            if size > len(self._text) - self._at and not chunk.endswith("\r"):
                break
        if size:
            self._column = self._column_of(self._at)
            self._text, self._offset, self._at = "".join([self._text[self._at :], *more]), self.position, 0
        return size > 0

    def _column_of(self, at: int) -> int:
        line_end = max(self._text.rfind("\n", 0, at), self._text.rfind("\r", 0, at))
        return at - line_end - 1 if line_end >= 0 else self._column + at

    def _error(self, at: int, cause: str) -> BadRow:
        line = self._line + count_lines(self._text, self._at, at)
        begun = f", in the value that starts on line {self._line}" if line != self._line else ""
        return BadRow(
            f"{self._name}, line {line}, column {self._column_of(at) + 1} is not valid JSON:"
            f" {cause[0].lower()}{cause[1:]}{begun}."
        )
