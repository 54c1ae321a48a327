"""Which columns of a table are the id, the point and the payload."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any, Literal

from lshstore.errors import InvalidInputError
from lshstore.files import numbers
from lshstore.files.reader import FileReader, Kind, listed, shown
from lshstore.files.values import HEX

Content = Literal["number", "vector", "hash", "set", "text", "other"]

INDEX = "__index_level_0__"  # pandas' name for an index that has none
EXPORTED = ("id", "point", "payload")  # the columns that `export` writes

_VECTOR_NAMES = ("point", "vector", "embedding", "points", "vectors", "embeddings", "emb", "vec", "values", "features")
_TEXT_NAMES = ("point", "text", "content", "body", "document", "sentence", "texts", "documents")
POINT_NAMES: dict[Kind, tuple[str, ...]] = {
    "vector": _VECTOR_NAMES,
    "bits": ("hash", "phash", "dhash", "ahash", "simhash", "fingerprint", "bits", "hex", "hashes", *_VECTOR_NAMES),
    "text": _TEXT_NAMES,
    "members": (*_TEXT_NAMES, "set", "tokens", "members"),
}
_LEAST_HASH = 1 << 24  # a smaller integer is more likely a count, a year or a packed byte
_PANDAS_INDEX = re.compile(r"unnamed: \d+(\.\d+)?|__index_level_\d+__")
_NUMBERED = re.compile(r"(.*?)(\d{1,9})(\D?)")


@dataclass
class Layout:
    """Positions of columns."""

    id: int | None
    point: list[int]
    payload: list[int]
    spread: bool  # the point has one number in each of its columns
    ignored: int | None = None  # pandas' unnamed index, where the rows have no other id


def key(name: str) -> str:
    """Names match whatever their letter case and blanks."""
    return " ".join(name.lower().split())


def content_of(value: Any, kind: Kind, *, written: bool) -> Content | None:
    """What one value is; None if it is missing. A `written` value is from a format that has only text."""
    if isinstance(value, str):
        value = value.strip()
        if value.lower() in numbers.MISSING:
            return None
        if kind == "bits" and len(value) >= 8 and HEX.fullmatch(value.removeprefix("-")):
            return "hash"
        if written and numbers.NUMBER.fullmatch(value) and not re.fullmatch(r"0\d+", value):
            return "number"
        return "vector" if numbers.is_vector(value) and kind in ("vector", "bits") else "text"
    if isinstance(value, list):
        if kind == "members":
            return "set" if all(type(member) in (str, int) for member in value[:8]) else "other"
        return "vector" if any(isinstance(member, int | float) for member in value[:8]) else "other"
    if kind == "bits" and (isinstance(value, bytes) or (isinstance(value, int) and abs(value) >= _LEAST_HASH)):
        return "hash"
    if isinstance(value, int | float) and (kind == "bits" or not isinstance(value, bool)):
        return "number"
    return None if value is None else "other"


def common_content(values: Iterable[Any], kind: Kind, *, written: bool) -> Content:
    """What most values are. One bad cell must be reported, not turn a coordinate into payload."""
    counts = Counter(content_of(value, kind, written=written) for value in values)
    del counts[None]
    order: tuple[Content, ...] = ("vector", "hash", "number", "set", "text", "other")
    return max(order, key=counts.__getitem__) if counts else "other"


def choose(reader: FileReader, names: Sequence[str], contents: Sequence[Content], id_at: int | None = None) -> Layout:
    """Follow the user, then the names, then the contents. Where two readings are as good, ask."""
    reading, keys = reader.reading, [key(name) for name in names]
    headed = list(names) != [str(at + 1) for at in range(len(names))]
    point = [at for wanted in reading.columns for at in _find(reader, names, wanted)]
    unnamed = [at for at, name in enumerate(keys) if _PANDAS_INDEX.fullmatch(name) or not (name or at)]
    if reading.id_column is not None:
        id_at = _find(reader, names, reading.id_column)[0]
    elif "id" in keys and keys.index("id") not in point:
        id_at = keys.index("id")
    elif unnamed and contents[unnamed[0]] == "text" and len(names) > 1:
        id_at = unnamed[0]
    free = [at for at in range(len(names)) if at != id_at and (at not in unnamed or len(names) == 1)]
    if not point and headed and reading.coordinates and set(reading.coordinates) <= {keys[at] for at in free}:
        point = [keys.index(name) for name in reading.coordinates]
    point = point or _point(reader, names, contents, free)
    spread = not reading.textual and (len(point) > 1 or (contents[point[0]] == "number" and reading.kind == "vector"))
    if spread and headed:
        point = _in_order(reader, keys if len(set(keys)) == len(keys) else names, point)
    ignored = unnamed[0] if unnamed and id_at is None and unnamed[0] not in point else None
    layout = Layout(id_at, point, sorted(set(free) - set(point)), spread, ignored)
    _tell(reader, names, contents, layout)
    return layout


def _find(reader: FileReader, names: Sequence[str], wanted: str) -> list[int]:
    """The columns meant by a name, a number from 1, `FIRST:LAST`, a pattern, or a list of those with commas."""
    keys = [key(name) for name in names]
    if wanted in names:
        return [names.index(wanted)]
    if key(wanted) in keys:
        return [keys.index(key(wanted))]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return [int(wanted) - 1]
    if "," in wanted:
        return [at for part in wanted.split(",") for at in _find(reader, names, part)]
    found = [at for at, name in enumerate(keys) if fnmatchcase(name, key(wanted))]
    if wanted.count(":") == 1 and not found:
        first, last = (_find(reader, names, end)[0] if end else None for end in wanted.split(":"))
        found = list(range(first or 0, len(names) if last is None else last + 1))
    if not found:
        close = get_close_matches(key(wanted), keys, n=1)
        hint = f"Did you mean {names[keys.index(close[0])]!r}? " if close else ""
        raise reader.refusal(f"has no column {wanted!r}. {hint}Its columns are {listed(names)}")
    return found


def _point(reader: FileReader, names: Sequence[str], contents: Sequence[Content], free: list[int]) -> list[int]:
    reading = reader.reading
    if len(free) == 1 and (reading.kind != "vector" or contents[free[0]] != "text"):
        return free
    wanted = ("text", "set") if reading.textual else ("vector", "hash")
    whole = [at for at in free if contents[at] in wanted]
    known = [at for at in free if key(names[at]) in POINT_NAMES[reading.kind]]
    if reading.kind == "vector":
        known = [at for at in known if contents[at] != "number"]
    numeric = [] if reading.textual else [at for at in free if contents[at] == "number"]
    run = _numbered_run(names, free, numeric)
    # A column called `text` is the text even where it starts out empty.
    known = [at for at in known if at in whole] or ([] if run or (whole and not reading.textual) else known)
    if len(known) == 1 or (len(whole) == 1 and not run):
        return known or whole
    if whole:
        rivals = listed([names[at] for at in known or whole + run])
        raise reader.refusal(f"has several columns that could be the point: {rivals}. Choose with --column")
    if not numeric:
        what = {"vector": "numbers", "bits": "bits"}.get(reading.kind, "text")
        raise reader.refusal(f"has no column of {what}; it has {listed(names)}. Give --column, or another --metric")
    others = sorted(set(numeric) - set(run))
    every = sorted(run + others)
    if not run or not others or reading.dim == len(every):
        return every
    if reading.dim == len(run) or len(run) > len(others):
        return run
    if all(_NUMBERED.fullmatch(names[at]) for at in others):
        return every
    raise reader.refusal(
        f"has the numbered columns {listed([names[at] for at in run])} and other numbers in"
        f" {listed([names[at] for at in others])}. Say which are the vector with --column"
    )


def _numbered_run(names: Sequence[str], free: list[int], numeric: list[int]) -> list[int]:
    """The longest family such as x0, x1, x2, in the order of its numbers. A member may be empty or dirty."""
    families: dict[tuple[str, str], list[tuple[int, int]]] = {}
    for at in free:
        if match := _NUMBERED.fullmatch(key(names[at])):
            families.setdefault((match[1], match[3]), []).append((int(match[2]), at))
    sound = set(numeric)
    runs = [
        [at for _, at in sorted(family)]
        for family in families.values()
        if len(family) > 1 and min(family)[0] <= 1 and 2 * sum(at in sound for _, at in family) >= len(family)
    ]
    return max(runs, key=len, default=[])


def _in_order(reader: FileReader, keys: Sequence[str], point: list[int]) -> list[int]:
    """Coordinates go in the order that the index or the first file gave their names; numbered ones by their numbers."""
    reading = reader.reading
    run = _numbered_run(keys, point, point)
    numbered = len(run) == len(point)
    point = run if numbered and not reading.columns else point
    held, ours = reading.coordinates, [keys[at] for at in point]
    if not held:
        if reading.unnamed and not numbered and len(point) > 1:
            reader.note(f"took the columns {listed(ours)} by position, since {reading.unnamed}.")
        held += ours
    elif sorted(held) == sorted(ours):
        places = dict(zip(ours, point, strict=True))
        return [places[name] for name in held]
    elif shared := set(held) & set(ours):
        in_place = len(held) == len(ours) and shared == {a for a, b in zip(held, ours, strict=True) if a == b}
        if not (reading.columns and in_place):
            raise reader.refusal(
                f"has the coordinates {listed(ours)}, which are only partly the index's: {listed(held)}."
                " Rename the columns, or list them in the index's order with --column"
            )
    elif len(held) == len(ours):
        reader.note(f"took the columns {listed(ours)} by position for the index's {listed(held)}.")
    return point


def check_ignored(reader: FileReader, name: str, values: Sequence[Any], rows: Sequence[int]) -> None:
    """pandas' unnamed index is left out, which loses nothing only if it counts the rows."""
    odd = next((value for row, value in zip(rows, values, strict=True) if str(value).strip() != str(row)), None)
    if odd is not None and reader.reading.storing:
        reader.note(
            f"its unnamed index has {shown(odd)}, but was left out, and the ids count up."
            f" To make it the ids, give --id-column {name}.",
            about="index",
        )


