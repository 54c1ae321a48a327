"""Load any number of points, all or none: into a new index, made out of sight, or into one that exists."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from lshstore.common import inputs
from lshstore.common.settings import Settings, checked
from lshstore.engine import integrity, maintenance, room, write
from lshstore.engine.core import Engine, engine_of
from lshstore.engine.handle import Handle, StrPath, folder_of
from lshstore.errors import CorruptIndexError
from lshstore.storage.records.notes import put as put_note
from lshstore.storage.system import folders
from lshstore.storage.write_set import WriteSet

Batch = tuple[Any, Any, Any]  # points, their ids or None, their payloads or None
Total = Callable[[], int | None]  # about how many points all the batches have, asked once the first has been read


def build(
    path: StrPath,
    metric: str,
    batches: Iterable[Batch],
    *,
    sample: Any = None,
    notes: Mapping[str, Any] | None = None,
    total: Total = lambda: None,
    **options: Any,
) -> int:
    """As `create` and `insert_many`, but in memory that does not grow with the points. Returns how many they are.

    `notes` are read once the batches are used up, and appear together with the index.
    """
    options.pop("sync", None)  # nothing waits for the disk before the last step, and that always does
    return make(folder_of(path), checked(metric=metric, **options), sample, batches, notes, total)


def make(
    folder: Path,
    settings: Settings,
    sample: Any,
    batches: Iterable[Batch] = (),
    notes: Mapping[str, Any] | None = None,
    total: Total = lambda: None,
) -> int:
    settings, count = maintenance.first_plan(settings, sample), 0
    if not settings.planned_from:  # that plan only vetted the settings: the points will make a better one
        settings = replace(settings, rungs=[])
    with folders.new_index(folder) as stage, maintenance.staged(stage, settings, keep_hashes=True) as made:
        for points, ids, payloads in batches:
            with made.write(made, sync=False) as writes:
                insertion = write.Insertion(writes, engine_of(writes), replace=False)
                stored = len(insertion.store(inputs.blocks(points), ids, payloads))
                if not count:
                    room.for_points(writes, insertion.engine.settings, stored, total(), folder, "The build")
                count += stored
        for name, value in (notes or {}).items():
            with made.write(made, sync=False) as writes:
                put_note(writes, name, value)
    return count


def add(handle: Handle, batches: Iterable[Batch], replace: bool, total: Total = lambda: None) -> int:
    """`insert_many` for each batch, as one write that keeps no ids and edits the tables once. Returns the count."""

    def work(writes: WriteSet, engine: Engine) -> int:
        insertion, count, before = write.Insertion(writes, engine, replace), 0, writes.state.points
        for points, ids, payloads in batches:
            stored = len(insertion.store(inputs.blocks(points), ids, payloads))
            if not count and writes.state.points == before + stored:  # a point that replaces another takes its room
                room.for_points(writes, insertion.engine.settings, stored, total(), handle.path, "Adding the points")
            count += stored
        insertion.index()
        return count

    return handle.write(work)


def check_path(path: StrPath) -> list[str]:
    """`check`, for an index that may be too damaged to open."""
    try:
        with closing(Handle(path, readonly=True)) as handle:
            return handle.read(lambda reader, _: integrity.problems(reader))
    except CorruptIndexError as error:
        return [str(error)]
