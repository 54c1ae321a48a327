"""The decorators that compile."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import OmittedArg
from numba.core.registry import CPUDispatcher
from numba.core.sigutils import normalize_signature

from lshstore.errors import UnsupportedError
from lshstore.native import record_types  # noqa: F401  (so that kernels can take records)
from lshstore.native.cache import KernelCache
from lshstore.native.deferred import Deferred, SelfContained
from lshstore.native.fingerprint import is_ours

if numba.config.DISABLE_JIT:
    raise UnsupportedError(
        "lshstore cannot run with NUMBA_DISABLE_JIT set: its kernels read raw memory, which only compiled code can do. "
        "Unset the variable, or set it to 0."
    )

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_CALLBACK_OPTIONS = {"error_model": "numpy"}
_ANY_ORDER = {"reassoc", "contract", "nsz"}
_callbacks: dict[Callable[..., Any], Any] = {}

# What this process has asked for, as (function, argument types, result type). Only a callback has a result type.
used: set[tuple[Any, ...]] = set()


def _shared_type(given: Any, annotation: object) -> Any:
    """The type that an argument is compiled for. The fewer there are, the fewer must be compiled ahead of time."""
    if isinstance(given, types.Array):
        return given.copy(readonly=False)  # the machine code is the same
    if isinstance(given, types.Integer) and annotation is float:
        return types.float64
    if isinstance(given, types.Integer) and annotation is int and given.bitwidth < 64:
        return types.int64
    return given


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """Numba's compiled function, with our cache, and one compiled form for argument types that can share it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        options = {"nopython": True, "nogil": True, **_OPTIONS}
        super().__init__(function, targetoptions=options, pipeline_class=SelfContained)
        self._aliases: set[tuple[Any, ...]] = set()  # Numba forgets a type's number once nothing holds the type
        if is_ours(function):
            self._cache = KernelCache(function, options)

    def _compile_for_args(self, *values: Any) -> Any:
        """Numba calls this when it first meets these arguments' types."""
        given = tuple(types.Omitted(v.value) if isinstance(v, OmittedArg) else self.typeof_pyval(v) for v in values)
        annotations = [parameter.annotation for parameter in inspect.signature(self.py_func).parameters.values()]
        shared = tuple(map(_shared_type, given, annotations))
        with global_compiler_lock:
            used.add((self.py_func, shared, None))
            compiled = self.compile(shared)
            if given != shared and given not in self._aliases and given not in self.overloads:
                self._aliases.add(given)
                self._insert([kind._code for kind in given], compiled, False)
        return compiled

    def add_overload(self, compiled: Any) -> None:
        """Another kernel may call this one with an alias's types. Numba refuses to choose between two exact matches."""
        if (arguments := tuple(compiled.signature.args)) in self._aliases:
            self.overloads[arguments] = compiled
        else:
            super().add_overload(compiled)


def kernel(function: F) -> F:
    """Compile a function that Python calls. It runs without the GIL, and its arithmetic keeps its written order.

    Each set of argument types that it is called with belongs in kernels.txt. Nothing stops it from writing to an array
    that is marked read-only.
    """
    return cast(F, Kernel(function))


def _inner(function: F, **options: Any) -> F:
    compiled = numba.njit(function, no_cpython_wrapper=True, pipeline_class=Deferred, **options, **_OPTIONS)
    template = compiled.get_call_template
    # Numba would compile it anew for each constant that it is called with. LLVM folds constants anyway.
    compiled.get_call_template = lambda args, keywords: template(tuple(map(types.unliteral, args)), keywords)
    return cast(F, compiled)


def inner(function: F) -> F:
    """Compile a function that only kernels call."""
    return _inner(function)


def inline(function: F) -> F:
    """`inner`, for a step of a hot loop."""
    return _inner(function, forceinline=True)


def summing(function: F) -> F:
    """`inner`, but free to reorder sums so that they vectorise. Never for a value that is stored or hashed."""
    return _inner(function, fastmath=_ANY_ORDER)


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """`function` as one that C could call, not yet compiled."""
    made: Any = CFunc(function, normalize_signature(signature), {}, _CALLBACK_OPTIONS, pipeline_class=SelfContained)
    if is_ours(function):
        made._cache = KernelCache(function, _CALLBACK_OPTIONS)
    return made


def entry_point(function: Callable[..., Any], signature: str) -> int:
    """The address of `function` compiled, which a kernel can call without being compiled for it. It is never freed."""
    if function not in _callbacks:
        with global_compiler_lock:
            if function not in _callbacks:
                used.add((function, *normalize_signature(signature)))
                compiled = callback(function, signature)
                compiled.compile()
                _callbacks[function] = compiled
    return int(_callbacks[function].address)
