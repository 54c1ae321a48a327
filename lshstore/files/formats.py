"""Which reader a file gets: by the user's word, its first bytes, its name, and last its first lines."""

import json
import re
from collections.abc import Callable

from lshstore.errors import InvalidInputError
from lshstore.files import archive, arrays, columns, lines
from lshstore.files.delimited import DelimitedReader
from lshstore.files.parquet import ParquetReader
from lshstore.files.reader import FileReader, Reading
from lshstore.files.records import JsonReader
from lshstore.files.source import Source
from lshstore.files.text import Text

_BINARY: dict[str, Callable[[Source, Reading], FileReader]] = {
    "npy": arrays.NpyReader,
    "npz": arrays.NpzReader,
    "hdf5": arrays.Hdf5Reader,
    "parquet": ParquetReader,
    "msgpack": archive.ArchiveReader,
    **dict.fromkeys(arrays.VECS, arrays.VecsReader),
}
_TEXT: dict[str, type[lines.TextReader]] = {
    "csv": DelimitedReader,
    "tsv": DelimitedReader,
    "json": JsonReader,
    "jsonl": JsonReader,
    "text": lines.PlainReader,
    "glove": lines.WordReader,
}
_SUFFIXES = {f".{name}": name for name in (*_BINARY, "csv", "tsv", "json", "jsonl")}
_SUFFIXES |= {".h5": "hdf5", ".ndjson": "jsonl", ".tab": "tsv"}
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n": "hdf5",
    b"PAR1\x15": "parquet",
    archive.MAGIC: "msgpack",
}
_FOREIGN = {b"BZh91AY": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


def is_export(source: Source) -> bool:
    return source.head.startswith(archive.MAGIC)


def reader_for(source: Source, reading: Reading) -> FileReader:
    for magic, tool in _FOREIGN.items():
        if source.head.startswith(magic):
            raise InvalidInputError(f"{source.name} is compressed with {tool}. Unpack it, or pipe it in as `-`.")
    by_magic = next((name for magic, name in _MAGIC.items() if source.head.startswith(magic)), None)
    name = reading.input_format or by_magic or _SUFFIXES.get(source.suffix)
    if name in _BINARY:
        return _BINARY[name](source, reading)
    text = Text(source, reading)
    return _TEXT[name or _by_content(source, text, reading)](source, reading, text)


def _by_content(source: Source, text: Text, reading: Reading) -> str:
    head = [line for line in text.head[:200] if line.strip()]
    tabular = bool(reading.columns or reading.id_column or reading.delimiter or reading.header)
    if not head or (reading.textual and source.suffix == ".txt" and not tabular):
        return "text"
    if _is_json(head, reading):
        return "json"
    if tabular:
        return "csv"
    if reading.textual:
        cells = {columns.key(cell.strip('"\r\n')) for cell in re.split("[,;\t]", head[0])}
        return "csv" if len(cells) > 1 and cells & {"id", "text"} else "text"
    if head[0].lstrip().startswith("["):
        return "text"  # vectors as NumPy prints them
    return "glove" if reading.kind == "vector" and lines.holds_words(head) else "csv"


def _is_json(head: list[str], reading: Reading) -> bool:
    """Prose may start with a bracket too, and GloVe has a vector for one."""
    start = "".join(line[:200] for line in head[:3]).lstrip()
    if re.match(r'\{\s*"[^"]*"\s*:|\[\s*[{\["]\s*["\d\[\-]', start):
        return True
    if reading.textual:
        try:
            return isinstance(json.loads(head[0]), list)
        except (ValueError, RecursionError):
            return head[0].strip() == "["
    return bool(re.match(r'\[\s*("|[-\d.eE+]+\s*[,\]])', start))
