"""Keep kernels' machine code on disk, so that a later process need not compile them.

Numba's own cache notices a change only in a kernel's own file, trusts what it reads, and fails where it cannot write.
Here a file is named by all that its machine code depends on, and a file that is unsound or cannot be saved is a miss:

    FOLDER/PYTHON-SYSTEM-TARGET/MODULE.KERNEL-CODE-TYPES

TARGET is the CPU (see cpus.py). CODE is a digest of the kernel and the compiler, and TYPES one of its arguments' types.
"""

import os
import pickle
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

from lshstore.common import progress
from lshstore.native import cpus
from lshstore.native.fingerprint import compiler, digest, fingerprint

_PACKAGE = Path(__file__).parent.parent
SHIPPED = _PACKAGE / "native" / "compiled"  # filled when a wheel is built, and never written afterwards
_OWN = _PACKAGE / "__pycache__" / "kernels"
_CRC_BYTES = 4


def folders() -> list[Path]:
    """The caches. All are read, and the first that can be written takes new kernels."""
    first = Path(numba.config.CACHE_DIR) / "lshstore" if numba.config.CACHE_DIR else _OWN
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lshstore"
    return [first, user] if user.is_absolute() else [first]  # a user may have no home folder


def _subfolder(target: str) -> str:
    return f"{sys.implementation.cache_tag}-{sys.platform}-{target}"


def _crc(file: Path, body: bytes) -> bytes:
    """It covers the name too, so that a file in another's place is not run."""
    return zlib.crc32(body, zlib.crc32(f"{file.parent.name}/{file.name}".encode())).to_bytes(_CRC_BYTES, "little")


def _read(file: Path) -> Any:
    """What Numba needs to load a kernel, or None if the file is missing or unsound."""
    with suppress(Exception):  # unpickling raises all kinds, as for a record that has moved to another module
        content = file.read_bytes()
        if content[:_CRC_BYTES] == _crc(file, content[_CRC_BYTES:]):
            return pickle.loads(content[_CRC_BYTES:])
    return None


def _write(file: Path, body: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent) as stage:
        Path(stage, file.name).write_bytes(_crc(file, body) + body)
        os.replace(Path(stage, file.name), file)


def _is_defined(kernel: str) -> bool:
    *module, name = kernel.split(".")
    source = _PACKAGE.joinpath(*module).with_suffix(".py")
    return source.is_file() and f"def {name}(".encode() in source.read_bytes()


def _prune(saved: Path) -> None:
    """Remove a kernel's older versions, and kernels that are gone. Only for a folder that no other install shares."""
    kernel, code, _ = saved.name.split("-")
    for file in saved.parent.glob("*.*-*-*"):
        other, other_code, *_ = file.name.split("-")
        if other_code != code if other == kernel else not _is_defined(other):
            file.unlink(missing_ok=True)
    for folder in _OWN.iterdir():
        if "-" not in folder.name:  # release 1.0 kept a folder for each module
            shutil.rmtree(folder, ignore_errors=True)


class KernelCache(NullCache):  # type: ignore[misc]
    """A file holds one signature of one kernel: a CRC-32, then what Numba pickles of it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, sorted(options.items())
        self.kernel = f"{function.__module__.removeprefix('lshstore.')}.{function.__name__}"

    def prefix(self) -> str:
        """How the names of this kernel's files begin."""
        return f"{self.kernel}-{digest(f'{compiler()} {self._options} {fingerprint(self._function)}')}-"

    def _name(self, signature: Any) -> str:
        arguments, result = normalize_signature(signature)
        return self.prefix() + digest(str([str(kind) for kind in (*arguments, result)]))

    def find(self, signature: Any, targets: Iterable[str]) -> tuple[Path, Any] | None:
        """The sound file for the first of these targets that has one, and what it holds."""
        name, places = self._name(signature), (SHIPPED, *folders())
        for file in (folder / _subfolder(target) / name for target in targets for folder in places):
            if parts := _read(file):
                return file, parts
        return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Unlike Numba's, it does not first load all that could be compiled, which takes half a second."""
        if found := self.find(signature, cpus.targets()):
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *found[1])
        progress.report_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        name, body = Path(_subfolder(cpus.targets()[0]), self._name(signature)), dumps(compiled._reduce())
        for folder in folders():
            with suppress(OSError):
                _write(folder / name, body)
                if folder == _OWN:
                    _prune(folder / name)
                return
