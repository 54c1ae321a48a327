"""Make an index out of sight, from any number of points, and publish it in one step."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from lshstore.common import inputs
from lshstore.common.settings import Settings, checked
from lshstore.engine import integrity, maintenance, write
from lshstore.engine.core import engine_of
from lshstore.engine.handle import Handle, StrPath, folder_of
from lshstore.errors import CorruptIndexError
from lshstore.storage.records.notes import put as put_note
from lshstore.storage.system import folders

Batch = tuple[Any, Any, Any]  # points, their ids or None, their payloads or None


def build(
    path: StrPath,
    metric: str,
    batches: Iterable[Batch],
    *,
    sample: Any = None,
    notes: Mapping[str, Any] | None = None,
    **options: Any,
) -> int:
    """As `create` and `insert_many`, but in memory that does not grow with the points. Returns how many they are.

    `notes` are read once the batches are used up, and appear together with the index.
    """
    options.pop("sync", None)  # nothing waits for the disk before the last step, and that always does
    return make(folder_of(path), checked(metric=metric, **options), sample, batches, notes)


def make(
    folder: Path, settings: Settings, sample: Any, batches: Iterable[Batch] = (), notes: Mapping[str, Any] | None = None
) -> int:
    settings, count = maintenance.first_plan(settings, sample), 0
    if not settings.planned_from:  # that plan only vetted the settings: the points will make a better one
        settings = replace(settings, rungs=[])
    with folders.new_index(folder) as stage, maintenance.staged(stage, settings, keep_hashes=True) as made:
        for points, ids, payloads in batches:
            with made.write(made, sync=False) as writes:
                blocks = inputs.blocks(points)
                count += len(write.insert(writes, engine_of(writes), blocks, ids, payloads, False, filed=False))
        for name, value in (notes or {}).items():
            with made.write(made, sync=False) as writes:
                put_note(writes, name, value)
    return count


def check_path(path: StrPath) -> list[str]:
    """`check`, for an index that may be too damaged to open."""
    try:
        with closing(Handle(path, readonly=True)) as handle:
            return handle.read(lambda reader, _: integrity.problems(reader))
    except CorruptIndexError as error:
        return [str(error)]
