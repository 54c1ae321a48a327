"""The decorators that compile."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature

from lshstore.common import progress
from lshstore.native import record_types  # noqa: F401  (so that kernels can take records)
from lshstore.native.cache import KernelCache, is_ours
from lshstore.native.deferred import Deferred

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_ANY_ORDER = {"reassoc", "contract", "nsz"}
_callbacks: dict[Callable[..., Any], Any] = {}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It runs without the GIL, and its arithmetic keeps its written order."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS)
    if is_ours(function):
        compiled._cache = KernelCache(function)
    return cast(F, compiled)


def _inner(function: F, **options: Any) -> F:
    compiled = numba.njit(function, no_cpython_wrapper=True, pipeline_class=Deferred, **options, **_OPTIONS)
    template = compiled.get_call_template
    # Numba would compile it anew for each constant that it is called with. LLVM folds constants anyway.
    compiled.get_call_template = lambda args, keywords: template(tuple(map(numba.types.unliteral, args)), keywords)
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


def entry_point(function: Callable[..., Any], signature: str) -> int:
    """The address of `function` compiled, which a kernel can call without being compiled for it. It is never freed."""
    if function not in _callbacks:
        compiled: Any = CFunc(function, normalize_signature(signature), locals={}, options={"error_model": "numpy"})
        if is_ours(function):
            compiled._cache = KernelCache(function)
        compiled.compile()
        _callbacks.setdefault(function, compiled)
    return int(_callbacks[function].address)


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        progress.report(progress.COMPILING)

    def on_end(self, _: object) -> None:
        pass


event.register("numba:run_pass", _Announcer())
