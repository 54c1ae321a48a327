"""Read points back by their ids."""

from collections.abc import Iterator

from lshstore.engine.core import Engine
from lshstore.errors import UnknownIdError
from lshstore.packed import Array
from lshstore.payloads import Id, plain_id, shown
from lshstore.results import Item
from lshstore.storage import rows as store
from lshstore.storage.draft import Reader

_ITEMS_TOGETHER = 256


def rows_for(reader: Reader, ids: list[Id], missing_ok: bool = False) -> Array:
    rows = store.find(reader, ids)
    if not missing_ok and (missing := rows < 0).any():
        raise UnknownIdError(f"No point has the id {shown(ids[missing.argmax()])}.")
    return rows


def _items(reader: Reader, engine: Engine, rows: Array) -> list[Item]:
    points = map(engine.metric.decode, store.points_of(reader, rows, checked=True).strings())
    return list(map(Item, store.ids_of(reader, rows), points, store.payloads_of(reader, rows)))


def get(reader: Reader, engine: Engine, ids: list[Id]) -> list[Item]:
    return _items(reader, engine, rows_for(reader, ids))


def contains(reader: Reader, _: Engine, id: object) -> bool:
    try:
        id = plain_id(id)
    except ValueError:
        return False
    return bool(store.find(reader, [id])[0] >= 0)


def ids(reader: Reader, _: Engine) -> Iterator[list[Id]]:
    return (store.ids_of(reader, rows) for rows in store.blocks(reader, 16 * _ITEMS_TOGETHER))


def items(reader: Reader, engine: Engine) -> Iterator[list[Item]]:
    return (_items(reader, engine, rows) for rows in store.blocks(reader, _ITEMS_TOGETHER))
