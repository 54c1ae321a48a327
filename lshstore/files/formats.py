"""Which reader a file gets: by the user's word, its first bytes, its name, and last its first lines."""

import json
import re
from collections.abc import Callable

from lshstore.errors import InvalidInputError
from lshstore.files import archive, arrays, columns, compression, lines, named_arrays, parquet
from lshstore.files.delimited import DelimitedReader
from lshstore.files.reader import FileReader, Reading
from lshstore.files.records import JsonReader
from lshstore.files.source import Source
from lshstore.files.text import Text

_BINARY: dict[str, Callable[[Source, Reading], FileReader]] = {
    "npy": arrays.NpyReader,
    "npz": named_arrays.NpzReader,
    "hdf5": named_arrays.Hdf5Reader,
    "safetensors": named_arrays.SafetensorsReader,
    "parquet": parquet.ParquetReader,
    "arrow": parquet.ArrowReader,
    "msgpack": archive.ArchiveReader,
    **dict.fromkeys(arrays.VECS, arrays.VecsReader),
    **dict.fromkeys(arrays.BINS, arrays.BinReader),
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
_SUFFIXES |= {".h5": "hdf5", ".ndjson": "jsonl", ".tab": "tsv", ".feather": "arrow", ".ipc": "arrow"}
_TEXT_SUFFIXES = (".txt", ".text", ".vec")  # these leave the format to the content
_OTHER_SUFFIXES = (".xlsx", ".xls", ".zip", ".tar", ".tgz", ".7z", ".lz4", ".br", ".pkl", ".pt", ".db", ".xml", ".html")
_MAGIC = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb"\x89HDF\r\n": "hdf5",
    rb"PAR1\x15": "parquet",
    rb"ARROW1\0\0|\xff{4}...\0\x10\0\0\0": "arrow",
    rb'....\0{4}\{"': "safetensors",
    re.escape(archive.MAGIC): "msgpack",
}
_FOREIGN = {
    rb"\x80[\x02-\x05][\x95c\]}(]": "a pickle, which is never loaded. Save it as .npy, Parquet or JSON",
    rb"SQLite format 3\0": "an SQLite database. Export a table as CSV",
    rb"%PDF-\d": "a PDF document. Extract its text",
    rb"\xd0\xcf\x11\xe0": "an old Excel or Word file. Save it as CSV or plain text",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|II\*\0|MM\0\*": "a picture. Pictures take the metric hamming",
    rb"RIFF....(WAVE|AVI )|ID3[\x02-\x04]|OggS\0|fLaC[\0\x80]|\0...ftyp": "a sound, video or HEIF file",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Unpack it, or pipe it in as `-`",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ][0 ]": "an archive of files. Unpack it, and give the folder",
    rb"Obj\x01": "an Avro file. Save it as Parquet",
    rb"ORC[\0-\x1f]": "an ORC file. Save it as Parquet",
    rb"FEA1\0": "in the first version of Feather. Save it again",
    rb"GGUF.\0\0\0": "a GGUF model",
    rb"I[xwBHN][A-Za-z0-9]{2}..\0\0": "a FAISS index. Save its vectors as .npy",
    rb"\x7fELF": "a program",
    rb"version https://git-lfs": "a Git LFS pointer, not the file itself. Run `git lfs pull`",
}


def is_export(source: Source) -> bool:
    return source.head.startswith(archive.MAGIC)


def is_named(path: str) -> bool:
    """Whether its name is that of a file of rows."""
    suffix = compression.inner_suffix(path)
    return suffix in _SUFFIXES or suffix in _TEXT_SUFFIXES or bool(compression.of_name(path) and suffix != ".tar")


def may_be_text(suffix: str) -> bool:
    return _SUFFIXES.get(suffix) not in _BINARY and suffix not in _OTHER_SUFFIXES


def require_fitting_name(path: str, reader: FileReader) -> None:
    """A copy is in its input's format, and must not be called by another's name."""
    suffix, is_text = compression.inner_suffix(path), reader.format in _TEXT
    if suffix in _TEXT_SUFFIXES:
        fitting = is_text
    else:
        fitting = _SUFFIXES.get(suffix, reader.format) == reader.format and suffix not in _OTHER_SUFFIXES
    if not fitting and suffix != reader.source.suffix:
        right = f".{reader.format}" if f".{reader.format}" in _SUFFIXES else ".txt"
        raise reader.refusal(f"is read as {reader.format} and copied as that, so {path} must end in {right}")


def _matching(source: Source, patterns: dict[bytes, str]) -> str | None:
    return next((name for pattern, name in patterns.items() if re.match(pattern, source.head, re.DOTALL)), None)


def require_text(source: Source) -> None:
    """Name a binary file for what it is, if its first bytes tell."""
    if what := _matching(source, _FOREIGN):
        raise InvalidInputError(f"{source.name} is {what}.")
    if name := _matching(source, _MAGIC):
        raise InvalidInputError(f"{source.name} is not text, but {'a zip file' if name == 'npz' else name}.")


def reader_for(source: Source, reading: Reading) -> FileReader:
    by_name = _SUFFIXES.get(source.suffix)
    unmarked = by_name in (*arrays.VECS, *arrays.BINS)  # their first bytes are counts, and may look like anything
    name = reading.input_format or (None if unmarked else _matching(source, _MAGIC)) or by_name
    if name not in _BINARY or (name == by_name and not unmarked and not _matching(source, _MAGIC)):
        require_text(source)
    if name in _BINARY:
        reader = _BINARY[name](source, reading)
    else:
        text = Text(source, reading)
        name = name or _by_content(source, text, reading)
        reader = _TEXT[name](source, reading, text)
    reader.format = name
    return reader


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
