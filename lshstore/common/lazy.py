"""Import a module when it is first used."""

from importlib import import_module
from typing import Any


class LazyModule:
    """Stands in `namespace` under the module's short name, and puts the module there in its place."""

    def __init__(self, name: str, namespace: dict[str, Any]) -> None:
        self._name, self._namespace = name, namespace

    def __getattr__(self, attribute: str) -> Any:
        module = self._namespace[self._name.rpartition(".")[2]] = import_module(self._name)
        return getattr(module, attribute)
