"""Insert a Dask array or data frame. The worker that computes a partition sends its points straight to the shards."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import get_worker

from lshstore.common import inputs
from lshstore.common.payloads import Id
from lshstore.common.settings import Settings
from lshstore.distributed import plans, transport
from lshstore.distributed.router import Owners, Router
from lshstore.distributed.worker import Layout
from lshstore.distributed.writer import NEEDS_IDS, NOTHING, RETRY, Writer
from lshstore.errors import InvalidInputError, LSHStoreError

_WATCH_SECONDS = 0.5
_OTHERS = "Other partitions may have been inserted. It is safe to repeat the call."


def load(writer: Writer, points: Any, ids: Any, payloads: Any, replace: bool) -> list[Id]:
    if not isinstance(points, da.Array) and getattr(points, "ndim", None) == 2:
        points, ids = _without_ids(points, ids)
    if ids is None:
        raise InvalidInputError(NEEDS_IDS)
    partitions = list(enumerate(_aligned(writer.router.node, points, ids, payloads)))
    writer.agree("")
    # The first partition settles `dim` and the hash functions, before the others start.
    alone = 0 if writer.is_final else 1
    inserted: list[Id] = []
    for wave in filter(None, (partitions[:alone], partitions[alone:])):
        router = writer.router
        known = dask.delayed((router.layout, router.owners, writer.engine.settings, writer.digests), traverse=False)
        tasks = [dask.delayed(_insert_partition)(known, number, *parts, replace) for number, parts in wave]
        inserted += _computed(router, tasks)
        writer.agree()
    return inserted


def _without_ids(frame: Any, ids: Any) -> tuple[Any, Any]:
    """The points of a data frame, and their ids, which may be one of its columns."""
    if ids is None and "id" in frame.columns:
        ids = "id"
    if isinstance(ids, str):
        if ids not in frame.columns:
            raise InvalidInputError(f"`ids` names the column {ids!r}, but the columns are {list(frame.columns)}.")
        return frame.drop(columns=ids), frame[ids]
    if getattr(ids, "name", None) in list(frame.columns):  # or the ids would be taken for a coordinate
        return frame.drop(columns=ids.name), ids
    return frame, ids


def _partitions(collection: Any) -> list[Any]:
    if not (hasattr(collection, "to_delayed") and hasattr(collection, "ndim")):
        raise InvalidInputError(f"Expected a Dask array or data frame, but got a {type(collection).__name__}.")
    if isinstance(collection, da.Array):
        return list(collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1)).to_delayed().ravel())
    # The optimiser would cut the same file's points and ids in different places.
    return list(collection.to_delayed(optimize_graph=False))


def _known_lengths(collection: Any) -> tuple[int, ...] | None:
    known = isinstance(collection, da.Array) and not np.isnan(collection.shape[0])
    return collection.chunks[0] if known else None


def _aligned(client: Any, points: Any, ids: Any, payloads: Any) -> Iterable[tuple[Any, Any, Any]]:
    """Each partition's points, ids and payloads, not yet computed."""
    parts, lengths = _partitions(points), _known_lengths(points)
    columns = []
    for name, values in (("ids", ids), ("payloads", payloads)):
        lazy = dask.is_dask_collection(values)
        if values is None:
            column = [None] * len(parts)
        elif lazy and _known_lengths(values) is None:
            if len(column := _partitions(values)) != len(parts):
                raise InvalidInputError(f"The points have {len(parts)} partitions, but `{name}` has {len(column)}.")
        else:
            lengths = lengths or tuple(client.compute(list(map(dask.delayed(len), parts)), sync=True))
            column = _cut_lazily(name, values, lengths) if lazy else _cut(name, values, lengths)
        columns.append(column)
    return zip(parts, *columns, strict=True)


def _cut_lazily(name: str, array: Any, lengths: tuple[int, ...]) -> list[Any]:
    if len(array) != sum(lengths):
        raise InvalidInputError(f"There are {sum(lengths):,} points, but {len(array):,} `{name}`.")
    return [dask.delayed(array[start:stop]) for start, stop in pairwise(accumulate(lengths, initial=0))]


def _cut(name: str, values: Any, lengths: tuple[int, ...]) -> list[Any]:
    given = inputs.ParallelColumn(name, values)
    column = [dask.delayed(given.take(length), traverse=False) for length in lengths]
    given.finish()
    return column


def _insert_partition(
    known: tuple[Layout, Owners, Settings, frozenset[plans.Digest]],
    number: int,
    points: Any,
    ids: Any,
    payloads: Any,
    replace: bool,
) -> list[Id] | LSHStoreError:
    layout, owners, settings, digests = known
    one_column = hasattr(points, "columns") and points.shape[1] == 1
    if one_column and (settings.metric == "hamming" or points.dtypes.iloc[0].kind not in "biuf"):
        points = points.iloc[:, 0]  # each cell is a whole point
    try:
        return Writer(Router(get_worker(), layout, owners), settings, digests).insert(points, ids, payloads, replace)
    except LSHStoreError as error:  # returned, since Dask would log what a task raises, with the points
        cause = str(error).removesuffix(NOTHING).removesuffix(RETRY).rstrip()
        error.args = (f"Partition {number} failed: {cause} {_OTHERS}",)
        return error


def _computed(router: Router, tasks: list[Any]) -> list[Id]:
    """The tasks' ids. It gives up at the first failure, or when a shard is lost: Dask would wait for new workers."""
    client = router.node
    futures = waiting = client.compute(tasks)
    results = {}
    try:
        while waiting:
            with suppress(TimeoutError):
                waiting[0].exception(_WATCH_SECONDS)
            done = [future for future in waiting if future.status == "finished"]
            for future in waiting:
                if future.status in ("error", "cancelled"):
                    future.result()
            if not set(router.owners.values()) <= set(transport.live_workers(client)):
                router.ask(plans.digest_of, router.everyone(), advice=_OTHERS)
            for future in done:
                with suppress(TimeoutError):  # its worker has just died, and Dask runs it again
                    results[future.key] = result = future.result(_WATCH_SECONDS * 20)
                    if isinstance(result, Exception):
                        raise result
            waiting = [future for future in waiting if future.key not in results]
    finally:
        client.cancel(futures)
    return [id for future in futures for id in results[future.key]]
