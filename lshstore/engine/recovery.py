"""`lshstore recover`: make a new index of the points that are still sound in a damaged one."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import msgpack

from lshstore.common.packed import Packed
from lshstore.common.payloads import Id
from lshstore.common.progress import report
from lshstore.common.settings import OPTIONS, Settings, checked
from lshstore.engine import maintenance, write
from lshstore.engine.core import Engine, engine_of
from lshstore.engine.handle import Handle, StrPath, folder_of
from lshstore.errors import CorruptIndexError, InvalidInputError
from lshstore.storage import layout
from lshstore.storage.salvage.commit import Commit, last_commit, value
from lshstore.storage.salvage.pages import DamagedPages, locked_pages
from lshstore.storage.salvage.records import Record, Salvage, id_of
from lshstore.storage.store import require_index
from lshstore.storage.system import folders
from lshstore.storage.system.failures import translating
from lshstore.storage.write_set import WriteSet

_BLOCK_BYTES = 8 << 20  # of points and labels that are stored together
_RECORD_BYTES = 256  # about what Python adds to each


class Recovery(NamedTuple):
    saved: int
    lost: int | None  # None if the count of points is lost too
    lost_ids: list[Id]  # those of them that are known
    settings_lost: bool  # then the new index has what could be read of them, or an earlier commit's, or another's


def recover(path: StrPath, dest: StrPath, like: StrPath | None = None) -> Recovery:
    """It changes nothing at `path`, and writers wait. The index at `like` lends its settings if they are lost."""
    folder = folder_of(path)
    require_index(folder)
    with folders.new_index(folder_of(dest)) as stage, translating(folder):
        try:
            with locked_pages(folder / layout.DATA_FILE) as pages:
                return _recover(pages, stage, like)
        except CorruptIndexError as error:
            raise CorruptIndexError(f"The index at {folder} cannot be recovered. {error}") from None


def _recover(pages: DamagedPages, stage: Path, like: StrPath | None) -> Recovery:
    commit = last_commit(pages)
    state = commit.directory.state
    own = _unsealed(value(pages, commit.directory, layout.SETTINGS_KEY))
    settings = own or _other_settings(pages, commit, like)
    salvage = Salvage(pages, commit, Engine(settings, layout.new_stamp()).metric.width)
    # A point that was replaced may have moved to another row, and one of the two is then out of date.
    ids = Counter(() if salvage.is_whole else (id_of(r.body) for r in salvage.records() if r.point is not None))
    lost, saved = list[Id](), 0
    with (
        maintenance.staged(stage, settings, keep_hashes=True) as made,
        made.write(made, sync=False, in_pieces=True) as writes,
    ):
        writes.state.next_id = (state or commit.previous.state or writes.state).next_id
        _copy_notes(pages, salvage, writes)
        for block in _blocks(salvage.records()):
            named = [(id_of(record.body), record) for record in block]
            lost += [id for id, record in named if record.point is None or ids[id] > 1]
            if sound := [(id, record) for id, record in named if record.point is not None and ids[id] <= 1]:
                points = Packed.of_strings([record.point or b"" for _, record in sound])
                bodies = Packed.of_strings([record.body for _, record in sound])
                write.store_points(writes, engine_of(writes), [id for id, _ in sound], points, bodies)
                writes.checkpoint()
                report("copying", saved := saved + len(sound), state.points if state else None)
        if state and saved > state.points:
            raise CorruptIndexError("Its pages are of several commits, and nothing tells them apart.")
    lost = [id for id in dict.fromkeys(lost) if ids[id] != 1]
    return Recovery(saved, state.points - saved if state else None, lost, own is None)


def _blocks(records: Iterator[Record]) -> Iterator[list[Record]]:
    block, size = [], 0
    for record in records:
        block.append(record)
        if (size := size + _RECORD_BYTES + len(record.body) + len(record.point or b"")) > _BLOCK_BYTES:
            yield block
            block, size = [], 0
    yield block


def _copy_notes(pages: DamagedPages, salvage: Salvage, writes: WriteSet) -> None:
    for node in salvage.tree(layout.NOTES):
        with suppress(CorruptIndexError):
            layout.unseal(sealed := pages.read(node.place, node.size), "a note")
            if 0 < len(node.key) <= 500:
                writes.put(layout.NOTES, node.key, sealed)


def _unsealed(sealed: bytes | None) -> Settings | None:
    with suppress(CorruptIndexError, TypeError):
        return Settings(**layout.unseal(sealed, "its settings"))
    return None


def _other_settings(pages: DamagedPages, commit: Commit, like: StrPath | None) -> Settings:
    """What a point is never changes, so an earlier commit's settings serve. The tables are planned anew."""
    state = commit.directory.state or commit.previous.state
    if like is not None:
        with closing(Handle(like, readonly=True)) as handle:
            choices: list[Settings | None] = [handle.settings()]
    else:
        own, earlier = (value(pages, found, layout.SETTINGS_KEY) for found in (commit.directory, commit.previous))
        choices = [_unsealed(earlier), _unverified(own or earlier) if state else None]
    for settings in choices:
        engine = settings and Engine(settings, layout.new_stamp())
        if engine and engine.has_shape and (state is None or state.width == engine.metric.width):
            return checked(**engine.settings.options())
    if like is not None:
        raise InvalidInputError(f"The index at {like} has points of another size, or no `dim` yet.")
    raise CorruptIndexError(
        "Its settings are lost. Give --like a backup of it, or any index that was made with the same options."
    )


def _unverified(sealed: bytes | None) -> Settings | None:
    """The options at the start of settings that fail their checksum. Nearly all of the rest is hash functions."""
    unpacker = msgpack.Unpacker(max_buffer_size=0)
    unpacker.feed((sealed or b"")[4:])
    with suppress(ValueError, TypeError, msgpack.UnpackException):
        unpacker.read_map_header()
        options = {unpacker.unpack(): unpacker.unpack() for _ in OPTIONS}
        if tuple(options) == OPTIONS:
            return checked(**options)
    return None
