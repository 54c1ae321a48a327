"""A filter that was typed as JSON, fitted to the payloads that files have become."""

from collections.abc import Callable, Iterator
from typing import Any

from lshstore.common import filters
from lshstore.files.columns import key
from lshstore.index import Index, handle_of
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader

_ROWS_AT_ONCE = 256  # few, since the first payload nearly always has the field


def resolved(where: dict[str, Any] | None, index: Index, note: Callable[[str], None]) -> dict[str, Any] | None:
    """A field that no payload spells that way takes the spelling that they have: a CSV header was lower-cased.

    An ISO 8601 text stands for a stored time or date too.
    """
    if not where:
        return where
    fields = filters.parse(where).fields()
    spellings = handle_of(index).read(lambda reader, _: _spellings(reader, fields))
    for field in sorted(fields - spellings.keys()):
        note(f"no payload has the field {field!r}.")
    fitted: dict[str, Any] = filters.from_json(_rewritten(where, spellings))
    return fitted


def _spellings(reader: Reader, fields: set[str]) -> dict[str, str]:
    """It reads on until each field is found as it was typed."""
    found: dict[str, str] = {}
    for rows in point_store.blocks(reader, _ROWS_AT_ONCE):
        payloads = [payload for payload in point_store.payloads_of(reader, rows) if isinstance(payload, dict)]
        for field in fields:
            spelt = {name for payload in payloads for name in _paths(payload, field)}
            if field in spelt:
                found[field] = field
            elif spelt:
                found.setdefault(field, min(spelt))
        if not (fields := {field for field in fields if found.get(field) != field}):
            break
    return found


def _paths(value: Any, wanted: str) -> Iterator[str]:
    """The fields and paths in a payload that are `wanted` but for letter case and blanks."""
    if isinstance(value, list):
        for member in value:
            yield from _paths(member, wanted)
    elif isinstance(value, dict):
        folded = key(wanted)
        for name in value:
            if isinstance(name, str) and folded.startswith(start := key(name)):
                if start == folded:
                    yield name
                elif folded[len(start)] == ".":
                    yield from (f"{name}.{rest}" for rest in _paths(value[name], folded[len(start) + 1 :]))


def _rewritten(where: dict[str, Any], spellings: dict[str, str]) -> dict[str, Any]:
    parts: list[dict[str, Any]] = []
    for name, wanted in where.items():
        if not name.startswith("$"):
            parts.append({spellings.get(name, name): wanted})
        elif isinstance(wanted, list):
            parts.append({name: [_rewritten(part, spellings) for part in wanted]})
        else:
            parts.append({name: _rewritten(wanted, spellings)})
    return {"$and": parts}
