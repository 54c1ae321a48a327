"""How much disk the long jobs need. The estimates err low, so that no job is refused that would have fitted."""

from pathlib import Path

from lshstore.common import registry
from lshstore.common.settings import Settings
from lshstore.storage import layout
from lshstore.storage.snapshot import Snapshot
from lshstore.storage.system import disk_room
from lshstore.storage.write_set import WriteSet

_KEY_BYTES = 18  # LMDB's node, its offset and a key of 8 bytes
_LEAST_SAMPLE = 256  # points. Fewer may share a run of records with many older ones.
_MOST_CODE_BITS = 1024
_SCRATCH_ENTRY = 8  # a bucket's hash, while a random family's tables are sorted


def _tree_bytes(snapshot: Snapshot, start: int, stop: int | None = None) -> int:
    return sum(tree.pages for tree in snapshot.trees[start:stop]) * snapshot.pages.page_size


def _making_tables(settings: Settings, points: float) -> float:
    """The tables, and the scratch files in which they are sorted."""
    if settings.family_name != registry.ADAPTIVE:
        return points * (settings.tables or _planned_tables(settings)) * (layout.ENTRY_BYTES + _SCRATCH_ENTRY)
    entry = min(settings.dim or 0, _MOST_CODE_BITS) / 8 + 8  # a code, its row, and its place in PLACES
    return points * (4 * entry + (0 if settings.metric == "hamming" else (settings.dim or 0) / 2))  # and a fine code


def _planned_tables(settings: Settings) -> int:
    return sum(int(rung["family"]["tables"]) for rung in settings.rungs)


def for_backup(snapshot: Snapshot, folder: Path) -> None:
    disk_room.require(folder, _tree_bytes(snapshot, 0), "The backup")


def for_compact(snapshot: Snapshot, settings: Settings) -> None:
    state = snapshot.state
    records = _tree_bytes(snapshot, 0, layout.FREE) * state.points / max(1, state.rows)
    disk_room.require(snapshot.folder, records + _making_tables(settings, state.points), "Compacting")


def for_rebuild(snapshot: Snapshot, settings: Settings) -> None:
    """The new tables can take the file's free pages."""
    needed, unused = _making_tables(settings, snapshot.state.points), snapshot.pages.size - _tree_bytes(snapshot, 0)
    disk_room.require(snapshot.folder, needed - min(unused, needed / 2), "Rebuilding")


def for_points(writes: WriteSet, settings: Settings, stored: int, total: int | None, folder: Path, job: str) -> None:
    """Once the write set holds the first `stored` of about `total` points, which show what the others will take."""
    if total and total > stored >= _LEAST_SAMPLE:
        values = (value for db in range(layout.FREE) for value in writes.changes.get(db, {}).values() if value)
        each = sum(_KEY_BYTES + len(value) for value in values) / stored
        reused = writes.state.rows - writes.state.points
        disk_room.require(folder, max(0, total - reused) * each + _making_tables(settings, total), job)
