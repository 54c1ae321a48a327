"""Ctrl-C: context managers that it cannot leave open, and its exception as it was raised.

A KeyboardInterrupt can strike inside `__enter__` after its work, or inside `__exit__` before it. With
`contextlib.contextmanager` the generator then stays suspended for as long as the traceback lives, which in a notebook
is for good. A transaction left so would keep the writer's lock, and swallow the thread's later writes.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
T = TypeVar("T")


def unmasked(error: Any) -> Any:
    """What a signal's handler raised, if Numba has wrapped it: that happens when Ctrl-C strikes during a kernel."""
    while isinstance(error, SystemError) and error.__cause__ and "with an exception set" in str(error):
        error = error.__cause__
    return error


class _Exit:
    """A `with` statement alone holds the `__exit__` that it looks up, so when that is freed, the statement is over."""

    def __get__(self, block: "_Block | None", _: type | None = None) -> Callable[..., Any]:
        if block is None:
            return _Block.leave
        leave = partial(block.leave)
        if not block.entered:
            block.watch = weakref.ref(leave, block.abandon)
        return leave


@contextmanager
def _managed(generator: Iterator[T]) -> Iterator[T]:
    """Not itself a generator: the manager runs the one that it is given."""
    return generator


class _Block:
    def __init__(self, generator: Any) -> None:
        self._generator, self._manager = generator, _managed(generator)
        self.entered = False
        self.watch: object = None

    def __enter__(self) -> Any:
        self.entered = True
        return self._manager.__enter__()

    __exit__ = _Exit()

    def leave(self, *exception: Any) -> bool | None:
        try:
            handled = self._manager.__exit__(*exception)
            if not handled and (cause := unmasked(exception[1])) is not exception[1]:
                raise cause from None
            return handled
        finally:
            if self._generator.gi_frame is None:
                self.watch = None  # Python would discard a Ctrl-C that struck in the callback

    def abandon(self, _: object) -> None:
        self.watch = None
        if self.entered:
            self._generator.close()


def guarded(function: Callable[P, Iterator[T]]) -> Callable[P, AbstractContextManager[T]]:
    """`contextlib.contextmanager`, but the generator is closed however the `with` statement ends."""

    @wraps(function)
    def block(*arguments: P.args, **options: P.kwargs) -> AbstractContextManager[T]:
        return cast(AbstractContextManager[T], _Block(function(*arguments, **options)))

    return block
