"""Searches: what a shard does for them, and the search for pairs across shards."""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from lshstore.common import inputs
from lshstore.common.limits import MAX_K
from lshstore.common.payloads import Id
from lshstore.distributed.merge import Reply, reply_of
from lshstore.distributed.router import Owners, Router
from lshstore.distributed.worker import Shard, on_engine
from lshstore.engine import search
from lshstore.engine.arguments import Batch
from lshstore.engine.core import Engine
from lshstore.engine.joins import Pair, miss_chance
from lshstore.engine.search import bound_for, radius_for
from lshstore.native.threads import in_parts
from lshstore.storage.write_set import Reader

_PROBES_TOGETHER = 4096
_PROBES_A_THREAD = 256


def sendable(point: Any) -> Any:
    """An iterator cannot be pickled."""
    return list(point) if isinstance(point, Iterator) else point


def gathered(points: Any) -> Any:
    """Any collection of queries as one array, sparse matrix or list."""
    if hasattr(points, "tocsr"):  # made dense, a row would be read as the set of its values, not of its columns
        return points.tocsr()
    blocks = list(inputs.blocks(points))
    if blocks and isinstance(blocks[0], np.ndarray):
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return [sendable(point) for block in blocks for point in block]


def narrowed(vectors: Any) -> Any:
    """As uint8, if that loses nothing, as with pixels and descriptors: sending is a good part of a search's cost."""
    if isinstance(vectors, np.ndarray) and vectors.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            if all(((narrow := part.astype(np.uint8)) == part).all() for part in (vectors[:1], vectors)):
                return narrow
    return vectors


def top_many(shard: Shard, batch: Batch) -> Reply:
    """Only about one in `shards` of this shard's hits reach the merged answer, and those are its easiest to find."""
    own = batch._replace(threads=batch.threads or shard.threads, share=1 / shard.layout.shards)
    return reply_of(on_engine(shard, search.top_many, own))


def pairs(router: Router, asked: Any, exact: bool) -> list[Pair]:
    radius, covered = zip(*router.ask_all(_coverage, asked), strict=True)
    if not (exact or all(covered)):
        warnings.warn(
            f"The shards' tables do not cover radius {radius[0]:g}, so every pair may have to be measured, in "
            "quadratic time. An index made with that `r` avoids it.",
            RuntimeWarning,
            stacklevel=3,
        )
    each = router.ask_all(_pairs_from, radius[0], exact, router.owners, slow=True)
    return [pair for found in each for pair in found]


def _coverage(shard: Shard, asked: Any) -> tuple[float, bool]:
    def look(reader: Reader, engine: Engine) -> tuple[float, bool]:
        radius = radius_for(engine, asked)
        return radius, not reader.state.points or engine.method.covers(radius)

    return shard.read(look)


def partners(number: int, count: int) -> list[int]:
    """The shards that this one sends its points to: the next half of the ring, so that each two meet once."""
    steps = range(1, count // 2 + 1)
    return [(number + step) % count for step in steps if 2 * step < count or number < step]


def _pairs_from(shard: Shard, radius: float, exact: bool, owners: Owners) -> list[Pair]:
    """The shard's own pairs, and those with its partners. Points go from worker to worker."""
    index, router = shard.open(), Router(shard.worker, shard.layout, owners)
    found = list(index.pairs(radius, exact=exact))
    if others := partners(shard.number, shard.layout.shards):
        items = index.items()
        while block := list(islice(items, _PROBES_TOGETHER)):
            ids, points = [item.id for item in block], [item.point for item in block]
            sent = np.array(points) if isinstance(points[0], np.ndarray) else points
            for matches in router.ask(_matches, dict.fromkeys(others, (ids, sent, radius, exact))).values():
                found += matches
    return found


def _matches(shard: Shard, ids: list[Id], points: Any, radius: float, exact: bool) -> list[Pair]:
    def probe(reader: Reader, engine: Engine, start: int, stop: int) -> list[Pair]:
        # Scan if the shard's own pairs are found exactly, unless its tables miss nothing, which is quicker.
        scan = engine.settings.delta != 0 and not miss_chance(reader, engine, radius, exact)
        found: list[Pair] = []
        for i in range(start, stop) if reader.state.points else ():
            query, method, bound = engine.metric.query(points[i]), engine.method, bound_for(radius)
            if scan:
                hits = method.exact(reader, query, MAX_K, bound, None)
            else:
                hits = method.within(reader, query, radius, bound, None)
            found += zip([ids[i]] * len(hits), hits.ids, hits.distances.tolist(), strict=True)
        return found

    parts = in_parts(partial(on_engine, shard, probe), len(ids), _PROBES_A_THREAD, shard.threads)
    return [pair for found in parts for pair in found]
