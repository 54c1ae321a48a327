from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lshstore.ivf import index as ivf
from lshstore.native import scratch
from lshstore.native.scratch import Scratch, thread_scratch

GUARD = 4096


@pytest.fixture
def searches(make_index, clustered):
    """A call for each kernel that borrows: the quick search, the bounded scan and the screening of listed rows."""
    points = clustered(20_001, 96)
    index = make_index("cosine", 96)
    index.insert_many(points[1:])
    options = {}, {"k": 400, "recall": 0.99}, {"exact": True}, {"among": range(0, 20_000, 50)}
    return [lambda each=each: index.query(points[0], **each) for each in options]


def test_answers_do_not_depend_on_what_the_scratch_holds_or_has_room_for(searches, monkeypatch):
    for search in searches:
        empty = Scratch()
        monkeypatch.setattr(ivf, "thread_scratch", lambda empty=empty: empty)
        expected = search()
        assert empty.asked > 0
        for size in np.linspace(0, empty.asked, 9).astype(int).tolist():
            memory = np.full(size + GUARD, 0xFF, np.uint8)
            given = Scratch(start=memory, size=size)
            monkeypatch.setattr(ivf, "thread_scratch", lambda given=given: given)
            assert search() == expected
            assert (memory[size:] == 0xFF).all()
        assert (memory != 0xFF).any()


def test_each_thread_keeps_room_for_its_searches_up_to_a_limit(searches, monkeypatch):
    def after_a_search():
        assert thread_scratch().size == 0
        searches[0]()
        kept = thread_scratch()
        searches[0]()
        asked = kept.asked
        assert thread_scratch() is kept
        return kept.size, asked

    def in_a_new_thread():
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(after_a_search).result()

    size, asked = in_a_new_thread()
    assert size == asked > 1000
    monkeypatch.setattr(scratch, "_MOST_KEPT", 1000)
    assert in_a_new_thread() == (1000, asked)
