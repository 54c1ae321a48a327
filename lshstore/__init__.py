"""An embedded, disk-backed near-neighbour index, built on locality-sensitive hashing.

import lshstore

with lshstore.create("notes.lsh", "cosine", dim=256) as index:
    index.insert_many(vectors)
    hits = index.query(vector, k=10)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lshstore.errors import (
    ClosedError,
    CorruptIndexError,
    DuplicateIdError,
    FormatVersionError,
    IndexBusyError,
    IndexExistsError,
    IndexNotFoundError,
    InvalidInputError,
    LSHStoreError,
    ReadOnlyError,
    StorageError,
    UnknownIdError,
    UnsupportedError,
)

if TYPE_CHECKING:
    from lshstore.api import compact, create, open, plan
    from lshstore.engine.evaluate import Evaluation
    from lshstore.index import Index
    from lshstore.results import Hit, Hits, InsertResult, Item, Plan, QueryStats

__version__ = "1.0.0"
__all__ = [
    "ClosedError",
    "CorruptIndexError",
    "DuplicateIdError",
    "Evaluation",
    "FormatVersionError",
    "Hit",
    "Hits",
    "Index",
    "IndexBusyError",
    "IndexExistsError",
    "IndexNotFoundError",
    "InsertResult",
    "InvalidInputError",
    "Item",
    "LSHStoreError",
    "Plan",
    "QueryStats",
    "ReadOnlyError",
    "StorageError",
    "UnknownIdError",
    "UnsupportedError",
    "compact",
    "create",
    "open",
    "plan",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Load the rest when it is first used, so that `lshstore --help` does not wait for NumPy."""
        if name in ("distributed", "integrations", "sketches"):
            return import_module(f"lshstore.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'lshstore' has no attribute {name!r}")
        home = {"Index": "index", "Evaluation": "engine.evaluate"}.get(name, "api" if name.islower() else "results")
        value = globals()[name] = getattr(import_module(f"lshstore.{home}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