def _tell(reader: FileReader, names: Sequence[str], contents: Sequence[Content], layout: Layout) -> None:
    """Say what was chosen, unless the user chose it or there was no choice."""
    reading, said = reader.reading, []
    rivals = any(contents[at] == contents[layout.point[0]] for at in layout.payload)
    numbered = len(_numbered_run(names, layout.point, layout.point)) == len(layout.point)
    named = key(names[layout.point[0]]) in POINT_NAMES[reading.kind]
    settled = reading.columns or (layout.spread and reading.dim == len(layout.point))
    if not settled and (rivals or ((layout.payload or layout.spread) and not numbered and not named)):
        count = f" ({len(layout.point):,} numbers)" if len(layout.point) > 1 else ""
        said.append(f"the point is {listed([names[at] for at in layout.point])}{count}")
    if reading.id_column is None and layout.id is not None and key(names[layout.id]) not in ("id", "ids"):
        said.append(f"the id is column {layout.id + 1}")
    if said:
        if layout.payload and reading.storing:
            said.append(f"the payload is {listed([names[at] for at in layout.payload])}")
        reader.note(f"{'; '.join(said)}. --column and --id-column change that.")


def joined(parts: Iterable[Any]) -> str:
    """Several text columns make one text."""
    return " ".join(str(part).strip() for part in parts if part is not None).strip()


def twice_named(reader: FileReader, line: int, names: Sequence[str]) -> None:
    """Refuse a header in which one column would hide another."""
    for name, count in Counter(names).items():
        if name and count > 1:
            raise InvalidInputError(f"{reader.name}, line {line} names {count} columns {name!r}. Rename one.")
