"""Notes: small values that an index keeps under a name, such as the names of its coordinates' columns.

They belong to no point, and `rebuild`, `compact` and `backup` keep them. Format 1 has none.
"""

from typing import Any

from lshstore.storage.layout import NOTES, seal, unseal
from lshstore.storage.write_set import Reader, WriteSet


def get(reader: Reader, name: str) -> Any:
    """None if there is no such note."""
    sealed = reader.get(NOTES, name.encode())
    return None if sealed is None else unseal(sealed, f"the note {name!r}")


def put(writes: WriteSet, name: str, value: Any) -> None:
    """`value` is anything that `seal` takes, and None removes the note. A name has at most 500 bytes."""
    writes.state.require_format_2(f"Remembering {name}")
    writes.put(NOTES, name.encode(), None if value is None else seal(value))


def copy(reader: Reader, writes: WriteSet) -> None:
    for name, sealed in reader.items(NOTES):
        writes.put(NOTES, name, sealed)
