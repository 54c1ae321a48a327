"""A column's values as points or as ids."""

import ast
import json
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from lshstore.common.packed import Array
from lshstore.files import numbers
from lshstore.files.batch import Doubt, Fault
from lshstore.files.reader import Reading, shown

HEX = re.compile(r"(?:0[xX])?[0-9a-fA-F]+")
# So many ones among only zeros and ones, or so many digits without a letter, are not hex by chance.
_SURELY_BINARY, _SURELY_DECIMAL = 32, 200
_FORMS = {"hex": HEX, "binary": re.compile("[01]+"), "decimal": re.compile("-?[0-9]{1,4000}")}


class Points:
    """Makes the points of one file, and holds later batches to what the first one showed."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.exported = False  # the file has the columns of an export, whose bits are always hex
        self._form = reading.bits
        self._width: int | None = None
        self._packed: bool | None = None

    def of_values(self, values: Sequence[Any]) -> Any:
        """One value a point: a text, a list, a hash, or a vector written in a cell."""
        if self._reading.textual:
            return [self._document(row, value) for row, value in enumerate(values)]
        for row, value in enumerate(values):
            if value is None or (isinstance(value, str | list) and not value):
                raise Fault(row, "is empty, but needs a point")
        if self._reading.kind == "bits" and not isinstance(values[0], list) and not _is_list(values[0]):
            return self._hashes(values)
        if all(isinstance(value, str) for value in values):
            return self.of_rows(numbers.vectors(values))
        return self.of_rows([value if isinstance(value, list) else [value] for value in values])

    def of_rows(self, rows: Any) -> Array:
        """A matrix, or a list of numbers for each point."""
        if not isinstance(rows, np.ndarray):
            rows = self._matrix(rows)
        self._check_width(0, rows.shape[1])
        return self._bits(rows) if self._reading.kind == "bits" else rows

    def _check_width(self, row: int, width: int) -> None:
        dim, has = self._reading.dim, f"has {width:,} number{'s' * (width != 1)}"
        if self._reading.kind == "vector" and dim and width != dim:
            raise Fault(row, f"{has}, but the index holds {dim:,}", None)
        self._width = dim if self._reading.kind == "vector" and dim else self._width or width
        if width != self._width:
            raise Fault(row, f"{has}, but the rows above have {self._width:,}", None)

    def _matrix(self, rows: Sequence[Sequence[Any]]) -> Array:
        if self._reading.skip_bad:  # the first row may be a bad one
            self._width = self._width or Counter(map(len, rows)).most_common(1)[0][0]
        for row, values in enumerate(rows):
            self._check_width(row, len(values))
        try:
            matrix = np.array(rows, np.float64)
            if matrix.ndim == 2 and np.isfinite(matrix).all():
                return matrix
        except (TypeError, ValueError, OverflowError):
            pass
        return numbers.matrix([["null" if value is None else str(value) for value in values] for values in rows])

    def _bits(self, matrix: Array) -> Array:
        """Text has no uint8 to mark packed bits with, so they are told by their values."""
        if self._packed is None:
            dim = self._reading.dim
            self._packed = dim != matrix.shape[1] if dim else matrix.dtype == np.uint8 or bool(matrix.max() > 1)
        wrong = (matrix < 0) | (matrix > (255 if self._packed else 1)) | (matrix != np.floor(matrix))
        for row, column in np.argwhere(wrong)[:1].tolist():
            what = "a byte of packed bits" if self._packed else "a bit"
            raise Fault(row, f"has {matrix[row, column]:g}, which is not {what}", column)
        return matrix.astype(np.uint8 if self._packed else bool)

    def _document(self, row: int, value: Any) -> Any:
        if isinstance(value, list) and self._reading.kind == "members":
            for member in value:
                if type(member) not in (str, bytes, int):
                    raise Fault(row, f"has the member {shown(member)}, but a set holds texts and integers")
            value = set(value)
        elif value is not None and not isinstance(value, str):
            raise Fault(row, f"has {shown(value)}, which is not a text")
        if value and not (isinstance(value, str) and value.isspace()):
            return value
        if self._reading.for_dedup or self._reading.kind == "text":
            return None if self._reading.for_dedup or value is None else value
        raise Fault(row, "is empty, but needs a text or a set")

    def _hashes(self, values: Sequence[Any]) -> Any:
        if all(isinstance(value, bytes) for value in values):
            return list(values)
        if isinstance(values[0], int):
            self._form = self._form or "decimal"
        texts = [str(value).strip() for value in values]
        if not self._form and (hashes := [text for text in texts if HEX.fullmatch(text.removeprefix("-"))]):
            self._form = self._form_of(hashes)
        if not self._form:
            raise Fault(0, f"has {shown(texts[0])}, which is not a hash")
        for row, text in enumerate(texts):
            if not _FORMS[self._form].fullmatch(text):
                raise Fault(row, f"has {shown(text)}, which is not a hash in {self._form} digits")
        if self._form == "hex":
            return [text.lower().removeprefix("0x") for text in texts]
        if self._form == "binary":
            for row, text in enumerate(texts):
                self._check_width(row, len(text))
            return np.frombuffer("".join(texts).encode(), np.uint8).reshape(len(texts), -1) == ord("1")
        return [int(text) for text in texts] if self._reading.dim else self._words(texts)

    @staticmethod
    def _words(texts: list[str]) -> list[str]:
        """An integer does not say how many bits it has. Without a `dim`, it has 64."""
        for row, text in enumerate(texts):
            if not -(2**63) <= int(text) < 2**64:
                raise Doubt(row, f"has {shown(text)}, which does not fit 64 bits. Give --dim")
        return [f"{int(text) % 2**64:016x}" for text in texts]

    def _form_of(self, texts: list[str]) -> str:
        digits, dim, width = "".join(texts), self._reading.dim, len(texts[0])
        if self.exported or not all(_FORMS["decimal"].fullmatch(text) for text in texts):
            return "hex"
        same_width = all(len(text) == width for text in texts)
        if (
            same_width
            and not digits.strip("01")
            and (width == dim or (not dim and digits.count("1") >= _SURELY_BINARY))
        ):
            return "binary"
        if same_width and dim and width == -(-dim // 4) and "-" not in digits:
            return "hex"
        padded = any(text.startswith("0") and text != "0" for text in texts)
        if not padded and (dim or not same_width or "-" in digits or len(digits) > _SURELY_DECIMAL):
            return "decimal"
        raise Doubt(0, f"has {shown(texts[0])}, which could be hex, binary or decimal. Give --bits")


def _is_list(value: object) -> bool:
    return isinstance(value, str) and bool(re.search(r"^[\[({]|\d[ ,]+\d", value.strip()))


def members_or_text(cell: str) -> Any:
    """A cell such as `["a", "b"]`, or `{'a', 'b'}` as Python prints it, is a list. Any other stays a text."""
    if cell[:1] + cell[-1:] not in ("[]", "{}"):
        return cell
    for load in (json.loads, ast.literal_eval):
        try:
            value = load(cell)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
        if isinstance(value, list | set) and all(type(member) in (str, int) for member in value):
            return list(value)
    return cell


def written_ids(cells: Sequence[str], reading: Reading) -> list[Any]:
    """Ids from a format without types. They are integers only if all are, so that 007 and 100 are both texts."""
    if "" in cells and reading.storing:
        raise Fault(cells.index(""), "is empty, but needs an id")
    if reading.id_type:
        return typed_ids(cells, reading)
    odd = next((row for row, cell in enumerate(cells) if not numbers.is_integer(cell)), None)
    reading.ids_look = reading.ids_look or ("int" if odd is None else "str")
    if reading.ids_look == "str" or (odd is not None and not reading.storing):
        return list(cells)
    if odd is not None:
        raise Doubt(odd, f"has the id {shown(cells[odd])}, but the ids before it are integers. Give --id-type str")
    return list(map(int, cells))


def typed_ids(values: Sequence[Any], reading: Reading) -> list[Any]:
    """Ids from a format with types, which they keep unless --id-type says otherwise."""
    if not (reading.id_type or reading.storing):
        return list(values)  # only shown, never stored
    ids = []
    for row, value in enumerate(values):
        if reading.id_type == "int" and re.fullmatch(r"[-+]?[0-9]{1,40}(\.0*)?", str(value)):
            value = int(str(value).partition(".")[0])
        elif value is None:
            raise Fault(row, "is empty, but needs an id")
        elif type(value) not in (int, str) or reading.id_type == "int":
            wanted = "an integer" if reading.id_type == "int" else "an integer or a text"
            raise Fault(row, f"has the id {shown(value)}, which is not {wanted}")
        ids.append(str(value) if reading.id_type == "str" else value)
    return ids
