"""The public functions: make a sharded index, and open one."""

import shutil
from contextlib import suppress
from os import fsdecode
from typing import Any, Literal

from distributed import Client

import lshstore
from lshstore.common.settings import POINT_OPTIONS, Settings, checked, whole
from lshstore.distributed import placement, plans, transport, worker
from lshstore.distributed.errors import ShardError, failure
from lshstore.distributed.index import ShardedIndex
from lshstore.distributed.router import Router, locate
from lshstore.distributed.worker import Layout, Shard
from lshstore.engine import maintenance
from lshstore.engine.handle import StrPath, folder_of
from lshstore.errors import IndexExistsError, IndexNotFoundError, InvalidInputError
from lshstore.storage.layout import DATA_FILE
from lshstore.storage.system import folders


def create(
    client: Any,
    path: StrPath,
    metric: str,
    dim: int | None = None,
    *,
    shards: int,
    sample: Any = None,
    sync: bool = True,
    exist_ok: bool = False,
    **options: Any,
) -> ShardedIndex:
    """Make an empty index whose shards are dealt out among the workers that the cluster has now.

    Args:
        client: A `dask.distributed.Client`.
        path: The folder, on each worker, for its shards. A relative path starts at the worker's local directory, or
            at its working directory if it was given none.
        metric: As in `lshstore.create`, like `dim`, `sample`, `sync` and `exist_ok`.
        shards: How many. It cannot be changed later.
        options: The other options of `lshstore.create`. `expected_size` is that of the whole index.
    """
    layout = Layout(_validated(client, path), whole("shards", shards, 1, placement.MAX_SHARDS), bool(sync))
    specs = getattr(client.cluster, "worker_spec", {}).values()
    layout = layout._replace(local=any(spec.get("options", {}).get("local_directory") for spec in specs))
    options |= {"metric": metric, "dim": dim}
    if options.get("expected_size") is not None:
        options["expected_size"] = -(-checked(**options).expected_size // layout.shards)
    settings = checked(**options)
    count, owners = locate(client, layout.path)
    if count:
        if not exist_ok or count != layout.shards:
            raise IndexExistsError(f"The workers already have an index of {count} shards at {layout.path}.")
        router = Router(client, layout, owners)
        router.ask_all(_require_agreement, options)
        return _opened(router, False)
    if not (workers := transport.live_workers(client)):
        raise ShardError("The cluster has no workers. Wait for them with `client.wait_for_workers`.", range(shards))
    settings = maintenance.first_plan(settings, sample)
    router = Router(client, layout, {number: workers[number % len(workers)] for number in range(layout.shards)})
    outcomes = router.attempt(_make, router.everyone(settings), slow=True)
    if failed := {number: outcome for number, outcome in outcomes.items() if isinstance(outcome, Exception)}:
        router.attempt(_unmake, dict.fromkeys(outcomes.keys() - failed.keys(), ()))
        raise failure(layout.path, failed)
    return ShardedIndex(router, settings)


def open(
    client: Any, path: StrPath, *, readonly: bool = False, sync: bool = True, preload: bool | Literal["tables"] = False
) -> ShardedIndex:
    """Open the index whose shards the workers have at `path`. Missing shards fail only the calls that need them."""
    count, owners = locate(client, name := _validated(client, path))
    if not count:
        raise IndexNotFoundError(f"No worker in the cluster has a shard at {name}.")
    router = Router(client, Layout(name, count, bool(sync)), owners)
    if preload:
        router.ask(_preload, dict.fromkeys(owners, (preload,)), slow=True)
    return _opened(router, bool(readonly))


def _preload(shard: Shard, what: bool | Literal["tables"]) -> None:
    shard.open()  # the worker's own handle keeps the file mapped
    lshstore.open(shard.folder, readonly=True, sync=shard.layout.sync, preload=what).close()


def _validated(client: Any, path: StrPath) -> str:
    if not isinstance(client, Client) or client.asynchronous:
        raise InvalidInputError(f"`client` must be a dask.distributed.Client that is not asynchronous, not {client!r}.")
    folder_of(path)
    return fsdecode(path)


def _opened(router: Router, readonly: bool) -> ShardedIndex:
    outcomes = router.attempt(plans.settings_of, dict.fromkeys(router.owners, ()))
    found = {number: outcome for number, outcome in outcomes.items() if not isinstance(outcome, Exception)}
    if not found:
        raise failure(router.layout.path, outcomes)
    first = max(found, key=lambda number: found[number].dim is not None)
    for number, settings in found.items():
        ours, theirs = found[first].options(), settings.options()
        if differing := [name for name in POINT_OPTIONS if theirs[name] not in (None, ours[name])]:
            raise ShardError(
                f"Shard {number} at {router.layout.path} belongs to another index than shard {first}: "
                f"they differ in `{differing[0]}`.",
                [number],
            )
    return ShardedIndex(router, found[first], readonly)


def _make(shard: Shard, settings: Settings) -> None:
    if (shard.folder.parent / DATA_FILE).exists():
        raise IndexExistsError(f"{shard.folder.parent} already holds an index that is not sharded.")
    with folders.new_index(shard.folder) as stage, maintenance.staged(stage, settings, keep_hashes=True):
        pass
    folders.sync(shard.folder.parent.parent)  # the folder that holds the shards is new too


def _unmake(shard: Shard) -> None:
    worker.release(shard.worker, shard.layout.path)
    shutil.rmtree(shard.folder)
    with suppress(OSError):
        shard.folder.parent.rmdir()


def _require_agreement(shard: Shard, options: dict[str, Any]) -> None:
    shard.open()  # so that nothing is created
    lshstore.create(shard.folder, exist_ok=True, **options).close()
