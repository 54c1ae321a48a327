"""Read the tables without the compiler: what `stats` needs."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from lshstore.storage import layout
from lshstore.storage.btree.pages import damaged
from lshstore.storage.layout import ENTRY_BYTES, PART_BITS, SLOT_ENTRIES, SLOT_HEADER, TABLES
from lshstore.storage.write_set import Reader

_SAMPLED_SLOTS = 1024


def slot_contents(items: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """Each slot of a random family's table, with all of its entries."""
    for key, head in items:
        parts = int.from_bytes(head[:SLOT_HEADER], "little")
        rest = list(islice(items, parts))
        whole = all(k == key + i and len(part) == SLOT_ENTRIES * ENTRY_BYTES for i, (k, part) in enumerate(rest, 1))
        if key % (1 << PART_BITS) or len(head) % ENTRY_BYTES != SLOT_HEADER or len(rest) != parts or not whole:
            raise damaged()
        yield key >> PART_BITS, b"".join([head[SLOT_HEADER:], *(part for _, part in rest)])


def bucket_sizes(reader: Reader) -> tuple[list[int], bool]:
    """The sizes of the buckets in use, and whether they are only a sample. Hashing has shuffled the first slots."""
    state = reader.state
    sizes: list[int] = []
    if state.centres_stamp:
        step = state.slots // (_SAMPLED_SLOTS // 2) + 1
        for cell in range(0, state.slots, step):
            for key, value in islice(reader.items(TABLES, cell << PART_BITS), 1):
                sizes += [int.from_bytes(value[layout.CELL_SIZE_AT : layout.CELL_RADIUS_AT], "little")] * (
                    key >> PART_BITS == cell
                )
        return sizes, step > 1
    for table in range(min(state.tables, _SAMPLED_SLOTS // max(1, state.slots) + 1)):
        for slot, content in islice(slot_contents(reader.items(TABLES + table)), _SAMPLED_SLOTS):
            entries = np.frombuffer(content, [("low", "<u4"), ("high", "<u2")])
            whole = entries["low"] | entries["high"].astype(np.int64) << 32
            sizes += Counter((whole >> (slot.bit_length() - 1 + layout.SPARE_ROW_BITS)).tolist()).values()
    return sizes, state.tables * state.slots > _SAMPLED_SLOTS
