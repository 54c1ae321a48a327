"""kernels.txt: every kernel, with the types that it is called with. `python -m tools.kernels` writes it.

A line is `module.name(types)`, and ends in `-> type` for an `entry_point`. Types are spelt as in Numba, where
`float32[:, ::1]` is a C-contiguous matrix. `record("module.Class")` is a `Record`, and `row(...)` a row of its `table`.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from lshstore.native.jit import Kernel, callback
from lshstore.native.record import Record
from lshstore.native.record_types import RecordType, type_of

FILE = Path(__file__).with_name("kernels.txt")
_BYTES = numba.typeof(b"")


def path_of(thing: Any) -> str:
    return f"{thing.__module__.removeprefix('lshstore.')}.{thing.__name__}"


def _imported(module: str) -> Any:
    """A package may refuse to load without its extra, as `distributed` does. Its kernels are compiled all the same."""
    try:
        return import_module(module)
    except ImportError:
        package = module.rpartition(".")[0]
        if package in sys.modules or not (spec := find_spec(package)):
            raise
    sys.modules[package] = module_from_spec(spec)  # without running its __init__.py
    try:
        return import_module(module)
    finally:
        del sys.modules[package]


def _found(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(_imported(f"lshstore.{module}"), name)


def _spelt(kind: Any) -> str:
    if isinstance(kind, types.Array):
        axes = [":"] * kind.ndim
        if kind.layout != "A":
            axes[-1 if kind.layout == "C" else 0] = "::1"
        return f"{_spelt(kind.dtype)}[{', '.join(axes)}]"
    if isinstance(kind, RecordType):
        return f'record("{path_of(kind.record)}")'
    if isinstance(kind, types.Record):
        paths = sorted(path_of(record) for record in Record.__subclasses__() if record.record_dtype == kind.dtype)
        return f'row("{paths[0]}")' if paths else f"fields({kind.dtype.descr})"
    if isinstance(kind, types.Tuple | types.UniTuple):
        return f"tuple({', '.join(map(_spelt, kind))})"
    if isinstance(kind, types.Omitted):
        return f"omitted({kind.value!r})"
    return "bytes" if kind == _BYTES else "boolean" if kind == types.boolean else str(kind)


_WORDS = vars(types) | {
    "bytes": _BYTES,
    "fields": lambda described: numba.from_dtype(np.dtype(described)),
    "omitted": types.Omitted,
    "record": lambda path: type_of(_found(path)),
    "row": lambda path: numba.from_dtype(_found(path).record_dtype),
    "tuple": lambda *parts: types.BaseTuple.from_types(parts),
}


def line_of(function: Callable[..., Any], arguments: tuple[Any, ...], result: Any) -> str:
    return f"{path_of(function)}({', '.join(map(_spelt, arguments))})" + (f" -> {_spelt(result)}" if result else "")


def lines() -> list[str]:
    return [line for line in FILE.read_text(encoding="utf-8").splitlines() if line and not line.startswith("#")]


@dataclass(frozen=True)
class Listed:
    """One line, with its module imported."""

    compiler: Any  # a `Kernel` or a `callback`
    signature: Any

    @classmethod
    def parse(cls, line: str) -> "Listed":
        call, _, result = line.partition(" -> ")
        path, _, spelt = call.partition("(")
        function, arguments = _found(path), tuple(eval(f"[{spelt[:-1]}]", dict(_WORDS)))
        if not result:
            return cls(function, arguments)
        signature = _WORDS[result](*arguments)
        return cls(callback(function, signature), signature)

    def file(self, targets: tuple[str, ...]) -> Path | None:
        """Where its machine code for one of these targets is."""
        found = self.compiler._cache.find(self.signature, targets)
        return found[0] if found else None

    def compile(self) -> None:
        if isinstance(self.compiler, Kernel):
            self.compiler.compile(self.signature)
        else:
            self.compiler.compile()
