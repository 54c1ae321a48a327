"""Where each input's copy goes, and the checks that keep a run from writing over what it reads."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lshstore.files import compression, formats
from lshstore.files.inputs import Input


class PathsError(Exception):
    """Wrong usage."""


class Target(NamedTuple):
    given: Input
    path: str
    mirrored: bool  # it has its input's name, under the output folder, and so its compression too

    def files(self) -> list[str]:
        if self.mirrored and self.given.documents:
            return [os.path.join(self.path, file.relative) for file in self.given.documents]
        return [self.path]


def targets(inputs: Sequence[Input], output: str, several: bool) -> list[Target]:
    """`several` says that the user named a folder, or more than one file."""
    first, is_folder = inputs[0], os.path.isdir(output) or output.endswith(os.sep)
    named_as_file = not is_folder and (formats.is_named(output) or os.path.isfile(output))
    if first.documents:
        listed = first.pictures or output in ("-", os.devnull) or named_as_file
        if listed and (
            is_folder or (formats.is_named(output) and compression.inner_suffix(output) not in (".txt", ""))
        ):
            raise PathsError("The output is a list of the kept files' paths, so give it a name such as kept.txt.")
        return [Target(first, output, not listed)]
    if output == os.devnull or (len(inputs) == 1 and (output == "-" or named_as_file or not (several or is_folder))):
        return [Target(given, output, False) for given in inputs]
    if output == "-" or named_as_file:
        raise PathsError(f"With several files, --output is a folder that mirrors them, or {os.devnull} for no copies.")
    if any(given.path == "-" for given in inputs):
        raise PathsError("Standard input has no name for its copy. Give it alone, with a file as --output.")
    return [Target(given, os.path.join(output, given.relative), True) for given in inputs]


def require_apart(read: Sequence[Input], folders: Sequence[str], written: Sequence[str]) -> None:
    """Nothing is written twice, over an input, or into one of `folders`, where the next run would read it."""
    files = (path for given in read for path in [file.path for file in given.documents] or [given.path])
    sources = {_identity(path) for path in files if path != "-"}
    roots, seen = {os.path.realpath(folder): folder for folder in folders}, set[object]()
    for path in written:
        if path != os.devnull and (identity := _identity(path)) in seen:
            raise PathsError(f"{'Standard output' if path == '-' else path} would be written twice.")
        if path != os.devnull:
            seen.add(identity)
        if path not in ("-", os.devnull):
            if identity in sources:
                raise PathsError(f"{path} is an input, and inputs are never overwritten.")
            for parent in Path(os.path.realpath(path)).parents:
                if str(parent) in roots:
                    raise PathsError(f"{path} is inside {roots[str(parent)]}, which is read. Write it elsewhere.")


def _identity(path: str) -> object:
    """The same for all of a file's names, links and letter cases."""
    try:
        found = os.stat(path) if path != "-" else None
    except OSError:
        return os.path.realpath(path)
    return found and (found.st_dev, found.st_ino)
