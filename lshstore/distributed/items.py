"""`items` over all the shards, a page at a time."""

from collections.abc import Iterator
from itertools import islice

from lshstore.distributed.router import Router
from lshstore.distributed.worker import on_engine
from lshstore.engine import read
from lshstore.engine.arguments import Where
from lshstore.engine.core import Engine
from lshstore.results import Item
from lshstore.storage.write_set import Reader

_PAGE_ITEMS = 4096
_PAGE_PARTS = 16  # of `read.listing`, which are smaller where the items are large


def items(router: Router, where: Where, offset: int, limit: int) -> Iterator[Item]:
    """Each page starts at a row, not after a number of matches, so deleting what has been listed skips nothing."""
    counts = router.ask_all(on_engine, read.count, where) if offset else [0] * router.layout.shards
    for number, count in enumerate(counts):
        if offset and offset >= count:
            offset -= count
            continue
        row = 0
        while limit:
            asked = {number: (_page, where, offset, min(limit, _PAGE_ITEMS), row)}
            (page, row), offset = router.ask(on_engine, asked)[number], 0
            if not page:
                break
            limit -= len(page)
            yield from page


def _page(reader: Reader, engine: Engine, where: Where, offset: int, limit: int, row: int) -> tuple[list[Item], int]:
    """Some items from a row on, and the row at which to go on."""
    page: list[Item] = []
    for rows in islice(read.listing(reader, engine, where, offset, limit, row), _PAGE_PARTS):
        page, row = page + read.items_at(reader, engine, rows), int(rows[-1]) + 1
    return page, row
