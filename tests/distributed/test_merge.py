import msgpack
import pytest

from lshstore import Hit, Hits
from lshstore.distributed.merge import merged
from lshstore.results import joined

# Every kind of value that msgpack has, at each size of its header.
PAYLOADS = [
    *(None, True, False, 0.5),
    *(sign * 2**bits for sign in (1, -1) for bits in (0, 7, 8, 15, 16, 31, 32, 62)),
    *(kind * size for kind in ("x", b"x", [1]) for size in (0, 15, 16, 31, 32, 256, 65_536)),
    *(dict.fromkeys(range(size), "v") for size in (0, 15, 16, 65_536)),
    *(msgpack.ExtType(1, b"x" * size) for size in (1, 2, 3, 4, 8, 16, 256, 65_536)),
    {"a": [{"b": [[], {}]}, "c"]},
]


@pytest.mark.parametrize("k", [1, 10, 2**31 - 1])
def test_merged_answers_are_the_nearest_of_all(rng, k):
    everything = [Hit(f"id {i}" if i % 2 else i**5, rng.normal(), payload) for i, payload in enumerate(PAYLOADS)]
    queries = [sorted(everything[:size], key=lambda hit: hit.distance) for size in (len(everything), 0, 2, 20)]
    owner = {hit.id: rng.integers(3) for hit in everything}
    replies = [
        joined([Hits._of([hit for hit in hits if owner[hit.id] == shard], (1, 2, 3, shard == 1)) for hits in queries])
        for shard in range(4)
    ]
    answers = merged(replies, len(queries), k)
    assert answers == [hits[:k] for hits in queries]
    assert {answer.stats for answer in answers} == {(4, 8, 12, True)}


def test_ties_go_to_the_lesser_id():
    replies = [joined([Hits._of([Hit(id, 1.0, None) for id in ids], (0,) * 4)]) for ids in ([5, 300], [2, 200, 70_000])]
    assert merged(replies, 1, 4)[0].ids == [2, 5, 200, 300]
