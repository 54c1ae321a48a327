"""`stats` and `check`, over all the shards."""

from collections import Counter
from itertools import islice
from typing import Any

from lshstore.common.payloads import shown
from lshstore.distributed import placement, plans
from lshstore.distributed.errors import describe
from lshstore.distributed.router import Router
from lshstore.distributed.worker import Shard

_IDS_TOGETHER = 1 << 16


def _shard_stats(shard: Shard) -> dict[str, Any]:
    return {"worker": shard.worker.address, "path": str(shard.folder), **shard.open().stats()}


def stats(router: Router) -> dict[str, Any]:
    each = router.ask_all(_shard_stats)
    total = {name: value for name, value in each[0].items() if name not in ("worker", "path")}
    for name, value in total.items():
        values = [own[name] for own in each]
        if name == "points" or name.endswith("_bytes"):
            total[name] = sum(values)
        elif isinstance(value, bool) or name in ("tables", "hashes"):
            total[name] = max(values)
    total["success"] = min((own["success"] for own in each if own["success"] is not None), default=None)
    buckets: Counter[int] = sum((Counter(own["bucket_sizes"]) for own in each), Counter())
    return total | {"bucket_sizes": dict(sorted(buckets.items())), "shards": len(each), "by_shard": each}


def _shard_problems(shard: Shard) -> tuple[list[str], plans.Digest]:
    index = shard.open()
    if not (found := index.check()):
        ids, strays, example = iter(index), 0, ""
        while block := list(islice(ids, _IDS_TOGETHER)):
            if (astray := placement.shards_of(block, shard.layout.shards) != shard.number).any():
                strays, example = strays + int(astray.sum()), shown(block[astray.argmax()])
        if strays:
            found.append(f"{strays:,} of its ids, such as {example}, belong in other shards.")
    return found, plans.digest_of(shard)


def problems(router: Router) -> list[str]:
    found: list[str] = []
    first: tuple[int, plans.Digest] | None = None
    for number, outcome in router.attempt(_shard_problems, router.everyone(), slow=True).items():
        if isinstance(outcome, Exception):
            found.append(f"S{describe(number, outcome)[1:]}.")
            continue
        own, digest = outcome
        first = first or (number, digest)
        found += [f"Shard {number}: {problem}" for problem in own]
        if digest.options != first[1].options:
            found.append(f"Shard {number} has other settings than shard {first[0]}. Rebuild it with the same.")
        elif digest.plan != first[1].plan:
            found.append(f"Shard {number} has other hash functions than shard {first[0]}. `compact` mends that.")
    return found
