"""The compressors that a file may have passed through. Its first bytes tell which, and for a new file its name does."""

import os
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

from lshstore.files.extras import require

_SUFFIXES = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}
_MAGIC = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x50\x2a\x4d\x18": "zstd",  # a frame to be skipped, with which pzstd starts
    **{b"BZh%d%s" % (level, block): "bzip2" for level in range(1, 10) for block in (b"1AY&SY", b"\x17rE8P\x90")},
}
MAGIC_BYTES = max(map(len, _MAGIC))
_ZSTD_THREADS = 2  # each compresses about half as fast as rows are copied
_ZSTD_JOB_BYTES = 2 << 20  # for a thread at a time. The default of 8 MiB takes some 100 MB for each file being written.
_ZSTD_READ_BYTES = 1 << 18
_LONGEST_WINDOW = 31  # log2 of its bytes: corpora are often packed with `zstd --long=31`


def of_content(start: bytes) -> str | None:
    return next((name for magic, name in _MAGIC.items() if start.startswith(magic)), None)


def of_name(path: str) -> str | None:
    return _SUFFIXES.get(Path(path).suffix.lower())


def inner_suffix(path: str) -> str:
    """The ending that tells the format: `.csv` for `a.CSV.gz`."""
    name = Path(path)
    return Path(name.stem if of_name(path) else name.name).suffix.lower()


def _module(name: str) -> Any:
    if name == "zstd":
        return require("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd", "zstd")
    return import_module({"bzip2": "bz2", "xz": "lzma"}.get(name, name))


def damage(name: str) -> tuple[type[Exception], ...]:
    """What reading a cut or damaged file raises."""
    own = {"gzip": ("zlib", "error"), "xz": ("xz", "LZMAError"), "zstd": ("zstd", "ZstdError")}.get(name)
    return (EOFError, OSError, *([getattr(_module(own[0]), own[1])] if own else []))


def decompressed(name: str, stream: Any) -> Any:
    module = _module(name)
    if name == "zstd":
        options = {module.DecompressionParameter.window_log_max: _LONGEST_WINDOW}
        # It asks for 8 KB at a time, and waits for the GIL after each. It takes as much as it is given.
        return module.open(SimpleNamespace(read=lambda _: stream.read(_ZSTD_READ_BYTES)), options=options)
    return module.open(stream)


def compressed(name: str, out: IO[bytes], *, threaded: bool = False) -> Any:
    """At each tool's usual level. The same data always gives the same bytes."""
    module = _module(name)
    if name == "gzip":
        return module.GzipFile("", "wb", 6, out, mtime=0)
    if name == "zstd":
        # Any number of zstd's own threads gives the same bytes, but none at all would not.
        option = module.CompressionParameter
        threads = min(os.cpu_count() or 1, _ZSTD_THREADS, option.nb_workers.bounds()[1])
        spread = {option.nb_workers: threads, option.job_size: _ZSTD_JOB_BYTES} if threads and threaded else {}
        return module.open(out, "wb", options={option.checksum_flag: 1} | spread)
    return module.open(out, "wb")
