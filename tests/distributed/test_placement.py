import itertools
import zlib

import numpy as np
import pytest

from lshstore.distributed.placement import shards_of
from lshstore.distributed.searches import partners


def test_the_hash_is_the_one_that_stored_indexes_were_written_with():
    def shard(id):
        word = (zlib.crc32(id.encode()) if isinstance(id, str) else id) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        return (word ^ word >> 31) % 1000

    ids = [0, 1, -1, 2**63 - 1, -(2**63), "", "1", "naïve"]
    assert shards_of(ids, 1000).tolist() == list(map(shard, ids))


@pytest.mark.parametrize("ids", [range(0, 64_000, 8), [f"doc-{i}" for i in range(8000)]])
def test_patterned_ids_spread_evenly(ids):
    assert abs(np.bincount(shards_of(ids, 8), minlength=8) - 1000).max() < 4 * 1000**0.5


@pytest.mark.parametrize("count", range(1, 8))
def test_each_two_shards_meet_once_in_the_search_for_pairs(count):
    met = sorted(tuple(sorted((a, b))) for a in range(count) for b in partners(a, count))
    assert met == list(itertools.combinations(range(count), 2))
