"""From the files and folders that a user names to the inputs that are read, in order."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from lshstore.errors import InvalidInputError
from lshstore.files import compression, formats, pictures
from lshstore.files.reader import Reading, listed
from lshstore.storage.layout import DATA_FILE

# What stands beside the shards of a data set, and holds none of its rows.
_ABOUT_DATA = re.compile(
    r"_.*|(readme|licen[cs]e)(\..*)?|(dataset_infos?|dataset_dict|state)\.json|.*\.index\.json", re.IGNORECASE
)


class File(NamedTuple):
    path: str
    relative: str  # to the folder that holds all the inputs


class Input(NamedTuple):
    """A file of rows; or, with `documents`, files that are one row each."""

    path: str
    relative: str
    documents: Sequence[File] = ()
    pictures: bool = False


def require_existing(paths: Sequence[str]) -> None:
    for path in paths:
        if path != "-" and not os.path.exists(path):
            raise InvalidInputError(f"Cannot read {path}: there is no such file.")


def is_index(path: str) -> bool:
    return os.path.isfile(os.path.join(path, DATA_FILE))


def are_pictures(paths: Sequence[str], reading: Reading) -> bool:
    """Whether there is a picture among them, and no option that only texts and tables take."""
    tabular = reading.columns or reading.id_column or reading.input_format or reading.encoding or reading.delimiter
    return not (tabular or reading.bits) and any(pictures.is_named(path) for path, _ in _files(paths))


def expanded(paths: Sequence[str], reading: Reading) -> list[Input]:
    """A file that is named is always read. Of a folder's files, a note counts those that are not."""
    require_existing(paths)
    holders = [os.path.abspath(path if os.path.isdir(path) else os.path.dirname(path)) for path in paths]
    root, found = os.path.commonpath(holders), list(_files(paths))
    seeing = reading.kind == "bits" and are_pictures(paths, reading)
    if seeing or reading.per_file:
        if not (seeing or reading.textual) or "-" in paths:
            raise InvalidInputError("--per-file takes files of text, under the metric jaccard or edit, or pictures.")
        wanted = [path for path, named in found if named or pictures.is_named(path) == seeing]
    else:
        data = [p for p, named in found if not (named or pictures.is_named(p) or _ABOUT_DATA.fullmatch(_name(p)))]
        known = [path for path in data if formats.is_named(path)]
        chosen = set(data if reading.input_format or not known else known)
        wanted = [path for path, named in found if named or path in chosen]
    if not wanted:
        hint = " Pictures take the metric hamming and --r, and no option for texts." * are_pictures(paths, Reading())
        raise InvalidInputError(f"There is no file to read in {listed(paths)}.{hint}")
    if others := sorted({path for path, _ in found}.difference(wanted)):
        what = "not pictures" if seeing else "pictures" if reading.per_file else "not named as data"
        count = f"{len(others):,} other file{'s' * (len(others) > 1)}"
        reading.note(f"passed over {count} ({what}): {listed(others[:3])}{', ...' * (len(others) > 3)}.")
    files = [File(path, os.path.relpath(path, root)) for path in wanted]
    if seeing or reading.per_file:
        files = list({file.relative: file for file in files}.values())
        return [Input(listed(paths), "", files, seeing)]
    return [Input(*file) for file in files]


class Extent:
    """Estimates how many rows all the inputs have, from the share of their bytes that has been read."""

    def __init__(self, given: Sequence[Input]) -> None:
        sizes = (os.path.getsize(each.path) if os.path.isfile(each.path) else 0 for each in given)
        self._ends = [0, *accumulate(size + 1 for size in sizes)]

    def total(self, rows: int, number: int, fraction: float | None) -> int | None:
        """`rows` have come from the inputs before that number, and from that fraction of it."""
        start, stop = self._ends[number : number + 2]
        return round(rows * self._ends[-1] / (start + fraction * (stop - start))) if fraction else None


def _name(path: str) -> str:
    name = os.path.basename(path)
    return os.path.splitext(name)[0] if compression.of_name(name) else name


def _files(paths: Sequence[str]) -> Iterator[tuple[str, bool]]:
    """Each file, and whether the user named it."""
    for path in paths:
        if path != "-" and os.path.isdir(path):
            yield from ((inner, False) for inner in _walk(path, set()))
        else:
            yield path, True


def _walk(folder: str, visited: set[str]) -> Iterator[str]:
    """In sorted order, but for hidden files, indexes, and a folder that a link leads to again."""
    if (real := os.path.realpath(folder)) in visited or is_index(folder):
        return
    visited.add(real)
    with os.scandir(folder) as listing:
        entries = sorted((entry for entry in listing if entry.name[0] != "."), key=lambda entry: entry.name)
    for entry in entries:
        if entry.is_dir():
            yield from _walk(entry.path, visited)
        elif entry.is_file() or not os.path.exists(entry.path):  # a broken link is reported when it is read
            yield entry.path
