"""Which shard an id belongs to, and what a shard's folder is called. Stored indexes need both to stay as they are."""

import re
import zlib
from collections.abc import Sequence

import numpy as np

from lshstore.common.packed import Array, runs_of
from lshstore.common.payloads import TEXT_ERRORS, Id

MAX_SHARDS = 4_096

_NAME = re.compile(r"shard-(0|[1-9][0-9]*)-of-([1-9][0-9]*)")


def folder_name(number: int, count: int) -> str:
    """The name says all that there is to know, so that a shard's backup needs nothing beside it."""
    return f"shard-{number}-of-{count}"


def parse_name(name: str) -> tuple[int, int] | None:
    match = _NAME.fullmatch(name)
    return (int(match[1]), int(match[2])) if match and int(match[1]) < int(match[2]) else None


def shards_of(ids: Sequence[Id], count: int) -> Array:
    """SplitMix64's finaliser of an int, or of a str's CRC-32, modulo the number of shards."""
    numbers = (zlib.crc32(id.encode(errors=TEXT_ERRORS)) if isinstance(id, str) else id for id in ids)
    words = np.fromiter(numbers, np.int64, len(ids)).view(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return ((words ^ (words >> np.uint64(31))) % np.uint64(count)).astype(np.int64)


def positions(ids: Sequence[Id], count: int) -> dict[int, list[int]]:
    """For each shard that has some of the ids, where they stand in `ids`, in order."""
    shards = shards_of(ids, count)
    order = np.argsort(shards, kind="stable")
    return {shard: order[start:stop].tolist() for shard, start, stop in runs_of(shards[order])}


def split(ids: Sequence[Id], count: int) -> dict[int, list[Id]]:
    return {shard: [ids[i] for i in rows] for shard, rows in positions(ids, count).items()}
