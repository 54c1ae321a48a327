"""Reads a whole file into lists."""

from dataclasses import dataclass, field

import numpy as np

from lshstore.files.feed import Feed
from lshstore.files.reader import Reading


@dataclass
class Table:
    points: list = field(default_factory=list)
    ids: list = field(default_factory=list)
    payloads: list = field(default_factory=list)
    notes: list = field(default_factory=list, compare=False)
    batches: int = field(default=0, compare=False)


def read(*paths, metric="cosine", dim=None, **options):
    table = Table()
    with Feed(list(map(str, paths)), Reading(note=table.notes.append, **options).under(metric, dim)) as feed:
        for batch in feed:
            table.points += [point.tolist() if isinstance(point, np.ndarray) else point for point in batch.points]
            table.ids += batch.ids or []
            table.payloads += batch.payloads or []
            table.batches += 1
    return table
