"""The decorators that compile, and the cache that keeps their work."""

import hashlib
import os
import re
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.ccallback import CFunc
from numba.core.sigutils import normalize_signature

from lshstore.common import progress
from lshstore.native.deferred import Deferred, QuickCache

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from lshstore([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_ANY_ORDER = {"reassoc", "contract", "nsz"}
_configuring = threading.RLock()


def kernel(function: F) -> F:
    """Compile a function that Python calls. It runs without the GIL, and its arithmetic keeps its written order."""
    with _cache_of(function) as cached:
        compiled = numba.njit(function, nogil=True, **_OPTIONS)
        if cached:
            compiled._cache = QuickCache(function)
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


@cache
def _callback(function: Callable[..., Any], signature: str) -> Any:
    compiled: Any = CFunc(function, normalize_signature(signature), locals={}, options={"error_model": "numpy"})
    with _cache_of(function) as cached:
        if cached:
            compiled._cache = QuickCache(function)
    compiled.compile()
    return compiled


def entry_point(function: Callable[..., Any], signature: str) -> int:
    """The address of `function` compiled, which a kernel can call without being compiled for it."""
    return int(_callback(function, signature).address)


@contextmanager
def _cache_of(function: Callable[..., Any]) -> Iterator[bool]:
    # Numba picks a function's folder when it is decorated, so the host program's own kernels are not affected.
    folder = _cache_folder(Path(function.__code__.co_filename))
    with _configuring:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
        try:
            yield folder is not None
        finally:
            numba.config.CACHE_DIR = before


@cache
def _cache_folder(source: Path) -> str | None:
    """A folder named after the source and all that it imports: Numba does not notice a change in another file."""
    if not source.is_relative_to(_PACKAGE):
        return None
    sources, todo = set(), [source]
    while todo:
        if (path := todo.pop()) not in sources:
            sources.add(path)
            todo += _read(path)[1]
    digest = hashlib.sha256(b"".join(_read(path)[0] for path in sorted(sources))).hexdigest()[:16]
    name = ".".join(source.relative_to(_PACKAGE).with_suffix("").parts)
    own = _PACKAGE / "__pycache__" / "kernels"
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "lshstore"
    for root in (Path(numba.config.CACHE_DIR) / "lshstore" if numba.config.CACHE_DIR else own, user):
        folder = root / name / digest
        try:
            if root == own and not folder.exists():  # the others may be shared with another installed version
                shutil.rmtree(folder.parent, ignore_errors=True)
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return str(folder)
    return None


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A source file's digest, and the package's files that it imports."""
    text = path.read_bytes()
    imported = []
    for module, names in _IMPORT.findall(text):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        imported += [place / name for name in re.findall(r"\w+", names.decode())] if place.is_dir() else [place]
    return hashlib.sha256(text).digest(), [file for place in imported if (file := place.with_suffix(".py")).exists()]


class _Announcer(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        progress.report(progress.COMPILING)

    def on_end(self, _: object) -> None:
        pass


event.register("numba:run_pass", _Announcer())
