"""Keep kernels' machine code on disk, so that a later process need not compile them.

Numba's own cache notices a change only in a kernel's own file, trusts what it reads, and fails where it cannot write.
Here a file is named by all that its machine code depends on, and a file that is unsound or cannot be saved is a miss.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from opcode import opmap
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.sigutils import normalize_signature

_NATIVE = Path(__file__).parent
# These define what kernels are compiled with, in ways that no kernel's code refers to.
_COMPILER_FILES = ("deferred.py", "memory.py", "record_types.py", "simd.py")
_CONSTANTS = (int, float, str, bytes, type(None), np.generic, np.dtype)


def is_ours(thing: object) -> bool:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return isinstance(name, str) and name.partition(".")[0] == "lshstore"


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _globals_read(code: CodeType) -> Iterator[str]:
    """`dis` would tell too, but takes ten times as long."""
    high = 0
    for operation, argument in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation == opmap["LOAD_GLOBAL"]:
            yield code.co_names[(high | argument) >> 1]
        high = argument << 8 if operation == opmap["EXTENDED_ARG"] else 0


def _described(thing: Any, names: list[str]) -> str:
    """A text that changes whenever `thing` would compile differently. Of a module, only these names count."""
    if isinstance(thing, _CONSTANTS):
        return repr(thing)
    if isinstance(thing, tuple | frozenset):
        parts = [_described(part, names) for part in thing]
        return repr(parts if isinstance(thing, tuple) else sorted(parts))
    if isinstance(thing, np.ndarray):
        return f"{thing.dtype}{thing.shape}{hashlib.sha256(thing.tobytes()).hexdigest()}"
    if isinstance(thing, ModuleType) and is_ours(thing):
        used = {name: vars(thing)[name] for name in names if name in vars(thing)}
        return repr({name: _described(part, []) for name, part in used.items()})
    if hasattr(thing, "py_func"):
        options = {name: frozenset(on) if isinstance(on, set) else on for name, on in thing.targetoptions.items()}
        return fingerprint(thing.py_func) + _described(frozenset(options.items()), [])
    if isinstance(thing, FunctionType) and is_ours(thing):
        return fingerprint(thing)
    return str(getattr(thing, "record_layout", None) or getattr(thing, "__name__", type(thing).__name__))


@cache
def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a function's bytecode, and of the constants and functions that it refers to, however imported."""
    codes = list(_codes(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    constants = tuple(constant for code in codes for constant in code.co_consts if constant is not function.__doc__)
    read = sorted({name for code in codes for name in _globals_read(code)} & function.__globals__.keys())
    used = tuple((name, function.__globals__[name]) for name in read)
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    bytecode = tuple((code.co_code, code.co_names) for code in codes)
    whole = (function.__module__, function.__qualname__, bytecode, constants, used, cells, function.__defaults__)
    return hashlib.sha256(_described(whole, names).encode()).hexdigest()


@cache
def _compiler() -> str:
    sources = hashlib.sha256(b"".join((_NATIVE / name).read_bytes() for name in _COMPILER_FILES)).hexdigest()
    return f"{sys.implementation.cache_tag} {numba.__version__} {llvmlite.__version__} {sources}"


def folders() -> list[Path]:
    """Where kernels are looked for. The first that can be written takes new ones."""
    chosen = Path(numba.config.CACHE_DIR) / "lshstore" if numba.config.CACHE_DIR else None
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lshstore"
    return [chosen or _NATIVE.parent / "__pycache__" / "kernels", user]


class KernelCache(NullCache):  # type: ignore[misc]
    """A file holds one signature of one kernel: a CRC-32, then what Numba pickles of it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, signature: Any, codegen: Any) -> str:
        arguments = [str(kind) for kind in normalize_signature(signature)[0]]
        key = f"{_compiler()} {codegen.magic_tuple()} {arguments} {fingerprint(self._function)}"
        module = self._function.__module__.removeprefix("lshstore.")
        return f"{module}.{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Unlike Numba's, it does not first load all that could be compiled, which takes half a second."""
        name = self._name(signature, context.codegen())
        for folder in folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                if len(content) > 4 and zlib.crc32(content[4:]) == int.from_bytes(content[:4], "little"):
                    rtsys.initialize(context)
                    return CompileResult._rebuild(context, *pickle.loads(content[4:]))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        name, body = self._name(signature, compiled.codegen), dumps(compiled._reduce())
        for folder in folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=folder) as stage:
                    Path(stage, name).write_bytes(zlib.crc32(body).to_bytes(4, "little") + body)
                    os.replace(Path(stage, name), folder / name)
                return
