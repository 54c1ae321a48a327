"""Whole-index jobs: making a file, `rebuild`, `compact` and `backup`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lshstore.common import inputs, limits
from lshstore.common.packed import Packed
from lshstore.common.progress import report
from lshstore.common.settings import POINT_OPTIONS, Settings, checked
from lshstore.engine import integrity, room, write
from lshstore.engine.core import Engine, configure, engine_of, sealed, stored_settings
from lshstore.engine.reindex import arrange, planned, plans_from_radius
from lshstore.errors import InvalidInputError
from lshstore.storage import layout
from lshstore.storage.file import make_file
from lshstore.storage.records import columns, notes, point_store
from lshstore.storage.snapshot import Snapshot
from lshstore.storage.store import Store, acquire
from lshstore.storage.system import folders
from lshstore.storage.system.failures import translating
from lshstore.storage.system.interrupts import guarded
from lshstore.storage.write_set import Reader, WriteSet

_SAMPLE_POINTS = 20_000  # as many as a family that learns from its sample reads

_log = logging.getLogger("lshstore")


def with_sample(settings: Settings, sample: Any) -> tuple[Engine, Packed | None]:
    """An engine for new settings, with `dim` taken from the sample if it was left out; and the sample, encoded."""
    engine, strings = Engine(settings, layout.new_stamp()), list[bytes]()
    for block in () if sample is None else inputs.blocks(sample):
        if not engine.has_shape:
            engine = Engine(replace(settings, dim=write.dim_of(engine, block)), layout.new_stamp())
        strings += engine.metric.encode(block, len(strings)).strings()
        if len(strings) >= _SAMPLE_POINTS:
            break
    # In a fixed shuffle, since the planner reads only the first, and the user's may be sorted.
    order = np.random.default_rng(0).permutation(len(strings))[:_SAMPLE_POINTS]
    return engine, Packed.of_strings([strings[i] for i in order]) if strings else None


def first_plan(settings: Settings, sample: Any, points: int = 0) -> Settings:
    """Plan the tables now if that can be done, which refuses settings that cannot be met."""
    engine, encoded = with_sample(settings, sample)
    if engine.has_shape and plans_from_radius(engine):
        return planned(engine.settings, engine.metric, settings.radii, points, encoded)
    return engine.settings


@guarded
def staged(stage: Path, settings: Settings, keep_hashes: bool, format: int = layout.FORMAT_VERSION) -> Iterator[Store]:
    """A new index in `stage`. The block stores points without filing them, and the tables are made after it."""
    with translating(stage):
        make_file(stage, sealed(settings), layout.State(settings_stamp=layout.new_stamp(), format=format))
    made = acquire(stage, sync=False)
    try:
        with made.write(made, sync=False) as writes:
            configure(writes, settings)
        yield made
        with made.write(made, sync=False, in_pieces=True) as writes:
            arrange(writes, engine_of(writes), keep_hashes)
    finally:
        made.release()


def changed(settings: Settings, changes: dict[str, Any]) -> Settings:
    """The settings that a rebuild asks for. What the user left to the planner is left to it again."""
    options = settings.options()
    if "family" in changes or "r" in changes:  # the old k and L were chosen for another family or radius
        options |= {"tables": None, "hashes": None}
    if "r" in changes and changes["r"] is None:
        options |= {"r_max": None, "textbook": False}
    new = checked(**options | changes)
    for name in POINT_OPTIONS:
        if new.options()[name] != settings.options()[name]:
            raise InvalidInputError(f"A rebuild cannot change `{name}`. Export the index, and build a new one.")
    return new


class _FormatHeldError(Exception):
    """A process of the first release opened the index during a rebuild that was to change its format."""


def rebuild(store: Store, handle: object, sync: bool, changes: dict[str, Any]) -> None:
    """Make new tables in the newest format, or in the old one while a process of the first release has it open."""
    sample = changes.pop("sample", None)
    plans: list[Settings] = []

    def plan(reader: Reader) -> Settings:
        if not plans:  # the sample may be an iterator
            plans.append(first_plan(changed(engine_of(reader).settings, changes), sample, reader.state.points))
        return plans[0]

    store.read(lambda snapshot: room.for_rebuild(snapshot, plan(snapshot)))
    if store.read(integrity.needs_new_file):
        compact(store, plan, keep_hashes=sample is not None, upgrade=True)
        return
    for may_upgrade in (True, False):
        with suppress(_FormatHeldError), store.write(handle, sync, in_pieces=True) as writes:
            old = writes.state.format < layout.FORMAT_VERSION
            if upgrading := old and may_upgrade and not store.has_strangers():
                writes.state.format = layout.FORMAT_VERSION
            elif old:
                _log.warning("The index at %s stays in format 1, since the first release has it open.", store.folder)
            _fill_idle_side(writes, plan(writes), keep_hashes=sample is not None)
            if upgrading and store.has_strangers():
                raise _FormatHeldError
            return


def _fill_idle_side(writes: WriteSet, settings: Settings, keep_hashes: bool) -> None:
    """It is committed in pieces while readers use the other side, and the last commit switches. Writers wait."""
    for rows in point_store.blocks(writes):
        point_store.require_sound(writes, rows)
    writes.state.side ^= 1
    for db in range(layout.FIELDS, layout.TABLES + limits.MAX_TABLES):  # a killed rebuild may have left some
        writes.clear(db)
    engine = configure(writes, settings)
    for rows in point_store.blocks(writes) if settings.filterable else ():
        write.index_fields(writes, engine, rows, True)
        writes.checkpoint()
    arrange(writes, engine, keep_hashes)


def compact(
    store: Store, plan: Callable[[Reader], Settings] = stored_settings, keep_hashes: bool = True, upgrade: bool = False
) -> None:
    """Copy the points to a new file, with no gaps between their rows, make its tables, and swap it in."""

    def copy(snapshot: Snapshot, stage: Path) -> None:
        room.for_compact(snapshot, plan(snapshot))
        format = layout.FORMAT_VERSION if upgrade else snapshot.state.format
        with (
            staged(stage, plan(snapshot), keep_hashes, format) as made,
            made.write(made, sync=False, in_pieces=True) as writes,  # each commit leaves free pages, so make few
        ):
            writes.state.next_id = snapshot.state.next_id
            notes.copy(snapshot, writes)
            for rows in point_store.blocks(snapshot):
                points = point_store.points_of(snapshot, rows, checked=True)
                bodies = columns.label_parts(snapshot, rows, ids=True, payloads=True)
                write.store_points(writes, engine_of(writes), point_store.ids_of(snapshot, rows), points, bodies)
                writes.checkpoint()
                report("copying", writes.state.points, snapshot.state.points)

    with store.replacing() as swap, folders.staging(store.folder) as stage:
        store.read(lambda snapshot: copy(snapshot, stage))
        swap(stage)


def backup(snapshot: Snapshot, folder: Path) -> None:
    with folders.new_index(folder) as stage, translating(folder):
        room.for_backup(snapshot, folder)
        snapshot.file.copy_to(stage)
