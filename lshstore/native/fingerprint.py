"""Digests of all that a kernel's machine code depends on, apart from the CPU and its arguments' types.

They hold no path, line number or version of NumPy, so kernels that were compiled in one place load in another.
"""

import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from opcode import opmap
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

# These shape every kernel, in ways that no kernel's code refers to.
_COMPILER_MODULES = ("deferred", "memory", "record_types")
_CONSTANTS = (int, float, complex, str, bytes, type(None), np.dtype)


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[:16]


def is_ours(thing: object) -> bool:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return isinstance(name, str) and name.partition(".")[0] == "lshstore"


@cache
def _source(module: str) -> str:
    loaded: Any = import_module(module)
    return digest(loaded.__loader__.get_data(loaded.__file__))


@cache
def compiler() -> str:
    """Numba's version also settles LLVM's."""
    return f"{numba.__version__} {[_source(f'lshstore.native.{name}') for name in _COMPILER_MODULES]}"


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _globals_read(code: CodeType) -> Iterator[str]:
    """`dis` would tell too, but takes ten times as long."""
    high, load, extend = 0, opmap["LOAD_GLOBAL"], opmap["EXTENDED_ARG"]
    for operation, argument in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation == load:
            yield code.co_names[(high | argument) >> 1]
        high = argument << 8 if operation == extend else 0


def _described(thing: Any, names: list[str]) -> str:
    """A text that changes whenever `thing` would compile differently. Of a module, only these names count."""
    if isinstance(thing, np.ndarray | np.generic):
        return f"{thing.dtype}{thing.shape}{digest(thing.tobytes())}"
    if isinstance(thing, _CONSTANTS):
        return repr(thing)
    if isinstance(thing, tuple | frozenset):
        parts = [_described(part, names) for part in thing]
        return repr(parts if isinstance(thing, tuple) else sorted(parts)) + str(getattr(thing, "_fields", ""))
    if isinstance(thing, ModuleType) and is_ours(thing):
        used = {name: vars(thing)[name] for name in names if name in vars(thing)}
        return repr({name: _described(part, []) for name, part in used.items()})
    if isinstance(thing, numba.core.dispatcher.Dispatcher):
        options = {name: frozenset(on) if isinstance(on, set) else on for name, on in thing.targetoptions.items()}
        return fingerprint(thing.py_func) + _described(frozenset(options.items()), [])
    if is_ours(definition := getattr(thing, "_defn", None)):  # an intrinsic, whose file also defines its types
        return fingerprint(definition) + _source(definition.__module__)
    if isinstance(thing, FunctionType) and is_ours(thing):
        return fingerprint(thing)
    layout = getattr(thing, "record_layout", None) or getattr(thing, "_fields", "")
    return f"{getattr(thing, '__name__', type(thing).__name__)}{layout}"


@cache
def fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a function's bytecode, and of the constants and functions that it refers to, however imported."""
    codes = list(_codes(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    doc = function.__doc__ or object()
    constants = tuple(constant for code in codes for constant in code.co_consts if constant is not doc)
    read = {name for code in codes for name in _globals_read(code)} & function.__globals__.keys()
    used = tuple((name, function.__globals__[name]) for name in sorted(read - {function.__qualname__}))
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    bytecode = tuple((code.co_code, code.co_exceptiontable, code.co_names) for code in codes)
    whole = (function.__module__, function.__qualname__, bytecode, constants, used, cells, function.__defaults__)
    return digest(_described(whole, names))
