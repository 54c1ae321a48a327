"""Read points back by their ids."""

from collections.abc import Iterator

from lshstore.common.packed import Array
from lshstore.common.payloads import Id, plain_id, shown
from lshstore.engine.core import Engine
from lshstore.errors import UnknownIdError
from lshstore.results import Item
from lshstore.storage.records import point_store
from lshstore.storage.write_set import Reader

_ITEMS_TOGETHER = 256


def rows_for(reader: Reader, ids: list[Id], missing_ok: bool = False) -> Array:
    rows = point_store.find(reader, ids)
    if not missing_ok and (missing := rows < 0).any():
        raise UnknownIdError(f"No point has the id {shown(ids[missing.argmax()])}.")
    return rows


def _items(reader: Reader, engine: Engine, rows: Array) -> list[Item]:
    points = map(engine.metric.decode, point_store.points_of(reader, rows, checked=True).strings())
    return list(map(Item, point_store.ids_of(reader, rows), points, point_store.payloads_of(reader, rows)))


def get(reader: Reader, engine: Engine, ids: list[Id]) -> list[Item]:
    return _items(reader, engine, rows_for(reader, ids))


def contains(reader: Reader, _: Engine, id: object) -> bool:
    try:
        id = plain_id(id)
    except ValueError:
        return False
    return bool(point_store.find(reader, [id])[0] >= 0)


def ids(reader: Reader, _: Engine) -> Iterator[list[Id]]:
    return (point_store.ids_of(reader, rows) for rows in point_store.blocks(reader, 16 * _ITEMS_TOGETHER))


def items(reader: Reader, engine: Engine) -> Iterator[list[Item]]:
    return (_items(reader, engine, rows) for rows in point_store.blocks(reader, _ITEMS_TOGETHER))
