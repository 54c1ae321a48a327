"""Two shards on two single-threaded Dask workers, against one local index on two threads, on `sift`.

python -m tools.bench.shards --data DIR [--limit N]
"""

import argparse
import logging
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import lshstore
import lshstore.distributed
from tools.bench import timing, vectors
from tools.bench.vectors import K, VectorSet

TARGET = 0.7
WORKERS = 2
RECALL = 0.9
EXACT_QUERIES = 50
BATCHES = (1000, 10_000)  # a call costs some milliseconds of Dask's, whatever its size


def timed(sides: dict[str, Callable[[], object]], rounds: int) -> dict[str, list[float]]:
    """Seconds a call, the sides taking turns, after a first call that loads kernels and pages."""
    for side in sides.values():
        side()
    return timing.interleave({name: partial(timing.sustained, side) for name, side in sides.items()}, rounds)


def race(data: VectorSet, local: lshstore.Index, sharded: Any, client: Any, batch: int, rounds: int) -> float:
    """Print a row for calls of `batch` queries. Returns the shards' speed, as a share of the one index's."""
    queries = np.resize(data.queries, (batch, data.dim))

    def sharded_by(direct: bool) -> Any:
        client.direct_to_workers = direct
        return sharded.query_many(queries, K, recall=RECALL)

    sides: dict[str, Callable[[], Any]] = {
        "one": lambda: local.query_many(queries, K, recall=RECALL, threads=WORKERS),
        "direct": partial(sharded_by, True),
        "relayed": partial(sharded_by, False),
    }
    seconds = timed(sides, rounds)
    client.direct_to_workers = True
    ratios = {name: timing.median_ratio(seconds["one"], seconds[name]) for name in sides}
    cells = [f"{batch / statistics.median(seconds[name]):,.0f} ({ratios[name]:.0%})" for name in sides]
    print(f"| {batch:,} | {' | '.join(cells)} | {'met' if ratios['direct'] >= TARGET else 'missed'} |")
    return ratios["direct"]


def compare(data: VectorSet, local: lshstore.Index, sharded: Any, client: Any, rounds: int) -> bool:
    """Print both sides' speed and recall. Returns whether the sharded one met every target."""
    print(f"{len(data.base):,} points, k = {K}, recall {RECALL} asked. Queries a second:\n")
    print(f"| queries a call | one index, two threads | two shards | through the scheduler | {TARGET:.0%} is |")
    print("|--:|--:|--:|--:|---|")
    fast = min(race(data, local, sharded, client, batch, rounds) for batch in BATCHES) >= TARGET
    sides: list[Any] = [local, sharded]
    one, two = (data.recall([hits.ids for hits in side.query_many(data.queries, K)]) for side in sides)
    print(f"\nRecall is {one:.3f} on one index, and {two:.3f} on the shards.")
    asked = data.queries[:EXACT_QUERIES]
    exact = zip(local.query_many(asked, K, exact=True), sharded.query_many(asked, K, exact=True), strict=True)
    equal = sum(ours == theirs for ours, theirs in exact)
    print(f"Exact answers are equal for {equal} of {len(asked)} queries.")
    single = timed({"query": lambda: sharded.query(data.queries[0], K)}, 3)["query"]
    print(f"A single `query` takes {1e3 * statistics.median(single):.1f} ms.")
    return fast and equal == len(asked) and two >= RECALL


def main() -> int:
    """Run the benchmark. The exit code is 1 if a target is missed."""
    parser = argparse.ArgumentParser(prog="python -m tools.bench.shards", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that make_datasets.py filled")
    parser.add_argument("--limit", type=int, help="use only this many points")
    parser.add_argument("--rounds", type=int, default=11, help="turns that each side takes")
    options = parser.parse_args()
    data = vectors.load(options.data, "sift", options.limit)
    ids = range(len(data.base))
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
        lshstore.create(Path(folder, "one"), data.metric, data.dim, seed=0) as local,
    ):
        local.insert_many(data.base, ids)
        path = Path(folder, "sharded")
        with lshstore.distributed.create(client, path, data.metric, data.dim, shards=WORKERS, seed=0) as sharded:
            sharded.insert_many(data.base, ids)
            met = compare(data, local, sharded, client, options.rounds)
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
