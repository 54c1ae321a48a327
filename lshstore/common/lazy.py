"""Put off work until its first use: importing a module, and computing an attribute."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class LazyModule:
    """Stands in `namespace` under the module's short name, and puts the module there in its place."""

    def __init__(self, name: str, namespace: dict[str, Any]) -> None:
        self._name, self._namespace = name, namespace

    def __getattr__(self, attribute: str) -> Any:
        module = self._namespace[self._name.rpartition(".")[2]] = import_module(self._name)
        return getattr(module, attribute)


class once(Generic[T]):
    """`functools.cached_property`, but the first value to be stored is the one that every thread gets.

    From Python 3.12 on, a slower thread would replace it, and so free memory that a running kernel is reading.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: object, _: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        value: T = vars(owner).setdefault(self._compute.__name__, self._compute(owner))
        return value
