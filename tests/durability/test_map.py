import resource
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import lshstore
from lshstore.index import handle_of
from tests.durability.support import data_file, limited, points
from tools.durability.children import in_child


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_an_index_works_and_grows_under_a_limit_on_address_space(index, path):
    def work():
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        with limited(resource.RLIMIT_AS, used + (200 << 20)):
            assert len(index) == 300
            first = handle_of(index).store._file.map_size
            while data_file(path).stat().st_size <= first and len(index) < 312:
                index.insert(points(1)[0], payload=bytes(4 << 20))
            assert index.check() == []

    in_child(work)


@pytest.fixture
def small_map(monkeypatch):
    monkeypatch.setattr("lshstore.storage.file._ROOM", 1 << 20)
    monkeypatch.setattr("lshstore.storage.file._LEAST_ROOM", 1 << 19)


def grow(index):
    for _ in range(12):
        index.insert(np.full(8, 9.0), payload=bytes(1 << 20))


def test_a_file_outgrows_its_map_while_threads_read(small_map, index):
    hits, stop, wrong = index.query(points(1)[0]), threading.Event(), []

    def read():
        try:
            while not stop.is_set():
                # The generator reads from inside a read, which must not wait for the writer that waits for it.
                assert index.query_many(index.get(0).point for _ in range(3)) == [hits] * 3
        except BaseException as error:
            wrong.append(error)

    readers = [threading.Thread(target=read, daemon=True) for _ in range(2)]
    first = handle_of(index).store._file.map_size
    for reader in readers:
        reader.start()
    grow(index)
    stop.set()
    for reader in readers:
        reader.join()
    assert not wrong
    assert handle_of(index).store._file.map_size > 4 * first


@pytest.mark.parametrize("next_call", [len, lambda index: index.insert(points(1)[0]), lshstore.Index.check])
def test_a_handle_follows_a_file_that_another_process_has_grown_past_its_map(small_map, index, next_call):
    in_child(grow, index)
    next_call(index)
    assert len(index.get(311).payload) == 1 << 20


def test_an_open_iterator_keeps_the_map_in_place_and_finishes(small_map, index):
    items = index.items()
    next(items)
    in_child(grow, index)
    with pytest.raises(lshstore.IndexBusyError, match="iterator"):
        len(index)
    assert len(list(items)) == 299
    assert len(index) == 312
