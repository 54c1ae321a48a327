"""Read points back: by their ids, or by a filter."""

from collections.abc import Iterator
from typing import Any

from lshstore.common.packed import Array
from lshstore.common.payloads import Id, plain_id, shown
from lshstore.engine.core import Engine
from lshstore.engine.row_filter import filter_for
from lshstore.errors import UnknownIdError
from lshstore.results import Item
from lshstore.storage.records import point_store
from lshstore.storage.records.portions import portions
from lshstore.storage.write_set import Reader

_ITEMS_TOGETHER = 256


def rows_for(reader: Reader, ids: list[Id], missing_ok: bool = False) -> Array:
    rows = point_store.find(reader, ids)
    if not missing_ok and (missing := rows < 0).any():
        raise UnknownIdError(f"No point has the id {shown(ids[missing.argmax()])}.")
    return rows


def items_at(reader: Reader, engine: Engine, rows: Array) -> list[Item]:
    points = map(engine.metric.decode, point_store.points_of(reader, rows, checked=True).strings())
    return list(map(Item, point_store.ids_of(reader, rows), points, point_store.payloads_of(reader, rows)))


def get(reader: Reader, engine: Engine, ids: list[Id], missing_ok: bool = False) -> list[Item]:
    rows = rows_for(reader, ids, missing_ok)
    return items_at(reader, engine, rows[rows >= 0]) if (rows >= 0).any() else []


def contains(reader: Reader, _: Engine, id: object) -> bool:
    try:
        id = plain_id(id)
    except ValueError:
        return False
    return bool(point_store.find(reader, [id])[0] >= 0)


def ids(reader: Reader, _: Engine) -> Iterator[list[Id]]:
    return (point_store.ids_of(reader, rows) for rows in point_store.blocks(reader, 16 * _ITEMS_TOGETHER))


def count(reader: Reader, engine: Engine, where: Any) -> int:
    matching = filter_for(reader, engine.settings.filterable, where).settled(reader)
    return matching.count if matching else int(reader.state.points)


def items(reader: Reader, engine: Engine, where: Any, offset: int, limit: int) -> Iterator[list[Item]]:
    return (items_at(reader, engine, rows) for rows in listing(reader, engine, where, offset, limit))


def listing(reader: Reader, engine: Engine, where: Any, offset: int, limit: int, start: int = 0) -> Iterator[Array]:
    """Up to `limit` matching rows from the row `start` on, after `offset` of them, in parts that fit in memory."""
    chosen = filter_for(reader, engine.settings.filterable, where)
    if offset and not start:  # one page of many: read the payloads once for all of them
        chosen.settled(reader)

    def parts(offset: int, limit: int) -> Iterator[Array]:
        blocks = chosen.blocks(reader, start)
        while limit and (block := next(blocks, None)) is not None:
            rows, offset = block[offset:][:limit], max(0, offset - len(block))
            limit -= len(rows)
            for at in range(0, len(rows), _ITEMS_TOGETHER):
                yield from portions(reader, rows[at : at + _ITEMS_TOGETHER])

    return parts(offset, limit)
