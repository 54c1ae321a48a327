"""lshstore inside other tools: `lshstore.integrations.sklearn` and `lshstore.integrations.langchain`.

Each needs the extra of its name, and loads its host only when it is used.
"""

from importlib import import_module
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name not in ("langchain", "sklearn"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")
