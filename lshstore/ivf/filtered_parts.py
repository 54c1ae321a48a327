"""Copy the entries that a filter lets through, cell by cell, so that bounded scans under it read no others."""

import numpy as np

from lshstore.common.packed import Array
from lshstore.flat.bitmap import RowBitmap, is_allowed
from lshstore.ivf.rabitq import STEP
from lshstore.ivf.rotation import Rotation
from lshstore.ivf.router import Part
from lshstore.native.memory import address, read
from lshstore.native.record_types import at, nth
from lshstore.native.simd import LANES
from lshstore.storage.btree.lookup import damage, reading
from lshstore.storage.btree.view import View
from lshstore.storage.tables.cells import copy_entry


@reading
def filtered_parts(view: View, rotation: Rotation, parts: Array, allowed: RowBitmap) -> tuple[Array, Array]:
    """The `cell_parts` with only their allowed entries, and the array that holds those.

    Parts and entries keep their order, and empty parts stay, so a scan of the copy gives the very same answer.
    """
    stride, copies, used = STEP * rotation.entry_words, parts.copy(), 0
    blocks = np.zeros(stride * (allowed.count // LANES + len(parts) + 1), np.uint8)
    for i in range(len(copies)):
        part, kept = nth(at(Part, address(copies)), i), 0
        for entry in range(part.entries):
            block, lane = part.blocks + stride * (entry // LANES), entry % LANES
            if is_allowed(allowed, read(block + (stride - STEP + 4 * lane), np.uint32)):
                place = used + stride * (kept // LANES)
                if place >= len(blocks):  # a row has several entries
                    damage(view)
                    return copies[:0], blocks
                copy_entry(
                    rotation.entry_words,
                    rotation.words * rotation.by_byte,
                    block,
                    lane,
                    address(blocks) + place,
                    kept % LANES,
                )
                kept += 1
        part.blocks, part.entries = address(blocks) + used, kept
        used += stride * ((kept + LANES - 1) // LANES)
    return copies, blocks
